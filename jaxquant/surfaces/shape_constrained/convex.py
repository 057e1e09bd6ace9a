"""Convex regression in several dimensions, and its two predictors."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxquant._checks import (
    ArrayLike,
    Scalar,
    as_finite,
    as_positive,
    as_queries,
)
from jaxquant._pytree import PyTree
from jaxquant.surfaces.interface import Prediction
from jaxquant.surfaces.shape_constrained import _programs as programs
from jaxquant.surfaces.shape_constrained._pooling import TOUCHING, Output, pool, refuse_tracers
from jaxquant.surfaces.shape_constrained._programs import Pairs, Vector


class ConvexSurface(PyTree):
    """A supporting plane at each distinct design point, for each output.

    Attributes:
        x: the distinct points, sorted.
        values: the fitted values there.
        slopes: the shortest subgradients there.
        variances: the values' variances, as if it were known which points share a plane.
    """

    x: Float[Array, "n d"]
    values: Float[Array, "n m"]
    slopes: Float[Array, "n m d"]
    variances: Float[Array, "n m"]

    def predict(self, x: ArrayLike) -> Prediction:
        """Return the highest plane at `x[q, d]`, which is finite everywhere.

        The variance is nominal: that of the nearest design point's value.
        """
        return _highest_plane(self, as_queries(x, self.x.shape[1]))

    def predict_envelope(self, x: ArrayLike) -> Prediction:
        """Return the largest convex function through the fitted values, and `predict`'s variance.

        That is the least Σ λ_i g_i over the convex combinations Σ λ_i x_i = x (Glynn, 2012), and
        infinity outside the points' hull. Each query is a linear program: this does not compile.
        """
        refuse_tracers("predict_envelope", self, x)
        x = as_queries(as_finite("x", x), self.x.shape[1])
        points, columns = np.asarray(self.x, float), np.asarray(self.values, float).T
        rounding = np.finfo(self.x.dtype).eps * np.abs(points).max(axis=0)
        lowest = [[_envelope(points - q, g, rounding) for g in columns] for q in np.asarray(x)]
        variance = self.predict(x)[1]
        mean = jnp.asarray(np.reshape(lowest, variance.shape), variance.dtype)
        return mean, jnp.where(jnp.isinf(mean), jnp.inf, variance)


def fit_convex(
    x: ArrayLike,
    y: ArrayLike,
    noise: ArrayLike | None = None,
    *,
    weights: ArrayLike | None = None,
    increasing: bool = False,
    lipschitz: Scalar | None = None,
) -> ConvexSurface:
    """Fit the nearest convex function to `y[n]` or `y[n, m]` at `x[n, d]`.

    The values g and slopes ξ minimize Σ w_i (y_i - g_i)² subject to g_j >= g_i + ξ_i · (x_j - x_i)
    for all pairs (Glynn, 2012). The fit needs the `convex` extra and does not compile; the fitted
    surface's `predict` does. For a concave function, fit -y.

    Args:
        x: the design, `[n, d]`, with at most 4,000 distinct points.
        y: the observations, `[n]` or `[n, m]`.
        noise: the variances of `y`: a number, `[n]`, `[n, m]` or `[n, m, m]`. Without it they are
            taken as proportional to 1 / w, and estimated from the residuals.
        weights: w, `[n]` and positive; 1 / noise by default, or else equal.
        increasing: whether the function must also be non-decreasing in every coordinate.
        lipschitz: a bound on the slopes' Euclidean length, which tames the fit at the edges.

    Returns:
        The surface, with `predict` and `predict_envelope`.

    Examples:
        >>> surface = fit_convex([[0], [1], [2], [3]], [4, 0, 3, 0])
        >>> mean, variance = surface.predict([[1.0], [2.0], [3.0]])
        >>> [round(value, 2) for value in mean[:, 0].tolist()]
        [1.0, 1.0, 1.0]
    """
    points, outputs = pool(x, y, noise, weights)
    if lipschitz is not None:
        refuse_tracers("a shape-constrained fit", lipschitz)
        lipschitz = float(as_positive("lipschitz", lipschitz, (), "one number"))
    fits = [_fit(points, output, bool(increasing), lipschitz) for output in outputs]
    fields = (np.stack(field, axis=1) for field in zip(*fits, strict=True))
    return ConvexSurface(*(jnp.asarray(field, float) for field in (points, *fields)))


@jax.jit
def _highest_plane(surface: ConvexSurface, x: Array) -> Prediction:
    widths = jnp.ptp(surface.x, axis=0, keepdims=True)

    def at(point: Array) -> tuple[Array, Array]:
        steps = point[None] - surface.x
        heights = surface.values + jnp.sum(surface.slopes * steps[:, None], axis=-1)
        nearest = jnp.argmin(jnp.sum((steps / jnp.where(widths > 0, widths, 1)) ** 2, axis=1))
        return heights.max(axis=0), surface.variances[nearest]

    return jax.lax.map(at, x, batch_size=256)


def _fit(
    points: np.ndarray, output: Output, increasing: bool, lipschitz: float | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return one output's values, slopes and variances. The unknowns are z = (g, ξ_1, ..., ξ_n)."""
    (n, d), units = points.shape, _half_widths(points)
    x = (points - points.mean(axis=0)) / units
    stretch = None if lipschitz is None else output.scale / units / lipschitz
    constraints = partial(_constraints, x, increasing, stretch)
    pairs = programs.starting_pairs(x)

    def fit_values(pairs: Pairs, rough: bool) -> Vector | None:
        matrix, limits, balls = constraints(pairs)
        curvature, cost = np.pad([output.weights, -output.weights * output.y], [(0, 0), (0, n * d)])
        return programs.solve(curvature, cost, matrix, limits, balls=balls, rough=rough)

    first = programs.solve_in_rounds(fit_values, lambda z: _excess(x, z[:n], z[n:]), pairs)
    values = first[:n]
    slack = _excess(x, values, first[n:]).max() + programs.VIOLATION

    # The values are unique but the slopes are not, and at the edges they may be arbitrarily steep.
    def shorten_slopes(pairs: Pairs, rough: bool) -> Vector | None:
        matrix, limits, balls = constraints(pairs)
        limits = limits - matrix[:, :n] @ values
        limits[: pairs.sum()] += slack
        ones = np.ones(n * d)
        return programs.solve(ones, 0 * ones, matrix[:, n:], limits, balls=balls, rough=rough)

    slopes = programs.solve_in_rounds(
        shorten_slopes, lambda z: _excess(x, values, z) - slack, pairs
    )
    variances = output.variances(
        values, _free_directions(x, _excess(x, values, slopes) > -TOUCHING)
    )
    slopes = np.maximum(slopes, 0) if increasing else slopes
    return (
        output.centre + output.scale * values,
        output.scale * slopes.reshape(n, d) / units,
        variances,
    )


