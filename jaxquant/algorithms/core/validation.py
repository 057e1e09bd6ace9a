"""Error bars for the answer."""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxquant import estimators
from jaxquant.task.task import Task

NORMAL_975 = 1.959964


def nominal_interval(value: Float[Array, ""], variance: Float[Array, ""]) -> Float[Array, " 2"]:
    """The normal interval, which ignores that the point was chosen for looking best."""
    ends = value + NORMAL_975 * jnp.sqrt(variance) * jnp.array([-1, 1], value.dtype)
    return jnp.where(jnp.isnan(ends), jnp.array([-jnp.inf, jnp.inf], value.dtype), ends)


def assess(task: Task, fresh: Float[Array, " runs"]) -> tuple[Float[Array, ""], Float[Array, " 2"]]:
    """The estimate and its 95% interval from runs that had no part in choosing the point."""
    if task.risk == "var":
        value = estimators.quantile(fresh, task.level[None])[0]
        return value, estimators.quantile_interval(fresh, task.level)
    losses, level = task.sign * fresh, task.level if task.sign > 0 else 1 - task.level
    interval = estimators.cvar_interval(losses, level)
    return task.sign * estimators.cvar(losses, level[None])[0], jnp.sort(task.sign * interval)
