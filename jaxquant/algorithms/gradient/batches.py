"""A batch of runs at one point: its measures, and the weights that give their gradients.

Each measure is a weighted sum of the sorted losses, so its gradient is the same weighted sum of
the runs' gradients. Most weights are zero, and those runs need not be differentiated.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxquant._pytree import PyTree
from jaxquant.algorithms.core.requests import Round
from jaxquant.estimators.order import sort
from jaxquant.task.goal import Goal
from jaxquant.task.space import Space
from jaxquant.task.task import Task

_FEWEST_FOR_A_MEAN = 4
_WIDTH, _WIDTH_POWER, _WIDEST = 1.1, 0.4, 3.5
_SMALL_PADDING = 128


class Measures(PyTree):
    """Each goal's estimate from `n` runs, and its standard error times the root of `n`."""

    n: Int[Array, "*requests"]
    value: Float[Array, "*requests goals"]
    deviation: Float[Array, "*requests goals"]


class Batches(Measures):
    """The measures of a round, with their places and gradients in the unit cube.

    A batch is `usable` if all that is finite, and `faulty` if only its gradient is not.
    """

    place: Float[Array, "*requests d"]
    gradient: Float[Array, "*requests d"]  # NaN unless it is usable
    usable: Bool[Array, "*requests"]
    faulty: Bool[Array, "*requests"]

    @staticmethod
    def of(task: Task, told: Round) -> "Batches":
        assert told.gradients is not None
        x, n = jnp.asarray(told.requests.x), jnp.asarray(told.requests.n)
        measures = measure(task, n, told.outputs)
        gradient = _unit_gradient(task.space, x, jnp.asarray(told.gradients.values))
        measured = (told.gradients.runs > 0) & jnp.isfinite(measures.value).all(axis=1)
        usable = measured & jnp.isfinite(gradient).all(axis=1)
        gradient, place = jnp.where(usable[:, None], gradient, jnp.nan), task.space.to_unit(x)
        faulty = measured & ~usable
        return Batches(n, measures.value, measures.deviation, place, gradient, usable, faulty)


def resolving_runs(task: Task) -> Float[Array, ""]:
    """The batch in which every goal can expect one run in its tail."""
    runs = [1 / _tail(goal) for goal in task.goals if goal.risk != "mean"]
    return jnp.max(jnp.array([_FEWEST_FOR_A_MEAN, *runs], task.dtype))


def weighted_runs(task: Task, n: ArrayLike) -> Float[Array, ""]:
    """The most runs that have a weight in a batch of `n`."""

    def of(goal: Goal) -> Any:
        if goal.risk == "var":
            half = _half_width(goal, n, task.dimension)
            return half + jnp.minimum(half, n * _tail(goal)) + 1
        return n if goal.risk == "mean" else n * _tail(goal) + 1

    return jnp.minimum(jnp.asarray(sum(map(of, task.goals)), task.dtype), n)


def weigh(
    task: Task, n: Int[Array, " requests"], outputs: Array, factors: Float[Array, "requests goals"]
) -> Float[Array, "runs outputs"]:
    """Each output's weight in the gradient of its request's measures, summed with `factors`."""

    def enter(weights: Array, row: Array, begin: Array, batch: Array) -> Array:
        for index, goal in enumerate(task.goals):
            losses = _losses(goal, batch, n[row])
            losses, order = lax.sort_key_val(losses, lax.iota(jnp.int32, len(batch)))
            own = goal.sign * factors[row, index] * _weights(goal, losses, n[row], task.dimension)
            weights = weights.at[begin + order, goal.column].add(own, mode="drop")
        return weights

    return _over_batches(enter, jnp.zeros_like(outputs), n, outputs)


def measure(task: Task, n: Int[Array, " requests"], outputs: Array) -> Measures:
    """The measures of each request in the flat `outputs`; infinite if it has no runs."""

    def enter(table: Array, row: Array, begin: Array, batch: Array) -> Array:
        pairs = [_measure(goal, batch, n[row], task.dimension) for goal in task.goals]
        return table.at[:, row].set(jnp.array(pairs).T)

    blank = jnp.full((2, len(n), len(task.goals)), jnp.inf, outputs.dtype)
    return Measures(n, *_over_batches(enter, blank, n, outputs))


def _unit_gradient(space: Space, x: Array, gradient: Array) -> Array:
    """On a bound, as for a root at 0, follow an infinite slope, and leave an undefined one."""
    gradient = jnp.where(space.free[None], gradient * space.slope(x), 0)
    lower, upper = jnp.asarray(space.bounds).T[:, None]
    finite = jnp.isfinite(gradient)
    size = _positive(jnp.max(abs(gradient), axis=1, where=finite, initial=0, keepdims=True))
    sign = jnp.where(jnp.isnan(gradient), jnp.where(x <= lower, -1, 1), jnp.sign(gradient))
    return jnp.where(~finite & ((x <= lower) | (x >= upper)), sign * size, gradient)