def _constraints(
    x: np.ndarray, increasing: bool, stretch: np.ndarray | None, pairs: Pairs
) -> tuple[Any, Vector, tuple[int, ...]]:
    """Return the matrix, limits and cones that ask for convexity on `pairs`, and for the rest."""
    (n, d), (first, second) = x.shape, np.nonzero(pairs)
    places = np.repeat(np.arange(len(first)), d), (first[:, None] * d + np.arange(d)).ravel()
    steps = scipy.sparse.coo_matrix(((x[second] - x[first]).ravel(), places), (len(first), n * d))
    blocks, limits = [[programs.differences(pairs), steps]], [np.zeros(len(first))]
    if increasing:
        blocks.append([None, -scipy.sparse.identity(n * d)])
        limits.append(np.zeros(n * d))
    if stretch is not None:  # (1, stretch ξ_i) lies in a second-order cone
        blocks.append(
            [None, scipy.sparse.kron(scipy.sparse.identity(n), np.eye(d + 1, d, -1) * stretch)]
        )
        limits.append(np.tile(np.eye(d + 1)[0], n))
    balls = () if stretch is None else (d + 1,) * n
    return scipy.sparse.bmat(blocks, format="csc"), np.concatenate(limits), balls


def _excess(x: np.ndarray, values: Vector, slopes: Vector) -> Float[np.ndarray, "n n"]:
    """Return how far plane i lies above value j."""
    heights = slopes.reshape(x.shape) @ x.T
    return heights + (values - heights.diagonal())[:, None] - values


def _free_directions(x: np.ndarray, touching: Pairs) -> Float[np.ndarray, "n k"]:
    """Return a basis of the values that are affine on the points that each plane touches."""
    bending = np.zeros(touching.shape)
    for piece in np.unique(touching, axis=0):
        affine = scipy.linalg.orth(np.column_stack([np.ones(piece.sum()), x[piece]]))
        bending[np.ix_(piece, piece)] += np.identity(len(affine)) - affine @ affine.T
    eigenvalues, directions = np.linalg.eigh(bending)
    return directions[:, eigenvalues < 1e-8]


def _envelope(offsets: np.ndarray, values: Vector, rounding: Vector) -> float:
    """Return the least mean of `values` over the weights under which `offsets` average to zero."""
    n, units = len(values), _half_widths(offsets)
    # The margin keeps points on the hull's boundary inside it.
    margin = np.maximum(rounding / units, 1e-8)
    steps = (offsets / units).T
    if np.any((steps.min(axis=1) > margin) | (steps.max(axis=1) < -margin)):
        return np.inf
    means = np.vstack([np.ones(n), steps, -steps])
    matrix = scipy.sparse.vstack([scipy.sparse.csr_matrix(means), -scipy.sparse.identity(n)])
    limits = np.concatenate([[1], margin, margin, np.zeros(n)])
    cost = (values - values.min()) / (np.ptp(values) or 1)
    shares = programs.solve(np.zeros(n), cost, matrix, limits, equalities=1)
    return np.inf if shares is None else float(values.min() + np.ptp(values) * (shares @ cost))


def _half_widths(points: np.ndarray) -> Vector:
    widths = np.ptp(points, axis=0)
    return np.where(widths > 0, widths / 2, 1)
