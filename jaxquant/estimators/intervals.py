"""95% confidence intervals from independent replications."""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxquant._checks import ArrayLike, Scalar, as_level, as_levels, as_samples
from jaxquant.estimators._batch import over_batch
from jaxquant.estimators.order import order_statistics
from jaxquant.estimators.risk import excess_over, is_defined, sample_quantile

ERROR = 0.05
NORMAL_QUANTILE = 1.959963984540054  # at 1 - ERROR / 2


def quantile_interval(
    samples: ArrayLike, level: ArrayLike, where: ArrayLike | None = None
) -> Float[Array, "... 2"]:
    """Return two order statistics that hold the quantile with probability at least 95%.

    The number of replications below the quantile is Binomial(n, level), whatever the
    distribution. Each side may miss 2.5% of the time. A side that needs more than that to be
    finite takes it from the other; a side that needs more than 5% is infinite (see
    `fewest_runs`).

    Args:
        samples: Independent replications, along the last axis. The axes before it are a batch.
        level: The quantile's level, or a vector of levels.
        where: A boolean mask of the replications that count, which broadcasts with `samples`.

    Returns:
        The intervals, with (lower, upper) as the last axis.

    Examples:
        >>> quantile_interval(jnp.arange(1, 101), 0.5).tolist()
        [40.0, 61.0]
        >>> quantile_interval(jnp.arange(1, 21), 0.95).tolist()
        [17.0, inf]
    """
    level = as_levels("level", level, closed=True)
    return _interval(_order_interval, *as_samples(samples, where), level)


def cvar_interval(
    samples: ArrayLike, level: ArrayLike, where: ArrayLike | None = None
) -> Float[Array, "... 2"]:
    """Return an asymptotic 95% interval for the CVaR, shaped as that of `quantile_interval`.

    To first order the estimate is a mean of q + max(y - q, 0) / (1 - level). Those terms are very
    skewed, so the normal interval is corrected by Hall's cubic transformation. It needs a finite
    variance and some tens of replications beyond the quantile. With fewer than two expected
    there, it is the lower end of `quantile_interval` and infinity.
    """
    level = as_levels("level", level, closed=True)
    return _interval(_tail_interval, *as_samples(samples, where), level)


def fewest_runs(level: Scalar) -> int:
    """Return the fewest replications for which `quantile_interval` is finite on both sides.

    That is the least n with level^n + (1 - level)^n <= 0.05. The level must not be traced.

    Examples:
        >>> fewest_runs(0.95), fewest_runs(0.5)
        (59, 6)
    """
    level = as_level("level", level)
    runs = math.ceil(math.log(ERROR) / math.log1p(-min(level, 1 - level)))
    while level**runs + (1 - level) ** runs > ERROR:
        runs += 1
    return runs


@partial(jax.jit, static_argnums=0)
def _interval(
    rule: Callable[..., Array], samples: Array, where: Array | None, level: Array
) -> Array:
    def interval(values: Array, valid: Array) -> Array:
        ends = jnp.vectorize(partial(rule, values, valid), signature="()->(2)")(level)
        return jnp.where((valid & jnp.isnan(values)).any(), jnp.nan, ends)

    return over_batch(interval, samples, where)


def _order_interval(
    values: Float[Array, "n"],
    valid: Bool[Array, "n"],
    level: Float[Array, ""],
    error: Array | float = ERROR,
) -> Float[Array, "2"]:
    count = valid.sum(dtype=jnp.int32)
    ranks = _interval_ranks(level, count, len(values), error)
    ends = order_statistics(jnp.where(valid, values, jnp.inf), jnp.clip(ranks, 1, len(values)))
    return jnp.where(ranks < 1, -jnp.inf, jnp.where(ranks > count, jnp.inf, ends))


def _interval_ranks(
    level: Float[Array, ""], count: Int[Array, ""], capacity: int, error: Array | float = ERROR
) -> Int[Array, "2"]:
    """Return the interval's ranks; 0 and count + 1 stand for the infinite ends."""
    below, mass = _binomial(level, count, capacity)
    # The i-th smallest value is too high if fewer than i lie below the quantile, else too low.
    too_high = jnp.cumsum(mass) - mass
    too_low = jnp.cumsum(mass[::-1])[::-1]
    lower_needs = too_high[jnp.argmax(below >= 1)]
    upper_needs = jnp.sum(jnp.where(below == count, mass, 0))
    lower_share = jnp.select(
        [
            upper_needs > error,
            upper_needs > error / 2,
            lower_needs > error,
            lower_needs > error / 2,
        ],
        [error, error - upper_needs, 0.0, lower_needs],
        error / 2,
    )
    upper_share = jnp.where(
        (upper_needs > error / 2) & (upper_needs <= error), upper_needs, error - lower_share
    )
    lower = jnp.max(jnp.where((too_high <= lower_share) & (below <= count), below, 0))
    upper = jnp.min(jnp.where((too_low <= upper_share) & (below >= 1), below, count + 1))
    return jnp.stack([lower, upper])


def _binomial(
    level: Float[Array, ""], count: Int[Array, ""], capacity: int
) -> tuple[Int[Array, "k"], Float[Array, "k"]]:
    """Return the outcomes within eight standard deviations of the mode, and their probabilities.

    Ratios are multiplied outwards from the mode, since log-gamma loses every digit in float32.
    """
    steps = jnp.arange(1, 4 * math.isqrt(capacity) + 12, dtype=jnp.int32)
    mode = jnp.minimum(((count + 1) * level).astype(jnp.int32), count)
    up, down = mode + steps, mode - steps
    rising = jnp.where(up <= count, (count - up + 1) * level / (up * (1 - level)), 0)
    falling = jnp.where(down >= 0, (down + 1) * (1 - level) / ((count - down) * level), 0)
    mass = jnp.concatenate(
        [jnp.cumprod(falling)[::-1], jnp.ones_like(level)[None], jnp.cumprod(rising)]
    )
    return jnp.concatenate([down[::-1], mode[None], up]), mass / mass.sum()


def _tail_interval(
    values: Float[Array, "n"], valid: Bool[Array, "n"], level: Float[Array, ""]
) -> Float[Array, "2"]:
    count = valid.sum().astype(values.dtype)
    tail = (1 - level).astype(values.dtype)
    threshold = sample_quantile(values, valid, level[None])[0]
    excess = excess_over(values, valid, threshold)
    # Scaled by the largest, so that cubes neither overflow nor vanish.
    scale = jnp.where(excess.max() > 0, excess.max(), 1)
    mean = jnp.mean(excess / scale, where=valid)
    centred = jnp.where(valid, excess / scale - mean, 0)
    squares = jnp.sum(centred**2)
    safe_squares = jnp.where(squares > 0, squares, 1)
    error = jnp.where(squares > 0, jnp.sqrt(safe_squares / (count * (count - 1))), 0)
    pivots = _hall_pivots(jnp.sum(centred**3) / safe_squares**1.5)
    ends = threshold + (mean - pivots * error) * scale / tail
    enough = is_defined(values, valid) & (count * tail > 1.999) & jnp.isfinite(scale)
    return jnp.where(enough, ends, _order_interval(values, valid, level).at[1].set(jnp.inf))


def _hall_pivots(skewness: Float[Array, ""]) -> Float[Array, "2"]:
    """Return the upper and lower quantiles of a studentized mean, given the mean's skewness."""
    shifted = NORMAL_QUANTILE * jnp.array([1, -1], skewness.dtype) - skewness / 6
    root = jnp.cbrt(1 + skewness * shifted)
    return 3 * shifted / (root**2 + root + 1)
