"""New points that are worth a place in the contest for the next batch."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key

from jaxquant.algorithms.auto.region import Region, lowest
from jaxquant.algorithms.auto.tail_model import TailModel
from jaxquant.task.space import Space

_OPTIMISM = 2.0  # standard deviations below the mean


def candidates(
    model: TailModel, regions: Region, space: Space, key: Key[Array, ""]
) -> Float[Array, "q d"]:
    """Decisions from `regions`, which stacks one for each part of the model.

    First come local minima of the mean less a growing optimism, then the most promising of many
    scattered points, and last some at random, which may teach much though they promise little.
    """
    parts, dimension = regions.centre.shape
    count, climbers, steps = (96, 4, 6) if dimension == 1 else (384, 8, 12)
    finest = jax.tree.map(lambda leaf: leaf[0], regions)

    def promise(unit: Array, optimism: Array | float) -> Array:
        mean, deviation = model.predict(unit)
        value = (optimism * deviation - mean) / model.warp.knee.max()
        if space.constraint is None:
            return value
        return jnp.where(space.feasible(space.decide(unit)), value, -jnp.inf)

    def climb(start: Array, optimism: Array) -> Array:
        return finest.climb(lambda unit: promise(unit[None], optimism)[0], start, steps)

    scatter = jax.vmap(lambda region, key: region.scatter(key, count // parts), out_axes=1)
    scattered = space.repair(scatter(regions, jax.random.split(key, parts)).reshape(count, -1))
    best = scattered[lowest(-promise(scattered, _OPTIMISM), count // 4)]
    starts = jnp.concatenate([finest.centre[None], best[: climbers - 1]])
    climbed = jax.vmap(climb)(starts, _OPTIMISM * jnp.linspace(0, 1, climbers))
    return space.decide(jnp.concatenate([climbed, best, scattered[: count // 6]]))
