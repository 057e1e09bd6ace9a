"""Running an experiment to its end with the user's simulator, and raising on failure."""

import contextlib
import math
import os
from collections.abc import Callable
from pathlib import Path
from time import monotonic
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxquant._checks import JaxSimulator, as_flag, as_size
from jaxquant.algorithms.core.compiling import compiler_options
from jaxquant.algorithms.core.result import Result
from jaxquant.algorithms.core.status import FAILURES, Status
from jaxquant.runners.external import External
from jaxquant.runners.failures import SimulationError, hand_over
from jaxquant.runners.host.callers.caller import Caller
from jaxquant.runners.host.callers.choice import caller_for
from jaxquant.runners.host.callers.traced import Batch
from jaxquant.runners.host.checkpoint.saving import Saver
from jaxquant.runners.host.deadline import Deadline
from jaxquant.runners.host.engine.experiment import Experiment
from jaxquant.runners.host.gradients import GradientCaller
from jaxquant.runners.host.loop import Loop
from jaxquant.runners.host.study import study_of
from jaxquant.runners.progress import Bar

MOST_BATCHED = 2**17  # runs of a JAX simulator in one call, which bounds its memory


class Driver(NamedTuple):
    """The arguments that say how to run, and not what to optimize."""

    simulator: JaxSimulator | External
    callback: Callable[[Result], object] | None
    path: Path | None
    asynchronous: bool
    began: float
    seconds: float

    @staticmethod
    def of(
        door: str,
        simulator: Any,
        bounds: object,
        callback: Any,
        checkpoint: object,
        asynchronous: object,
        timeout: Any,
    ) -> "Driver":
        """Check what the function named `door` was given."""
        began, asynchronous = monotonic(), as_flag("asynchronous", asynchronous)
        if callable(bounds) or isinstance(bounds, External):
            raise TypeError(
                f"the arguments are in the wrong order: write {door}(simulator, bounds)"
            )
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function callback(result), got {callback!r}")
        if checkpoint is not None and not isinstance(checkpoint, str | os.PathLike):
            raise TypeError(f"checkpoint must be the path of a file, got {checkpoint!r}")
        seconds = math.inf if timeout in (None, math.inf) else as_size("timeout", timeout)
        path = None if checkpoint is None else Path(checkpoint).resolve()  # the simulator may chdir
        return Driver(simulator, callback, path, asynchronous, began, seconds)

    def with_share_of_time(self, share: float) -> "Driver":
        now = monotonic()
        return self._replace(began=now, seconds=share * max(self.began + self.seconds - now, 0))

    def run(self, experiment: Experiment, bar: Bar) -> Result:
        if self.asynchronous:
            experiment.require_asynchronous("asynchronous=True")
        caller, callback = _caller(self.simulator, experiment, self.path), self.callback
        deadline = None
        if self.seconds < math.inf:
            deadline = Deadline(self.began, self.seconds, experiment, caller)

        def present(result: Result) -> Result:
            return jax.device_put(result) if caller.gives_jax else result

        watch = callback and (lambda result: callback(present(result)))
        saver, asynchronous = Saver(experiment, self.path), self.asynchronous and caller.overlaps
        with saver, _keeping_the_work(experiment, present):
            with caller:
                Loop(experiment, caller, saver, bar, watch, deadline, asynchronous).run()
            result = experiment.result()
            saver.finish()
            return present(_concluded(result, caller.last_error))


def _caller(
    simulator: JaxSimulator | External, experiment: Experiment, path: Path | None
) -> Caller:
    replayer = experiment.replayer
    if experiment.settings.uses_gradients:
        caller: Caller = GradientCaller(simulator, experiment)
    else:
        runs = min(replayer.algorithm.round_runs, MOST_BATCHED)
        batch = Batch(replayer.rows, runs, compiler_options(replayer.algorithm))
        caller = caller_for(simulator, experiment.task, replayer.key, experiment.record, batch)
    if not isinstance(simulator, External):
        experiment.points.polish = None  # it gets the very points that `run` would give it
    experiment.adopt_lengths()
    experiment.require_evidence(caller.bools)
    if path is not None:
        caller.check_record(path)
    return caller


@contextlib.contextmanager
def _keeping_the_work(experiment: Experiment, present: Callable[[Result], Result]) -> Any:
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        result = None
        with contextlib.suppress(Exception):  # the error may be the optimizer's own
            result = experiment.result()
        if result is not None and isinstance(error, SimulationError):
            status = result.status if experiment.record.entries else Status.INFEASIBLE
            result = result.replace(
                status=np.int32(status if error.x is None else Status.NAN_OUTPUT)
            )
        hand_over(error, result and present(result), study_of(experiment))
        raise


def _concluded(result: Result, cause: BaseException | None) -> Result:
    """The result of a loop that has ended, unless it is a failure."""
    if result.status == Status.RUNNING:
        return result.replace(status=np.int32(Status.STOPPED))
    if result.status in FAILURES:
        raise SimulationError(result.message) from cause
    return result
