"""Calling a JAX simulator, with the random numbers that `run` would give it."""

import contextlib
import time
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.compiling import for_compiling, program
from jaxquant.algorithms.core.requests import Requests, stream_key
from jaxquant.runners.compiled.simulation import differentiate, paired, simulate
from jaxquant.runners.failures import SimulationError, failure
from jaxquant.runners.host.calls import Answer, Caller
from jaxquant.runners.host.experiment import Experiment
from jaxquant.runners.host.record import Part, in_pieces, joined
from jaxquant.runners.outputs import Columns, failed_runs, length_of

CHECKED_RUNS = 32


class TracedCaller(Caller):
    """Makes all the runs that are out at once."""

    def __init__(self, simulator: Any, experiment: Experiment) -> None:
        super().__init__()
        self.function, self.experiment = simulator, experiment
        self.partitionable = jax.config.jax_threefry_partitionable  # type: ignore[attr-defined]
        # Where only float64 resolves the bounds, the simulator alone is given that precision.
        self.widens = (
            bool(experiment.points.origin.any()) and not experiment.settings.uses_gradients
        )
        experiment.points.polish = None
        self._trace()

    def warm_up(self) -> None:
        """Compile, so that the first round's time is that of its runs."""
        self._simulate([])

    def advance(self) -> None:
        parts, task = list(self.waiting), self.experiment.task
        self.waiting.clear()
        self.experiment.record.jax_version = self.experiment.record.jax_version or jax.__version__
        for piece in self._pieces(parts):
            began, before = time.perf_counter(), sum(p.entry.finished.sum() for p in piece)
            columns, gradients = self._simulate(piece)
            runs = sum(part.n for part in piece)
            good = ~failed_runs(columns, runs, task.outputs) | (task.on_failure == "worst")
            if gradients is not None and good.all():
                for place, part in zip(self.experiment.replayer.places(piece), piece, strict=True):
                    part.entry.gradient = np.array(gradients.values[place], float)
                    part.entry.differentiated = int(gradients.runs[place])
            _enter(piece, columns, good & (gradients is None or good.all()))
            runs = sum(p.entry.finished.sum() + p.entry.differentiated for p in piece) - before
            self._count(Answer({}, int(runs), seconds=time.perf_counter() - began))
            if not good.all():
                raise self._error(piece, int(np.argmin(good)))

    def check_record(self, path: Path) -> None:
        """Refuse a record whose first runs this simulator does not repeat."""
        record = self.experiment.record
        parts = [entry.first_runs() for entry in record.charged()[:CHECKED_RUNS]]
        if self.experiment.settings.uses_gradients:
            parts = parts[:1]
        parts = next(self._pieces(parts, CHECKED_RUNS))
        if not parts or self._repeats(parts):
            return
        self.partitionable = not self.partitionable
        self._trace()
        if self._repeats(parts):
            cause = f"jax_threefry_partitionable={self.partitionable}, which the simulator keeps"
        elif record.jax_version not in (None, jax.__version__):
            self.partitionable = not self.partitionable
            self._trace()
            cause = f"JAX {record.jax_version}, or else by another simulator: it cannot be checked"
        else:
            raise ValueError(
                f"checkpoint {path} was made for another problem: this simulator does not repeat "
                "its outputs. Pass the same simulator, in the same precision, or another path. If "
                "only JAX's random numbers have changed, Study.load(path) can go on from it."
            )
        message = f"JAX's random numbers have changed: checkpoint {path} was made with {cause}"
        warnings.warn(message, RuntimeWarning, stacklevel=5)

    def _trace(self) -> None:
        with self._context():
            usual = self.experiment.replayer.algorithm
            algorithm = self.experiment.settings.plan() if self.widens else usual
            algorithm, self.simulator = paired(algorithm, self.function)
            self._wide = for_compiling(algorithm) if self.widens else None
        outputs = self.simulator.trace.outputs
        outputs = outputs if isinstance(outputs, dict) else {None: outputs}
        self.bools = frozenset(name for name, like in outputs.items() if like.dtype == bool)
        no_runs = {name: np.zeros((0, *like.shape)) for name, like in outputs.items()}
        self.experiment.record.admit(no_runs, self.experiment.task)
        self.experiment.adopt_lengths()

    @contextlib.contextmanager
    def _context(self) -> Iterator[None]:
        wide = jax.enable_x64(True) if self.widens else contextlib.nullcontext()
        with wide, jax.threefry_partitionable(self.partitionable):
            yield

    @property
    def _algorithm(self) -> Algorithm:
        return self._wide or self.experiment.replayer.traced

    def _pieces(self, parts: Sequence[Part], runs: int = 2**31) -> Iterator[list[Part]]:
        return in_pieces(
            parts, self.experiment.replayer.rows, min(runs, self._algorithm.round_runs)
        )

    def _simulate(self, parts: Sequence[Part]) -> tuple[Columns, Any]:
        replayer = self.experiment.replayer
        requests = replayer.requests(parts)
        state = self.experiment.position().state if replayer.uses_gradients else None
        if self.widens:
            x = np.zeros(np.shape(requests.x))
            x[: len(parts)] = np.reshape(
                [part.entry.x for part in parts], (-1, len(replayer.points.box))
            )
            requests = requests.replace(x=x)
        with self._context():
            arguments = self._algorithm, self.simulator, replayer.key, requests, state
            outputs, gradients = jax.device_get(_round(*arguments))
        outputs, runs = (
            outputs if isinstance(outputs, dict) else {None: outputs},
            np.sum(requests.n),
        )
        return {name: values[:runs].astype(float) for name, values in outputs.items()}, gradients

    def _repeats(self, parts: Sequence[Part]) -> bool:
        """Another device may round a few runs to the other side of a jump."""
        columns = self._simulate(parts)[0]
        for name in self.experiment.task.outputs:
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
        key = stream_key(self.experiment.replayer.key, entry.stream)
        key = jax.random.fold_in(key, entry.start + int(number))
        text = f"jax.random.wrap_key_data(np.uint32({jax.random.key_data(key).tolist()}))"
        return failure("returned NaN", self.experiment.task.space.labels, entry.x, key, text)


def _enter(parts: Sequence[Part], columns: Columns, good: np.ndarray) -> None:
    """Runs that an earlier call finished stay as they are."""
    begin = 0
    for entry, first, end in parts:
        new = np.flatnonzero(good[begin : begin + end - first] & ~entry.finished[first:end])
        entry.fill(first + new, {name: values[begin + new] for name, values in columns.items()})
        begin += end - first


@program
def _round(algorithm: Algorithm, simulator: Any, key: Any, requests: Requests, state: Any) -> Any:
    outputs = simulate(algorithm, simulator, key, requests)
    if state is None:
        return outputs, None
    return outputs, differentiate(
        algorithm, simulator, state.replace(asked=True), requests, outputs
    )
