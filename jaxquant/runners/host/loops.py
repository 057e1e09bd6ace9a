"""The two loops behind `minimize`: one compiled in stretches, and one that keeps a record."""

import contextlib
from collections.abc import Callable
from time import monotonic, perf_counter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.compiling import program
from jaxquant.algorithms.core.result import History, Result
from jaxquant.algorithms.core.state import State
from jaxquant.algorithms.core.status import Status
from jaxquant.runners.compiled.run import _advance as advance
from jaxquant.runners.external import External
from jaxquant.runners.failures import SimulationError, hand_over
from jaxquant.runners.host.calls import Caller
from jaxquant.runners.host.experiment import Experiment
from jaxquant.runners.host.recorded import TracedCaller, nan_failure
from jaxquant.runners.host.settings import Settings
from jaxquant.runners.host.study import study_of
from jaxquant.runners.progress import Bar

# Compiled code cannot be interrupted, so it returns about this often.
STRETCH_SECONDS = 0.25
# Saves are at least a second apart, and take at most this share of the time however large.
SAVE_SECONDS, SAVE_SHARE = 1.0, 0.05


def run_in_stretches(
    algorithm: Algorithm, simulator: Any, key: Any, progress: Any, callback: Any
) -> Result:
    """Run a JAX simulator by calling one compiled program, for some iterations at a time."""
    shapes = jax.eval_shape(Algorithm.init, algorithm, key).replace(key=None)
    state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes).replace(key=key)
    result, steps, used, reported = None, 1, 0, 0
    try:
        with Bar(progress, algorithm.task.budget) as bar:
            while result is None or int(result.status) == Status.RUNNING:
                began = perf_counter()
                state, result, now = jax.block_until_ready(
                    _stretch(algorithm, simulator, state, result is None, np.int32(steps))
                )
                if callback is None:
                    timely = steps * STRETCH_SECONDS / (perf_counter() - began)
                    steps = int(np.clip(timely, 1, min(4 * steps, 2**20)))
                bar.describe(float(now.fun), float(now.level))
                bar.add(int(now.nfev) - used)
                used = int(now.nfev)
                if int(result.status) == Status.NAN_OUTPUT:
                    run = state.failed_run
                    raise nan_failure(key, run.x, run.stream, run.start)
                iterated = int(state.steps) > reported
                if callback is not None and iterated and _stops(callback, result):
                    break
                reported = int(state.steps)
        return _concluded(result)
    except (KeyboardInterrupt, SimulationError) as error:
        hand_over(error, result, None)
        raise


@program
def _stretch(
    algorithm: Algorithm, simulator: Any, state: State, new: Any, steps: Any
) -> tuple[State, Result, History]:
    # The start and the result are in here too, because every further program adds to the wait.
    start = lax.cond(new, lambda: algorithm.init(state.key), lambda: state)
    end = advance(algorithm, simulator, start, lambda now: now.steps < start.steps + steps)
    return end, algorithm.result(end), algorithm.progress(end)


def run_on_record(
    settings: Settings, simulator: Any, progress: Any, callback: Any, path: Any
) -> Result:
    """Run round by round on the host, where every raw output is recorded and can be saved."""
    experiment = Experiment.resume(settings, path)
    caller: Caller | TracedCaller
    if isinstance(simulator, External):
        caller = Caller(simulator, settings.key, experiment.algorithm.task.on_failure == "worst")
    else:
        caller = TracedCaller(simulator, experiment)
        caller.check_record(path)
    saver = _Saver(experiment, path)
    saver.save()  # a path that cannot be written should fail before any run is spent
    try:
        try:
            with Bar(progress, int(settings.options["budget"]), experiment.runs) as bar:
                _play(experiment, caller, bar, saver, callback)
        finally:
            saver.save()
        return _concluded(experiment.result(), caller.last_error)
    except (Exception, KeyboardInterrupt) as error:
        result = None
        with contextlib.suppress(Exception):  # the error may be the optimizer's own
            result = experiment.result()
        if result is not None and isinstance(error, SimulationError) and error.x is not None:
            result = _with_status(result, Status.NAN_OUTPUT)
        hand_over(error, result, study_of(experiment))
        raise


class _Saver:
    def __init__(self, experiment: Experiment, path: Any) -> None:
        self.experiment, self.path, self.due = experiment, path, np.inf

    def save(self) -> None:
        if self.path is not None:
            began = monotonic()
            self.experiment.save(self.path)
            ended = monotonic()
            self.due = ended + max(SAVE_SECONDS, (ended - began) / SAVE_SHARE)

    def save_if_due(self) -> None:
        if monotonic() >= self.due:
            self.save()


def _play(experiment: Experiment, caller: Any, bar: Bar, saver: _Saver, callback: Any) -> None:
    def tick(runs: int) -> None:
        bar.add(runs)
        saver.save_if_due()

    reported = experiment.glance()[0]
    while (batch := experiment.open_round()) is not None:
        caller(batch, tick)
        steps, best, level = experiment.glance()
        bar.describe(best, level)
        if callback is not None and steps > reported and _stops(callback, experiment.result()):
            return
        reported = steps


def _stops(callback: Callable[[Result], Any], result: Result) -> bool:
    try:
        return bool(callback(result))
    except StopIteration:
        return True


def _concluded(result: Result, cause: Exception | None = None) -> Result:
    """The result of a loop that has ended, unless it is a failure."""
    if int(result.status) == Status.RUNNING:
        return _with_status(result, Status.STOPPED)
    if int(result.status) != Status.FINISHED:
        raise SimulationError(result.message) from cause
    return result


def _with_status(result: Result, status: Status) -> Result:
    return result.replace(status=jnp.asarray(np.int32(status)))
