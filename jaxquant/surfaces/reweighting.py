"""Change of measure: one sample, reweighted to any x."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from jaxquant._checks import (
    ArrayLike,
    Scalar,
    as_finite,
    as_queries,
    as_scalar_function,
    as_traced_level,
    require,
)
from jaxquant._pytree import PyTree, static
from jaxquant._tracing import Snapshot, bounded_jit
from jaxquant.surfaces.interface import Prediction

_WINDOW = 2.0  # standard errors of the level, either side, over which a density is measured


class ReweightedSurface(PyTree):
    """Runs, in increasing order of output, and the law of their inputs; see `fit_reweighted`."""

    log_density: Snapshot
    inputs: Any
    samples: Float[Array, " r"]
    base_log_density: Float[Array, " r"]
    level: Float[Array, ""] | None
    dimension: int = static()
    normalize: bool = static()

    def predict(self, x: ArrayLike) -> Prediction:
        """Return the estimate and its variance `[q, 1]` at `x[q, d]`.

        Where the effective sample size is small, the variance is as wrong as the estimate.
        """
        return _predict(self, as_queries(x, self.dimension))

    def effective_sample_size(self, x: ArrayLike) -> Float[Array, " q"]:
        """Return (Σ L)² / Σ L² at `x[q, d]`: about how many direct runs the sample is worth."""
        return _effective_sample_size(self, as_queries(x, self.dimension))


def fit_reweighted(
    x: ArrayLike,
    samples: ArrayLike,
    level: Scalar | None = None,
    *,
    inputs: ArrayLike | Mapping[str, Any],
    log_density: Callable[[Any, Array], ArrayLike],
    normalize: bool = True,
) -> ReweightedSurface:
    """Reweight the outputs `samples[r]` of runs at one point `x[d]` to every other point.

    The decision must act only through the law p of a run's random inputs. With the likelihood
    ratio L = p(inputs | x') / p(inputs | x), the mean at x' is Σ L y / Σ L, and the quantile is
    that of the weighted sample. The quantile is a step function, so its gradient is defined as
    -(dF/dx) / f, from the weighted distribution function F and density f.

    Args:
        x: the point that was simulated, `[d]`.
        samples: the outputs of its runs, `[r]`.
        level: the quantile's level; None gives the mean.
        inputs: the runs' random inputs, or sufficient statistics: a pytree with leading axes r.
        log_density: `log_density(input, x)` is log p for one run. Wherever p is positive at x',
            it must be positive at x.
        normalize: if false the mean is Σ L y / r, as in Glynn (2012), which is unbiased and often
            noisier. Terms of log p that depend only on x then matter. Quantiles always normalize.

    Returns:
        The surface, which keeps `log_density` as it is at this call.

    Examples:
        >>> z = jax.random.normal(jax.random.key(0), (10_000,))
        >>> shifted = lambda z, x: -((z - x[0]) ** 2) / 2
        >>> surface = fit_reweighted([0.0], z, inputs=z, log_density=shifted)
        >>> print(f"{surface.predict([[0.5]])[0][0, 0]:.1f}")
        0.5
    """
    x, samples = as_finite("x", x), as_finite("samples", samples)
    if x.ndim != 1:
        raise ValueError(f"x must be one point, of shape (dimension,), got shape {x.shape}")
    if samples.ndim != 1 or len(samples) < 2:
        raise ValueError(f"samples must have shape (runs >= 2,), got shape {samples.shape}")
    inputs = jax.tree.map(jnp.asarray, inputs)
    shapes = [leaf.shape for leaf in jax.tree.leaves(inputs)]
    if {shape[:1] for shape in shapes} != {samples.shape}:
        raise ValueError(f"inputs must be arrays of {len(samples)} rows, got shapes {shapes[:3]}")
    traced = as_scalar_function("log_density(input, x)", log_density, inputs, x[None])
    inputs, ordered, base = _sort_runs(traced, inputs, samples, x)
    require("log_density of the inputs at x", base, lambda known: abs(known) < jnp.inf, "finite")
    probability = None if level is None else jnp.asarray(as_traced_level(level))
    return ReweightedSurface(traced, inputs, ordered, base, probability, len(x), bool(normalize))


@bounded_jit
def _sort_runs(log_density: Any, inputs: Any, samples: Array, x: Array) -> tuple[Any, Array, Array]:
    order = jnp.argsort(samples)
    inputs = jax.tree.map(lambda leaf: leaf[order], inputs)
    return inputs, samples[order], _log_densities(log_density, inputs, x)


def _log_densities(log_density: Any, inputs: Any, x: Array) -> Float[Array, " r"]:
    return jax.vmap(log_density, (0, None))(inputs, x)


def _weights(surface: ReweightedSurface, x: Array, relative: bool = True) -> Float[Array, " r"]:
    """Return the likelihood ratios, by default relative to the largest, so that none overflows."""
    logs = _log_densities(surface.log_density, surface.inputs, x) - surface.base_log_density
    return jnp.exp(logs - stop_gradient(logs.max()) if relative else logs)


@bounded_jit
def _effective_sample_size(surface: ReweightedSurface, x: Array) -> Array:
    def size(point: Array) -> Array:
        weights = _weights(surface, point)
        return jnp.nan_to_num(weights.sum() ** 2 / jnp.sum(weights**2))  # 0 if no run is possible

    return jax.lax.map(size, x)


@bounded_jit
def _predict(surface: ReweightedSurface, x: Array) -> Prediction:
    def estimate(point: Array) -> tuple[Array, Array]:
        if surface.level is not None:
            return _weighted_quantile(surface.samples, _weights(surface, point), surface.level)
        if surface.normalize:
            return _weighted_mean(surface.samples, _weights(surface, point))
        products = surface.samples * _weights(surface, point, relative=False)
        return products.mean(), products.var(ddof=1) / len(products)

    mean, variance = jax.lax.map(estimate, x)
    return mean[:, None], variance[:, None]


def _weighted_mean(values: Array, weights: Array) -> tuple[Array, Array]:
    """Return the mean, and its variance by the delta method."""
    shares = weights / weights.sum()
    mean = jnp.sum(shares * values)
    return mean, jnp.sum((shares * (values - mean)) ** 2)


def _weighted_quantile(ordered: Array, weights: Array, level: Array) -> tuple[Array, Array]:
    """Return the quantile, and its variance Var F(q) / f(q)²."""
    cumulative = jnp.cumsum(stop_gradient(weights))
    epsilon = jnp.finfo(ordered.dtype).eps

    def position(levels: Array) -> Array:
        # Rounded down a little, because in binary 0.07 * 100 exceeds 7.
        return jnp.searchsorted(cumulative, levels * cumulative[-1] * (1 - epsilon))

    rank = position(level)
    below, variance = _weighted_mean((jnp.arange(len(ordered)) <= rank).astype(float), weights)
    reach = _WINDOW * jnp.sqrt(stop_gradient(variance)) + epsilon
    window = stop_gradient(jnp.clip(level + jnp.array([-1, 1]) * reach, epsilon, 1))
    sparsity = jnp.diff(ordered[position(window)])[0] / jnp.diff(window)[0]
    shortfall = level - below  # only its derivative is used
    value = ordered[rank] + sparsity * (shortfall - stop_gradient(shortfall))
    return value, sparsity**2 * variance
