"""A simulator together with its exact answers."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Float

from jaxquant._pytree import PyTree, static


class Problem(PyTree):
    """A noisy loss to minimize over a box, with its true quantiles.

    Attributes:
        simulator: `simulator(key, x)` is one replication of the loss at `x`, of shape `(d,)`.
        quantile_function: `quantile_function(x, level)`, the truth at one point and one level.
        bounds: the box, one row `(lower, upper)` a coordinate.
        level: the level of the quantile to minimize.
        minimizer: a point of the box where that quantile is lowest.

    >>> from jaxquant import problems
    >>> problem = problems.experiment1()
    >>> print(f"{problem.minimizer[0]:.4f} {problem.minimum:.3f} {problem.regret([0.3]):.3f}")
    0.2587 -3.364 0.741
    """

    simulator: Partial
    quantile_function: Partial
    bounds: Float[ArrayLike, "d 2"]
    minimizer: Float[ArrayLike, " d"]
    level: float = static()

    @property
    def minimum(self) -> Float[Array, ""]:
        """The true quantile at the minimizer."""
        return self.quantile(self.minimizer)

    def quantile(self, x: Any, level: Any = None) -> Float[Array, "..."]:
        """The true quantile at `x[..., d]`; `level` broadcasts against the leading axes."""
        level = self.level if level is None else level
        if not isinstance(level, jax.Array):
            check_level(level)
        return _quantiles(self.quantile_function, self._points(x), jnp.asarray(level))

    def regret(self, x: Any) -> Float[Array, "..."]:
        """The true quantile at `x[..., d]`, less the minimum."""
        return self.quantile(x) - self.minimum

    def _points(self, x: Any) -> Float[Array, "... d"]:
        points, dimension = jnp.atleast_1d(jnp.asarray(x, float)), np.shape(self.bounds)[0]
        if points.shape[-1] != dimension:
            raise ValueError(f"x has shape {points.shape}; expected (..., {dimension})")
        return points


@jax.jit
def _quantiles(function: Partial, x: Array, level: Array) -> Array:
    shape, dimension = jnp.broadcast_shapes(x.shape[:-1], level.shape), x.shape[-1]
    points = jnp.broadcast_to(x, (*shape, dimension)).reshape(-1, dimension)
    return jax.vmap(function)(points, jnp.broadcast_to(level, shape).ravel()).reshape(shape)


def check_level(level: Any) -> None:
    """Refuse levels that are not probabilities."""
    if not np.all((np.asarray(level) > 0) & (np.asarray(level) < 1)):
        raise ValueError(f"level is {level}; expected a number strictly between 0 and 1")


def as_box(bounds: Any, dimension: int) -> Float[np.ndarray, "d 2"]:
    """One row a coordinate, from such rows or from one pair that serves them all."""
    box = np.asarray(bounds, float)
    if box.shape not in {(2,), (dimension, 2)}:
        raise ValueError(f"bounds has shape {box.shape}; expected (2,) or ({dimension}, 2)")
    if not np.isfinite(box).all() or np.any(box[..., 0] > box[..., 1]):
        raise ValueError(f"bounds is {box.tolist()}; expected finite pairs with lower <= upper")
    return np.broadcast_to(box, (dimension, 2)).copy()
