"""Point estimates of a tail: the sample quantile, its smoothed form, and CVaR.

Each is written for one sample `values[n]` with a mask `valid[n]`, and lifted over a batch.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxquant._checks import ArrayLike, Scalar, as_levels, as_samples, check_shape
from jaxquant.estimators._batch import over_batch
from jaxquant.estimators.order import order_statistics, rank, sort


def quantile(
    samples: ArrayLike, levels: ArrayLike, where: ArrayLike | None = None
) -> Float[Array, "..."]:
    """Return the order statistics of rank ceil(level * n), NumPy's `inverted_cdf`.

    The gradient is that of the selected replication; `smooth_quantile` has one that converges.

    Args:
        samples: The replications, along the last axis. The axes before it are a batch.
        levels: A number from 0 to 1, or a vector of them.
        where: A boolean mask of the replications that count, which broadcasts with `samples`.

    Returns:
        The quantiles. A vector of levels becomes the last axis, and a single number adds none.
        An empty sample, or one that holds NaN, gives NaN.

    Examples:
        >>> quantile(jnp.arange(1, 101), [0.07, 0.55]).tolist()
        [7.0, 55.0]
    """
    levels = as_levels("levels", levels, closed=True)
    return _estimate(sample_quantile, *as_samples(samples, where), levels)


def cvar(
    samples: ArrayLike, levels: ArrayLike, where: ArrayLike | None = None
) -> Float[Array, "..."]:
    """Return the mean of the upper tail, q + mean(max(y - q, 0)) / (1 - level).

    Here q is the sample quantile. The mean of the lower tail is `-cvar(-samples, 1 - levels)`.
    The arguments and the result's shape are those of `quantile`.

    Examples:
        >>> float(cvar(jnp.arange(1, 9), 0.75))
        7.5
    """
    levels = as_levels("levels", levels, closed=True)
    return _estimate(sample_cvar, *as_samples(samples, where), levels)


def smooth_quantile(
    samples: ArrayLike,
    levels: ArrayLike,
    where: ArrayLike | None = None,
    *,
    bandwidth: Scalar | None = None,
) -> Float[Array, "..."]:
    """Return a quantile to train on: an average of the order statistics near each level.

    A quantile's gradient is E[dy/dx | y = q]. One order statistic gives one draw of it, however
    long the sample, while this average converges. The i-th smallest value is weighted by the
    mass on ((i - 1) / n, i / n) of an Epanechnikov kernel on level ± `bandwidth`.

    Args:
        samples: The replications, along the last axis. The axes before it are a batch.
        levels: A number from 0 to 1, or a vector of them.
        where: A boolean mask of the replications that count, which broadcasts with `samples`.
        bandwidth: Half the kernel's width, in levels. It is at most t = min(level, 1 - level),
            and t (n t)^(-1/4) by default. A wider kernel gives a steadier, more biased gradient.

    Returns:
        The estimates, shaped as those of `quantile`. Their gradient in `samples` is a set of
        weights that sum to one, also when there are ties.

    Examples:
        >>> round(float(smooth_quantile(jnp.arange(1, 101), 0.9)), 3)
        90.5
    """
    if bandwidth is not None:
        bandwidth = as_levels("bandwidth", bandwidth, closed=True)
        check_shape("bandwidth", bandwidth, (), "one number")
    levels = as_levels("levels", levels, closed=True)
    return _smooth(*as_samples(samples, where), levels, bandwidth)


smoothed_quantile = smooth_quantile
"""Another name for `smooth_quantile`."""


@partial(jax.jit, static_argnums=0)
def _estimate(
    statistic: Callable[..., Array], samples: Array, where: Array | None, levels: Array
) -> Array:
    batch = math.prod(samples.shape[:-1])

    def estimate(values: Array, valid: Array) -> Array:
        return statistic(values, valid, jnp.atleast_1d(levels), batch).reshape(levels.shape)

    return over_batch(estimate, samples, where)


@jax.jit
def _smooth(samples: Array, where: Array | None, levels: Array, bandwidth: Array | None) -> Array:
    def estimate(values: Array, valid: Array) -> Array:
        return _smoothed(values, valid, jnp.atleast_1d(levels), bandwidth).reshape(levels.shape)

    return over_batch(estimate, samples, where)


def sample_quantile(
    values: Float[Array, "n"], valid: Bool[Array, "n"], levels: Float[Array, "m"], batch: int = 1
) -> Float[Array, "m"]:
    """Return the quantiles of one sample; `batch` is that of `order_statistics`."""
    ranks = rank(levels, valid.sum())
    selected = order_statistics(jnp.where(valid, values, jnp.inf), ranks, batch)
    return jnp.where(is_defined(values, valid), selected, jnp.nan)


def sample_cvar(
    values: Float[Array, "n"], valid: Bool[Array, "n"], levels: Float[Array, "m"], batch: int = 1
) -> Float[Array, "m"]:
    """Return the CVaRs of one sample."""
    thresholds = sample_quantile(values, valid, levels, batch)
    excess = jax.vmap(partial(excess_over, values, valid))(thresholds).sum(axis=1)
    tail = ((1 - levels) * valid.sum()).astype(values.dtype)
    return thresholds + excess / jnp.where(tail > 0, tail, 1)


def excess_over(
    values: Float[Array, "n"], valid: Bool[Array, "n"], threshold: Float[Array, ""]
) -> Float[Array, "n"]:
    """Return max(values - threshold, 0), with 0 for padding and for an infinite threshold."""
    return jnp.where(valid & (values > threshold) & jnp.isfinite(threshold), values - threshold, 0)


def is_defined(values: Float[Array, "n"], valid: Bool[Array, "n"]) -> Bool[Array, ""]:
    """Tell whether the sample has a replication and no NaN: dropping one would bias the tail."""
    return valid.any() & ~(valid & jnp.isnan(values)).any()


def _smoothed(
    values: Float[Array, "n"],
    valid: Bool[Array, "n"],
    levels: Float[Array, "m"],
    bandwidth: Float[Array, ""] | None,
) -> Float[Array, "m"]:
    ordered = sort(jnp.where(valid, values, jnp.inf))
    count = valid.sum().astype(values.dtype)

    def average(level: Array) -> Array:
        # In units of ranks. Half a rank either side is the least: it spans one replication.
        tail = jnp.maximum(count * jnp.minimum(level, 1 - level), 0.5)
        width = jnp.clip(tail**0.75 if bandwidth is None else count * bandwidth, 0.5, tail)
        centre = jnp.clip(count * level, width, count - width)
        edges = jnp.arange(len(values) + 1, dtype=values.dtype)
        position = jnp.where(edges < count, jnp.clip((edges - centre) / width, -1, 1), 1)
        weights = jnp.diff(position * (3 - position**2) / 4).astype(values.dtype)
        total = jnp.sum(weights * jnp.where(weights > 0, ordered, 0))
        return jnp.where(jnp.isnan(total), jnp.inf, total)  # both infinities: take the worse

    return jnp.where(is_defined(values, valid), jax.vmap(average)(levels), jnp.nan)
