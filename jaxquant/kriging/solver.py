"""Universal kriging on plain matrices: every model's factoring, trend, likelihood and prediction.

    R  covariance [N, N]  of the observations, noise included
    H  basis      [N, p]  of the trend; a column of zeros is ignored, so zeros mean a known mean
    y  values     [N]
    β = (HᵀR⁻¹H)⁻¹ HᵀR⁻¹ y, the generalized least squares trend;  w = R⁻¹(y - Hβ), the weights

A whitener of a matrix is the inverse W of its Cholesky factor, so that the matrix's inverse is
WᵀW. With it, everything after the factoring is a matrix product.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float, Int

from jaxquant._pytree import PyTree


def _dot(a: Array, b: Array) -> Array:
    """A full-precision product. A thin one is spelt out, since a library call would cost more."""
    if b.ndim == 2 and b.shape[0] <= 64 and b.shape[1] <= 3:
        return jnp.sum(a[..., None] * b.reshape((1,) * (a.ndim - 1) + b.shape), axis=-2)
    return jnp.matmul(a, b, precision="highest")


class Solution(PyTree):
    """A factored kriging system. Rows that were not observed have no part in any result."""

    whitener: Float[Array, "N N"]
    white_basis: Float[Array, "N p"]
    trend_whitener: Float[Array, "p p"]
    coefficients: Float[Array, "p"]
    weights: Float[Array, "N"]
    log_likelihood: Float[Array, ""]

    @staticmethod
    def blank(rows: int, terms: int, dtype: Any) -> "Solution":
        """The solution in which nothing is observed."""
        shapes = (rows, rows), (rows, terms), (terms, terms), (terms,), (rows,), ()
        return Solution(*(jnp.zeros(shape, dtype) for shape in shapes))

    def mean(self, cross: Float[Array, "*q N"], basis: Float[Array, "*q p"]) -> Float[Array, "*q"]:
        """hᵀβ + tᵀw, for targets with basis h and (finite) covariance t with the observations."""
        return _dot(basis, self.coefficients) + _dot(cross, self.weights)

    def variance(
        self, cross: Float[Array, "*q N"], basis: Float[Array, "*q p"], prior: Float[Array, "..."]
    ) -> Float[Array, "*q"]:
        """prior - tᵀR⁻¹t + ζᵀ(HᵀR⁻¹H)⁻¹ζ with ζ = h - HᵀR⁻¹t, kept above rounding error."""
        white = _dot(cross, self.whitener.T)
        trend = _dot(basis - _dot(white, self.white_basis), self.trend_whitener.T)
        prior = jnp.broadcast_to(prior, white.shape[:-1])
        variance = prior - jnp.sum(white**2, axis=-1) + jnp.sum(trend**2, axis=-1)
        return jnp.maximum(variance, jnp.finfo(variance.dtype).eps * prior)

    def with_values(self, values: Float[Array, "N"]) -> Any:
        """The solution for other (finite) values, without factoring again."""
        parts = _estimate(self.whitener, self.white_basis, self.trend_whitener, values)
        return Solution(self.whitener, self.white_basis, self.trend_whitener, *parts)

    def leave_out(
        self, groups: Int[Array, "g k"]
    ) -> tuple[Float[Array, "g k"], Float[Array, "g k"]]:
        """Predict each group of rows from all the others, with the trend estimated anew.

        Returns the errors (value minus prediction) and their variances, noise included; both are
        zero in rows that were not observed. With P the precision left after the trend, a group's
        errors have covariance (P_gg)⁻¹ and equal (P_gg)⁻¹ w_g.
        """
        directions = _dot(self.white_basis, self.trend_whitener.T)
        projected = self.whitener - _dot(directions, _dot(directions.T, self.whitener))

        def one(rows: Array) -> tuple[Array, Array]:
            whitener = _whiten_gram(projected[:, rows])
            return _divide(whitener, self.weights[rows]), jnp.sum(whitener**2, axis=0)

        return jax.vmap(one)(groups)


def solve(
    covariance: Float[Array, "N N"],
    basis: Float[Array, "N p"],
    values: Float[Array, "N"],
    observed: Bool[Array, "N"],
) -> Solution:
    """Factor a kriging system. Rows that are not `observed` may hold anything, even NaN.

    The log likelihood is -(log|R| + (y - Hβ)ᵀw + N log 2π) / 2. It and the weights have closed-form
    derivatives, in forward and reverse mode. Under `jit`, unused fields cost nothing.
    """
    covariance = _regularize(covariance, observed)
    basis = jnp.where(observed[:, None], basis, 0)
    values = jnp.where(observed, values, 0)
    whitener = jnp.where(observed[:, None], _inverse_factor(covariance), 0)
    white_basis = _dot(whitener, basis)
    trend_whitener = _whiten_gram(white_basis)
    regression = _regress(covariance, basis, values, whitener, trend_whitener)
    return Solution(whitener, white_basis, trend_whitener, *regression)


def _whiten_gram(columns: Array) -> Array:
    """The whitener of the columns' inner products, with zeros for columns of zeros."""
    used = jnp.any(columns != 0, axis=0)
    gram = _regularize(_dot(columns.T, columns), used)
    factor = _tiny_inverse_factor(gram) if len(gram) <= 2 else _inverse_factor(gram)
    return jnp.where(used[:, None], factor, 0)


