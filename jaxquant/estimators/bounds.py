"""Lower and upper confidence bounds on a measure, each of which misses with the chance `error`.

Each is written for one sample `values[n]` with a mask `valid[n]`.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from jaxquant.estimators.intervals import _binomial, _hall_pivots
from jaxquant.estimators.order import order_statistics, rank
from jaxquant.estimators.risk import excess_over

_HALVINGS = 40


def quantile_bounds(
    values: Float[Array, " n"], valid: Bool[Array, " n"], level: Array, error: Array, place: Array
) -> tuple[Float[Array, ""], Float[Array, "2"]]:
    """The value of rank `place`, and bounds by the binomial law of the runs below the quantile."""
    count = valid.sum(dtype=jnp.int32)
    below, mass = _binomial(level, count, len(values))
    lower = jnp.max(jnp.where((jnp.cumsum(mass) - mass <= error) & (below <= count), below, 0))
    upper = jnp.min(jnp.where(jnp.cumsum(mass[::-1])[::-1] <= error, below, count + 1))
    ranks = jnp.stack([place, lower, upper])
    found = order_statistics(jnp.where(valid, values, jnp.inf), jnp.clip(ranks, 1, len(values)))
    found = jnp.where(ranks < 1, -jnp.inf, jnp.where(ranks > count, jnp.inf, found))
    return found[0], found[1:]


def probability_bounds(
    events: Bool[Array, " n"], valid: Bool[Array, " n"], error: Array
) -> Float[Array, "2"]:
    """The exact bounds of Clopper and Pearson (1934) on the chance of an event."""
    count = valid.sum(dtype=jnp.int32)

    def upper(seen: Array) -> Array:
        def halve(_: int, ends: Array) -> Array:
            outcomes, mass = _binomial(ends.mean(), count, len(events))
            too_high = jnp.sum(mass, where=outcomes <= seen) <= error
            return ends.at[too_high.astype(jnp.int32)].set(ends.mean())

        ends = jax.lax.fori_loop(0, _HALVINGS, halve, jnp.array([0, 1], error.dtype))
        return jnp.where(seen < count, ends[1], 1)

    seen = jnp.sum(events & valid, dtype=jnp.int32)
    of_others, of_events = jax.vmap(upper)(jnp.stack([count - seen, seen]))
    return jnp.stack([1 - of_others, of_events])


def mean_bounds(
    values: Float[Array, " n"], valid: Bool[Array, " n"], error: Array
) -> tuple[Float[Array, ""], Float[Array, "2"]]:
    """The mean, and asymptotic bounds: Student's, with Hall's (1992) correction for skewness."""
    count = valid.sum().astype(values.dtype)
    finite = valid & jnp.isfinite(values)
    # Measured from one of them, equal values have exactly that value for their mean.
    first = jnp.where(finite.any(), values[jnp.argmax(finite)], 0)
    offsets = jnp.where(finite, values - first, 0)
    scale = jnp.where(abs(offsets).max() > 0, abs(offsets).max(), 1)  # keeps the cubes in range
    mean = jnp.sum(offsets / scale) / count
    centred = jnp.where(finite, offsets / scale - mean, 0)
    squares = jnp.sum(centred**2)
    safe_squares = jnp.where(squares > 0, squares, 1)
    deviation = jnp.where(squares > 0, jnp.sqrt(safe_squares / (count * (count - 1))), 0)
    pivots = _hall_pivots(jnp.sum(centred**3) / safe_squares**1.5, _student(error, count - 1))
    ends = first + scale * (mean - pivots * deviation)
    ends = jnp.where(count > 1, ends, jnp.array([-jnp.inf, jnp.inf], values.dtype))
    infinite = jnp.sum(jnp.where(valid & ~finite, values, 0))
    return first + scale * mean + infinite, jnp.where(infinite == 0, ends, infinite)


def cvar_bounds(
    values: Float[Array, " n"], valid: Bool[Array, " n"], level: Array, error: Array
) -> tuple[Float[Array, ""], Float[Array, "2"]]:
    """The CVaR, bounded as the mean that it is to first order: q + (y - q)+ / (1 - level)."""
    threshold, (lower, _) = quantile_bounds(values, valid, level, error, rank(level, valid.sum()))
    mean, ends = mean_bounds(excess_over(values, valid, threshold), valid, error)
    enough = valid.sum() * (1 - level) > 1.999
    ends = jnp.where(enough, threshold + ends / (1 - level), jnp.stack([lower, jnp.inf]))
    return threshold + mean / (1 - level), ends


def _student(error: Array, freedom: Array) -> Array:
    """Student's upper quantile by Fisher's expansion, within 1% from five degrees of freedom on."""
    score, freedom = -ndtri(error), jnp.maximum(freedom, 1)
    second = (5 * score**5 + 16 * score**3 + 3 * score) / 96
    return score + (score**3 + score) / 4 / freedom + second / freedom**2
