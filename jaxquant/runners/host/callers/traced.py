"""Calling a JAX simulator, with the random numbers that `run` would give it."""

import contextlib
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxquant._checks import JaxSimulator
from jaxquant._tracing import jitted
from jaxquant.algorithms.core.compiling import for_compiling
from jaxquant.algorithms.core.requests import stream_key
from jaxquant.runners.compiled.simulation import as_simulator, bools_of, named, simulate_runs
from jaxquant.runners.failures import SimulationError, failure
from jaxquant.runners.host.callers.caller import Caller
from jaxquant.runners.host.record.entries import Part, Record, as_requests, in_pieces, joined
from jaxquant.runners.outputs import Columns, failed_runs, length_of
from jaxquant.task.space import Space
from jaxquant.task.task import Task

CHECKED_RUNS = 32


class Batch(NamedTuple):
    """The most requests and runs of one call of the simulator's program, and XLA's options."""

    rows: int
    runs: int
    options: dict[str, Any]


class TracedCaller(Caller):
    """Makes all the runs that are out at once."""

    is_quick = True

    def __init__(
        self, simulator: JaxSimulator, task: Task, key: jax.Array, record: Record, batch: Batch
    ) -> None:
        # The simulator's program needs no constraint. Where only float64 resolves the decisions,
        # it alone is given that precision.
        labels, box = task.space.labels, np.asarray(task.space.bounds)
        self.gives_jax = labels.resolved
        if not labels.resolved:
            labels, box = labels.replace(origin=None), np.tile([-np.inf, np.inf], (len(box), 1))
        super().__init__(task.replace(space=Space(box, labels=labels)), record)
        self.function, self.key, self.batch = simulator, key, batch
        self.partitionable = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
        self._trace()
        self.bools, outputs = bools_of(self.simulator), named(self.simulator.trace.outputs)
        record.admit({name: np.zeros((0, *like.shape)) for name, like in outputs.items()}, task)

    def warm_up(self) -> None:
        self._simulate([])

    def advance(self) -> None:
        parts = list(self.waiting)
        self.waiting.clear()
        self.record.jax_version = self.record.jax_version or jax.__version__
        for piece in in_pieces(parts, self.batch.rows, self.batch.runs):
            began, before = time.perf_counter(), _charged(piece)
            columns = self._simulate(piece)
            failed = failed_runs(columns, sum(part.n for part in piece), self.task.outputs)
            good = ~failed | (self.task.on_failure == "worst")
            self._enter(piece, columns, good)
            self._count(_charged(piece) - before, time.perf_counter() - began)
            if not good.all():
                raise self._error(piece, int(np.argmin(good)))

    def check_record(self, path: Path) -> None:
        """Refuse a record whose first runs this simulator does not repeat."""
        parts = [entry.first_runs() for entry in self.record.charged()[:CHECKED_RUNS]]
        parts = next(in_pieces(parts, self.batch.rows, min(self.batch.runs, CHECKED_RUNS)))
        if not parts or self._repeats(parts):
            return
        self._switch_generator()
        if self._repeats(parts):
            cause = f"jax_threefry_partitionable={self.partitionable}, which the simulator keeps"
        elif (version := self.record.jax_version) not in (None, jax.__version__):
            self._switch_generator()
            cause = f"JAX {version}, or else by another simulator: it cannot be checked"
        else:
            raise ValueError(
                f"checkpoint {path} was made for another problem: this simulator does not repeat "
                "its outputs. Pass the same simulator, in the same precision, or another path. If "
                "only JAX's random numbers have changed, Study.load(path) can go on from it."
            )
        message = f"JAX's random numbers have changed: checkpoint {path} was made with {cause}"
        warnings.warn(message, RuntimeWarning, stacklevel=6)

    def _trace(self) -> None:
        with self._context():
            self.simulator = as_simulator(self.function, self.task)

    def _switch_generator(self) -> None:
        self.partitionable = not self.partitionable
        self._trace()

    @contextlib.contextmanager
    def _context(self) -> Iterator[None]:
        wide = contextlib.nullcontext() if self.gives_jax else jax.enable_x64(True)
        with wide, jax.threefry_partitionable(self.partitionable):
            yield

    def _simulate(self, parts: Sequence[Part]) -> Columns:
        with self._context():
            outputs = jax.device_get(self._run(parts))
        runs = sum(part.n for part in parts)
        return {name: values[:runs].astype(float) for name, values in named(outputs).items()}

    def _run(self, parts: Sequence[Part]) -> Any:
        requests = as_requests(parts, self.task.space, self.batch.rows)
        arguments = for_compiling(self.task), self.simulator, self.key, requests
        program = jitted(simulate_runs, arguments, {"most": self.batch.runs}, self.batch.options)
        return program(*arguments)

    def _enter(self, parts: Sequence[Part], columns: Columns, good: np.ndarray) -> None:
        """Runs that an earlier call finished stay as they are."""
        begin = 0
        for entry, first, end in parts:
            new = np.flatnonzero(good[begin : begin + end - first] & ~entry.finished[first:end])
            entry.fill(first + new, {name: values[begin + new] for name, values in columns.items()})
            begin += end - first

    def _repeats(self, parts: Sequence[Part]) -> bool:
        """Another device may round a few runs to the other side of a jump."""
        columns = self._simulate(parts)
        for name in self.task.outputs:
            repeated = columns[name or next(iter(columns))]
            saved = joined(parts, name, length_of(repeated))
            if (known := np.isfinite(saved)).any():
                repeated, saved = repeated[known], saved[known]
                if np.isclose(repeated, saved, rtol=1e-5, atol=1e-3 * np.std(saved)).mean() < 0.75:
                    return False
        return True

    def _error(self, parts: Sequence[Part], place: int) -> SimulationError:
        """With the key of the run that gave NaN."""
        ends = np.cumsum([part.n for part in parts])
        index = int(np.searchsorted(ends, place, side="right"))
        entry, number = parts[index].entry, parts[index].end - (ends[index] - place)
        key = jax.random.fold_in(stream_key(self.key, entry.stream), entry.start + int(number))
        text = f"jax.random.wrap_key_data(np.uint32({jax.random.key_data(key).tolist()}))"
        return failure("returned NaN", self.task.space.labels, entry.x, key, text)


def _charged(parts: Sequence[Part]) -> int:
    return sum(part.entry.charged for part in parts)
