"""The points of a box that meet linear constraints, in compiled code.

Each method takes one point, in the user's units. A coordinate's `scale` is the length that counts
as one step in it, such as the width of its range; it is 0 where the coordinate may not move.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.sparse.linalg import cg
from jaxtyping import Array, Bool, Float

from jaxquant._pytree import PyTree

_dot = partial(jnp.matmul, precision="highest")
_ROUNDINGS = 16  # how many rounding errors a constraint may be missed by
_DAMPING = 1e-5  # lets Newton's method move where the dual is flat
_OCTAVES, _BISECTIONS = 40.0, 18  # a line search looks at lengths within 2 ** ±_OCTAVES
_LEVEL = 1e-5  # a line search ends where this share of the slope is left

Point = Float[Array, " d"]


class Polytope(PyTree):
    """The constraints `lower <= matrix @ x <= upper`. A side may be infinite.

    A row is `whole` if its value is a whole number at every decision, and so has no rounding error.
    """

    matrix: Float[Array, "m d"]
    lower: Float[Array, " m"]
    upper: Float[Array, " m"]
    whole: Bool[Array, " m"]

    @staticmethod
    def below(slope: Point, x: Point, value: Float[Array, ""], scale: Point) -> "Polytope":
        """Where a tangent, with `value` and `slope` at `x`, is below 0 by more than rounding.

        It is everywhere if `value` is not positive, or if the slope shows no way.
        """
        size = jnp.max(abs(slope) * scale)
        usable = (value > 0) & (size > 0) & jnp.isfinite(size) & jnp.isfinite(value / size)
        row, open_side = jnp.where(usable, slope / size, 0)[None], jnp.full(1, jnp.inf, x.dtype)
        everywhere = Polytope(row, -open_side, open_side, jnp.zeros(1, bool))
        upper = _dot(row, x) - value / size - everywhere.tolerance(x, scale)
        return everywhere.replace(upper=jnp.where(usable, upper, open_side))

    def contains(self, x: Point, scale: Point) -> Bool[Array, ""]:
        """Whether `x` meets the constraints, but for rounding errors."""
        values = _dot(self.matrix, x)
        missed = abs(values - jnp.clip(values, self.lower, self.upper))
        tolerance = self.tolerance(x, scale)
        return jnp.all(missed <= jnp.where(self.whole, 0, tolerance))

    def tolerance(self, x: Point, scale: Point) -> Float[Array, " m"]:
        size = abs(self.matrix)
        floor = jnp.max(size * scale[None], axis=1) / _ROUNDINGS
        return _ROUNDINGS * jnp.finfo(x.dtype).eps * (_dot(size, abs(x)) + floor)

    def project(self, x: Point, lower: Point, upper: Point, scale: Point) -> Point:
        """The nearest point that is within `lower` and `upper` and meets the constraints.

        For multipliers λ the nearest point of the box is clip(x - Aᵀλ), and Newton's method finds
        the λ that maximizes the dual. Bounds may be infinite. If no point is feasible, the result
        is in the box but fails `contains`.
        """
        norms = jnp.linalg.norm(self.matrix * scale[None], axis=1)
        weights = jnp.where(norms > 0, 1 / norms, 0)
        rows, one_sided = self.matrix * weights[:, None], self.lower < self.upper

        def excess(point: Array, multipliers: Array) -> Array:
            """The dual's slope: how far each row is from the side that it has to be on."""
            values = _dot(self.matrix, point)
            low = jnp.where(multipliers > 0, self.upper, self.lower)
            high = jnp.where(multipliers < 0, self.lower, self.upper)
            return values - jnp.clip(values, low, high)

        def missed(shifted: Array, multipliers: Array) -> Array:
            point = jnp.clip(shifted, lower, upper)
            return jnp.any(abs(excess(point, multipliers)) > self.tolerance(point, scale) / 4)

        def newton(carry: tuple) -> tuple:
            # Carrying x - Aᵀλ, and not only λ, keeps the digits that a distant x would cancel.
            shifted, multipliers, steps_left = carry
            point = jnp.clip(shifted, lower, upper)
            slope = weights * excess(point, multipliers)
            working = ~one_sided | (multipliers != 0) | (slope != 0)
            moving = jnp.where(point == shifted, scale, 0)
            step = _solve(rows * working[:, None] * moving[None], slope)
            # The multiplier of an inequality keeps its sign, or else becomes zero.
            step = jnp.where(one_sided & (multipliers == 0) & (step * slope <= 0), 0, step)
            to_zero = jnp.where(one_sided & (multipliers * step < 0), -multipliers / step, jnp.inf)
            push = _dot(step, rows)
            direction, rise = push * scale * scale, _dot(step, slope)

            def rises(length: Array) -> Array:
                moved = jnp.clip(shifted - length * direction, lower, upper) - point
                return _dot(push, moved) > (_LEVEL - 1) * rise

            length = jnp.minimum(_longest(rises, x.dtype), to_zero.min())
            multipliers = jnp.where(to_zero <= length, 0, multipliers + length * step)
            shifted -= length * direction
            # From very far, settle for a feasible point: start again from where this one has got.
            again = steps_left % patience == 1
            shifted = jnp.where(again, jnp.clip(shifted, lower, upper), shifted)
            unbounded = length > 2 ** (_OCTAVES - 1)
            multipliers = jnp.where(again, 0, multipliers)
            return (
                shifted,
                multipliers,
                (steps_left - 1) * (~unbounded & missed(shifted, multipliers)),
            )

        patience = 12 + 4 * len(rows)
        # The test is carried: under vmap, XLA would work it out twice and may round it two ways.
        zeros = jnp.zeros_like(self.lower)
        start = x, zeros, jnp.int32(3 * patience) * missed(x, zeros)
        return jnp.clip(lax.while_loop(lambda carry: carry[2] > 0, newton, start)[0], lower, upper)

    def meet(self, other: "Polytope") -> "Polytope":
        return jax.tree.map(lambda *parts: jnp.concatenate(parts), self, other)

    def chord(self, x: Point, direction: Point, lower: Point, upper: Point) -> Float[Array, "2"]:
        """The least and the greatest t for which `x + t * direction` is feasible.

        The direction must be parallel to the equalities, as between two feasible points.
        """
        margin = jnp.where(self.lower < self.upper, self.tolerance(x, upper - lower), jnp.inf)
        values = jnp.concatenate([x, _dot(self.matrix, x)])
        rates = jnp.concatenate([direction, _dot(self.matrix, direction)])
        below = jnp.minimum(jnp.concatenate([lower, self.lower - margin]) - values, 0)
        above = jnp.maximum(jnp.concatenate([upper, self.upper + margin]) - values, 0)
        ends = jnp.where(rates[None] > 0, jnp.stack([below, above]), jnp.stack([above, below]))
        ends /= rates[None]
        least = jnp.max(ends[0], where=rates != 0, initial=-jnp.inf)
        greatest = jnp.min(ends[1], where=rates != 0, initial=jnp.inf)
        return jnp.where(jnp.any(direction != 0), jnp.stack([least, greatest]), 0)

    def round(self, x: Point, integer: Bool[Array, " d"]) -> Point:
        """Round each `integer` coordinate up or down, whichever keeps `matrix @ x` nearer.

        So errors cancel, and integers keep a whole sum.
        """
        sizes = jnp.max(abs(self.matrix) * integer[None], axis=1, keepdims=True)
        columns = (self.matrix / jnp.where(sizes > 0, sizes, jnp.inf)).T

        def choose(drift: Array, each: tuple) -> tuple[Array, Array]:
            value, column, whole = each
            size = _dot(column, column)
            ideal = value - _dot(column, drift) / jnp.where(size > 0, size, 1)
            chosen = jnp.clip(jnp.round(ideal), jnp.floor(value), jnp.ceil(value))
            chosen = jnp.where(whole, chosen, value)
            return drift + column * (chosen - value), chosen

        return lax.scan(choose, jnp.zeros_like(self.lower), (x, columns, integer))[1]


def _solve(rows: Float[Array, "m d"], slope: Float[Array, " m"]) -> Float[Array, " m"]:
    """Newton's step. Conjugate gradients, because batched factorizations can hang on a CPU."""
    if len(rows) == 1:
        return slope / (jnp.sum(rows**2) + _DAMPING)
    size = abs(slope).max()

    def curvature(step: Array) -> Array:
        return _dot(rows, _dot(step, rows)) + _DAMPING * step

    return size * cg(curvature, slope / size, tol=1e-4, maxiter=2 * len(rows))[0]


def _longest(holds: Callable[[Array], Array], dtype: jnp.dtype) -> Float[Array, ""]:
    """The greatest length at which `holds` is true, by bisection of its logarithm."""

    def bisect(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        octave, span = carry
        return jnp.where(holds(jnp.exp2(octave + span)), octave + span, octave), span / 2

    start = jnp.asarray(-_OCTAVES, dtype), jnp.asarray(_OCTAVES, dtype)
    return jnp.exp2(lax.fori_loop(0, _BISECTIONS, bisect, start)[0])
