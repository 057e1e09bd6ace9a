"""A local search on the models for the lowest objective within the limits."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Key

from jaxquant.algorithms.auto.region import Region
from jaxquant.task.space import Space

# Step lengths, in widths of the region. The last only restore feasibility.
_LENGTHS = np.append(np.geomspace(0.4, 0.01, 12), [0, 0])
_ROUNDINGS = 4
_SWEEPS = 24
_INSIDE = 1e-4  # a step aims this far within a limit, so that rounding leaves it met


def descend_to_boundary(
    values: Callable[..., Array],
    region: Region,
    space: Space,
    key: Key[Array, ""],
    *settings: Array,
) -> Float[Array, "q d"]:
    """Decisions that lower `values(unit, *settings)[0]` and keep the other values below zero.

    Whole coordinates move as reals first. They are then rounded in several random ways, and the
    others move again.
    """

    def descend(start: Array, span: Array) -> Array:
        def step(unit: Array, length: Array) -> tuple[Array, None]:
            slopes, now = jax.jacrev(lambda u: (values(u, *settings),) * 2, has_aux=True)(unit)
            edges = (
                (edge - unit) / jnp.where(span > 0, span, 1)
                for edge in (region.lower, region.upper)
            )
            move = _move(now, jnp.nan_to_num(slopes * span[None]), length, *edges)
            return space.project((unit + span * move)[None])[0], None

        return jax.lax.scan(step, start, jnp.asarray(_LENGTHS, start.dtype))[0]

    span = region.upper - region.lower
    if space.integer is None:
        return space.decide(descend(region.centre, span)[None])
    ordered = span if space.categorical is None else span * ~space.categorical
    x = space.from_unit(descend(region.centre, ordered))[None]
    lots = jax.random.uniform(key, (_ROUNDINGS, len(span)), x.dtype) * 0.98 + 0.01
    rounded = space.to_unit(jnp.where(space.integer[None], jnp.floor(x + lots), x))
    return space.decide(jax.vmap(descend, (0, None))(rounded, span * ~space.integer))


def _move(values: Array, slopes: Array, length: Array, lower: Array, upper: Array) -> Array:
    """The downhill step of this `length`, projected on the linearized limits and the box."""
    norms = jnp.linalg.norm(slopes, axis=1)
    norms = jnp.where(norms > 0, norms, 1)
    downhill, normals = -slopes[0] / norms[0], slopes[1:] / norms[1:, None]
    distances = jnp.clip(values[1:] / norms[1:] + _INSIDE, -2, 0.3)
    lower, upper = jnp.minimum(lower, 0), jnp.maximum(upper, 0)

    def position(multipliers: Array) -> Array:
        return jnp.clip(length * downhill - multipliers @ normals, lower, upper)

    def ascend(_: int, multipliers: Array) -> Array:
        excess = distances + normals @ position(multipliers)
        active = jnp.maximum(jnp.sum((excess > 0) | (multipliers > 0)), 1)
        return jnp.clip(multipliers + excess / active, 0, 2)

    return position(jax.lax.fori_loop(0, _SWEEPS, ascend, jnp.zeros_like(distances)))
