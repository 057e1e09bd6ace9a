"""What the Gaussian processes learn from: each point's centre, and its spread towards the tail.

Both are weighted means of the sorted losses. The spread is in standard deviations of a normal
distribution, so runs that are too few to reach the level still give it. Sectioning would fail
here: with a few tens of runs a point, no section reaches the tail.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import erfinv
from jax.scipy.stats import norm
from jaxtyping import Array, Bool, Float

from jaxquant.algorithms.auto import tuning
from jaxquant.estimators.order import rank, sort
from jaxquant.task.goal import Goal


class Estimates(NamedTuple):
    """The objective is `centre + tail_score(goal) * spread`."""

    centre: Float[Array, "*points"]
    spread: Float[Array, "*points"]
    # The slopes of the sorted losses in their normal scores, which set the noise of the two.
    centre_slope: Float[Array, "*points"]
    tail_slope: Float[Array, "*points"]


def tail_score(goal: Goal) -> Float[Array, ""]:
    """The measure of standard normal losses, or 0 where the centre estimates it by itself."""
    if goal.risk == "mean":
        return jnp.zeros(())
    score = _normal_score(goal.loss_level)
    if goal.risk == "cvar":
        return norm.pdf(score) / (1 - goal.loss_level)
    return score * (abs(goal.loss_level - 0.5) >= 0.25)


def estimate(goal: Goal, losses: Float[Array, " size"], where: Bool[Array, " size"]) -> Estimates:
    count, ordered = where.sum(dtype=jnp.int32), sort(jnp.where(where, losses, jnp.inf))
    ranks, runs = jnp.arange(1, len(losses) + 1, dtype=losses.dtype), count.astype(losses.dtype)
    real, level = ranks <= runs, 0.5 if goal.risk == "mean" else goal.loss_level
    scores = _normal_score((jnp.minimum(ranks, runs) - 0.375) / (runs + 0.25))  # after Blom
    deciding = rank(level, count) if goal.risk == "var" else count

    def around(score: Array, bandwidth: Array) -> Array:
        distances = jnp.where(real, abs(scores - score) / bandwidth, jnp.inf)
        distances -= distances.min()
        weights = jnp.exp(-(distances**2) / 2) * (distances < 2)
        return weights / weights.sum()

    score, is_tail = _normal_score(level), tail_score(goal) != 0
    central = around(
        score * ~is_tail, jnp.clip(tuning.BANDWIDTH / jnp.sqrt(runs), 0.5 * is_tail, 1)
    )
    central = real / runs if goal.risk == "mean" else central
    if goal.risk == "cvar":
        tail = real * jnp.clip(ranks - level * runs, 0, 1) / (runs - level * runs)
    else:
        error = jnp.sqrt(level * (1 - level) / runs) / norm.pdf(score)
        tail = around(score, jnp.minimum(error, 0.5))
    outer = around(score, jnp.maximum(2 / jnp.sqrt(runs), 0.5))
    slope, tail_slope = (each * (scores - jnp.sum(each * scores)) for each in (central, outer))

    # Infinite runs that are too few to reach the level must not make the estimate infinite.
    finite = jnp.isfinite(ordered)
    least = ordered.min(where=finite, initial=jnp.inf)
    most = ordered.max(where=finite, initial=-jnp.inf)
    rises = jnp.where(finite.any(), jnp.clip(ordered, least, most) - least, 0)
    plain = ordered[deciding - 1]
    centre = jnp.where(jnp.isfinite(plain), least + jnp.sum(central * rises), plain)
    gap = jnp.sum(tail * _drawn_in(rises, scores, deciding - 1, (count - 1) // 2) - central * rises)
    slopes = [jnp.sum(each * rises) / jnp.sum(each * scores) for each in (slope, tail_slope)]
    spreads = jnp.where(is_tail, gap / jnp.sum((tail - central) * scores), slopes[0]), *slopes
    return Estimates(centre, *(jnp.where(each > 0, each, 0) * (count > 1) for each in spreads))


def _drawn_in(rises: Array, scores: Array, deciding: Array, middle: Array) -> Array:
    """Beyond the `deciding` run, no more than the normal tail that leads through it.

    A few runs beyond a cliff must not raise a quantile that lies at its foot.
    """
    slope = (rises[deciding] - rises[middle]) / (scores[deciding] - scores[middle])
    normal = rises[deciding] + slope * (scores - scores[deciding])
    is_beyond = (scores > scores[deciding]) & (deciding > middle)
    return jnp.where(is_beyond, jnp.minimum(rises, normal), rises)


def _normal_score(levels: Array | float) -> Array:
    """A fraction of the cost of `ndtri`, whose accuracy in the far tail no rank needs."""
    return 2**0.5 * erfinv(2 * levels - 1)
