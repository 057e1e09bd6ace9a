"""Requests for simulator runs, and the addresses of their random numbers."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int, Key

from jaxquant._pytree import PyTree

# Streams of random numbers. A design point's own stream is FIRST_POINT plus its row in the store.
SHARED, VALIDATION, FIRST_POINT = 0, 1, 2


class Requests(PyTree):
    """Run the simulator `n[i]` times at `x[i]`; a row with `n[i] == 0` is padding.

    The runs have the numbers `start[i]`, `start[i] + 1`, ... in the random stream `stream[i]`.
    Their outputs go back to `tell` in one flat array, request after request, padded at the end.
    To tell runs that were not asked for, build `Requests(x, n)`.
    """

    x: Any
    n: Any
    start: Any = None
    stream: Any = None

    def owner(self, place: Int[Array, "*places"]) -> tuple[Array, Array]:
        """For places in the flat outputs: the request, and the run's number in its stream."""
        ends = jnp.cumsum(self.n, dtype=jnp.int32)
        request = jnp.searchsorted(ends, place, side="right", method="compare_all")
        return request, (self.start - ends + self.n)[request] + place


def stream_key(key: Key[Array, ""], stream: ArrayLike) -> Key[Array, ""]:
    """The key of a stream. Replication `i` of it uses `fold_in(stream_key(key, stream), i)`."""
    return jax.random.fold_in(jax.random.fold_in(key, 1), stream)


def search_key(key: Key[Array, ""], round_number: ArrayLike) -> Key[Array, ""]:
    """The key for an algorithm's own choices in one round, apart from all the streams."""
    return jax.random.fold_in(jax.random.fold_in(key, 0), round_number)
