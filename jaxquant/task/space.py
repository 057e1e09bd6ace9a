"""The decisions that may be tried, and their one mapping to and from the unit cube."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxquant._pytree import Leaf, PyTree, static
from jaxquant.task.constraints import as_function, check_linear, split_constraints
from jaxquant.task.labels import Labels
from jaxquant.task.parameters import Parameters, as_parameters
from jaxquant.task.polytope import Polytope

_FEWEST_VALUES = 1024  # that JAX's precision must hold between a coordinate's bounds
_CUTS = 12  # the most times that a constraint function is linearized on the way to a feasible point
_OVERSHOOT = 1.02  # a Newton step alone would approach a convex region from outside for ever


class Space(PyTree):
    """A box, in which some coordinates may be whole, logarithmic or unordered, and constraints.

    A choice is an integer that is `categorical` too, and steps are counted by an integer. A mask
    that would be all False is None. The unit cube maps to the `frame`, if there is one: the part of
    the box that linear constraints leave, or a finite part of a box that is not.
    """

    bounds: Float[Leaf, "d 2"]
    integer: Bool[Leaf, " d"] | None = None
    log: Bool[Leaf, " d"] | None = None
    categorical: Bool[Leaf, " d"] | None = None
    constraint: Callable[[Array], Any] | None = None
    labels: Labels = Labels()
    linear: Polytope | None = None
    frame: Float[Leaf, "d 2"] | None = None
    values: int = static(default=0)  # of the choice that has the most

    @property
    def dimension(self) -> int:
        return np.shape(self.bounds)[-2]

    @property
    def constrained(self) -> bool:
        return self.constraint is not None or self.linear is not None

    @property
    def free(self) -> Bool[Array, " d"]:
        """Which coordinates can move."""
        lower, upper = jnp.asarray(self._frame).T
        return upper > lower

    @property
    def box(self) -> "Space":
        """The same space without its constraints."""
        return self.replace(constraint=None, linear=None)

    def around(self, x: Float[Leaf, " d"]) -> "Space":
        """With a frame that ends at `x ± max(|x|, 1)` on the sides where it had no end."""
        if np.isfinite(self._frame).all():
            return self
        ends = np.asarray(x)[:, None] + np.outer(np.maximum(np.abs(x), 1), [-1, 1])
        frame = np.where(np.isfinite(self._frame), self._frame, ends)
        return self.replace(frame=frame.astype(jnp.result_type(self.bounds)))

    def from_unit(self, unit: Float[Array, "*points d"]) -> Float[Array, "*points d"]:
        """The points of the box at places of the unit cube, with integers not yet rounded."""
        return jnp.clip(self._unclipped(unit), *_sides(self.bounds, unit))

    def to_unit(self, x: Float[Array, "*points d"]) -> Float[Array, "*points d"]:
        """The place of `x` in the unit cube; 0 in a fixed coordinate."""
        start, end = self._ends(x)
        return (self._scaled(x) - start) / jnp.where(end > start, end - start, 1)

    def slope(self, x: Float[Array, "*points d"]) -> Float[Array, "*points d"]:
        """How fast each coordinate of `x` grows with its place in the unit cube."""
        start, end = self._ends(x)
        return (end - start) * jnp.where(_mask(self.log, x), x, 1)

    def reach(self, x: Float[Array, " d"]) -> Float[Array, " d"]:
        """How far from `x` a region of the unit cube must reach to hold the next integers.

        Every value of a choice is next to every other.
        """
        slope = self.slope(x)
        step = jnp.where(_mask(self.integer, x) & (slope > 0), 1 / slope, 0)
        return jnp.where(_mask(self.categorical, x), 1, step)

    def decide(self, unit: Float[Array, "*points d"]) -> Float[Array, "*points d"]:
        """The decisions at places of the unit cube, on the linear constraints where they can be."""
        if self.linear is not None:
            return jnp.vectorize(self._on_linear, signature="(d)->(d)")(unit)
        x = self.from_unit(unit)
        return x if self.integer is None else jnp.where(_mask(self.integer, x), jnp.round(x), x)

    def feasible(self, x: Float[Array, "q d"]) -> Bool[Array, " q"]:
        holds = jnp.all(~_mask(self.integer, x) | (x == jnp.round(x)), axis=1)
        if self.linear is not None:
            holds &= jax.vmap(self.linear.contains)(x, self.slope(x))
        return holds if self.constraint is None else holds & (jax.vmap(self.constraint)(x) <= 0)

    def project(self, unit: Float[Array, "q d"]) -> Float[Array, "q d"]:
        """The nearest places within the bounds and the constraints, with integers not yet rounded.

        A constraint function is followed along its slope, which may fail: `feasible` tells.
        """
        if self.constrained:
            move = self._nearest if self.constraint is None else self._within_function
            return self.to_unit(jax.vmap(move)(self._unclipped(unit)))
        if self.frame is None:
            return jnp.clip(unit, 0, 1)
        return jnp.clip(unit, *map(self.to_unit, _sides(self.bounds, unit)))

    def project_between(
        self, unit: Float[Array, " d"], lower: Float[Array, " d"], upper: Float[Array, " d"]
    ) -> Float[Array, " d"]:
        """`project` one place onto the linear constraints, within a part of the unit cube."""
        assert self.linear is not None
        scale = self.slope(self.from_unit(unit)) * (upper > lower)
        least, most = self.from_unit(lower), self.from_unit(upper)
        x = self.linear.project(self._unclipped(unit), least, most, scale)
        return jnp.where(upper > lower, self.to_unit(x), lower)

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
        x = self.labels.inward(rows)
        # A point on a bound may lie one rounding outside the bound as it is stored.
        slack = 2 * float(np.finfo(jnp.result_type(float)).eps) * abs(x)
        inside = (np.isfinite(x) & (x + slack >= lower) & (x - slack <= upper)).all(axis=1)
        whole = (x % 1 == 0).all(
            axis=1, where=self.integer is not None and np.asarray(self.integer)
        )
        discrete = "be whole in its integers" + ", and on its steps" * any(self.labels.steps)
        for fine, rule in (inside, "lie inside the bounds"), (whole, discrete):
            if not fine.all():
                wrong = rows[~fine][0].tolist()
                got = (
                    dict(zip(self.labels.names, wrong, strict=True)) if self.labels.names else wrong
                )
                raise ValueError(f"{name} must {rule}, got {got}")
        return self.inward(rows)

    def inward(self, x: Float[np.ndarray, "n d"]) -> Float[np.ndarray, "n d"]:
        """Points in the user's units as algorithms take them: in JAX's precision, in the box."""
        box = np.asarray(self.bounds)
        return np.clip(self.labels.inward(x).astype(box.dtype), *box.T) + 0  # not -0.0

    @property
    def _frame(self) -> Float[Leaf, "d 2"]:
        return self.bounds if self.frame is None else self.frame

    def _ends(self, like: Array) -> tuple[Array, Array]:
        """Where the cube starts and ends. Half a step more gives the outer integers their share."""
        lower, upper = _sides(self._frame, like)
        if self.integer is not None:
            half = _mask(self.integer, like) * (upper > lower) / 2
            lower, upper = lower - half, upper + half
        return self._scaled(lower), self._scaled(upper)

    def _unclipped(self, unit: Array) -> Array:
        start, end = self._ends(unit)
        x = (1 - unit) * start + unit * end
        if self.log is None:
            return x
        log = _mask(self.log, x)
        return jnp.where(log, jnp.exp(jnp.where(log, jnp.minimum(x, end + 1), 0)), x)

    def _scaled(self, x: Array) -> Array:
        if self.log is None:
            return x
        log = _mask(self.log, x)
        return jnp.where(log, jnp.log(jnp.where(log, x, 1)), x)

    def _nearest(self, x: Array, within: Polytope | None = None, held: Any = None) -> Array:
        """Project in the unit cube's metric. Choices stay, and so do the coordinates `held`."""
        polytope = within or self.linear
        assert polytope is not None
        lower, upper = jnp.asarray(self.bounds).T
        moves = ~_mask(self.categorical if held is None else held, x)
        return polytope.project(x, lower, upper, moves * self.slope(jnp.clip(x, lower, upper)))

    def _on_linear(self, unit: Array) -> Array:
        assert self.linear is not None
        x = self._nearest(self.from_unit(unit))
        if self.integer is None:
            return x
        return self._nearest(self.linear.round(x, jnp.asarray(self.integer)), held=self.integer)

    def _within_function(self, x: Array) -> Array:
        """Newton's method: project onto the function's tangent and the linear constraints."""
        function, (lower, upper) = self.constraint, jnp.asarray(self.bounds).T
        assert function is not None

        def cut(carry: tuple) -> tuple:
            x, count, _ = carry
            inside = jnp.clip(x, lower, upper)
            value, slope = jax.value_and_grad(function)(inside)
            tangent = Polytope.below(slope, inside, _OVERSHOOT * value, self.slope(inside))
            moved = self._nearest(x, tangent if self.linear is None else self.linear.meet(tangent))
            return moved, count + 1, (moved != inside).any()

        start = x, jnp.int32(0), jnp.array(True)
        return jax.lax.while_loop(lambda carry: carry[2] & (carry[1] < _CUTS), cut, start)[0]


