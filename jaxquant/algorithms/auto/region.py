"""Boxes in the unit cube."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from jaxquant._pytree import PyTree


class Region(PyTree):
    centre: Float[Array, " d"]
    lower: Float[Array, " d"]
    upper: Float[Array, " d"]

    @staticmethod
    def around(centre: Float[Array, " d"], radius: Float[Array, " d"]) -> "Region":
        return Region(centre, jnp.maximum(centre - radius, 0), jnp.minimum(centre + radius, 1))

    def local(self, unit: Float[Array, "q d"]) -> Float[Array, "q d"]:
        """Places in the coordinates that run from -1 to 1 across the region."""
        span = (self.upper - self.lower)[None]
        return (2 * unit - (self.lower + self.upper)[None]) / jnp.where(span > 0, span, jnp.inf)

    def place(self, local: Float[Array, "q #d"]) -> Float[Array, "q d"]:
        return self.lower[None] + (local + 1) / 2 * (self.upper - self.lower)[None]


def lowest(values: Float[Array, "*batch n"], count: int) -> Int[Array, "*batch count"]:
    """The indices of the lowest values, the lowest first; NaN counts as the highest."""
    # Measured from the least, float32 tells them apart, and only in it is top_k fast on a CPU.
    values = jnp.where(jnp.isnan(values), jnp.inf, values)
    least = values.min(axis=-1, keepdims=True)
    below = jnp.where(jnp.isfinite(least), least, 0) - values
    # Without the barrier XLA merges the slices that follow into it, and then sorts everything.
    return lax.optimization_barrier(lax.top_k(below.astype(jnp.float32), count))[1]
