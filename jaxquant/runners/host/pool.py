"""Calling an external simulator on an executor, whose workers may fail or die."""

import collections
import contextlib
import functools
import math
import os
import pickle
import queue
import socket
import sys
import threading
import time
import traceback
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future, ProcessPoolExecutor
from typing import Any

from jaxquant.runners.external import External
from jaxquant.runners.failures import SimulationError, failure
from jaxquant.runners.host.calls import TURN_SECONDS, Answer, Chunk, ExternalCaller, call
from jaxquant.runners.host.record import Part, Record
from jaxquant.task.task import Task

# Long chunks save messages, but delay the bar and the checkpoint.
CHUNK_SECONDS = 0.5
# A chunk takes this part of a worker's share of what is left, so that workers end together.
SHARE = 1 / 3
# Chunks sent, for each worker: the most, and the number below which new requests are wanted.
MOST_SENT, FEWEST_SENT = 2, 1.25
UNKNOWN_WORKERS = 128  # assumed until a chunk has come back from an executor that does not say
RECOUNT_SECONDS = 5.0  # a cluster may grow


class PoolCaller(ExternalCaller):
    """Keeps few more chunks with the executor than it has workers.

    So a failure or a time limit has little to wait for, even where nothing can be cancelled.
    """

    def __init__(
        self, simulator: External, task: Task, key_words: Sequence[int], record: Record
    ) -> None:
        super().__init__(simulator, task, key_words, record)
        assert simulator.executor is not None
        self.executor: Executor = simulator.executor
        self.sent: dict[Future, Part] = {}
        self.suspects: collections.deque[Part] = collections.deque()  # each to be run alone
        self._back: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._entered: dict[Future, Answer] = {}
        self._failed: list[tuple[Part, Answer]] = []
        self._lost: list[tuple[Part, BaseException]] = []
        self._seen: set[Any] = set()
        self._counted: tuple[float, int | None] = -math.inf, None

    @property
    def busy(self) -> bool:
        return bool(self.waiting or self.sent or self.suspects)

    @property
    def hungry(self) -> bool:
        runs = sum(1 if self.simulator.batched else p.n for p in self.waiting)
        return not self.suspects and len(self.sent) + runs <= FEWEST_SENT * self.workers

    @property
    def workers(self) -> int:
        if time.monotonic() > self._counted[0] + RECOUNT_SECONDS:
            self._counted = time.monotonic(), _declared_workers(self.executor)
        return self._counted[1] or len(self._seen) or UNKNOWN_WORKERS

    def advance(self) -> None:
        self.send()
        with contextlib.suppress(queue.Empty):
            self._receive(self._back.get(timeout=TURN_SECONDS))
            while True:
                self._receive(self._back.get_nowait())
        if self._failed or self._lost:
            self._settle()
            self._handle_failures()
        self.send()

    def stop(self) -> None:
        super().stop()
        self._settle()

    def close(self) -> None:
        for future in self.sent:
            future.cancel()
        self._release()

    def latency(self, runs: int) -> float:
        return runs * self.seconds / max(self.runs, 1) if self.simulator.batched else self.longest

    def send(self) -> None:
        if self.suspects:
            if not self.sent:
                self._submit(self.suspects.popleft())
            return
        left = sum(part.n for part in self.waiting)
        while self.waiting and len(self.sent) < MOST_SENT * self.workers:
            part = self._take(self._chunk_size(left))
            left -= part.n
            if not self._submit(part):
                return

    def _chunk_size(self, left: int) -> int:
        timely = int(CHUNK_SECONDS * self.runs / self.seconds) if self.seconds else 1
        return max(min(timely, math.ceil(SHARE * left / self.workers)), 1)

    def _submit(self, part: Part) -> bool:
        try:
            future = self.executor.submit(call_remotely, self.simulator.function, self._chunk(part))
        except BrokenExecutor:
            if not self.sent:
                raise
            self.waiting.appendleft(part)  # those that were sent will tell what happened
            return False
        self.sent[future] = part
        future.add_done_callback(functools.partial(self._keep, part))
        return True

    def _keep(self, part: Part, future: Future) -> None:
        """On the executor's thread, so that a run can be saved even while the optimizer works."""
        try:
            if not future.cancelled() and future.exception() is None:
                self._entered[future] = self._enter(part, future.result())
        finally:
            self._back.put(future)

    def _receive(self, future: Future) -> None:
        part = self.sent.pop(future)
        try:
            answer = self._entered.pop(future, None) or future.result()
        except Exception as error:
            self._lost.append((part, error))
            return
        self._count(answer)
        self._seen.add(answer.worker)
        if answer.stopped:
            self._failed.append((part, answer))

    def _settle(self) -> None:
        """Wait for the runs under way. Dask never says which those are, so there, for all."""
        # A pool that is breaking fails all its futures, and trips over one that was cancelled.
        if not self._lost and any(future.running() for future in self.sent):
            for future in [future for future in reversed(self.sent) if future.cancel()]:
                self.waiting.appendleft(self.sent.pop(future))
        while self.sent:
            if (future := self._back.get()) in self.sent:
                self._receive(future)
        self._back = queue.SimpleQueue()

    def _handle_failures(self) -> None:
        if self._failed:
            raise self._error(*min(self._failed, key=lambda pair: pair[0].entry.seed))
        for _, error in self._lost:
            if not _is_death(error):
                raise _explained(error)
        lost, cause, self._lost = [part for part, _ in self._lost], self._lost[0][1], []
        runs = [run for part in lost for run in self._single_calls(part)]
        if not self.tolerant or not self._revive(cause):
            raise self._death(runs) from cause
        self.last_error = cause  # type: ignore[assignment]
        if len(runs) > 1:
            self.suspects.extend(runs)
        else:
            (answer := Answer({}, runs[0].n)).enter(runs[0])
            self._count(answer)

    def _single_calls(self, part: Part) -> list[Part]:
        if self.simulator.batched:
            return [part]
        return [Part(part.entry, place, place + 1) for place in range(part.first, part.end)]

    def _revive(self, cause: BaseException) -> bool:
        """A cluster replaces a dead worker itself. A pool of processes must be replaced whole."""
        if not isinstance(cause, BrokenExecutor):
            return True
        if (twin := _twin(self.executor)) is None:
            return False
        self._release()
        self.executor = twin
        return True

    def _release(self) -> None:
        if self.executor is not self.simulator.executor:
            self.executor.shutdown(wait=False)

    def _death(self, runs: list[Part]) -> SimulationError:
        first = runs[0]
        what = "ended its worker process" + ", or another run did," * (len(runs) > 1)
        error = failure(what, self.labels, first.entry.x, self._seeds(first)[0])
        seeds = collections.defaultdict(list)
        for run in runs:
            seeds[self.labels.describe(run.entry.x)].append(self._seeds(run)[0])
        lines = [f"  x={x} with seeds {each}" for x, each in seeds.items()]
        error.add_note("\n".join(["The runs that were under way:", *lines]))
        error.add_note(
            "To go on, call again with a new executor, the checkpoint and on_failure='worst': "
            "each run that ends its worker then counts as the worst loss."
        )
        return error


