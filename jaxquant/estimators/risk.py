"""Point estimates of a tail: the sample quantile, its smoothed form, and CVaR.

Each is written for one sample `values[n]` with a mask `valid[n]`, and lifted over a batch.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxquant.estimators._inputs import as_levels, as_samples, over_batch
from jaxquant.estimators.order import order_statistics, rank, sort


def quantile(samples: Any, levels: Any, where: Any = None) -> Float[Array, "..."]:
    """Return the order statistics of rank ceil(level * n), NumPy's `inverted_cdf`.

    Replications lie along the last axis of `samples`, and those where `where` is false are
    left out. A vector of `levels` becomes the last axis; a single number adds none. An empty
    sample, or one that holds NaN, gives NaN. The gradient is that of the selected replication:
    see `smoothed_quantile` for one that converges under vector noise.

    >>> quantile(jnp.arange(1, 101), [0.07, 0.55]).tolist()
    [7.0, 55.0]
    """
    return _estimate(sample_quantile, *as_samples(samples, where), as_levels(levels))


def cvar(samples: Any, levels: Any, where: Any = None) -> Float[Array, "..."]:
    """Return the mean of the upper tail, q + mean(max(y - q, 0)) / (1 - level).

    Here q is the sample quantile, and shapes are as in `quantile`. The mean of the lower tail
    is `-cvar(-samples, 1 - levels)`.

    >>> float(cvar(jnp.arange(1, 9), 0.75))
    7.5
    """
    return _estimate(sample_cvar, *as_samples(samples, where), as_levels(levels))


def smoothed_quantile(
    samples: Any, levels: Any, where: Any = None, *, bandwidth: Any = None
) -> Float[Array, "..."]:
    """Return an average of the order statistics near each level, for its gradient.

    A quantile's gradient is E[dy/dx | y = q]. One order statistic gives one draw of it, however
    long the sample, while this average converges. The i-th smallest value is weighted by the
    mass on ((i - 1) / n, i / n) of an Epanechnikov kernel on level +- `bandwidth`. The bandwidth
    is at most t = min(level, 1 - level), and t (n t)^(-1/4) by default. Shapes are as in
    `quantile`.

    >>> round(float(smoothed_quantile(jnp.arange(1, 101), 0.9)), 3)
    90.5
    """
    if bandwidth is not None:
        bandwidth = as_levels(bandwidth, "bandwidth")
        if bandwidth.ndim:
            raise ValueError(f"bandwidth must be one number, got shape {bandwidth.shape}")
    return _estimate(_smoothed, *as_samples(samples, where), as_levels(levels), bandwidth)


@partial(jax.jit, static_argnums=0)
def _estimate(
    statistic: Callable[..., Array], samples: Array, where: Array | None, levels: Array, *rest: Any
) -> Array:
    def estimate(values: Array, valid: Array) -> Array:
        return statistic(values, valid, jnp.atleast_1d(levels), *rest).reshape(levels.shape)

    return over_batch(estimate, samples, where)


def sample_quantile(
    values: Float[Array, "n"], valid: Bool[Array, "n"], levels: Float[Array, "m"]
) -> Float[Array, "m"]:
    """Return the quantiles of one sample."""
    ranks = rank(levels, valid.sum())
    selected = order_statistics(jnp.where(valid, values, jnp.inf), ranks)
    return jnp.where(is_defined(values, valid), selected, jnp.nan)


def sample_cvar(
    values: Float[Array, "n"], valid: Bool[Array, "n"], levels: Float[Array, "m"]
) -> Float[Array, "m"]:
    """Return the CVaRs of one sample."""
    thresholds = sample_quantile(values, valid, levels)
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
