"""New points that are worth a thought when the next batch is chosen."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key

from jaxquant.algorithms.auto.region import Region, lowest
from jaxquant.task.space import Space

# How much points of the unit cube promise, given an optimism; of order one, and higher is better.
Promise = Callable[[Array, Array | float], Array]

_OPTIMISM = 2.0  # standard deviations below the mean


def candidates(
    value: Promise, regions: Region, space: Space, key: Key[Array, ""]
) -> Float[Array, "q d"]:
    """Decisions from `regions`, which stacks one for each part of the model.

    First come local minima of the mean less a growing optimism, then the most promising of many
    scattered points, and last some at random, which may teach much though they promise little.
    """
    parts, dimension = regions.centre.shape
    count, climbers, steps = (96, 4, 6) if dimension == 1 else (384, 8, 12)
    finest = jax.tree.map(lambda leaf: leaf[0], regions)

    def promise(unit: Array, optimism: Array | float) -> Array:
        if space.categorical is not None:
            unit = jnp.where(space.categorical[None], space.to_unit(space.decide(unit)), unit)
        if space.constraint is None:
            return value(unit, optimism)
        return jnp.where(space.feasible(space.decide(unit)), value(unit, optimism), -jnp.inf)

    def climb(start: Array, optimism: Array) -> Array:
        return finest.climb(lambda unit: promise(unit[None], optimism)[0], start, steps)

    scatter = jax.vmap(lambda region, key: region.scatter(key, count // parts), out_axes=1)
    scattered = space.repair(scatter(regions, jax.random.split(key, parts)).reshape(count, -1))
    best = scattered[lowest(-promise(scattered, _OPTIMISM), count // 4)]
    starts = jnp.concatenate([finest.centre[None], best[: climbers - 1]])
    climbed = jax.vmap(climb)(starts, _OPTIMISM * jnp.linspace(0, 1, climbers))
    return space.decide(jnp.concatenate([climbed, best, scattered[: count // 6]]))
