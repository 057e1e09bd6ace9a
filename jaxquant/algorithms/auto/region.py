"""Trust regions of the unit cube: the candidates in one, and the points that inform its model."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Key

from jaxquant._pytree import PyTree
from jaxquant.search.acquisition import climb


class Region(PyTree):
    centre: Float[Array, " d"]
    lower: Float[Array, " d"]
    upper: Float[Array, " d"]

    @staticmethod
    def around(centre: Float[Array, " d"], radius: Float[Array, " d"]) -> "Region":
        return Region(centre, jnp.maximum(centre - radius, 0), jnp.minimum(centre + radius, 1))

    def scatter(self, key: Key[Array, ""], count: int) -> Float[Array, "count d"]:
        """In turn: anywhere; nearer to the centre; off the centre in only a few coordinates."""
        dimension = len(self.centre)
        draws = jax.random.uniform(key, (count, 2 * dimension + 1), self.centre.dtype)
        place, lot, strength = jnp.split(draws, [dimension, 2 * dimension], axis=1)
        kind = jnp.arange(count)[:, None] % 3
        length = jnp.where(kind == 1, 16.0**-strength, 1)
        chance = jnp.where(kind == 2, dimension**-strength / 2, 1)
        moves = lot <= jnp.maximum(chance, lot.min(axis=1, keepdims=True))
        step = (self.lower - self.centre)[None] + place * (self.upper - self.lower)[None]
        return self.centre[None] + jnp.where(moves, length * step, 0)

    def climb(
        self, objective: Callable[[Array], Array], start: Float[Array, " d"], steps: int
    ) -> Float[Array, " d"]:
        """Ascend `objective` from `start` without leaving the region."""
        span = self.upper - self.lower
        inner = (start - self.lower) / jnp.where(span > 0, span, 1)
        unknown = jnp.full((), -jnp.inf, start.dtype)
        best, _ = climb(lambda place: objective(self.lower + place * span), inner, unknown, steps)
        return self.lower + best * span


def remoteness(
    offsets: Float[Array, "n d"], width: Float[Array, " d"], growth: Float[Array, ""]
) -> Float[Array, " n"]:
    """How ill points at `offsets` from the best one suit a window that is to change its size.

    Distance is 1 for a typical point of the present window, and `growth` suits best. A point
    further in counts as one further out, since it says little about slopes.
    """
    distance = jnp.sqrt(12 * jnp.mean((offsets / width[None]) ** 2, axis=1))
    return growth + abs(distance - growth)


def lowest(values: Float[Array, "*batch n"], count: int) -> Int[Array, "*batch count"]:
    """The indices of the lowest values, the lowest first; NaN counts as the highest."""
    # Measured from the least, float32 tells them apart, and only in it is top_k fast on a CPU.
    values = jnp.where(jnp.isnan(values), jnp.inf, values)
    least = values.min(axis=-1, keepdims=True)
    below = jnp.where(jnp.isfinite(least), least, 0) - values
    return lax.top_k(below.astype(jnp.float32), count)[1]
