"""A JAX simulator that fills the rounds of a record, so that its run can be saved."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxquant.algorithms.core.requests import stream_key
from jaxquant.runners.compiled.simulation import simulate
from jaxquant.runners.failures import SimulationError, failure
from jaxquant.runners.host.experiment import Experiment
from jaxquant.runners.host.record import Round

CHECKED_RUNS = 32

_simulate = jax.jit(simulate)


class TracedCaller:
    """Fills rounds with the random numbers that the compiled loop would use."""

    last_error = None

    def __init__(self, simulator: Any, experiment: Experiment) -> None:
        self.simulator, self.experiment = simulator, experiment

    def __call__(self, batch: Round, tick: Callable[[int], None]) -> None:
        outputs, before = self._outputs(batch, len(batch.outputs)), batch.finished.sum()
        failed = np.isnan(outputs) & (self.experiment.algorithm.task.on_failure == "raise")
        batch.outputs[:] = np.where(batch.finished, batch.outputs, outputs)
        batch.finished |= ~failed
        tick(int(batch.finished.sum() - before))
        for index in batch.pending():
            number = batch.start[index] + np.argmin(batch.finished[batch.places(index)])
            key = self.experiment.replayer.key
            raise nan_failure(key, batch.x[index], batch.stream[index], number)

    def check_record(self, path: Any) -> None:
        """Refuse a record whose first runs this simulator does not repeat."""
        batch = next((b for b in self.experiment.rounds if b.asked and b.finished.any()), None)
        if batch is None:
            return
        saved = batch.outputs[:CHECKED_RUNS]
        known = np.isfinite(saved)
        # Another device may round a few runs to the other side of a jump.
        if known.any():
            repeated, saved = self._outputs(batch, len(saved))[known], saved[known]
            if np.isclose(repeated, saved, rtol=1e-5, atol=1e-3 * np.std(saved)).mean() < 0.75:
                raise ValueError(
                    f"checkpoint {path} was made for another problem: this simulator does not "
                    "repeat its outputs. Pass the same simulator, in the same precision, or "
                    "another path."
                )

    def _outputs(self, batch: Round, runs: int) -> np.ndarray:
        """The round's first `runs` outputs, in parts if an older release asked for more at once."""
        replayer, parts = self.experiment.replayer, []
        requests, most = replayer.padded(batch), replayer.algorithm.round_runs
        begins = np.cumsum(requests.n, dtype=np.int32) - requests.n
        for first in range(0, runs, most):
            last = min(first + most, runs)
            skipped, end = (np.clip(edge - begins, 0, requests.n) for edge in (first, last))
            part = requests.replace(n=end - skipped, start=requests.start + skipped)
            outputs = _simulate(replayer.algorithm, self.simulator, replayer.key, part)
            parts.append(np.asarray(outputs)[: last - first])
        return np.concatenate(parts, dtype=float)


def nan_failure(key: Any, x: Any, stream: Any, number: Any) -> SimulationError:
    """The error for a JAX simulator, with the key of the run that gave NaN."""
    run_key = jax.random.fold_in(stream_key(key, stream), number)
    words = np.asarray(jax.random.key_data(run_key)).tolist()
    return failure("returned NaN", x, run_key, f"jax.random.wrap_key_data(np.uint32({words}))")
