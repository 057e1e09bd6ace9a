"""A simulator together with its exact answers."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxquant._checks import ArrayLike, JaxSimulator, as_levels
from jaxquant._pytree import PyTree, static
from jaxquant._tracing import Snapshot, bounded_jit, snapshot


class Problem(PyTree):
    """A noisy loss to minimize over a box, with its true quantiles.

    Attributes:
        simulator: `simulator(key, x)` is one replication of the loss at `x`, of shape `(d,)`.
        quantile_function: `quantile_function(x, level)`, the truth at one point and one level.
        bounds: the box, one row `(lower, upper)` a coordinate.
        level: the level of the quantile to minimize.
        minimizer: a point of the box where that quantile is lowest.

    Examples:
        >>> from jaxquant import problems
        >>> problem = problems.experiment1()
        >>> print(f"{problem.minimizer[0]:.4f} {problem.minimum:.3f} {problem.regret([0.3]):.3f}")
        0.2587 -3.364 0.741
    """

    simulator: JaxSimulator
    quantile_function: Callable[[Array, Array], ArrayLike]
    bounds: Float[Array | np.ndarray, "d 2"]
    minimizer: Float[Array | np.ndarray, " d"]
    level: float = static()

    @property
    def minimum(self) -> Float[Array, ""]:
        """The true quantile at the minimizer."""
        return self.quantile(self.minimizer)

    def quantile(self, x: ArrayLike, level: ArrayLike | None = None) -> Float[Array, "..."]:
        """Return the true quantile at `x[..., d]`; `level` broadcasts against the leading axes."""
        points, given = self._points(x), self.level if level is None else level
        if not isinstance(given, jax.Array):
            as_levels("level", np.ravel(given))
        levels = jnp.asarray(given)
        like = jax.ShapeDtypeStruct(points.shape[-1:], points.dtype), levels.dtype.type(0)
        return _quantiles(snapshot(self.quantile_function, *like), points, levels)

    def regret(self, x: ArrayLike) -> Float[Array, "..."]:
        """Return the true quantile at `x[..., d]`, less the minimum."""
        return self.quantile(x) - self.minimum

    def _points(self, x: ArrayLike) -> Float[Array, "... d"]:
        points, dimension = jnp.atleast_1d(jnp.asarray(x, float)), np.shape(self.bounds)[0]
        if points.shape[-1] != dimension:
            raise ValueError(f"x must have shape (..., {dimension}), got shape {points.shape}")
        return points


@bounded_jit
def _quantiles(function: Snapshot, x: Array, level: Array) -> Array:
    shape, dimension = jnp.broadcast_shapes(x.shape[:-1], level.shape), x.shape[-1]
    points = jnp.broadcast_to(x, (*shape, dimension)).reshape(-1, dimension)
    return jax.vmap(function)(points, jnp.broadcast_to(level, shape).ravel()).reshape(shape)
