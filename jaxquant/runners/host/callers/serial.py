"""Calling a Python simulator in this thread."""

import time
from collections.abc import Iterable, Sequence

import numpy as np

from jaxquant.runners.external import External
from jaxquant.runners.failures import failure
from jaxquant.runners.host.callers.caller import TURN_SECONDS, Caller
from jaxquant.runners.host.callers.chunks import Answer, Chunk, call
from jaxquant.runners.host.record.entries import Entry, Part, Record, first_seed
from jaxquant.task.task import Task


class SerialCaller(Caller):
    """Makes one call after another."""

    def __init__(
        self, simulator: External, task: Task, key_words: Sequence[int], record: Record
    ) -> None:
        super().__init__(task, record)
        self.simulator, self.key_words = simulator, key_words
        self.labels, self.tolerant = task.space.labels, task.on_failure == "worst"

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
            self._note(answer)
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
        part.entry.fill(slice(part.first, part.first + answer.runs), outputs)
        return answer

    def _note(self, answer: Answer) -> None:
        self._count(answer.runs, answer.seconds)
        self.bools |= answer.bools
        self.last_error = answer.error or self.last_error

    def _take(self, runs: int) -> Part:
        part = self.waiting.popleft()
        if self.simulator.batched or part.first + runs >= part.end:
            return part
        self.waiting.appendleft(Part(part.entry, part.first + runs, part.end))
        return Part(part.entry, part.first, part.first + runs)

    def _chunk(self, part: Part) -> Chunk:
        n = part.entry.n if self.simulator.batched else None
        decision = self.labels.decode(part.entry.x)
        return Chunk(decision, self._seeds(part), n, self.task.outputs, self.tolerant)

    def _seeds(self, part: Part) -> range:
        entry = part.entry
        if self.simulator.batched:
            return range(entry.seed, entry.seed + 1)
        zero = first_seed(self.key_words, entry.stream) + entry.start
        return range(zero + part.first, zero + part.end)

    def _error(self, part: Part, answer: Answer) -> BaseException:
        cause, x, seed = answer.error, part.entry.x, self._seeds(part)[answer.runs]
        if cause is not None and (answer.malformed or isinstance(cause, KeyboardInterrupt)):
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


def _misuses_arguments(error: Exception) -> bool:
    wanted = getattr(error, "name", None) or ""
    return "Generator" in str(error) or hasattr(np.random.Generator, wanted)
