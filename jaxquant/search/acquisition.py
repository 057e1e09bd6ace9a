"""Maximization of an acquisition function over the unit cube."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxquant._checks import ArrayLike, Count, as_length
from jaxquant._tracing import bounded_jit, is_tracing, snapshot

_FIRST_STEP = 0.02  # lengths in the unit cube
_GROWTH = 3.0


def maximize_acquisition(
    acquisition: Callable[[Array], Array],
    candidates: ArrayLike,
    *,
    starts: Count = 4,
    steps: Count = 12,
) -> tuple[Float[Array, " d"], Float[Array, ""]]:
    """Return the best point found in the unit cube, and its value.

    The result is never worse than the best candidate.

    Args:
        acquisition: A JAX function from one point to a number. NaN counts as minus infinity.
        candidates: Points `[q, d]`, which are dealt into `starts` groups.
        starts: The best candidate of each of so many groups climbs by projected gradient ascent.
        steps: The steps of each climb.

    Examples:
        >>> grid = jnp.linspace(0, 1, 5)[:, None]
        >>> x, value = maximize_acquisition(lambda x: -((x[0] - 0.3) ** 2), grid)
        >>> print(f"{x[0]:.3f}")
        0.300
    """
    candidates = jnp.asarray(candidates)
    if candidates.ndim != 2 or not candidates.size:
        raise ValueError(f"candidates must have shape (points, dimension), got {candidates.shape}")
    starts, steps = as_length("starts", starts), as_length("steps", steps, 0)
    if is_tracing():
        return _maximize(acquisition, candidates, starts=starts, steps=steps)
    traced = snapshot(acquisition, candidates[0])
    return bounded_jit(_maximize)(traced, candidates, starts=starts, steps=steps)


def _maximize(
    acquisition: Callable[[Array], Array], candidates: Array, *, starts: int, steps: int
) -> tuple[Array, Array]:
    values = jax.vmap(acquisition)(candidates)
    values = jnp.where(jnp.isnan(values), -jnp.inf, values)
    chosen = _best_of_groups(values, min(starts, len(values)))
    points, values = candidates[chosen], values[chosen]
    if steps:
        points, values = jax.vmap(lambda x, y: climb(acquisition, x, y, steps))(points, values)
    best = jnp.argmax(values)
    return points[best], values[best]


def _best_of_groups(values: Float[Array, " q"], groups: int) -> Array:
    # Cheaper than a sort, and the winners are less often neighbours on one peak.
    padded = jnp.pad(values, (0, -len(values) % groups), constant_values=-jnp.inf)
    return jnp.argmax(padded.reshape(-1, groups), axis=0) * groups + jnp.arange(groups)


def climb(
    acquisition: Callable[[Array], Array], start: Array, value: Array, steps: int
) -> tuple[Array, Array]:
    """Ascend with secant step lengths, one evaluation a step, keeping only improvements."""
    tiny = jnp.finfo(start.dtype).tiny

    def step(index: Any, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, value, slope, length = carry
        trial = jnp.clip(x + length * slope / jnp.maximum(jnp.linalg.norm(slope), tiny), 0, 1)
        trial_value, trial_slope = jax.value_and_grad(acquisition)(trial)
        blocked = jnp.where(trial_slope > 0, trial >= 1, trial <= 0)
        trial_slope = jnp.where(jnp.isfinite(trial_slope) & ~blocked, trial_slope, 0)

        move = trial - x
        curvature = jnp.sum((slope - trial_slope) * move) / jnp.maximum(jnp.sum(move**2), tiny)
        better = trial_value > value
        x, value = jnp.where(better, trial, x), jnp.where(better, trial_value, value)
        slope = jnp.where(better | (index == 0), trial_slope, slope)

        secant = jnp.where(curvature > 0, jnp.linalg.norm(slope) / curvature, jnp.inf)
        secant = jnp.where(better, secant, jnp.maximum(secant, length / 10))
        length = jnp.minimum(secant, jnp.where(better, length * _GROWTH, length / 2))
        return x, value, slope, jnp.where(index == 0, _FIRST_STEP, length)

    # Step 0 stays in place and takes the first gradient, so that the gradient is traced once.
    carry = (start, value, jnp.zeros_like(start), jnp.zeros((), start.dtype))
    x, value, _, _ = jax.lax.fori_loop(0, steps + 1, step, carry)
    return x, value
