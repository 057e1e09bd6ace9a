"""Ordinary and generalized least squares, and the covariance that common random numbers give."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxquant._checks import (
    ArrayLike,
    Count,
    Scalar,
    as_data,
    as_finite,
    as_function,
    as_length,
    as_traced_level,
    as_variances,
    is_traced,
)
from jaxquant.estimators import quantile
from jaxquant.estimators.noise import section_covariance
from jaxquant.kriging.compiling import model_jit
from jaxquant.surfaces.linear import LinearSurface, ProductBasis, powers

_matmul = partial(jnp.matmul, precision="highest")


def fit_least_squares(
    x: ArrayLike,
    y: ArrayLike,
    noise: ArrayLike | None = None,
    *,
    covariance: ArrayLike | None = None,
    basis: Count | Callable[[Array], ArrayLike] = 2,
    generalized: bool = True,
) -> LinearSurface:
    """Fit a polynomial, or any basis, to estimates `y[n]` or `y[n, m]` at `x[n, d]`.

    The coefficients minimize (y - F b)' C⁻¹ (y - F b), with F the basis at the design and C the
    covariance of an output across the points (Glynn, 2012). With neither `noise` nor `covariance`
    this is ordinary least squares, and the residuals estimate the noise. A rank-deficient design
    or a singular C raises an error, or gives NaN under `jit`.

    Args:
        x: the design, `[n, d]`.
        y: the estimates, `[n]` or `[n, m]`.
        noise: variances of independent estimates: a number, `[n]`, `[n, m]` or `[n, m, m]`.
        covariance: C itself, `[n, n]` or `[m, n, n]`; see `crn_estimates`.
        basis: a function from one point to a vector, or a polynomial's total degree. The
            polynomial is in coded units, in which the design spans [-1, 1].
        generalized: if false, the fit is ordinary, and C serves only for its variance.

    Returns:
        The surface, with its `coefficients` and their `covariance`.

    Examples:
        >>> x = jnp.linspace(0, 2, 5)[:, None]
        >>> surface = fit_least_squares(x, 1 + x[:, 0] ** 2, noise=0.01)
        >>> mean, variance = surface.predict([[3.0]])
        >>> print(f"{mean[0, 0]:.2f} {variance[0, 0]:.3f}")
        10.00 0.158
    """
    x, y = as_data(x, y)
    basis = _as_basis(basis, x)
    noise = _as_noise(noise, covariance, y)
    surface, full_rank, definite = _fit(basis, x, y, noise, generalized=bool(generalized))
    if _known_false(full_rank):
        raise ValueError(
            f"x is rank-deficient in {x.dtype}: its points do not tell the "
            f"{len(surface.coefficients)} basis functions apart; "
            "use more distinct values in each coordinate, or a smaller basis"
        )
    if _known_false(definite):
        raise ValueError(
            f"{'noise' if covariance is None else 'covariance'} is singular in {x.dtype}; expected "
            "it positive definite. Estimate it from more runs or sections than there are points, "
            "use fewer points, or pass generalized=False"
        )
    return surface


def crn_estimates(
    samples: ArrayLike, level: Scalar | None = None, sections: Count | None = None
) -> tuple[Float[Array, " n"], Float[Array, "n n"]]:
    """Return estimates from common random numbers, and their covariance across the points.

    Args:
        samples: The runs at n points, `[n, r]`. Each column shares its random numbers.
        level: The quantile's level. None gives means, whose covariance is the sample
            covariance over r.
        sections: How many sections estimate the quantiles' covariance, max(10, 4 n) by default.
            It is singular with fewer sections than points.

    Returns:
        The estimates `[n]` and their covariance `[n, n]`, for `fit_least_squares`.

    Examples:
        >>> y, covariance = crn_estimates([[0, 2], [1, 5]])
        >>> y.tolist(), covariance.tolist()
        ([1.0, 3.0], [[1.0, 2.0], [2.0, 4.0]])
    """
    samples, level = as_finite("samples", samples), as_traced_level(level)
    if samples.ndim != 2 or samples.shape[1] < 2:
        raise ValueError(f"samples must have shape (points, runs >= 2), got shape {samples.shape}")
    points, runs = samples.shape
    if level is None:
        return _section_across(samples, None, runs)
    sections = as_length("sections", max(10, 4 * points) if sections is None else sections, 2)
    if runs < sections:
        raise ValueError(f"samples has {runs} runs a point; expected at least sections={sections}")
    return _section_across(samples, level, sections)


@partial(jax.jit, static_argnums=2)
def _section_across(samples: Array, level: Array | None, sections: int) -> tuple[Array, Array]:
    def estimate(runs: Array) -> Array:
        return runs.mean(axis=-1) if level is None else quantile(runs, level)

    length = samples.shape[1] // sections
    dealt = samples[:, : length * sections].reshape(-1, length, sections).transpose(2, 0, 1)
    whole = estimate(samples)
    return whole, section_covariance(whole, estimate(dealt), jnp.ones(sections, bool))


def _as_basis(basis: Any, x: Any) -> Any:
    if callable(basis):
        return as_function("basis(x)", basis, _as_vector, x)
    degree = as_length("basis, unless a function,", basis, 0)
    size = math.comb(degree + x.shape[1], degree)
    _require_points(len(x), size, size)
    return ProductBasis(jnp.stack([x.min(axis=0), x.max(axis=0)], axis=1), powers, size)


def _as_vector(features: Array) -> Array:
    if features.ndim != 1 or not features.size:
        raise ValueError(f"basis must map a point to a vector, got shape {features.shape}")
    return features


def _as_noise(noise: Any, covariance: Any, y: Any) -> Array | None:
    """Return, one row an output, variances `[m, n]` or covariances `[m, n, n]`."""
    if covariance is None:
        return None if noise is None else as_variances(noise, y).T
    if noise is not None:
        raise ValueError("got both noise and covariance; expected at most one")
    covariance, (n, m) = as_finite("covariance", covariance), y.shape
    if covariance.shape not in {(n, n), (m, n, n)}:
        raise ValueError(
            f"covariance must have shape {(n, n)} or {(m, n, n)}, got shape {covariance.shape}"
        )
    return jnp.broadcast_to(covariance, (m, n, n))


def _require_points(points: int, size: int, least: int) -> None:
    if points < least:
        raise ValueError(
            f"x has {points} points; expected at least {least} for {size} basis functions"
            + (" and an estimate of the noise" if least > size else "")
        )


def _known_false(flag: Bool[Array, ""]) -> bool:
    return not is_traced(flag) and not np.asarray(flag)


@model_jit
def _fit(
    basis: Any, x: Array, y: Array, noise: Array | None, *, generalized: bool
) -> tuple[LinearSurface, Array, Array]:
    features = jax.vmap(basis)(x)
    points, size = features.shape
    _require_points(points, size, size + (noise is None))
    full_rank, definite = _has_full_rank(features), jnp.array(True)
    if generalized and noise is not None:
        coefficients, covariance = jax.vmap(partial(_generalized, features))(y.T, noise)
        definite = jax.vmap(_is_definite)(noise).all()
    else:
        coefficients, covariance = jax.vmap(partial(_ordinary, features))(y.T, noise)
    poison = jnp.where(full_rank & definite, 0, jnp.nan).astype(y.dtype)
    surface = LinearSurface(basis, coefficients.T + poison, covariance + poison, x.shape[1])
    return surface, full_rank, definite


def _ordinary(features: Array, y: Array, noise: Array | None) -> tuple[Array, Array]:
    inverse = _pseudoinverse(features)
    coefficients = _matmul(inverse, y)
    if noise is None:
        residuals = y - _matmul(features, coefficients)
        noise = jnp.full_like(y, jnp.sum(residuals**2) / (len(y) - len(coefficients)))
    spread = inverse * noise[None] if noise.ndim == 1 else _matmul(inverse, noise)
    return coefficients, _matmul(spread, inverse.T)


def _generalized(features: Array, y: Array, noise: Array) -> tuple[Array, Array]:
    both = jnp.column_stack([features, y])
    if noise.ndim == 1:
        white = both / jnp.sqrt(noise)[:, None]
    else:
        white = solve_triangular(jnp.linalg.cholesky(noise), both, lower=True)
    return _ordinary(white[:, :-1], white[:, -1], jnp.ones_like(y))


def _pseudoinverse(features: Float[Array, "n p"]) -> Float[Array, "p n"]:
    orthogonal, triangle = jnp.linalg.qr(features)
    return solve_triangular(triangle, orthogonal.T)


def _has_full_rank(features: Float[Array, "n p"]) -> Bool[Array, ""]:
    features = jax.lax.stop_gradient(features)
    scale = jnp.abs(features).max(axis=0, keepdims=True)
    singular = jnp.linalg.svdvals(features / jnp.where(scale > 0, scale, 1))
    return singular[-1] > 8 * len(singular) * jnp.finfo(features.dtype).eps * singular[0]


def _is_definite(noise: Array) -> Bool[Array, ""]:
    if noise.ndim == 1:
        return (noise > 0).all()
    noise = jax.lax.stop_gradient(noise)
    scale = jnp.sqrt(jnp.where(jnp.diag(noise) > 0, jnp.diag(noise), 1))
    eigenvalues = jnp.linalg.eigvalsh(noise / jnp.outer(scale, scale))
    return eigenvalues[0] > 4 * jnp.finfo(noise.dtype).eps * eigenvalues[-1]
