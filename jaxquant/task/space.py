"""The decisions that may be tried: integer coordinates and a constraint, within the box."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Key

from jaxquant._checks import as_bounds, as_points
from jaxquant._pytree import PyTree, as_argument
from jaxquant.search import latin_hypercube
from jaxquant.task.task import Task

_REPAIR_STEPS = 12
_OVERSHOOT = 1.02  # a Newton step alone would approach a convex region from outside for ever
_SPARE_DESIGNS = 16


class Space(PyTree):
    task: Task
    integer: Bool[Array, " d"]
    constraint: Callable[[Array], Any] | None

    @property
    def least_radius(self) -> Float[Array, " d"]:
        """How far a region of the unit cube must reach to hold the neighbouring integers."""
        lower, upper = self.task.bounds.T
        return jnp.where(self.integer, 1 / jnp.maximum(upper - lower, 1), 0)

    def decide(self, unit: Float[Array, "q d"]) -> Float[Array, "q d"]:
        """The decisions nearest to points of the unit cube. They may still be infeasible."""
        x = self.task.from_unit(unit)
        return jnp.where(self.integer[None], jnp.round(x), x)

    def feasible(self, x: Float[Array, "q d"]) -> Bool[Array, " q"]:
        whole = jnp.all(~self.integer[None] | (x == jnp.round(x)), axis=1)
        return whole if self.constraint is None else whole & (jax.vmap(self._violation)(x) <= 0)

    def repair(self, unit: Float[Array, "q d"]) -> Float[Array, "q d"]:
        """Move infeasible points to the constraint's boundary, where the optimum often lies."""
        if self.constraint is None:
            return unit

        def newton(_: Any, point: Array) -> Array:
            value, slope = jax.value_and_grad(lambda u: self._violation(self.task.from_unit(u)))(
                point
            )
            slope = jnp.where(jnp.where(slope > 0, point <= 0, point >= 1), 0, slope)
            length = jnp.linalg.norm(slope)
            margin = 8 * jnp.finfo(point.dtype).eps
            step = (_OVERSHOOT * value / length + margin) * slope / length
            return jnp.clip(point - jnp.where((value > 0) & jnp.isfinite(step), step, 0), 0, 1)

        return jax.vmap(lambda point: jax.lax.fori_loop(0, _REPAIR_STEPS, newton, point))(unit)

    def design(self, key: Key[Array, ""], points: int) -> Float[Array, "points d"]:
        """A Latin hypercube, in which points of further ones stand in for the infeasible."""
        if self.constraint is None:
            return self.decide(latin_hypercube(key, points, self.task.dimension))
        designs = jax.vmap(lambda each: latin_hypercube(each, points, self.task.dimension))
        unit = designs(jax.random.split(key, _SPARE_DESIGNS)).reshape(-1, self.task.dimension)
        x = self.decide(jnp.concatenate([unit, self.repair(unit)]))
        return x[jnp.argsort(~self.feasible(x), stable=True)[:points]]

    def starting_points(self, x0: Any) -> Float[Array, "n d"]:
        points = as_points("x0", x0, self.task.bounds)
        broken = np.any(np.asarray(self.integer)[None] & (np.asarray(points) % 1 != 0), axis=1)
        if broken.any():
            got = points[broken.argmax()].tolist()
            raise ValueError(f"x0 must be whole in the integer coordinates, got {got}")
        return points

    def _violation(self, x: Array) -> Array:
        assert self.constraint is not None
        return jnp.max(jnp.asarray(self.constraint(x), x.dtype))


def as_integer(integer: Any, bounds: Any) -> tuple[Bool[Array, " d"], Float[np.ndarray, "d 2"]]:
    """Which coordinates are integers, and the bounds with theirs rounded inwards."""
    bounds = as_bounds(bounds)
    flags = np.asarray(False if integer is None else integer)
    if flags.dtype != bool or flags.shape not in {(), (len(bounds),)}:
        raise ValueError(
            f"integer must be one bool for each of the {len(bounds)} coordinates, got {integer!r}"
        )
    flags = np.broadcast_to(flags, len(bounds))
    whole = np.stack([np.ceil(bounds[:, 0]), np.floor(bounds[:, 1])], axis=1)
    for index in np.flatnonzero(flags & (whole[:, 0] > whole[:, 1])):
        raise ValueError(f"coordinate {index} is integer, but {bounds[index].tolist()} holds none")
    return jnp.asarray(flags), np.where(flags[:, None], whole, bounds)


def as_constraint(constraint: Any, task: Task) -> Callable[[Array], Any] | None:
    if constraint is None:
        return None
    try:
        jax.eval_shape(lambda x: jnp.max(jnp.asarray(constraint(x))), task.bounds[:, 0])
    except Exception as error:
        raise TypeError(
            f"constraint must be a JAX function of x, of shape ({task.dimension},), whose values "
            f"are <= 0 where x is feasible; calling it gave {type(error).__name__}: {error}"
        ) from error
    return as_argument(constraint)
