"""Calling a simulator for the requests that are out."""

import abc
import collections
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxquant.runners.external import External
from jaxquant.runners.failures import failure
from jaxquant.runners.host.catalog import Catalog
from jaxquant.runners.host.record import Entry, Part, Record, first_seed
from jaxquant.runners.outputs import Columns, as_outputs, blank, bool_outputs, failed_runs
from jaxquant.task.task import Task

# The loop gets its turn this often, for the bar, the checkpoint and the time limit.
TURN_SECONDS = 0.1


class Chunk(NamedTuple):
    """What a worker gets: one call for each seed, or one batched call for `n` runs."""

    decision: Any
    seeds: range
    n: int | None
    wanted: tuple[str | None, ...]
    tolerant: bool


class Answer(NamedTuple):
    """The outputs of a chunk's first `runs` runs. If it `stopped`, the next call failed."""

    outputs: Columns
    runs: int
    stopped: bool = False
    error: Exception | None = None  # the last one, even if it counted as the worst loss
    malformed: bool = False  # the error is about the form of what was returned
    bools: frozenset[str | None] = frozenset()
    seconds: float = 0.0
    worker: Any = None

    def enter(self, part: Part) -> None:
        part.entry.fill(slice(part.first, part.first + self.runs), self.outputs)


class Caller(abc.ABC):
    """Fills the entries that it is given, some at each call of `advance`."""

    def __init__(self) -> None:
        self.waiting: collections.deque[Part] = collections.deque()
        self.last_error: Exception | None = None
        self.bools: frozenset[str | None] = frozenset()
        # The runs finished, the workers' time for them, and the longest that a worker was held.
        self.runs, self.seconds, self.longest = 0, 0.0, 0.0

    @property
    def workers(self) -> int:
        return 1

    @property
    def busy(self) -> bool:
        return bool(self.waiting)

    @property
    def hungry(self) -> bool:
        """Whether a worker will soon have nothing to do."""
        return not self.waiting

    @abc.abstractmethod
    def advance(self) -> None:
        """Work for a short while. Raises if a run fails."""

    def submit(self, entries: Iterable[Entry]) -> None:
        self.waiting.extend(entry.whole() for entry in entries)

    def send(self) -> None:  # noqa: B027
        """Start what can run meanwhile."""

    def withdraw(self) -> list[Entry]:
        """Take back the requests of the search that have not begun."""
        entries = [p.entry for p in self.waiting if p.n == p.entry.n and not p.entry.validates]
        self.waiting = collections.deque(p for p in self.waiting if p.entry not in entries)
        return entries

    def stop(self) -> None:
        """Begin nothing more, and wait for the runs that are under way."""
        self.waiting.clear()

    def close(self) -> None:
        """Give up whatever is left."""
        self.waiting.clear()

    def latency(self, runs: int) -> float:
        """The seconds for which the other workers may wait for the end of a request."""
        return 0.0

    def _count(self, answer: Answer) -> None:
        self.runs += answer.runs
        self.seconds += answer.seconds
        self.longest = max(self.longest, answer.seconds)
        self.bools |= answer.bools
        self.last_error = answer.error or self.last_error


