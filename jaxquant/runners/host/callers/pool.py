"""Calling a Python simulator on an executor, whose workers may fail or die."""

import collections
import contextlib
import functools
import math
import queue
import threading
import time
from collections.abc import Hashable, Sequence
from concurrent.futures import BrokenExecutor, Executor, Future

from jaxquant.runners.external import External
from jaxquant.runners.failures import SimulationError, failure
from jaxquant.runners.host.callers import executors
from jaxquant.runners.host.callers.caller import TURN_SECONDS
from jaxquant.runners.host.callers.chunks import Answer, call_remotely
from jaxquant.runners.host.callers.serial import SerialCaller
from jaxquant.runners.host.record.entries import Part, Record
from jaxquant.task.task import Task

# Long chunks save messages, but delay the bar and the checkpoint.
CHUNK_SECONDS = 0.5
# A chunk takes this part of a worker's share of what is left, so that workers end together.
SHARE = 1 / 3
# Chunks sent, for each worker: the most, and the number below which new requests are wanted.
MOST_SENT, FEWEST_SENT = 2, 1.25
UNKNOWN_WORKERS = 128  # assumed until a chunk has come back from an executor that does not say
RECOUNT_SECONDS = 5.0  # a cluster may grow


class PoolCaller(SerialCaller):
    """Keeps few more chunks with the executor than it has workers.

    So a failure or a time limit has little to wait for, even where nothing can be cancelled.
    """

    overlaps = True

    def __init__(
        self, simulator: External, task: Task, key_words: Sequence[int], record: Record
    ) -> None:
        super().__init__(simulator, task, key_words, record)
        assert simulator.executor is not None
        self.executor: Executor = simulator.executor
        self.sent: dict[Future, Part] = {}
        self.suspects: collections.deque[Part] = collections.deque()
        self._alone: Part | None = None  # the suspect that was sent last
        self._retried: set[Part] = set()
        self._back: queue.SimpleQueue[Future] = queue.SimpleQueue()
        self._entered: dict[Future, Answer] = {}
        self._failed: list[tuple[Part, Answer]] = []
        self._lost: list[tuple[Part, BaseException]] = []
        self._seen: set[Hashable] = set()
        self._counted: tuple[float, int | None] = -math.inf, None
        self._entering, self._closed = threading.Lock(), False

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        with self._entering:
            self._closed = True
        # Ctrl-C reaches the simulator's own processes too, and may do so before this thread. Only
        # a run that this thread has outlived is known not to have been cut short.
        if kind is not None and not issubclass(kind, Exception):
            untold = [self.record.entries[index] for index in self.record.untold()]
            for entry, first, end in self.sent.values():
                if entry in untold:
                    entry.reopen(slice(first, end))
        for future in self.sent:
            future.cancel()
        self._release()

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
            self._counted = time.monotonic(), executors.count_workers(self.executor)
        return self._counted[1] or len(self._seen) or UNKNOWN_WORKERS

    def advance(self) -> None:
        self.send()
        with contextlib.suppress(queue.Empty):
            self._receive(self._back.get(timeout=TURN_SECONDS))
            while True:
                self._receive(self._back.get_nowait())
        if self._failed or self._lost:
            self._settle()
            if self._failed:
                raise self._error(*min(self._failed, key=lambda pair: pair[0].entry.seed))
            self._recover()
        self.send()

    def stop(self) -> None:
        super().stop()
        self._settle()

    def latency(self, runs: int) -> float:
        return runs * self.seconds / max(self.runs, 1) if self.simulator.batched else self.longest

    def send(self) -> None:
        if self.suspects and not self.sent:
            self._alone = self.suspects.popleft()
            self._submit(self._alone)
        if self.suspects or self._alone in self.sent.values():
            return
        left = sum(part.n for part in self.waiting)
        while self.waiting and len(self.sent) < MOST_SENT * self.workers:
            part = self._take(self._chunk_size(left))
            left -= part.n
            self._submit(part)

    def _chunk_size(self, left: int) -> int:
        timely = int(CHUNK_SECONDS * self.runs / self.seconds) if self.seconds else 1
        return max(min(timely, math.ceil(SHARE * left / self.workers)), 1)

    def _submit(self, part: Part) -> None:
        job = call_remotely, self.simulator.function, self._chunk(part)
        try:
            future = executors.submit(self.executor, *job)
        except BrokenExecutor as error:  # as if it had broken a moment later
            future = Future()
            future.set_exception(error)
        self.sent[future] = part
        future.add_done_callback(functools.partial(self._keep, part))

    def _keep(self, part: Part, future: Future) -> None:
        """On the executor's thread, so that a run can be saved even while the optimizer works."""
        try:
            with self._entering:
                if not (self._closed or future.cancelled() or future.exception()):
                    self._entered[future] = self._enter(part, future.result())
        finally:
            self._back.put(future)

    def _receive(self, future: Future) -> None:
        try:
            answer = self._entered.pop(future, None) or future.result()
        except Exception as error:
            self._lost.append((self.sent.pop(future), error))
            return
        part = self.sent.pop(future)
        self._note(answer)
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

    def _recover(self) -> None:
        """A dying worker takes healthy runs with it, and may have been killed from outside.

        So the lost runs are sent again, which a cluster has done by itself. If they are lost again
        each is a suspect, and has failed only if its worker dies while it runs alone.
        """
        for _, error in self._lost:
            if not executors.is_death(error):
                raise _explained(error)
        parts, cause, self._lost = [part for part, _ in self._lost], self._lost[0][1], []
        runs = [run for part in parts for run in self._single_calls(part)]
        is_broken, self.last_error = isinstance(cause, BrokenExecutor), cause
        is_first = is_broken and self._retried.isdisjoint(runs)
        if not (is_first or self.tolerant) or (is_broken and not self._replace_pool()):
            raise self._death(runs) from cause
        self._retried.update(runs)
        if is_first:
            self.waiting.extendleft(reversed(parts))
        elif runs == [self._alone]:
            self._note(self._enter(runs[0], Answer({}, runs[0].n)))
        else:
            self.suspects.extend(runs)

    def _single_calls(self, part: Part) -> list[Part]:
        if self.simulator.batched:
            return [part]
        return [Part(part.entry, place, place + 1) for place in range(part.first, part.end)]

    def _replace_pool(self) -> bool:
        if (successor := executors.successor(self.executor)) is not None:
            self._release()
            self.executor = successor
        return successor is not None

    def _release(self) -> None:
        """The user's own executor is the user's to shut down."""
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


def _explained(error: BaseException) -> BaseException:
    # The error's type and wording differ between versions of Python.
    if any(words in repr(error).lower() for words in ("pickl", "local object")):
        error.add_note(
            "The executor could not send the simulator to its workers: define the function "
            "at the top level of a module, or use loky or Dask, which can send any function."
        )
    return error
