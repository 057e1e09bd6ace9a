"""A local search on the models for the lowest objective within the limits."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jaxquant.algorithms.auto.region import Region
from jaxquant.task.space import Space

# Step lengths, in widths of the region. The last only restore feasibility.
_LENGTHS = np.append(np.geomspace(0.3, 0.02, 8), [0, 0])
_ROUNDINGS = 4
_SWEEPS = 24
_INSIDE = 1e-4  # a step aims this far within a limit, so that rounding leaves it met


def roundings(space: Space) -> int:
    return 1 if space.integer is None else _ROUNDINGS


def descend_to_boundary(
    values: Callable[[Array], Array],
    region: Region,
    space: Space,
    pace: Float[Array, ""],
    start: Float[Array, " d"],
    key: Key[Array, ""],
) -> Float[Array, "roundings d"]:
    """Decisions near `start` that lower `values(unit)[0]` and keep the other values below zero.

    Whole coordinates move as reals first. They are then rounded in several random ways, and the
    others move again. Choices stay as they are.
    """
    lower, upper = jnp.minimum(region.lower, start), jnp.maximum(region.upper, start)

    linear = space.replace(constraint=None)

    def all_values(unit: Array) -> Array:
        if space.constraint is None:
            return values(unit)
        return jnp.append(values(unit), space.constraint(space.from_unit(unit)))

    def descend(start: Array, span: Array) -> Array:
        def step(unit: Array, length: Array) -> tuple[Array, None]:
            slopes, now = jax.jacrev(lambda place: (all_values(place),) * 2, has_aux=True)(unit)
            edges = ((edge - unit) / jnp.where(span > 0, span, 1) for edge in (lower, upper))
            move = _move(now, jnp.nan_to_num(slopes * span[None]), length, *edges)
            return linear.project((unit + span * jnp.nan_to_num(move))[None])[0], None

        return jax.lax.scan(step, start, pace * jnp.asarray(_LENGTHS, start.dtype))[0]

    span = upper - lower
    if space.integer is None:
        return space.decide(descend(start, span)[None])
    lots = jax.random.uniform(key, (_ROUNDINGS, len(span)), span.dtype, 0.01, 0.99)

    def descend_and_round(starts: Array, span: Array) -> tuple[Array, None]:
        x = space.from_unit(jax.vmap(descend, (0, None))(starts, span))
        return space.to_unit(jnp.where(space.integer[None], jnp.floor(x + lots), x)), None  # type: ignore[index]

    ordered = span if space.categorical is None else span * ~space.categorical
    spans = jnp.stack([ordered, span * ~space.integer])
    return space.decide(jax.lax.scan(descend_and_round, jnp.tile(start, (_ROUNDINGS, 1)), spans)[0])


def _move(values: Array, slopes: Array, length: Array, lower: Array, upper: Array) -> Array:
    """The downhill step of this `length`, projected on the linearized limits and the box."""
    norms = jnp.linalg.norm(slopes, axis=1)
    norms = jnp.where(norms > 0, norms, 1)
    downhill, normals = -slopes[0] / norms[0], slopes[1:] / norms[1:, None]
    distances = jnp.clip(values[1:] / norms[1:] + _INSIDE, -2, 0.3)
    lower, upper = jnp.minimum(lower, 0), jnp.maximum(upper, 0)

    def position(multipliers: Array) -> Array:
        return jnp.clip(length * downhill - (multipliers[:, None] * normals).sum(0), lower, upper)

    def ascend(_: int, multipliers: Array) -> Array:
        excess = distances + (normals * position(multipliers)[None]).sum(axis=1)
        active = jnp.maximum(jnp.sum((excess > 0) | (multipliers > 0)), 1)
        return jnp.clip(multipliers + excess / active, 0, 2)

    return position(jax.lax.fori_loop(0, _SWEEPS, ascend, jnp.zeros_like(distances)))
