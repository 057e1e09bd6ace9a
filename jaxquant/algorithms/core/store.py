"""The sample store: one flat log of outputs, in the order of their arrival.

The outputs of one request form a chunk of the log, and each chunk points to the same point's
chunk before it. So memory is linear in the budget, nothing is ever moved, and reading a point's
samples costs what that point holds.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from jaxquant._pytree import PyTree

COPY_BLOCK = 1024
# Each padded size takes time to compile, so the steps are coarse while sorting is cheap.
_SIZES = [2**power for power in (7, 10, *range(13, 31, 2))]


class Store(PyTree):
    """Rows fill from the top; a row with no replications is padding."""

    x: Float[Array, "points d"]
    replications: Int[Array, " points"]
    last_chunk: Int[Array, " points"]
    log: Float[Array, "runs outputs"]
    # Indexed by a chunk's first place in the log.
    chunk_length: Int[Array, " runs"]
    previous_chunk: Int[Array, " runs"]
    chunk_row: Int[Array, " runs"] | None  # kept only for `owners`

    @staticmethod
    def empty(
        filler: Float[Array, " d"], points: int, runs: int, outputs: int = 1, owners: bool = False
    ) -> "Store":
        per_point, per_run = jnp.zeros(points, jnp.int32), jnp.zeros(runs, jnp.int32)
        x = jnp.tile(filler, (points, 1))
        log = jnp.zeros((runs, outputs), x.dtype)
        return Store(x, per_point, per_point, log, per_run, per_run, per_run if owners else None)

    @property
    def capacity(self) -> int:
        return self.x.shape[-2]

    @property
    def used(self) -> Array:
        return self.replications > 0

    @property
    def size(self) -> Array:
        return self.used.sum(axis=-1, dtype=jnp.int32)

    @property
    def runs(self) -> Array:
        return self.replications.sum(axis=-1, dtype=jnp.int32)

    def locate(
        self, x: Float[Array, "requests d"], n: Int[Array, " requests"]
    ) -> tuple[Int[Array, " requests"], Int[Array, " requests"]]:
        """The row that each request's runs would join, and the number of its first run there.

        Equal points share a row. A row past the capacity means that there is no room.
        """
        known = _equal(x, self.x) & self.used[None, :]
        # XLA may compute x anew for each side and round it differently, so x == x can be false.
        twins = (_equal(x, x) | jnp.eye(len(x), dtype=bool)) & (n > 0)[None, :]
        earlier_twins = jnp.tril(twins, -1)
        is_known = known.any(axis=1)
        opens_row = (n > 0) & ~is_known & ~earlier_twins.any(axis=1)
        new_row = (self.size + jnp.cumsum(opens_row) - 1)[jnp.argmax(twins, axis=1)]
        row = jnp.where(is_known, jnp.argmax(known, axis=1), new_row)
        start = jnp.where(is_known, self.replications[row], 0)
        start += jnp.where(earlier_twins, n[None, :], 0).sum(axis=1)
        return row.astype(jnp.int32), start.astype(jnp.int32)

    def add(
        self,
        x: Float[Array, "requests d"],
        n: Int[Array, " requests"],
        outputs: Float[Array, "runs outputs"],
    ) -> tuple["Store", Bool[Array, ""]]:
        """Append `n[i]` outputs for each `x[i]`, all or none, and say whether they had room."""
        row, _ = self.locate(x, n)
        fits = n.sum() <= jnp.minimum(len(self.log) - self.runs, len(outputs))
        fits &= jnp.all((n == 0) | ((n > 0) & (row < self.capacity)))
        n = jnp.where(fits, n, 0).astype(jnp.int32)
        # Empty requests get indices past the end, where writes are dropped.
        row = jnp.where(n > 0, row, self.capacity)
        chunk = jnp.where(n > 0, self.runs + jnp.cumsum(n, dtype=jnp.int32) - n, len(self.log))
        earlier_twins = jnp.tril(row[:, None] == row[None, :], -1)
        previous = jnp.where(earlier_twins, chunk[None, :], self.last_chunk[row][:, None])
        added = Store(
            x=self.x.at[row].set(x, mode="drop"),
            replications=self.replications.at[row].add(n, mode="drop"),
            last_chunk=self.last_chunk.at[row].max(chunk, mode="drop"),
            log=_append(self.log, self.runs, outputs, n.sum(dtype=jnp.int32)),
            chunk_length=self.chunk_length.at[chunk].set(n, mode="drop"),
            previous_chunk=self.previous_chunk.at[chunk].set(previous.max(axis=1), mode="drop"),
            chunk_row=jax.tree.map(lambda a: a.at[chunk].set(row, mode="drop"), self.chunk_row),
        )
        return added, fits

    def owners(self) -> Int[Array, " runs"]:
        """The row of each run in the log, and the capacity for padding."""
        assert self.chunk_row is not None
        place = jnp.arange(len(self.log), dtype=jnp.int32)
        chunk = lax.cummax(jnp.where(self.chunk_length > 0, place, 0))
        return jnp.where(place < self.runs, self.chunk_row[chunk], self.capacity)

    def samples(
        self, row: Int[Array, ""], size: int
    ) -> tuple[Float[Array, "size outputs"], Bool[Array, " size"]]:
        """A point's first `size` outputs in the order of their arrival, and which of them exist."""
        number = jnp.arange(size, dtype=jnp.int32)

        def go_back(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            chunk, end, shift = carry
            begin = end - self.chunk_length[chunk]
            return self.previous_chunk[chunk], begin, jnp.where(number < end, chunk - begin, shift)

        start = self.last_chunk[row], self.replications[row], jnp.zeros_like(number)
        *_, shift = lax.while_loop(lambda carry: carry[1] > 0, go_back, start)
        exists = number < self.replications[row]
        return jnp.where(exists[:, None], self.log[number + shift], 0), exists

    def summarize(
        self, statistic: Callable[[Array, Array], Any], stale: Bool[Array, " points"], table: Any
    ) -> Any:
        """Write `statistic(samples, where)` into the `stale` rows of `table`, a pytree of arrays.

        Shapes are static, so points are padded to one of a few sizes. Each size has a loop of
        its own, because under `vmap` a `switch` would pay for the largest size at every point.
        """
        smaller = 0
        for size in _padded_sizes(len(self.log)):
            rows = stale & (self.replications > smaller) & (self.replications <= size)
            table = self._summarize_padded(statistic, rows, table, size)
            smaller = size
        return table

    def _summarize_padded(
        self, statistic: Callable[[Array, Array], Any], rows: Array, table: Any, size: int
    ) -> Any:
        def next_row(carry: tuple[Array, Any]) -> tuple[Array, Any]:
            left, table = carry
            row = jnp.argmax(left)
            summary = statistic(*self.samples(row, size))
            table = jax.tree.map(lambda column, cell: column.at[row].set(cell), table, summary)
            return left.at[row].set(False), table

        return lax.while_loop(lambda carry: carry[0].any(), next_row, (rows, table))[1]


def _equal(a: Array, b: Array) -> Array:
    return (a[:, None, :] == b[None, :, :]).all(axis=-1)


def _padded_sizes(runs: int) -> list[int]:
    return [size for size in _SIZES if 4 * size < runs] + [runs]


def _append(log: Array, end: Array, outputs: Array, count: Array) -> Array:
    """Copy in blocks, so that the padding of `outputs` costs nothing."""
    block = jnp.arange(min(COPY_BLOCK, len(outputs)), dtype=jnp.int32)

    def copy(index: Array, log: Array) -> Array:
        source = index * len(block) + block
        return log.at[end + source].set(outputs[source], mode="drop")

    return lax.fori_loop(jnp.int32(0), -(-count // len(block)), copy, log)
