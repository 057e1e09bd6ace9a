"""The default optimizer of the fits: optax's L-BFGS, with a line search that copes with kinks.

optax's own line searches evaluate the loss in an inner loop. This one asks for its next trial as
an ordinary update, so a fit compiles the likelihood once, and batched fits wait on no inner loop.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array, Bool, Float

_MEMORY = 10  # the steps from which L-BFGS takes the curvature
_LONGEST_STEP = 2.0  # of a first trial, in any one parameter; they are logarithms or of order one


class Line(NamedTuple):
    """A search from `origin`: the bracket of step lengths, and the length that is being tried."""

    origin: Float[Array, " p"]
    value: Float[Array, ""]
    direction: Float[Array, " p"]
    slope: Float[Array, ""]
    low: Float[Array, ""]
    high: Float[Array, ""]
    length: Float[Array, ""]
    gain: Float[Array, ""]  # of the step that led to the origin
    memory: optax.OptState

    def is_worthwhile(self, tolerance: float) -> Bool[Array, ""]:
        """Whether the last step gained, or the next trial promises, more than `tolerance`."""
        promise = -self.slope * (self.length - self.low)
        is_first_trial = (self.low == 0) & jnp.isinf(self.high)
        return jnp.where(is_first_trial, jnp.maximum(self.gain, promise), 10 * promise) > tolerance


def lbfgs() -> optax.GradientTransformationExtraArgs:
    """`optax.scale_by_lbfgs` for a flat vector, with steps that meet the weak Wolfe conditions.

    An update takes the loss as `value=`, which is infinite where the loss is undefined.
    """
    directions = optax.scale_by_lbfgs(_MEMORY)

    def init(point: Array) -> Line:
        # A line of no length, from an infinite loss, accepts the start.
        zero, infinity = jnp.zeros((), point.dtype), jnp.full((), jnp.inf, point.dtype)
        still, memory = jnp.zeros_like(point), directions.init(point)
        return Line(point, infinity, still, zero, zero, infinity, zero, zero, memory)

    def turn(line: Line, point: Array, value: Array, gradient: Array) -> Line:
        ascent, memory = directions.update(gradient, line.memory, point)
        direction, zero = -jnp.asarray(ascent), jnp.zeros_like(value)
        length = jnp.minimum(1, _LONGEST_STEP / jnp.max(jnp.abs(direction)))
        slope, gain = jnp.sum(direction * gradient), line.value - value
        return Line(point, value, direction, slope, zero, zero + jnp.inf, length, gain, memory)

    def update(
        gradient: Array, line: Line, point: Array, *, value: Array, **_: object
    ) -> tuple[Array, Line]:
        fell = value < line.value + 1e-4 * line.length * line.slope
        flattened = jnp.sum(gradient * line.direction) >= 0.9 * line.slope
        line = jax.lax.cond(
            fell & flattened,
            lambda: turn(line, point, value, gradient),
            lambda: _bracket(line, value, fell),
        )
        return line.origin - point + line.length * line.direction, line

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]


def _bracket(line: Line, value: Array, fell: Array) -> Line:
    """After a trial that was too short (the loss `fell`) or too long, choose the next length."""
    low = jnp.where(fell, line.length, line.low)
    high = jnp.where(fell, line.high, line.length)
    expected = -line.slope * line.length
    parabola = jnp.clip(expected / (2 * (value - line.value + expected)), 0.1, 0.5)
    inside = low + (high - low) * jnp.where(low > 0, 0.5, parabola)
    return line._replace(low=low, high=high, length=jnp.where(jnp.isinf(high), 3 * low, inside))
