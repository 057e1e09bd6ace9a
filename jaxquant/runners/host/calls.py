"""Calling an external simulator for a round's runs, in this process or on an executor."""

import concurrent.futures
import contextlib
import math
import os
import pickle
import socket
import threading
import time
import traceback
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxquant.runners.external import External
from jaxquant.runners.failures import as_outputs, failure
from jaxquant.runners.host.record import Round, first_seed

# Long chunks save messages, but delay the bar and the checkpoint.
CHUNK_SECONDS = 0.5
# A chunk takes this part of a worker's share of what is left, so that workers end together.
SHARE = 1 / 3
FIRST_CHUNKS = 256  # of the first round, when nothing is known of the runs or the workers


class Chunk(NamedTuple):
    """One call for each seed, or one batched call for `n` runs, to fill a round from `place`."""

    place: int
    x: np.ndarray
    seeds: range
    n: int | None


class Answer(NamedTuple):
    """The outputs of a chunk. Fewer than were asked for means that the next call failed."""

    outputs: list[float] | np.ndarray
    stopped: bool
    error: Exception | None  # the last one, even if it counted as the worst loss
    seconds: float
    worker: Any = None


class Caller:
    """Fills rounds, and calls `tick(runs)` whenever some runs have finished."""

    def __init__(self, simulator: External, key_words: Sequence[int], tolerant: bool) -> None:
        self.simulator, self.key_words, self.tolerant = simulator, key_words, tolerant
        self.last_error: Exception | None = None
        self._runs, self._seconds = 0, 0.0
        self._workers: set[Any] = set()  # an executor does not say how many it has

    def __call__(self, batch: Round, tick: Callable[[int], None]) -> None:
        failed = []
        answers = self._in_turn if self.simulator.executor is None else self._in_parallel
        with contextlib.closing(answers(batch)) as stream:
            for chunk, answer in stream:
                batch.fill(chunk.place, answer.outputs)
                self._runs += len(answer.outputs)
                self._seconds += answer.seconds
                self._workers.add(answer.worker)
                self.last_error = answer.error or self.last_error
                if answer.stopped:
                    failed.append((chunk, answer))
                tick(len(answer.outputs))
        if failed:
            _raise(*min(failed, key=lambda pair: pair[0].place))

    def _in_turn(self, batch: Round) -> Any:
        for chunk in self._chunks(batch):
            answer = _call(self.simulator.function, chunk, self.tolerant)
            yield chunk, answer
            if answer.stopped:
                return

    def _in_parallel(self, batch: Round) -> Any:
        """After a failure no new chunk starts, and those under way are waited for and kept."""
        function, executor, chunks = self.simulator.function, self.simulator.executor, {}
        assert executor is not None
        try:
            for chunk in self._chunks(batch):
                chunks[executor.submit(_call_remotely, function, chunk, self.tolerant)] = chunk
            for future in concurrent.futures.as_completed(list(chunks)):
                answer = _result(future)
                yield chunks.pop(future), answer
                if answer.stopped:
                    break
            for future in [future for future in chunks if not future.cancel()]:
                yield chunks.pop(future), _result(future)
        finally:
            for future in chunks:
                future.cancel()

    def _chunk_size(self, runs: int, place: int) -> int:
        if self.simulator.executor is None:
            return 1
        if not self._seconds:
            return math.ceil(runs / FIRST_CHUNKS)
        timely = max(int(CHUNK_SECONDS * self._runs / self._seconds), 1)
        return min(timely, math.ceil(SHARE * (runs - place) / len(self._workers)))

    def _chunks(self, batch: Round) -> Iterator[Chunk]:
        for index in batch.pending():
            request, places = batch.request(index), batch.places(index)
            if self.simulator.batched:
                seeds = range(request.seed, request.seed + 1)
                yield Chunk(places.start, request.x, seeds, request.n)
                continue
            zero = first_seed(self.key_words, int(batch.stream[index])) + request.start
            edges = np.flatnonzero(np.diff(batch.finished[places], prepend=True, append=True))
            for first, end in edges.reshape(-1, 2).tolist():  # the stretches not yet finished
                while first < end:
                    place = places.start + first
                    last = min(first + self._chunk_size(len(batch.outputs), place), end)
                    yield Chunk(place, request.x, range(zero + first, zero + last), None)
                    first = last


def _call(function: Callable[..., Any], chunk: Chunk, tolerant: bool) -> Answer:
    outputs: list[float] = []
    began, error, stopped = time.perf_counter(), None, False
    for seed in chunk.seeds:
        arguments = np.random.default_rng(seed), chunk.x.copy(), *filter(None, [chunk.n])
        try:
            returned = function(*arguments)
        except Exception as raised:
            returned, error = None, raised
        values = as_outputs(returned, chunk.n or 1)
        if stopped := not tolerant and bool(np.isnan(values).any()):
            break
        outputs += values.tolist()
    return Answer(outputs, stopped, error, time.perf_counter() - began)


def _call_remotely(function: Callable[..., Any], chunk: Chunk, tolerant: bool) -> Answer:
    """Tracebacks do not survive pickling, and some errors do not either, which breaks a pool."""
    worker = socket.gethostname(), os.getpid(), threading.get_ident()
    answer = _call(function, chunk, tolerant)._replace(worker=worker)
    if (error := answer.error) is None:
        return answer
    note = "In the worker:\n" + "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(repr(error))
    error.add_note(note)
    return answer._replace(error=error)


def _result(future: concurrent.futures.Future) -> Answer:
    try:
        return future.result()
    except Exception as error:
        # The error's type and wording differ between versions of Python.
        if any(words in repr(error).lower() for words in ("pickl", "local object")):
            error.add_note(
                "The executor could not send the simulator to its workers: define the function "
                "at the top level of a module, or use loky or Dask, which can send any function."
            )
        raise


def _raise(chunk: Chunk, answer: Answer) -> None:
    cause, seed = answer.error, chunk.seeds[len(answer.outputs)]
    what = "returned NaN or None" if cause is None else f"raised {cause!r}"
    error = failure(what, chunk.x, seed)
    if isinstance(cause, TypeError | AttributeError) and _misuses_arguments(cause):
        error.add_note(
            "Are its arguments in the wrong order? It is called as fn(rng, x), with a "
            "numpy.random.Generator first. A function of a JAX key needs no external()."
        )
    raise error from cause


def _misuses_arguments(error: Exception) -> bool:
    wanted = getattr(error, "name", None) or ""
    return "Generator" in str(error) or hasattr(np.random.Generator, wanted)
