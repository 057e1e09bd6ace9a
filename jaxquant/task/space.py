"""The decisions that may be tried, and their one mapping to and from the unit cube."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Key

from jaxquant._pytree import PyTree, as_argument
from jaxquant._tracing import Live
from jaxquant.task.labels import Labels
from jaxquant.task.parameters import Parameters, as_parameters

_FEWEST_VALUES = 1024  # that JAX's precision must hold between a coordinate's bounds
_REPAIR_STEPS = 12
_OVERSHOOT = 1.02  # a Newton step alone would approach a convex region from outside for ever
_SPARE_DESIGNS = 16


class Space(PyTree):
    """A box, in which some coordinates may be whole, logarithmic or unordered, and a constraint.

    A choice is an integer that is `categorical` too. A mask that would be all False is None.
    """

    bounds: Float[ArrayLike, "d 2"]
    integer: Bool[ArrayLike, " d"] | None = None
    log: Bool[ArrayLike, " d"] | None = None
    categorical: Bool[ArrayLike, " d"] | None = None
    constraint: Callable[[Array], Any] | None = None
    labels: Labels = Labels()

    @property
    def dimension(self) -> int:
        return np.shape(self.bounds)[-2]

    @property
    def free(self) -> Bool[Array, " d"]:
        """Which coordinates can move."""
        lower, upper = jnp.asarray(self.bounds).T
        return upper > lower

    @property
    def box(self) -> "Space":
        """The same space without its constraint."""
        return self.replace(constraint=None)

    @property
    def least_radius(self) -> Float[Array, " d"]:
        """How far a region of the unit cube must reach to hold the neighbouring integers."""
        lower, upper = jnp.asarray(self.bounds).T
        return jnp.where(_mask(self.integer, lower), 1 / jnp.maximum(upper - lower, 1), 0)

    def from_unit(self, unit: Float[Array, "*points d"]) -> Float[Array, "*points d"]:
        """The points of the box at places of the unit cube, with integers not yet rounded."""
        start, end = self._ends(unit)
        x = (1 - unit) * start + unit * end
        if self.log is not None:
            log = _mask(self.log, x)
            x = jnp.where(log, jnp.exp(jnp.where(log, x, 0)), x)
        lower, upper = (jnp.broadcast_to(side, x.shape) for side in jnp.asarray(self.bounds).T)
        return jnp.clip(x, lower, upper)

    def to_unit(self, x: Float[Array, "*points d"]) -> Float[Array, "*points d"]:
        """The place of `x` in the unit cube; 0 in a fixed coordinate."""
        start, end = self._ends(x)
        return (self._scaled(x) - start) / jnp.where(end > start, end - start, 1)

    def decide(self, unit: Float[Array, "*points d"]) -> Float[Array, "*points d"]:
        """The decisions nearest to points of the unit cube. They may still be infeasible."""
        x = self.from_unit(unit)
        return x if self.integer is None else jnp.where(_mask(self.integer, x), jnp.round(x), x)

    def feasible(self, x: Float[Array, "q d"]) -> Bool[Array, " q"]:
        whole = jnp.all(~_mask(self.integer, x) | (x == jnp.round(x)), axis=1)
        return whole if self.constraint is None else whole & (jax.vmap(self._violation)(x) <= 0)

    def repair(self, unit: Float[Array, "q d"]) -> Float[Array, "q d"]:
        """Move infeasible points to the constraint's boundary, where the optimum often lies."""
        if self.constraint is None:
            return unit

        def newton(_: Any, point: Array) -> Array:
            value, slope = jax.value_and_grad(lambda u: self._violation(self.from_unit(u)))(point)
            slope = jnp.where(jnp.where(slope > 0, point <= 0, point >= 1), 0, slope)
            length = jnp.linalg.norm(slope)
            margin = 8 * jnp.finfo(point.dtype).eps
            step = (_OVERSHOOT * value / length + margin) * slope / length
            return jnp.clip(point - jnp.where((value > 0) & jnp.isfinite(step), step, 0), 0, 1)

        return jax.vmap(lambda point: jax.lax.fori_loop(0, _REPAIR_STEPS, newton, point))(unit)

    def design(
        self, key: Key[Array, ""], rows: int, points: Int[ArrayLike, ""]
    ) -> Float[Array, "rows d"]:
        """A Latin hypercube in the first `points` rows. Further ones stand in for the infeasible."""

        def hypercube(key: Array) -> Array:
            order, offset = jax.random.uniform(key, (2, rows, self.dimension))
            slices = jnp.argsort(jnp.where(jnp.arange(rows)[:, None] < points, order, 2), axis=0)
            return jnp.where(slices < points, (slices + offset) / points, offset)

        if self.constraint is None:
            return self.decide(hypercube(key))
        unit = jax.vmap(hypercube)(jax.random.split(key, _SPARE_DESIGNS))
        unit = unit.reshape(-1, self.dimension)
        x = self.decide(jnp.concatenate([unit, self.repair(unit)]))
        return x[jnp.argsort(~self.feasible(x), stable=True)[:rows]]

    def points(self, name: str, given: Any) -> Float[np.ndarray, "n d"]:
        """Check the user's points, and return them one a row, as algorithms take them.

        A flat list is one point or, in one dimension, several.
        """
        lower, upper = np.asarray(self.bounds, float).T
        expected = f"{name} must be points of shape (n, {len(lower)})"
        try:
            rows = self.labels.encode(given, name)
        except (TypeError, ValueError) as error:
            if self.labels.names is not None:
                raise
            raise ValueError(f"{expected}, got {given!r}") from error
        if rows.ndim < 2:
            rows = rows.reshape((-1, 1) if len(lower) == 1 else (1, -1))
        if rows.ndim != 2 or rows.shape[1] != len(lower) or not len(rows):
            raise ValueError(f"{expected}, got shape {np.shape(given)}")
        x, dtype = rows - np.array(self.labels.origin or 0), jnp.result_type(float)
        # A point on a bound may lie one rounding outside the bound as it is stored.
        slack = 2 * float(np.finfo(dtype).eps) * abs(x)
        inside = (np.isfinite(x) & (x + slack >= lower) & (x - slack <= upper)).all(axis=1)
        whole = (x % 1 == 0).all(
            axis=1, where=self.integer is not None and np.asarray(self.integer)
        )
        for fine, rule in (inside, "lie inside the bounds"), (whole, "be whole in its integers"):
            if not fine.all():
                wrong = rows[~fine][0].tolist()
                got = (
                    dict(zip(self.labels.names, wrong, strict=True)) if self.labels.names else wrong
                )
                raise ValueError(f"{name} must {rule}, got {got}")
        return np.clip(x, lower, upper).astype(dtype)

    def _ends(self, like: Array) -> tuple[Array, Array]:
        """Where the cube starts and ends. Half a step more gives the outer integers their share."""
        lower, upper = (jnp.broadcast_to(side, like.shape) for side in jnp.asarray(self.bounds).T)
        if self.integer is not None:
            half = _mask(self.integer, like) * (upper > lower) / 2
            lower, upper = lower - half, upper + half
        return self._scaled(lower), self._scaled(upper)

    def _scaled(self, x: Array) -> Array:
        if self.log is None:
            return x
        log = _mask(self.log, x)
        return jnp.where(log, jnp.log(jnp.where(log, x, 1)), x)

    def _violation(self, x: Array) -> Array:
        assert self.constraint is not None
        return jnp.max(jnp.asarray(self.constraint(x), x.dtype))


