"""New points that are worth a thought when the next batch is chosen."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Key

from jaxquant.algorithms.auto import tuning
from jaxquant.algorithms.auto.basin.model import CoKriging
from jaxquant.algorithms.auto.region import Region, lowest
from jaxquant.task.design import repeated
from jaxquant.task.space import Space

_LINES, _CHILDREN, _GENERATIONS = 8, 32, 10


def candidates(
    model: CoKriging, region: Region, space: Space, key: Key[Array, ""]
) -> Float[Array, "q d"]:
    """The best of some lines of descent, the most promising of a scatter, and some at random.

    Each line lowers the mean less its own multiple of the standard deviation. It mutates and
    selects, which needs no gradient, so integers, choices and constraints take no extra care.
    """
    optimism = tuning.OPTIMISM * jnp.linspace(0, 1, _LINES)[:, None]
    ordered = model.centre.window.ordered

    def generation(parents: Array, turn: Array) -> tuple[Array, tuple]:
        unit = _mutated(parents, region, ordered, (2 / 3) ** turn, jax.random.fold_in(key, turn))
        x = space.decide(space.project(unit))
        unit = space.to_unit(x)
        mean, variance = model.predict(unit)
        bounds = jnp.where(
            space.feasible(x)[None], mean[None] - optimism * jnp.sqrt(variance)[None], jnp.inf
        )
        return unit[jnp.argmin(bounds, axis=1)], (x, bounds)

    parents = jnp.tile(region.centre, (_LINES, 1))
    _, (x, bounds) = jax.lax.scan(generation, parents, jnp.arange(_GENERATIONS))
    promising = lowest(jnp.where(repeated(x[0]), jnp.inf, bounds[0, -1]), 2 * _CHILDREN)
    return jnp.concatenate(
        [x[-1, bounds[-1].argmin(axis=1)], x[0, promising], x[0, _LINES : 2 * _CHILDREN]]
    )


def _mutated(parents: Array, region: Region, ordered: Array, reach: Array, key: Array) -> Array:
    """The parents, and children that differ by steps of many lengths in few or many coordinates."""
    parents, dimension = jnp.tile(parents, (_CHILDREN, 1)), len(ordered)
    place, lot, strengths = jax.random.uniform(key, (3, *parents.shape), parents.dtype)
    kind = jnp.arange(len(parents))[:, None] % 3
    length = reach * jnp.where(kind == 1, 16 ** -strengths[:, :1], 1)
    chance = jnp.where(kind == 2, dimension ** -strengths[:, :1] / 2, 1)
    moves = (lot <= jnp.maximum(chance, lot.min(axis=1, keepdims=True))).at[:_LINES].set(False)
    # A choice has no nearer values: it moves anywhere, or not at all.
    length = jnp.where(ordered[None], length, lot < length * chance)
    origin = jnp.where(ordered[None] & (length < 1), region.place(0 * place), parents)
    return parents + moves * length * (region.place(2 * place - 1) - origin)
