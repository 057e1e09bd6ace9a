"""Lower and upper confidence bounds on a measure, each of which misses with the chance `error`.

Each is written for one sample `values[n]` with a mask `valid[n]`.
"""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from jaxquant.estimators.intervals import _binomial, _order_interval
from jaxquant.estimators.order import order_statistics, rank
from jaxquant.estimators.risk import excess_over, sample_quantile

_HALVINGS = 40
# How far out the run lies that a sample has missed, as a factor on what its shape suggests. With
# this, an upper bound on a lognormal mean with σ = 2 misses 1 time in 20 from 400 runs on.
_UNSEEN = 2.7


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


def quantile_ends(
    values: Float[Array, " n"], valid: Bool[Array, " n"], level: Array, error: Array
) -> tuple[Float[Array, ""], Float[Array, "2"]]:
    """The quantile, and the interval of `quantile_interval`, whose two ends share `error`."""
    value = sample_quantile(values, valid, level[None])[0]
    return value, _order_interval(values, valid, level, error)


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
    """The mean, and asymptotic bounds, which are Student's for a symmetric sample.

    A sample from a long tail has most likely missed the runs that matter. So each bound adds one
    such run on its side, as Gaffke's (2005) adds the end of the support, and is a quantile of the
    Bayesian bootstrap's mean. That comes from three moments, by Wilson and Hilferty's (1931) cube.
    """
    count, finite = valid.sum().astype(values.dtype), valid & jnp.isfinite(values)
    mean, scale, centred = _centred(values, finite)
    squares, cubes, score = jnp.sum(centred**2), jnp.sum(centred**3), _student(error, count - 1)

    def margin(side: Array) -> Array:
        tail = jnp.maximum(side * centred, 0)
        sums = [jnp.sum(tail**power) + 1e-12 for power in (1, 2, 3)]
        # Both ratios grow with the tail's length. The first is 1 for an exponential tail, and the
        # second for losses of one size, whatever small noise lies beside them.
        of_squares = jnp.sum(tail > 0) * sums[1] / (2 * sums[0] ** 2)
        length = jnp.minimum(of_squares, sums[0] * sums[2] / sums[1] ** 2)
        unseen = _UNSEEN * length**2 * jnp.maximum(side * _skewness(squares, cubes), 0) * tail.max()
        shift = unseen / (count + 1)
        second = squares + unseen**2 - unseen * shift
        third = side * cubes + unseen**3 - 3 * shift * (second + unseen * shift / 3)
        skewness = 2 * _skewness(second, third)
        step = score / 6 - skewness / 36
        pivot = 2 * step * (3 + 3 * skewness * step + (skewness * step) ** 2)
        return side * (shift + jnp.maximum(pivot, 0) * jnp.sqrt(second / (count * (count - 1))))

    sides = jnp.array([-1, 1], values.dtype)
    ends = jnp.where(count > 1, mean + scale * jax.vmap(margin)(sides), sides * jnp.inf)
    infinite = jnp.sum(jnp.where(valid & ~finite, values, 0))
    return mean + infinite, jnp.where(infinite == 0, ends, infinite)


def spread(
    values: Float[Array, " n"], valid: Bool[Array, " n"]
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """The standard deviation of the finite values, and the skewness of their mean."""
    _, scale, centred = _centred(values, valid & jnp.isfinite(values))
    squares = jnp.sum(centred**2)
    return scale * jnp.sqrt(squares / valid.sum()), _skewness(squares, jnp.sum(centred**3))


def cvar_bounds(
    values: Float[Array, " n"], valid: Bool[Array, " n"], level: Array, error: Array
) -> tuple[Float[Array, ""], Float[Array, "2"]]:
    """The CVaR, bounded as the mean that it is to first order: q + (y - q)+ / (1 - level)."""
    threshold, (lower, _) = quantile_bounds(values, valid, level, error, rank(level, valid.sum()))
    mean, ends = mean_bounds(excess_over(values, valid, threshold), valid, error)
    enough = valid.sum() * (1 - level) > 1.999
    ends = jnp.where(enough, threshold + ends / (1 - level), jnp.stack([lower, jnp.inf]))
    return threshold + mean / (1 - level), ends


def _centred(values: Array, valid: Array) -> tuple[Array, Array, Array]:
    """The mean, a scale that keeps cubes in range, and the values from that mean in that scale."""
    # Measured from one of them, equal values have exactly that value for their mean.
    first = jnp.where(valid.any(), values[jnp.argmax(valid)], 0)
    offsets = jnp.where(valid, values - first, 0)
    scale = jnp.where(abs(offsets).max() > 0, abs(offsets).max(), 1)
    mean = jnp.sum(offsets / scale) / jnp.maximum(valid.sum(), 1)
    return first + scale * mean, scale, jnp.where(valid, offsets / scale - mean, 0)


def _skewness(squares: Array, cubes: Array) -> Array:
    return cubes / jnp.where(squares > 0, squares, 1) ** 1.5


def _student(error: Array, freedom: Array) -> Array:
    """Student's upper quantile by Fisher's expansion, within 1% from nine degrees at 0.5%."""
    score, freedom = -ndtri(error), jnp.maximum(freedom, 1)
    second = (5 * score**5 + 16 * score**3 + 3 * score) / 96
    return score + (score**3 + score) / 4 / freedom + second / freedom**2