def as_space(
    bounds: Any, integer: Any = None, constraint: Any = None, finite: bool = True
) -> Space:
    """Check the arguments that say which decisions may be tried."""
    if isinstance(bounds, jax.core.Tracer):  # no values to check; a researcher maps over boxes
        return Space(bounds)
    parameters = as_parameters(bounds, integer, finite)
    origin = _origin(parameters)
    categorical = np.array([choice is not None for choice in parameters.choices])
    # A range that needs an origin is so narrow that its logarithm is linear.
    masks = parameters.integer, parameters.log & (origin == 0), categorical
    labels = Labels.of(parameters, origin)
    return Space(
        _inside(parameters.bounds - origin[:, None]),
        *(np.array(mask) if mask.any() else None for mask in masks),
        constraint=_as_constraint(constraint, labels, len(origin)),
        labels=labels,
    )


def _as_constraint(constraint: Any, labels: Labels, dimension: int) -> Live | None:
    if constraint is None:
        return None
    like = jax.ShapeDtypeStruct((dimension,), jnp.result_type(float))
    try:
        live = Live(Partial(_of_vector, as_argument(constraint), labels), (like,))
        live.snapshot()
    except Exception as error:
        raise TypeError(
            f"constraint must be a JAX function of x, of shape ({dimension},), whose values "
            f"are <= 0 where x is feasible; calling it gave {type(error).__name__}: {error}"
        ) from error
    return live


def _of_vector(constraint: Callable[[Any], Any], labels: Labels, x: Array) -> Array:
    return jnp.asarray(constraint(labels.present(x)))


def _mask(flags: Any, like: Array) -> Array:
    return jnp.broadcast_to(False if flags is None else flags, like.shape)


def _origin(parameters: Parameters) -> Float[np.ndarray, " d"]:
    """The lower bound of each coordinate that JAX's precision cannot resolve, and 0 elsewhere."""
    lower, upper = parameters.bounds.T
    with np.errstate(over="ignore", invalid="ignore"):
        spacing = np.spacing(np.maximum(abs(lower), abs(upper)).astype(jnp.result_type(float)))
        narrow = (upper > lower) & (upper - lower < _FEWEST_VALUES * spacing.astype(float))
    return np.where(narrow & ~(parameters.integer & (spacing <= 0.5)), lower, 0)


def _inside(bounds: np.ndarray) -> Float[np.ndarray, "d 2"]:
    """The bounds in JAX's precision, rounded inwards so that no point leaves the user's box."""
    with np.errstate(over="ignore"):
        rounded = bounds.astype(jnp.result_type(float))
    lower, upper = rounded.T
    free = bounds[:, 0] < bounds[:, 1]
    inner_lower = np.where(free & (lower < bounds[:, 0]), np.nextafter(lower, upper), lower)
    inner_upper = np.where(free & (upper > bounds[:, 1]), np.nextafter(upper, lower), upper)
    overflows = (np.isfinite(bounds) & ~np.isfinite(rounded)).any(axis=1)
    if (lost := overflows | (free & (inner_lower >= inner_upper))).any():
        raise ValueError(
            f"bounds {bounds[lost][0].tolist()} cannot be resolved in {rounded.dtype}: "
            "shift or scale that coordinate, or switch on jax_enable_x64"
        )
    return np.stack([inner_lower, inner_upper], axis=1)