def as_space(
    bounds: Any, integer: Any = None, constraint: Any = None, finite: bool = True
) -> Space:
    """Check the arguments that say which decisions may be tried."""
    if isinstance(bounds, jax.core.Tracer):  # no values to check; a researcher maps over boxes
        return Space(bounds)
    declared = as_parameters(bounds, integer, finite)
    parameters = declared.counted()
    origin = _origin(parameters)
    categorical = np.array([choice is not None for choice in parameters.choices])
    # A range that needs an origin is so narrow that its logarithm is linear.
    masks = parameters.integer, parameters.log & (origin == 0), categorical
    whole, log, unordered = (np.array(mask) if mask.any() else None for mask in masks)
    labels = Labels.of(declared, origin)
    linear, functions = split_constraints(constraint, len(origin))
    space = Space(
        _inside(parameters.bounds - origin[:, None]),
        integer=whole,
        log=log,
        categorical=unordered,
        constraint=as_function(functions, labels, len(origin)),
        labels=labels,
        values=max(len(choice.values) if choice else 0 for choice in parameters.choices),
    )
    if linear is None:
        return space
    linear = linear.counted(declared.steps)
    check_linear(linear, parameters)
    frame = linear.narrow(parameters.bounds, parameters.integer) - origin[:, None]
    frame = np.clip(frame, *np.hsplit(np.asarray(space.bounds), 2))
    polytope = linear.polytope(origin, parameters.integer, np.ptp(frame, axis=1))
    return space.replace(linear=polytope, frame=frame.astype(jnp.result_type(float)))


def _sides(bounds: Any, like: Array) -> tuple[Array, Array]:
    lower, upper = jnp.asarray(bounds).T
    return jnp.broadcast_to(lower, like.shape), jnp.broadcast_to(upper, like.shape)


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
