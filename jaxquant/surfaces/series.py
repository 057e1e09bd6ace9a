"""Orthogonal series, estimated from single runs at random points."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxquant._checks import (
    ArrayLike,
    BoundsLike,
    Count,
    as_box,
    as_choice,
    as_data,
    as_length,
    as_positive,
    is_traced,
    require,
)
from jaxquant.surfaces.linear import LinearSurface, ProductBasis, fourier, legendre

_FAMILIES = {"legendre": legendre, "fourier": fourier}
_MOST_TERMS = 128


class SeriesSurface(LinearSurface):
    """A linear surface whose coefficients are zero after each output's first `terms`."""

    terms: Int[Array, " m"]


def fit_series(
    x: ArrayLike,
    y: ArrayLike,
    bounds: BoundsLike,
    *,
    basis: str = "legendre",
    density: ArrayLike | None = None,
    max_terms: Count | None = None,
) -> SeriesSurface:
    """Project outputs `y[n]` or `y[n, m]`, at independent random points `x[n, d]`, on a basis.

    The functions φ_i are orthonormal on the box, and come in order of total degree. Coefficient
    c_i is the mean of y φ_i(x) / h(x), where h is the points' density (Glynn, 2012). Centring y
    first keeps its level out of the variances v_i. The series stops where Σ (2 v_i - c_i²) is
    lowest: up to a constant, that is an unbiased estimate of the integrated squared error.

    Args:
        x: the points, `[n, d]`.
        y: one run's outputs at each, `[n]` or `[n, m]`.
        bounds: the box, which holds the points.
        basis: "legendre", or "fourier" for a periodic surface.
        density: h at each point, `[n]`, up to a factor; uniform by default.
        max_terms: the longest series tried; min(n / 4, 128) by default.

    Returns:
        The surface, whose `terms` tell where each output's series stops.

    Examples:
        >>> x = jax.random.uniform(jax.random.key(0), (2_000, 1))
        >>> surface = fit_series(x, jnp.sin(2 * jnp.pi * x), [(0, 1)], basis="fourier")
        >>> print(f"{surface.predict([[0.25]])[0][0, 0]:.1f}")
        1.0
    """
    x, y = as_data(x, y)
    box, points = as_box(bounds, x.shape[1]), len(x)
    family = _FAMILIES[as_choice("basis", basis, _FAMILIES)]
    if points < 2:
        raise ValueError("x has 1 point; expected at least 2")
    if not is_traced(x, box):
        require("x", x, lambda known: known == known.clip(*np.asarray(box).T), "inside bounds")
    if max_terms is None:
        max_terms = min(-(-points // 4), _MOST_TERMS)
    density = np.ones(points) if density is None else density
    density = as_positive("density", density, (points,), "one for each point")
    functions = ProductBasis(jnp.asarray(box), family, as_length("max_terms", max_terms))
    return _fit(functions, x, y, density)


@jax.jit
def _fit(basis: ProductBasis, x: Array, y: Array, density: Array) -> SeriesSurface:
    weights = 1 / density / jnp.mean(1 / density)
    coefficients, covariance, terms = jax.vmap(partial(_project, jax.vmap(basis)(x), weights))(y.T)
    return SeriesSurface(basis, coefficients.T, covariance, x.shape[1], terms)


def _project(
    features: Float[Array, "n p"], weights: Float[Array, " n"], y: Float[Array, " n"]
) -> tuple[Float[Array, " p"], Float[Array, "p p"], Int[Array, ""]]:
    """Return one output's coefficients, their covariance, and how many are kept."""
    points, size = features.shape
    level = jnp.mean(weights * y)
    draws = features * (weights * (y - level))[:, None]
    coefficients = draws.mean(axis=0)
    deviations = draws - coefficients[None]
    covariance = jnp.matmul(deviations.T, deviations, precision="highest") / points / (points - 1)
    risk = jnp.cumsum(2 * jnp.diag(covariance) - coefficients**2)
    terms = jnp.argmin(risk) + 1
    kept = jnp.arange(size) < terms
    return coefficients.at[0].add(level) * kept, covariance * jnp.outer(kept, kept), terms