class ExternalCaller(Caller):
    """Makes one call after another, in this thread."""

    def __init__(
        self, simulator: External, task: Task, key_words: Sequence[int], record: Record
    ) -> None:
        super().__init__()
        self.simulator, self.key_words = simulator, key_words
        self.task, self.record = task, record
        self.labels, self.wanted = task.space.labels, task.outputs
        self.tolerant = task.on_failure == "worst"

    def submit(self, entries: Iterable[Entry]) -> None:
        for entry in entries:
            edges = np.flatnonzero(np.diff(entry.finished, prepend=True, append=True))
            stretches = [(0, entry.n)] if self.simulator.batched else edges.reshape(-1, 2).tolist()
            self.waiting.extend(Part(entry, *stretch) for stretch in stretches)

    def advance(self) -> None:
        until = time.monotonic() + TURN_SECONDS
        while self.waiting:
            part = self._take(1)
            answer = self._enter(part, call(self.simulator.function, self._chunk(part)))
            self._count(answer)
            if answer.stopped:
                raise self._error(part, answer)
            if time.monotonic() >= until:
                return

    def _enter(self, part: Part, answer: Answer) -> Answer:
        """Record an answer. One that does not suit the earlier runs comes back as an error."""
        try:
            outputs = self.record.admit(answer.outputs, self.task)
        except ValueError as error:
            return answer._replace(outputs={}, runs=0, stopped=True, error=error, malformed=True)
        answer._replace(outputs=outputs).enter(part)
        return answer

    def _take(self, runs: int) -> Part:
        part = self.waiting.popleft()
        if self.simulator.batched or part.first + runs >= part.end:
            return part
        self.waiting.appendleft(Part(part.entry, part.first + runs, part.end))
        return Part(part.entry, part.first, part.first + runs)

    def _chunk(self, part: Part) -> Chunk:
        n = part.entry.n if self.simulator.batched else None
        decision = self.labels.decode(part.entry.x)
        return Chunk(decision, self._seeds(part), n, self.wanted, self.tolerant)

    def _seeds(self, part: Part) -> range:
        entry = part.entry
        if self.simulator.batched:
            return range(entry.seed, entry.seed + 1)
        zero = first_seed(self.key_words, entry.stream) + entry.start
        return range(zero + part.first, zero + part.end)

    def _error(self, part: Part, answer: Answer) -> Exception:
        cause, x, seed = answer.error, part.entry.x, self._seeds(part)[answer.runs]
        if cause is not None and answer.malformed:
            cause.add_note(f"That was at x={self.labels.describe(x)} with seed {seed}.")
            return cause
        what = "returned NaN or None" if cause is None else f"raised {cause!r}"
        error = failure(what, self.labels, x, seed)
        if isinstance(cause, TypeError | AttributeError) and _misuses_arguments(cause):
            error.add_note(
                "Are its arguments in the wrong order? It is called as fn(rng, x), with a "
                "numpy.random.Generator first. A function of a JAX key needs no external()."
            )
        error.__cause__ = cause
        return error


def call(function: Callable[..., Any], chunk: Chunk) -> Answer:
    calls: list[Columns] = []
    catalog = Catalog()
    began, n, batch = time.perf_counter(), chunk.n or 1, [chunk.n] if chunk.n else []
    error, malformed, bools = None, False, frozenset[str | None]()
    for seed in chunk.seeds:
        try:
            returned = function(np.random.default_rng(seed), chunk.decision.copy(), *batch)
        except Exception as raised:
            returned, error = None, raised
        try:
            outputs = as_outputs(returned, n, chunk.wanted, chunk.tolerant)
            failed = not chunk.tolerant and failed_runs(outputs, n, chunk.wanted).any()
            outputs = {} if failed else catalog.note(outputs)
        except ValueError as raised:
            error, malformed = raised, True
            break
        if failed:
            break
        if not any(calls) and not isinstance(returned, float):
            bools = bool_outputs(returned, chunk.wanted)
        calls.append(outputs)
    stopped, seconds = len(calls) < len(chunk.seeds), time.perf_counter() - began
    outputs = _joined(calls, n, catalog) if calls else {}
    return Answer(outputs, n * len(calls), stopped, error, malformed, bools, seconds)


def _joined(calls: list[Columns], n: int, catalog: Catalog) -> Columns:
    if len(calls) == 1 and len(calls[0]) == len(catalog.names):
        return calls[0]
    missing = {name: blank(n, catalog.lengths.get(name)) for name in catalog.names}
    return {
        name: np.concatenate([each.get(name, missing[name]) for each in calls]) for name in missing
    }


def _misuses_arguments(error: Exception) -> bool:
    wanted = getattr(error, "name", None) or ""
    return "Generator" in str(error) or hasattr(np.random.Generator, wanted)
