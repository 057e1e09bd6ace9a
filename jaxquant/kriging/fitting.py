"""One loop that fits any pytree of hyperparameters, and the priors that keep them sensible.

The priors assume points in the unit cube and outputs of unit variance.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

STEPS = 100  # the default cap on a fit's evaluations of the likelihood
_TOLERANCE = 1e-3  # in log likelihood, far below any statistical meaning
_LENGTHSCALES, _VARIANCES = (0.01, 30.0), (1e-6, 1e4)  # soft limits
_LONGEST_STEP = 2.0  # of a first trial, in any one parameter; they are logarithms or of order one


class _Line(NamedTuple):
    """A line search: its origin, the bracket of step lengths, and the length to try next."""

    origin: Array
    value: Array
    direction: Array
    slope: Array
    low: Array
    high: Array
    length: Array
    gradient: Array
    inverse_hessian: Array


def descend(
    loss: Callable[[Any], Array], start: Any, *, steps: Any = STEPS, tolerance: float = _TOLERANCE
) -> tuple[Any, Float[Array, ""]]:
    """Minimize `loss` over a pytree by BFGS; returns the best parameters seen and their loss.

    Stops after `steps` evaluations (traced or not), or when a step gains and promises less than
    `tolerance`.
    A loss that is not finite shortens the step; if it is so at `start`, the result is
    `(start, inf)`. Not differentiable: stop the gradients of whatever `loss` closes over.
    """
    best, lowest, _ = descend_keeping(lambda p: (loss(p), None), start, None, steps, tolerance)
    return best, lowest


def descend_keeping(
    loss: Callable[[Any], tuple[Array, Any]],
    start: Any,
    blank: Any,
    steps: Any,
    tolerance: float = _TOLERANCE,
) -> tuple[Any, Float[Array, ""], Any]:
    """`descend`, keeping the best point's by-product of the loss, which is shaped like `blank`.

    The line search (weak Wolfe, which copes with kinks) shares the loop with the directions, so
    the gradient is traced once, and batched fits wait on no inner loop.
    """
    flat, unravel = ravel_pytree(start)
    evaluate = jax.value_and_grad(lambda point: loss(unravel(point)), has_aux=True)
    zero, infinity = jnp.zeros((), flat.dtype), jnp.full((), jnp.inf, flat.dtype)

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, line, best, lowest = state
        point = line.origin + line.length * line.direction
        (value, product), gradient = evaluate(point)
        value = jnp.where(jnp.isfinite(value + jnp.sum(gradient)), value, jnp.inf)
        fell = value < line.value + 1e-4 * line.length * line.slope
        accepted = fell & (jnp.sum(gradient * line.direction) >= 0.9 * line.slope)
        gain = jnp.where(accepted, line.value - value, 0)
        line = jax.lax.cond(
            accepted,
            lambda: _turn(line, point, value, gradient),
            lambda: _bracket(line, value, fell),
        )
        promise = -line.slope * (line.length - line.low)
        going = jnp.where(accepted, jnp.maximum(gain, promise), 10 * promise) > tolerance
        best = jax.tree.map(partial(jnp.where, value < lowest), (point, product), best)
        return count + 1, going, line, best, jnp.minimum(value, lowest)

    # A first line of no length makes the loop evaluate the start, and accept it.
    still, eye = jnp.zeros_like(flat), jnp.eye(len(flat), dtype=flat.dtype)
    line = _Line(
        flat, infinity, still, zero, zero, infinity, zero, still, jnp.stack([eye, 0 * eye])
    )
    *_, (best, product), lowest = jax.lax.while_loop(
        lambda state: (state[0] < steps) & state[1], step, (0, True, line, (flat, blank), infinity)
    )
    return unravel(best), lowest, product


def _turn(line: _Line, point: Array, value: Array, gradient: Array) -> _Line:
    """The line from an accepted point, in the direction of BFGS (Nocedal and Wright, eq. 6.17).

    The inverse Hessian is kept in two parts: what is left of the identity, which is scaled anew at
    each step as in L-BFGS, and what the steps have added. With so few parameters, whole matrices
    take a third of the operations of that method's recursion.
    """
    move, change = point - line.origin, gradient - line.gradient
    curvature = jnp.sum(move * change)
    weight = jnp.where(curvature > 0, 1 / curvature, 0)
    images = weight * jnp.sum(line.inverse_hessian * change[None, None], axis=2)
    along = weight * (jnp.sum(images * change[None], axis=1) + jnp.arange(2, dtype=move.dtype))
    half = (along[:, None] * move[None] / 2 - images)[:, :, None] * move[None, None]
    parts = line.inverse_hessian + (half + half.mT)
    square = jnp.sum(change**2)
    scale = jnp.where(curvature > 0, curvature / square, jnp.minimum(1, jax.lax.rsqrt(square)))
    direction = -jnp.sum((scale * parts[0] + parts[1]) * gradient[None], axis=1)
    length = jnp.minimum(1, _LONGEST_STEP / jnp.max(jnp.abs(direction)))
    slope, zero = jnp.sum(direction * gradient), jnp.zeros_like(value)
    return _Line(point, value, direction, slope, zero, zero + jnp.inf, length, gradient, parts)


def _bracket(line: _Line, value: Array, fell: Array) -> _Line:
    """After a trial that was too short (the loss `fell`) or too long, choose the next length."""
    low = jnp.where(fell, line.length, line.low)
    high = jnp.where(fell, line.high, line.length)
    expected = -line.slope * line.length
    parabola = jnp.clip(expected / (2 * (value - line.value + expected)), 0.1, 0.5)
    inside = low + (high - low) * jnp.where(low > 0, 0.5, parabola)
    return line._replace(low=low, high=high, length=jnp.where(jnp.isinf(high), 3 * low, inside))


def descend_from_each(
    loss: Callable[[Any], Array], starts: Any, *, steps: int = STEPS
) -> tuple[Any, Float[Array, ""]]:
    """The best result of `descend` from each of `starts`, which are stacked along a first axis."""
    fits, losses = jax.lax.map(lambda start: descend(loss, start, steps=steps), starts)
    return jax.tree.map(lambda leaf: leaf[jnp.argmin(losses)], (fits, losses))


def typical_lengthscale(dimensions: int) -> float:
    """The prior's median. It grows as the distance between random points of the cube does."""
    return 0.3 * math.sqrt(dimensions)


