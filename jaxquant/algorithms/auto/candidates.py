"""New points that are worth a thought when the next batch is chosen."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key

from jaxquant.algorithms.auto.region import Region, lowest
from jaxquant.task.design import repeated
from jaxquant.task.space import Space

# How much points of the unit cube promise, given an optimism; of order one, and higher is better.
Promise = Callable[[Array, Array | float], Array]

_OPTIMISM = 2.0  # standard deviations below the mean


def candidates(
    value: Promise, regions: Region, space: Space, key: Key[Array, ""]
) -> Float[Array, "q d"]:
    """Decisions from `regions`, which stacks one for each part of the model.

    First come local minima of the mean less a growing optimism; then the most
    promising of many scattered points; and last some at random, which may teach much though they
    promise little.
    """
    parts, dimension = regions.centre.shape
    count, climbers, steps = (96, 4, 6) if dimension == 1 and space.values < 24 else (384, 8, 12)
    finest = jax.tree.map(lambda leaf: leaf[0], regions)

    def promise(unit: Array, optimism: Array | float) -> Array:
        if space.constraint is None:
            return value(unit, optimism)
        feasible = space.replace(linear=None).feasible(space.box.decide(unit))
        return jnp.where(feasible, value(unit, optimism), -jnp.inf)

    def climb(start: Array, optimism: Array, keeps_integers: Array) -> Array:
        def height(unit: Array) -> Array:
            return promise(unit[None], optimism)[0]

        return _climb(height, finest, space, start, keeps_integers, steps)

    def scatter(region: Region, key: Array) -> Array:
        return region.scatter(key, count // parts, space.categorical)

    scattered = jax.vmap(scatter, out_axes=1)(regions, jax.random.split(key, parts))
    scattered = _rounded(space, space.project(scattered.reshape(count, -1)))
    promises = promise(scattered, _OPTIMISM)
    if space.integer is not None:
        promises = jnp.where(repeated(scattered), -jnp.inf, promises)
    best = scattered[lowest(-promises, count // 4)]
    starts = jnp.concatenate([finest.centre[None], best[: climbers - 1]])
    optimism = _OPTIMISM * jnp.linspace(0, 1, climbers)
    climbed = jax.vmap(climb)(starts, optimism, jnp.arange(climbers) % 2 == 1)
    return space.decide(jnp.concatenate([climbed, best, scattered[: count // 6]]))


def _climb(
    height: Callable[[Array], Array],
    region: Region,
    space: Space,
    start: Array,
    keeps_integers: Array,
    steps: int,
) -> Array:
    """Ascend with the choices held. Integers are rounded half way, and the reals then adapt."""

    def ascend(region: Region, start: Array) -> Array:
        if space.linear is None:
            return region.climb(height, start, steps)
        return region.climb_within(space, height, start, steps)

    if space.integer is None:
        return ascend(region, start)

    def stage(unit: Array, held: Array) -> tuple[Array, None]:
        return _rounded(space, ascend(region.holding(held, unit), unit)), None

    integer = jnp.asarray(space.integer)
    first = (keeps_integers & integer) | (space.categorical is not None and space.categorical)
    return jax.lax.scan(stage, start, jnp.stack([first, integer]))[0]


def _rounded(space: Space, unit: Array) -> Array:
    return unit if space.integer is None else space.to_unit(space.decide(unit))
