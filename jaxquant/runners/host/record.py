"""The record of an experiment: rounds of requests, their seeds and their raw outputs."""

import dataclasses
import hashlib
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxquant.algorithms.core.requests import Requests


@dataclasses.dataclass(frozen=True)
class Request:
    """Run the simulator `n` times at `x`, with random numbers that depend only on `seed`.

    `seed` is below 2**31, and `start` is the number of runs that `x` has before these.
    """

    x: np.ndarray = dataclasses.field(compare=False)
    n: int
    seed: int
    start: int
    _point: bytes = dataclasses.field(repr=False)  # x as it was: a simulator may write to x


@dataclasses.dataclass(eq=False)
class Round:
    """One `ask` without its padding, or runs that the user brought. Outputs are filled in place."""

    x: Float[np.ndarray, "requests d"]
    n: Int[np.ndarray, " requests"]
    start: Int[np.ndarray, " requests"]
    stream: Int[np.ndarray, " requests"]
    seed: Int[np.ndarray, " requests"]
    outputs: Float[np.ndarray, " runs"]
    finished: Bool[np.ndarray, " runs"]
    asked: bool

    @property
    def complete(self) -> bool:
        return bool(self.finished.all())

    def places(self, index: int) -> slice:
        """Where the outputs of a request lie."""
        first = int(self.n[:index].sum())
        return slice(first, first + int(self.n[index]))

    def request(self, index: int) -> Request:
        n, seed, start = (int(column[index]) for column in (self.n, self.seed, self.start))
        return Request(self.x[index].copy(), n, seed, start, self.x[index].tobytes())

    def pending(self) -> list[int]:
        return [i for i in range(len(self.n)) if not self.finished[self.places(i)].all()]

    def find(self, request: Request) -> int | None:
        seeded = map(int, np.flatnonzero(self.seed == request.seed))
        return next((index for index in seeded if self.request(index) == request), None)

    def fill(self, first: int, outputs: Any) -> None:
        # In this order, so that an interrupt in between leaves no false output.
        self.outputs[first : first + len(outputs)] = outputs
        self.finished[first : first + len(outputs)] = True

    def finished_part(self) -> "Round":
        """The runs so far, as a complete round that was not asked for."""
        n = np.add.reduceat(self.finished, np.cumsum(self.n) - self.n, dtype=np.int64)
        outputs = self.outputs[self.finished]
        return dataclasses.replace(
            self, n=n, outputs=outputs, finished=np.ones(len(outputs), bool), asked=False
        )

    def padded(self, rows: int, dtype: Any) -> Requests:
        """The requests with the shapes of `ask`, so that each round runs the same program."""
        x = np.zeros((max(rows, len(self.n)), self.x.shape[1]), dtype)
        x[: len(self.n)] = self.x
        columns = self.n, self.start, self.stream
        return Requests(x, *(np.pad(c, (0, len(x) - len(c))).astype(np.int32) for c in columns))


def asked_round(requests: Requests, bounds: Any, key_words: Sequence[int]) -> Round:
    """The round that `ask` has opened."""
    real = np.asarray(requests.n) > 0
    n, start, stream = (
        np.asarray(column, np.int64)[real]
        for column in (requests.n, requests.start, requests.stream)
    )
    seed = [_digest(*key_words, *address) % 2**31 for address in zip(stream, start, strict=True)]
    x, runs = inside(np.asarray(requests.x)[real], bounds), n.sum()
    unknown, finished = np.full(runs, np.nan), np.zeros(runs, bool)
    return Round(x, n, start, stream, np.array(seed, np.int64), unknown, finished, True)


def added_round(x: Float[np.ndarray, "runs d"], outputs: Float[np.ndarray, " runs"]) -> Round:
    """Runs that the user brought, pooled by point. They have no stream and no seed."""
    points, point, n = np.unique(x, axis=0, return_inverse=True, return_counts=True)
    pooled, none = outputs[np.argsort(point.ravel(), kind="stable")], np.full(len(n), -1)
    return Round(points, n, np.zeros_like(n), none, none, pooled, np.ones(len(x), bool), False)


def first_seed(key_words: Sequence[int], stream: int) -> int:
    """The seed of a stream's replication 0. Replication `i` has this seed plus `i`."""
    return _digest(*key_words, stream) % 2**62


def inside(x: Any, bounds: Any) -> Float[np.ndarray, "..."]:
    """Points in float64. Clipping gives a fixed coordinate the very value that the user wrote."""
    return np.clip(np.asarray(x, float), *np.asarray(bounds).T)


def _digest(*numbers: Any) -> int:
    text = " ".join(str(int(number)) for number in numbers)
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8], "big")