def _tiny_inverse_factor(matrix: Array) -> Array:
    """The whitener of one or two rows in closed form, which spares a loop and two library calls."""
    first = jax.lax.rsqrt(matrix[0, 0])
    if len(matrix) == 1:
        return first.reshape(1, 1)
    slope = matrix[1, 0] / matrix[0, 0]
    left = jnp.maximum(matrix[1, 1] - slope * matrix[1, 0], _jitter(matrix) * matrix[1, 1])
    second = jax.lax.rsqrt(left)
    return jnp.array([[first, 0], [-slope * second, second]], matrix.dtype)


def _jitter(matrix: Array) -> float:
    """Relative to each diagonal entry, so that no row's units matter."""
    return float(jnp.finfo(matrix.dtype).eps) ** 0.8  # 3e-6 in float32, 3e-13 in float64


def _regularize(matrix: Array, used: Array) -> Array:
    """Add jitter, and put the identity in the place of unused rows and columns."""
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    kept = used[:, None] & used[None, :]
    return jnp.where(kept, matrix + _jitter(matrix) * eye * matrix, eye)


def _divide(whitener: Array, vector: Array) -> Array:
    return _dot(_dot(whitener, vector), whitener)


@jax.custom_jvp
def _inverse_factor(matrix: Array) -> Array:
    """Adds tenfold jitter until the factoring succeeds; NaN if doubling the diagonal fails too."""

    def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
        extra, _ = state
        raised = matrix + extra * jnp.eye(len(matrix), dtype=matrix.dtype) * matrix
        # The transpose is the same matrix in LAPACK's order, which spares a copy.
        factor = jax.lax.linalg.cholesky(raised.T, symmetrize_input=False)
        return 10 * (extra + _jitter(matrix)), factor

    _, factor = jax.lax.while_loop(
        lambda state: jnp.isnan(state[1][-1, -1]) & (state[0] < 10),
        attempt,
        (jnp.zeros((), matrix.dtype), jnp.full_like(matrix, jnp.nan)),
    )
    return _invert_lower(factor)


def _invert_lower(factor: Array) -> Array:
    """By substitution. A large matrix goes in halves, which skips the work on its zeros."""
    if len(factor) <= 256:
        # LAPACK stores columns, so solving for the transpose spares a copy.
        eye = jnp.eye(len(factor), dtype=factor.dtype)
        return solve_triangular(factor, eye, trans="T", lower=True).T
    half = len(factor) // 2
    top, eye = _invert_lower(factor[:half, :half]), jnp.eye(len(factor) - half, dtype=factor.dtype)
    right = jnp.hstack([-_dot(factor[half:, :half], top), eye])
    bottom = solve_triangular(factor[half:, half:], right, lower=True)
    return jnp.vstack([jnp.pad(top, ((0, 0), (0, len(eye)))), bottom])


@_inverse_factor.defjvp
def _inverse_factor_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    whitener = _inverse_factor(*primals)
    change = _dot(_dot(whitener, (tangents[0] + tangents[0].T) / 2), whitener.T)
    lower = jnp.tril(change) - jnp.eye(len(change), dtype=change.dtype) * change / 2
    return whitener, -_dot(lower, whitener)


@jax.custom_jvp
def _regress(
    covariance: Array, basis: Array, values: Array, whitener: Array, trend_whitener: Array
) -> tuple[Array, ...]:
    """`_estimate`, as a function of the covariance, which is here to receive its derivatives."""
    return _estimate(whitener, _dot(whitener, basis), trend_whitener, values)


def _estimate(
    whitener: Array, white_basis: Array, trend_whitener: Array, values: Array
) -> tuple[Array, ...]:
    """β, w and the log likelihood."""
    white_values = _dot(whitener, values)
    coefficients = _divide(trend_whitener, _dot(white_values, white_basis))
    residuals = white_values - _dot(white_basis, coefficients)
    diagonal = jnp.diagonal(whitener)
    log_scales = jnp.log(jnp.where(diagonal == 0, 1, diagonal / math.sqrt(2 * math.pi)))
    return coefficients, _dot(residuals, whitener), jnp.sum(log_scales - residuals**2 / 2)


@_regress.defjvp
def _regress_jvp(
    primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    # Differentiates R w + H β = y and Hᵀw = 0, which spares the derivative of the factoring.
    _, basis, _, whitener, trend_whitener = primals
    d_covariance, d_basis, d_values, _, _ = tangents
    coefficients, weights, _ = outputs = _regress(*primals)
    d_residuals = d_values - _dot(d_basis, coefficients)
    excess = d_residuals - _dot(d_covariance, weights)
    d_normal = _dot(_divide(whitener, excess), basis) + _dot(weights, d_basis)
    d_coefficients = _divide(trend_whitener, d_normal)
    d_weights = _divide(whitener, excess - _dot(basis, d_coefficients))
    sensitivity = jnp.outer(weights, weights) - _dot(whitener.T, whitener)
    d_likelihood = jnp.sum(sensitivity * d_covariance) / 2 - _dot(weights, d_residuals)
    return outputs, (d_coefficients, d_weights, d_likelihood)
