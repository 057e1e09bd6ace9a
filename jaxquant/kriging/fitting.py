"""One optax loop that fits any pytree of hyperparameters, and the priors that keep them sensible.

The priors assume points in the unit cube and outputs of unit variance.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxquant._pytree import select
from jaxquant.kriging.line_search import Line, lbfgs

STEPS = 100  # the default cap on a fit's steps
_TOLERANCE = 1e-3  # in log likelihood, far below any statistical meaning
_LENGTHSCALES, _VARIANCES = (0.01, 30.0), (1e-6, 1e4)  # soft limits

Parameters = TypeVar("Parameters")
Product = TypeVar("Product")


def descend(
    loss: Callable[[Parameters], Array],
    start: Parameters,
    *,
    steps: int | Array = STEPS,
    tolerance: float = _TOLERANCE,
    optimizer: optax.GradientTransformation | None = None,
) -> tuple[Parameters, Float[Array, ""]]:
    """Minimize `loss` over a pytree with optax; returns the best parameters seen and their loss.

    Each of at most `steps` steps (traced or not) evaluates the loss, and updates the parameters as
    one flat vector. The default optimizer, `line_search.lbfgs`, stops when a step gains and
    promises less than `tolerance`, and shortens a step whose loss is not finite. Any other stops
    when the gradient is shorter than `tolerance`, or at a loss that is not finite.

    If the loss is not finite at `start`, the result is `(start, inf)`. Not differentiable: stop
    the gradients of whatever `loss` closes over.
    """
    best, lowest, _ = descend_keeping(
        lambda parameters: (loss(parameters), None), start, None, steps, tolerance, optimizer
    )
    return best, lowest


def descend_keeping(
    loss: Callable[[Parameters], tuple[Array, Product]],
    start: Parameters,
    blank: Product,
    steps: int | Array,
    tolerance: float = _TOLERANCE,
    optimizer: optax.GradientTransformation | None = None,
) -> tuple[Parameters, Float[Array, ""], Product]:
    """`descend`, keeping the best point's by-product of the loss, which is shaped like `blank`."""
    flat, unravel = ravel_pytree(start)
    evaluate = jax.value_and_grad(lambda point: loss(unravel(point)), has_aux=True)
    init, update = optax.with_extra_args_support(lbfgs() if optimizer is None else optimizer)

    def value_at(point: Array) -> Array:
        return loss(unravel(point))[0]

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, _, point, state, best, lowest = carry
        (value, product), gradient = evaluate(point)
        value = jnp.where(jnp.isfinite(value + jnp.sum(gradient)), value, jnp.inf)
        best, lowest = select(value < lowest, ((point, product), value), (best, lowest))
        updates, state = update(
            gradient, state, point, value=value, grad=gradient, value_fn=value_at
        )
        going = _is_worthwhile(state, value, gradient, tolerance)
        return count + 1, going, optax.apply_updates(point, updates), state, best, lowest

    first = 0, True, flat, init(flat), (flat, blank), jnp.full((), jnp.inf, flat.dtype)
    *_, (best, product), lowest = jax.lax.while_loop(
        lambda carry: (carry[0] < steps) & carry[1], step, first
    )
    return unravel(best), lowest, product


def _is_worthwhile(state: Any, value: Array, gradient: Array, tolerance: float) -> Array:
    if isinstance(state, Line):
        return state.is_worthwhile(tolerance)
    # A small step proves nothing here: a schedule may be warming up, or momentum turning round.
    return jnp.isfinite(value) & (jnp.linalg.norm(gradient) > tolerance)


def descend_from_each(
    loss: Callable[[Parameters], Array],
    starts: Parameters,
    *,
    steps: int = STEPS,
    optimizer: optax.GradientTransformation | None = None,
) -> tuple[Parameters, Float[Array, ""]]:
    """The best result of `descend` from each of `starts`, which are stacked along a first axis."""
    fits, losses = jax.lax.map(partial(descend, loss, steps=steps, optimizer=optimizer), starts)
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