def call_remotely(function: Callable[..., Any], chunk: Chunk) -> Answer:
    """Tracebacks do not survive pickling, and some errors do not either, which breaks a pool."""
    worker = socket.gethostname(), os.getpid(), threading.get_ident()
    answer = call(function, chunk)._replace(worker=worker)
    if (error := answer.error) is None or answer.malformed:
        return answer
    note = "In the worker:\n" + "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(repr(error))
    error.add_note(note)
    return answer._replace(error=error)


def _declared_workers(executor: Any) -> int | None:
    """`Executor` has no public way to ask. These serve Python's pools, loky's, and Dask."""
    with contextlib.suppress(Exception):
        if hasattr(executor, "_max_workers"):
            return int(executor._max_workers)
        return sum(executor._client.nthreads().values())
    return None


def _twin(pool: Any) -> Executor | None:
    """A new pool of processes like `pool`, if it is Python's or loky's."""
    with contextlib.suppress(AttributeError):
        start = {"initializer": pool._initializer, "initargs": pool._initargs}
        if isinstance(pool, ProcessPoolExecutor):
            return ProcessPoolExecutor(_declared_workers(pool), pool._mp_context, **start)  # type: ignore[arg-type]
        module: Any = sys.modules[type(pool).__module__]
        return module.ProcessPoolExecutor(pool._max_workers, env=pool._env, **start)
    return None


def _is_death(error: BaseException) -> bool:
    return isinstance(error, BrokenExecutor) or type(error).__name__ == "KilledWorker"


def _explained(error: BaseException) -> BaseException:
    # The error's type and wording differ between versions of Python.
    if any(words in repr(error).lower() for words in ("pickl", "local object")):
        error.add_note(
            "The executor could not send the simulator to its workers: define the function "
            "at the top level of a module, or use loky or Dask, which can send any function."
        )
    return error