def _over_batches(enter: Callable[..., Any], table: Any, n: Array, outputs: Array) -> Any:
    """Pass `table` through `enter` for each request, its batch padded to one of two sizes."""
    begins = jnp.cumsum(n, dtype=jnp.int32) - n

    def next_batch(size: int, carry: tuple[Array, Any]) -> tuple[Array, Any]:
        left, table = carry
        row = jnp.argmax(left)
        batch = outputs.at[begins[row] + lax.iota(jnp.int32, size)].get(mode="clip")
        return left.at[row].set(False), enter(table, row, begins[row], batch)

    smaller, largest = 0, len(outputs)
    for size in [max(largest // 32, _SMALL_PADDING)] * (largest > 4 * _SMALL_PADDING) + [largest]:
        rows = (n > smaller) & (n <= size)
        loop = partial(next_batch, size)
        table, smaller = lax.while_loop(lambda carry: carry[0].any(), loop, (rows, table))[1], size
    return table


def _losses(goal: Goal, batch: Array, n: Array) -> Array:
    return jnp.where(jnp.arange(len(batch)) < n, goal.losses(batch), jnp.inf)


def _measure(goal: Goal, batch: Array, n: Array, dimension: int) -> tuple[Array, Array]:
    losses = _losses(goal, batch, n)
    losses = losses if goal.risk == "mean" else sort(losses)
    if goal.risk == "var":
        place, half = _place(goal, n), _half_width(goal, n, dimension) / 2
        first, last = jnp.maximum(place - half, 0), jnp.minimum(place + half, n - 1)
        sparsity = n * (_at(losses, last) - _at(losses, first)) / jnp.maximum(last - first, 0.5)
        return _at(losses, place), sparsity * jnp.sqrt(goal.level * (1 - goal.level))
    weights = _weights(goal, losses, n, dimension)
    # A CVaR is the mean of the quantile plus the scaled excess over it, as a mean is for any base.
    base = jnp.min(losses, where=weights > 0, initial=jnp.inf)
    terms = jnp.where(weights > 0, n * weights * (losses - base), 0)
    excess = terms.sum() / n
    variance = jnp.sum((terms - excess) ** 2, where=jnp.arange(len(losses)) < n) / n
    return base + excess, jnp.sqrt(variance)


def _weights(goal: Goal, losses: Array, n: Array, dimension: int) -> Array:
    """The weights of sorted losses, of which the first `n` are real."""
    rank = lax.iota(losses.dtype, len(losses))
    if goal.risk != "var":
        tail = n * (1.0 if goal.risk == "mean" else _tail(goal))
        return jnp.where(rank < n, jnp.clip(tail - (n - 1 - rank), 0, 1) / tail, 0)
    # A quantile's gradient is the mean gradient of the runs whose loss equals it. These weights
    # read that mean off a line, fitted to the gradients of nearby runs against their losses.
    place = _place(goal, n)
    near = (abs(rank - place) < _half_width(goal, n, dimension)) & jnp.isfinite(losses)
    gaps = jnp.where(near, losses - _at(losses, place), 0)
    gaps /= _positive(abs(gaps).max())
    share = near / _positive(near.sum(dtype=losses.dtype))
    centred = near * (gaps - jnp.sum(share * gaps))
    weights = share - centred * jnp.sum(share * gaps) / _positive(jnp.sum(centred**2))
    return jnp.where(jnp.isfinite(weights), weights, 0)


def _tail(goal: Goal) -> Any:
    upper = 1 - goal.loss_level
    return jnp.minimum(upper, goal.loss_level) if goal.risk == "var" else upper


def _place(goal: Goal, n: Array) -> Array:
    """The quantile's rank from 0, by Hazen's rule, which has next to no bias in small batches."""
    return jnp.clip(goal.loss_level * n - 0.5, 0, n - 1)


def _half_width(goal: Goal, n: ArrayLike, dimension: int) -> Array:
    """How many ranks count as near. More coordinates bring more noise, and more runs less."""
    width = jnp.minimum(_WIDTH * dimension**_WIDTH_POWER, _WIDEST)
    return jnp.maximum(width * (n * _tail(goal)) ** 0.8, 1)


def _at(losses: Array, place: Array) -> Array:
    below, above = (losses[end(place).astype(jnp.int32)] for end in (jnp.floor, jnp.ceil))
    return jnp.where(above > below, below + (place % 1) * (above - below), below)


def _positive(divisor: Array) -> Array:
    return jnp.where(divisor > 0, divisor, 1)
