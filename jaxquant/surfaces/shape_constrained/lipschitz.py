"""Regression under a bound on the slope alone."""

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Array, Float

from jaxquant._checks import (
    ArrayLike,
    Scalar,
    as_positive,
    as_queries,
)
from jaxquant._pytree import PyTree
from jaxquant.surfaces.interface import Prediction
from jaxquant.surfaces.shape_constrained import _programs as programs
from jaxquant.surfaces.shape_constrained._pooling import TOUCHING, Output, pool, refuse_tracers
from jaxquant.surfaces.shape_constrained._programs import Pairs, Vector


class LipschitzSurface(PyTree):
    """Fitted values at the distinct design points, and the bound on the slope between them.

    Attributes:
        x: the distinct points, sorted.
        values: the fitted values there.
        variances: theirs, as if it were known which constraints bind.
        lipschitz: the bound.
    """

    x: Float[Array, "n d"]
    values: Float[Array, "n m"]
    variances: Float[Array, "n m"]
    lipschitz: Float[Array, ""]

    def predict(self, x: ArrayLike) -> Prediction:
        """Return the middle of the range that the bound allows at `x[q, d]`.

        The variance is nominal: that of the nearest design point's value.
        """
        return _middle(self, as_queries(x, self.x.shape[1]))


def fit_lipschitz(
    x: ArrayLike,
    y: ArrayLike,
    noise: ArrayLike | None = None,
    *,
    lipschitz: Scalar,
    weights: ArrayLike | None = None,
) -> LipschitzSurface:
    """Fit the nearest function whose slope is at most `lipschitz`; it need not be convex.

    The values g minimize Σ w_i (y_i - g_i)² subject to |g_i - g_j| <= lipschitz ‖x_i - x_j‖ for all
    pairs. The other arguments are as in `fit_convex`. This fit too needs the `convex` extra and
    does not compile.

    Examples:
        >>> surface = fit_lipschitz([[0], [1]], [0, 3], lipschitz=1)
        >>> [round(value, 2) for value in surface.values[:, 0].tolist()]
        [1.0, 2.0]
    """
    points, outputs = pool(x, y, noise, weights)
    refuse_tracers("a shape-constrained fit", lipschitz)
    bound = jnp.asarray(as_positive("lipschitz", lipschitz, (), "one number"))
    fits = [_fit(points, output, float(bound)) for output in outputs]
    values, variances = jnp.asarray(np.stack(fits, axis=-1), float)
    return LipschitzSurface(jnp.asarray(points, float), values, variances, bound)


def _fit(points: np.ndarray, output: Output, lipschitz: float) -> Float[np.ndarray, "2 n"]:
    """Return one output's values and variances."""
    # No fitted difference passes the data's range, and far larger limits would upset the solver.
    allowed = np.minimum(
        scipy.spatial.distance.cdist(points, points) * lipschitz / output.scale,
        np.ptp(output.y) + 1,
    )

    def fit_values(pairs: Pairs, rough: bool) -> Vector | None:
        cost, matrix = -output.weights * output.y, programs.differences(pairs)
        return programs.solve(output.weights, cost, matrix, allowed[pairs], rough=rough)

    def excess(values: Vector) -> np.ndarray:
        return values[:, None] - values - allowed

    values = programs.solve_in_rounds(fit_values, excess, programs.starting_pairs(points))
    count, groups = scipy.sparse.csgraph.connected_components(
        excess(values) > -TOUCHING, directed=False
    )
    variances = output.variances(values, np.eye(count)[groups])
    return np.stack([output.centre + output.scale * values, variances])


@jax.jit
def _middle(surface: LipschitzSurface, x: Array) -> Prediction:
    def at(point: Array) -> tuple[Array, Array]:
        squares = jnp.sum((point[None] - surface.x) ** 2, axis=1, keepdims=True)
        apart = squares > 0  # the root has no derivative at a design point
        reach = surface.lipschitz * jnp.where(apart, jnp.sqrt(jnp.where(apart, squares, 1)), 0)
        ceiling, floor = (surface.values + reach).min(axis=0), (surface.values - reach).max(axis=0)
        return (ceiling + floor) / 2, surface.variances[jnp.argmin(squares)]

    return jax.lax.map(at, x, batch_size=256)