def starting_lengthscales(x: Float[Array, "n d"]) -> Float[Array, "2 d"]:
    """The logarithms of a smooth start and a rough one; each often leads to its own optimum."""
    smooth = jnp.full_like(x[0], math.log(typical_lengthscale(x.shape[1])))
    return jnp.stack([smooth, smooth - math.log(4)])


def lengthscale_penalty(log_lengthscales: Float[Array, "... d"], prior: bool = True) -> Array:
    """Soft limits, plus minus the log density of a log-normal prior."""
    centre = math.log(typical_lengthscale(log_lengthscales.shape[-1]))
    limits = soft_limits(log_lengthscales, *map(math.log, _LENGTHSCALES))
    return limits + jnp.sum((log_lengthscales - centre) ** 2) / 2 if prior else limits


def variance_penalty(
    log_variances: Array, prior: bool = True, typical: Array | float = 1.0
) -> Array:
    """Soft limits, plus minus the log density of a wide log-normal prior."""
    limits = soft_limits(log_variances, *map(math.log, _VARIANCES))
    return (
        limits + jnp.sum(((log_variances - jnp.log(typical)) / 2.5) ** 2) / 2 if prior else limits
    )


def revive_lengthscales(log_lengthscales: Array, prior: bool = True) -> Array:
    """Move a warm start off the likelihood's plateaus, where only a prior could pull it back."""
    shortest, longest = _LENGTHSCALES if prior else (0.03, 5)
    typical = math.log(typical_lengthscale(log_lengthscales.shape[-1]))
    known = jnp.where(jnp.isnan(log_lengthscales), typical, log_lengthscales)
    return jnp.clip(known, math.log(shortest), math.log(longest))


def revive_variances(log_variances: Array, prior: bool = True) -> Array:
    """As `revive_lengthscales`."""
    least, most = _VARIANCES if prior else (0.03, _VARIANCES[1])
    known = jnp.where(jnp.isnan(log_variances), 0, log_variances)
    return jnp.clip(known, math.log(least), math.log(most))


def soft_limits(values: Array, low: float, high: float) -> Array:
    """Zero between the limits and quadratic outside: unlike clipping, this leaves no kink."""
    return 20 * jnp.sum((jax.nn.relu(low - values) + jax.nn.relu(values - high)) ** 2)
