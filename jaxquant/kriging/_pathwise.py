"""The data of gradient-enhanced kriging, by differentiating a simulator."""

from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxquant.estimators import quantile, smoothed_quantile
from jaxquant.estimators.noise import section_covariance
from jaxquant.kriging._checks import (
    as_design,
    as_floats,
    check_count,
    check_finite,
    check_replications,
    check_shape,
)


def gradient_estimates(
    simulator: Callable[..., Any],
    x: Any,
    *,
    reps: int,
    key: Any,
    level: Any = None,
    sections: int = 10,
) -> tuple[Float[Array, "n m"], Float[Array, "n m m"]]:
    """Run `simulator(key, x)` `reps` times at each of the points `x[n, d]`, and differentiate it.

    Returns `y[n, 1 + d]`, the mean (or the quantile at `level`) followed by its gradient, and their
    covariance `noise[n, 1 + d, 1 + d]`. A quantile's gradient, E[∇loss | loss = quantile], is
    averaged over the neighbouring order statistics, and its noise comes from sectioning.

    The gradients are right only if the loss is Lipschitz in x for each fixed key: a count or an
    indicator has slope zero along every path.

    >>> def loss(key, x):
    ...     return x[0] ** 2 + jax.random.normal(key)
    >>> y, noise = gradient_estimates(loss, [[3.0]], reps=1000, key=0)
    >>> print(np.asarray(y).round())
    [[9. 6.]]
    """
    x = as_design(x)
    check_finite("x", x)
    check_count("reps", reps, 2)
    if level is not None:
        level = as_floats(level)
        check_shape("level", level, (), "one number")
        check_replications("reps", int(reps), sections, level)
    key = jax.random.key(int(key)) if isinstance(key, Integral) else key
    if jax.tree_util.treedef_is_leaf(jax.tree.structure(simulator)):
        simulator = Partial(simulator)
    return _estimate(simulator, x, key, level, int(reps), sections)


@partial(jax.jit, static_argnames=("reps", "sections"))
def _estimate(
    simulator: Callable[..., Any],
    x: Array,
    key: Array,
    level: Array | None,
    reps: int,
    sections: int,
) -> tuple[Array, Array]:
    def loss(point: Array, key: Array) -> tuple[Array, Array]:
        value = jnp.asarray(simulator(key, point), point.dtype)
        if value.size != 1:
            raise ValueError(f"simulator must return one number; got shape {value.shape}")
        return value.reshape(()), value.reshape(())

    def estimate(point: Array, key: Array) -> tuple[Array, Array]:
        # Forward mode passes through while loops, which simulators are full of.
        differentiate = jax.vmap(jax.jacfwd(loss, has_aux=True), (None, 0))
        gradients, values = differentiate(point, jax.random.split(key, reps))
        runs = jnp.column_stack([values, gradients])
        return _of_mean(runs) if level is None else _of_quantile(runs, level, sections)

    return jax.lax.map(lambda pair: estimate(*pair), (x, jax.random.split(key, len(x))))


def _of_mean(runs: Array) -> tuple[Array, Array]:
    mean = runs.mean(axis=0)
    return mean, section_covariance(mean, runs, jnp.ones(len(runs), bool))  # a run a section


def _of_quantile(runs: Array, level: Array, sections: int) -> tuple[Array, Array]:
    # Sections keep the whole sample's bandwidth. Their own, wider one would hide half the variance.
    tail = jnp.minimum(level, 1 - level)
    smoothed = partial(smoothed_quantile, bandwidth=tail * (len(runs) * tail) ** -0.25)

    def statistic(runs: Array, valid: Array | None) -> Array:
        weights = jax.grad(smoothed)(runs[:, 0], level, valid)
        gradient = jnp.sum(weights[:, None] * runs[:, 1:], axis=0)
        return jnp.append(quantile(runs[:, 0], level, valid), gradient)

    dealt = np.arange(len(runs) + -len(runs) % sections).reshape(-1, sections).T
    parts = jax.vmap(statistic)(runs[dealt % len(runs)], jnp.asarray(dealt < len(runs)))
    whole = statistic(runs, None)
    return whole, section_covariance(whole, parts, jnp.ones(sections, bool))
