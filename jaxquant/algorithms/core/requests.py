"""Requests for simulator runs, the addresses of their random numbers, and what comes back."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Key

from jaxquant._pytree import Leaf, PyTree

# Streams of random numbers. A design point's own stream is FIRST_POINT plus its row in the store.
SHARED, VALIDATION, FIRST_POINT = 0, 1, 2
# Runs that are no round of the search have no stream. The user's own are not charged to the budget.
# Retired ones validated an earlier answer.
ADDED, UNASKED, RETIRED = -1, -2, -3


class Requests(PyTree):
    """Run the simulator `n[i]` times at `x[i]`; a row with `n[i] == 0` is padding.

    The outputs go back to `tell` in one flat array, request after request, padded at the end.
    To tell runs that were not asked for, build `Requests(x, n)`.

    Attributes:
        x: The points, of shape `(requests, d)`.
        n: The number of runs at each.
        start: The number of each request's first run in its stream; the others follow it.
        stream: Each request's stream of random numbers.
    """

    x: Leaf
    n: Leaf
    start: Leaf = None
    stream: Leaf = None

    def owner(self, place: Int[Array, "*places"]) -> tuple[Array, Array]:
        """For places in the flat outputs: the request, and the run's number in its stream."""
        ends = jnp.cumsum(self.n, dtype=jnp.int32)
        request = jnp.searchsorted(ends, place, side="right", method="compare_all")
        return request, (self.start - ends + self.n)[request] + place


class Gradients(PyTree):
    """For each request, the weighted sum of its runs' gradients, and how many runs that took."""

    values: Float[Leaf, "requests d"]
    runs: Int[Leaf, " requests"]


class Round(PyTree):
    """What `tell` was given. `outputs` has a column for each number of the task's outputs.

    `bools` marks those that came as bools.
    """

    requests: Requests
    outputs: Float[Array, "runs outputs"]
    gradients: Gradients | None
    bools: Bool[Leaf, "*outputs"] = False


def padded(requests: Requests, rows: int) -> Requests:
    """`requests` with empty rows at the end, and -1 for an address that is still to be given."""
    x, n = jnp.asarray(requests.x), jnp.asarray(requests.n, jnp.int32)
    start, stream = (
        jnp.full_like(n, -1) if given is None else jnp.asarray(given, jnp.int32)
        for given in (requests.start, requests.stream)
    )
    extra = rows - len(n)
    columns = (jnp.pad(column, (0, extra)) for column in (n, start, stream))
    return Requests(jnp.concatenate([x, jnp.tile(x[:1], (extra, 1))]), *columns)


def within(n: Int[Array, " requests"], runs: ArrayLike) -> Int[Array, " requests"]:
    """`n`, cut from the end to at most `runs` in all."""
    return jnp.diff(jnp.clip(jnp.cumsum(n), 0, jnp.maximum(runs, 0)), prepend=0).astype(jnp.int32)


def addressable(key: Key[Array, ""]) -> Key[Array, ""]:
    """A key of the default generator: under `vmap` the others may ignore all keys but one."""
    if str(jax.random.key_impl(key)) == "threefry2x32":
        return key
    words = jax.random.key_data(key)
    first = jax.random.wrap_key_data(words[:2], impl="threefry2x32")
    return functools.reduce(jax.random.fold_in, words[2:], first)


def stream_key(key: Key[Array, ""], stream: ArrayLike) -> Key[Array, ""]:
    """The key of a stream. Its run `i` uses `fold_in(stream_key(key, stream), i)`."""
    return jax.random.fold_in(jax.random.fold_in(addressable(key), 1), stream)


def search_key(key: Key[Array, ""], number: ArrayLike) -> Key[Array, ""]:
    """A key for an algorithm's own choices, apart from all the streams."""
    return jax.random.fold_in(jax.random.fold_in(addressable(key), 0), number)
