"""The front doors: check the input, run the loop, and raise on failure."""

import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

from jaxquant._checks import Count, JaxSimulator, KeyLike, Scalar, needs_key
from jaxquant.algorithms.core.result import Result
from jaxquant.algorithms.methods import DEFAULT_METHOD
from jaxquant.runners.external import External
from jaxquant.runners.host.checkpoint.format import read
from jaxquant.runners.host.driver import Driver
from jaxquant.runners.host.engine.experiment import Experiment
from jaxquant.runners.host.record.settings import Settings
from jaxquant.runners.progress import Bar
from jaxquant.task.constraints import ConstraintLike
from jaxquant.task.labels import PointsLike
from jaxquant.task.measures import Limit, Measure
from jaxquant.task.parameters import SpaceLike


@needs_key
def minimize(
    simulator: JaxSimulator | External,
    bounds: SpaceLike,
    *,
    level: Scalar | None = None,
    budget: Count,
    key: KeyLike,
    objective: Measure | None = None,
    subject_to: Sequence[Limit] | Limit | None = (),
    confidence: Scalar = 0.95,
    constraint: ConstraintLike | None = None,
    x0: PointsLike | None = None,
    crn: bool = False,
    validation_runs: Count | None = None,
    on_failure: Literal["raise", "worst"] = "raise",
    method: str = DEFAULT_METHOD,
    progress: bool | None = None,
    callback: Callable[[Result], object] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    asynchronous: bool = False,
    timeout: Scalar | None = None,
    **options: object,
) -> Result:
    """Find the decision at which a quantile, or another measure, of a simulator's output is lowest.

    Args:
        simulator: a JAX function `simulator(key, x)` that returns the output of one run at `x`,
            as a number or a dict of numbers and arrays; or `external(fn)` for any other function.
        bounds: a (lower, upper) pair for each coordinate, or a dict from names to pairs, `Real`,
            `Integer` and `Choice`. With a dict, the simulator gets a dict too.
        level: the level of the quantile, such as 0.95. It is the short form of `objective`.
        budget: the most simulator runs.
        key: an int or a JAX key. The same key gives the same result.
        objective: the `Quantile`, `CVaR` or `Mean` to minimize.
        subject_to: limits such as `Quantile("wait", 0.95) <= 30`.
        confidence: how sure `result.feasible` must be.
        constraint: a JAX function of the decision whose values must be <= 0, a SciPy
            `LinearConstraint` or `NonlinearConstraint`, or a list. Only feasible points are run.
        x0: a point, or several, to add to the initial design.
        crn: whether all points share their random numbers.
        validation_runs: the fresh runs of the budget that assess the answer. By default the method
            chooses how many.
        on_failure: "raise", or "worst" to count a failed run as the worst loss.
        method: "auto", "gradient", "etsso-qml", "etsso-q", "tsso-qml" or "qfei".
        progress: whether to show a bar. By default, in a terminal or a notebook.
        callback: gets the `Result` so far after the design and after each iteration. It stops
            the optimization by returning True or by raising `StopIteration`.
        checkpoint: a file that every run is saved to, and that is resumed from if it exists.
            With a larger `budget`, a finished optimization goes on.
        asynchronous: whether to ask for new runs while others are under way, so that the workers
            of an executor never wait for the slowest. The result then depends on timing.
        timeout: the seconds in which to end, with a validated answer. The budget is cut to fit.
        **options: go to the method's constructor, such as `integer` and `capacity`.

    Returns:
        The result. Its `success` is False if a limit could not be shown to hold, if the callback
        stopped the optimization, or if the simulator's gradient cannot be trusted.

    Raises:
        SimulationError: if a run fails, or no point has a finite estimate. The finished work is
            in its `result` and `study`, as it is in those of the `KeyboardInterrupt` after Ctrl-C.

    Examples:
        >>> import jax
        >>> def loss(key, x):
        ...     return (x[0] - 0.3) ** 2 + (1.2 - x[0]) * jax.random.normal(key)
        >>> result = minimize(loss, [(0, 1)], level=0.95, budget=2_000, key=0, progress=False)
        >>> print(result.success, result.nfev, result.validated)
        True 2000 True
        >>> print(result.interval[0] <= result.fun <= result.interval[1])  # from fresh runs
        True
    """
    return _optimize("minimize", **locals())


@needs_key
def maximize(
    simulator: JaxSimulator | External,
    bounds: SpaceLike,
    *,
    level: Scalar | None = None,
    budget: Count,
    key: KeyLike,
    objective: Measure | None = None,
    subject_to: Sequence[Limit] | Limit | None = (),
    confidence: Scalar = 0.95,
    constraint: ConstraintLike | None = None,
    x0: PointsLike | None = None,
    crn: bool = False,
    validation_runs: Count | None = None,
    on_failure: Literal["raise", "worst"] = "raise",
    method: str = DEFAULT_METHOD,
    progress: bool | None = None,
    callback: Callable[[Result], object] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    asynchronous: bool = False,
    timeout: Scalar | None = None,
    **options: object,
) -> Result:
    """Find the decision at which the objective is highest; the arguments are `minimize`'s.

    A level of 0.05 gives the best profit that is reached 95% of the time.
    """
    return _optimize("maximize", **locals())


def _optimize(
    direction: Literal["minimize", "maximize"],
    *,
    simulator: Any,
    bounds: Any,
    key: Any,
    method: Any,
    progress: Any,
    callback: Any,
    checkpoint: Any,
    asynchronous: Any,
    timeout: Any,
    options: dict[str, Any],
    **problem: Any,
) -> Result:
    if "direction" in options:
        raise TypeError(f"{direction} takes no direction: call minimize or maximize")
    driver = Driver.of(direction, simulator, bounds, callback, checkpoint, asynchronous, timeout)
    settings = Settings.of(method, bounds, key, options | problem | {"direction": direction})
    experiment = _open(settings, driver.path)
    with Bar(progress, settings.budget, experiment.record.runs) as bar:
        return driver.run(experiment, bar)


def _open(settings: Settings, path: Path | None) -> Experiment:
    """The experiment in `path` if there is one, and a new one otherwise."""
    if path is None or not path.exists():
        return Experiment.new(settings)
    saved = read(path)
    if differences := settings.differences(saved.settings):
        raise ValueError(
            f"checkpoint {path} was made for another problem: {'; '.join(differences)}. Pass the "
            "same arguments, with the same budget or a larger one, or another path. Its runs can "
            "start a new Study, through study.add(Study.load(path).table())."
        )
    return Experiment.resume(path, saved, settings, after_timeout=True)
