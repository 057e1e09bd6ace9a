"""Evidence from fresh runs: the answer's interval, and the test of its limits.

The finalists are fixed before their runs are made, and tested in order, the safest first, until
one fails. A finalist passes only if every limit does. So each test may use the whole chance of
error that the confidence allows, with no correction for the number of either.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxquant import estimators
from jaxquant._pytree import PyTree, for_each
from jaxquant.algorithms.core.requests import Requests
from jaxquant.estimators import bounds
from jaxquant.estimators.order import rank
from jaxquant.task.goal import Goal
from jaxquant.task.task import Task

FINALISTS = 2  # with limits; without, there is one
_EACH_SIDE = 0.025  # of the objective's interval


class Validation(PyTree):
    """The finalists and their runs, and for the one that was chosen, an entry for each goal."""

    finalists: Float[Array, "finalists d"]
    runs: Int[Array, " finalists"]
    chosen: Int[Array, ""]
    values: Float[Array, " goals"]
    intervals: Float[Array, "goals 2"]

    @staticmethod
    def blank(task: Task) -> "Validation":
        count, goals = finalist_count(task), len(task.goals)
        x, runs = jnp.zeros((count, task.dimension), task.dtype), jnp.zeros(count, jnp.int32)
        unknown = jnp.zeros((goals, 2), task.dtype)
        return Validation(x, runs, jnp.int32(0), unknown[:, 0], unknown)

    @property
    def done(self) -> Bool[Array, "*optimizations"]:
        return self.runs[..., 0] > 0


def finalist_count(task: Task) -> int:
    return FINALISTS if task.limits else 1


def validate(task: Task, finalists: Requests, outputs: Float[Array, "runs outputs"]) -> Validation:
    """Assess the finalists on their fresh `outputs`, and choose the last that passes in order."""
    blank = Validation.blank(task)
    x, n = (jnp.asarray(column)[: len(blank.runs)] for column in (finalists.x, finalists.n))
    x, n = blank.finalists.at[: len(n)].set(x), blank.runs.at[: len(n)].set(n)
    outputs = outputs[: task.validation_room]
    goals = [goal.replace(column=0) for goal in task.goals]
    columns = [outputs[:, goal.column, None] for goal in task.goals]

    def assess_finalist(span: tuple[Array, Array]) -> tuple[Array, Array]:
        place = jnp.arange(len(outputs))
        own = (place >= span[0]) & (place < span[1])
        pairs = for_each(partial(_assess, task, own), goals, columns)
        values, intervals = zip(*pairs, strict=True)
        return jnp.stack(values), jnp.stack(intervals)

    values, intervals = jax.lax.map(assess_finalist, (jnp.cumsum(n) - n, jnp.cumsum(n)))
    passes = (n > 0) & jax.vmap(lambda ends: limits_met(task, ends).all())(intervals)
    chosen = jnp.maximum(jnp.cumprod(passes).sum() - 1, 0).astype(jnp.int32)
    return Validation(x, n, chosen, values[chosen], intervals[chosen])


def limits_met(task: Task, intervals: Float[Array, "goals 2"]) -> Bool[Array, " limits"]:
    """A limit is met if the whole of its interval is within it."""
    return _within_limits(task, intervals).all(axis=1)


def limits_broken(task: Task, intervals: Float[Array, "goals 2"]) -> Bool[Array, " limits"]:
    """A limit is broken if the whole of its interval is beyond it."""
    return ~_within_limits(task, intervals).any(axis=1)


def _within_limits(task: Task, intervals: Array) -> Bool[Array, "limits 2"]:
    pairs = zip(task.limits, intervals[1:], strict=True)
    within = [goal.sign * ends <= goal.loss_threshold for goal, ends in pairs]
    return jnp.array(within, bool).reshape(-1, 2)


def nominal_interval(value: Array, variance: Array, error: ArrayLike = _EACH_SIDE) -> Array:
    """The normal interval, which ignores that the point was chosen for looking best."""
    score = -jax.scipy.special.ndtri(jnp.asarray(error, value.dtype))
    ends = value + score * jnp.sqrt(variance) * jnp.array([-1, 1], value.dtype)
    return jnp.where(jnp.isnan(ends), jnp.array([-jnp.inf, jnp.inf], value.dtype), ends)


def _assess(task: Task, own: Array, goal: Goal, outputs: Array) -> tuple[Array, Array]:
    """A goal's estimate and interval in the output's units.

    The objective's interval has 95% in all. Each end of a limit's holds with the confidence.
    """
    losses, level = goal.losses(outputs), jnp.asarray(goal.loss_level)
    is_limit = goal.threshold is not None
    error = jnp.asarray(1 - task.confidence if is_limit else _EACH_SIDE, losses.dtype)
    if goal.risk == "mean":
        return _assess_mean(goal, outputs, own, error)
    if goal.risk == "var" and not is_limit:
        values = goal.sign * losses
        return (
            estimators.quantile(values, goal.level, own),
            estimators.quantile_interval(values, goal.level, own),
        )
    if goal.risk == "var":
        # The value is the output's own quantile, whose rank among the losses may be reversed.
        place = rank(goal.level, own.sum())
        place = place if goal.sign > 0 else own.sum(dtype=jnp.int32) + 1 - place
        value, ends = bounds.quantile_bounds(losses, own, level, error, place)
    elif is_limit:
        value, ends = bounds.cvar_bounds(losses, own, level, error)
    else:
        value, ends = (
            estimators.cvar(losses, level, own),
            estimators.cvar_interval(losses, level, own),
        )
    return goal.sign * value, (goal.sign * ends)[:: goal.sign]


def _assess_mean(goal: Goal, outputs: Array, own: Array, error: Array) -> tuple[Array, Array]:
    """Outputs that are all 0 or 1 have a probability for their mean, whose bounds are exact."""
    raw, values = outputs[:, goal.column], goal.sign * goal.losses(outputs)
    is_bool = jnp.all((raw == 0) | (raw == 1) | jnp.isnan(raw), where=own)
    is_bool &= jnp.any(own & ~jnp.isnan(raw))
    values = jnp.where(is_bool, jnp.clip(values, 0, 1), values)  # a failed run is the worse of two
    mean, ends = bounds.mean_bounds(values, own, error)
    return mean, jnp.where(is_bool, bounds.probability_bounds(values > 0, own, error), ends)
