"""The price of service: an optimization for each target, which begins with all runs so far."""

import math
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

import jax
import numpy as np

from jaxquant._checks import Count, JaxSimulator, KeyLike, Scalar, as_count, as_key, needs_key
from jaxquant.algorithms.core.result import Result
from jaxquant.algorithms.core.status import Status
from jaxquant.algorithms.core.targets import Frontier, Target, as_targets, implies, tightest_first
from jaxquant.algorithms.methods import DEFAULT_METHOD
from jaxquant.runners.external import External
from jaxquant.runners.host.checkpoint.format import read
from jaxquant.runners.host.driver import Driver
from jaxquant.runners.host.engine.experiment import Experiment
from jaxquant.runners.host.record.contents import Contents
from jaxquant.runners.host.record.entries import Record, joined
from jaxquant.runners.host.record.settings import Settings
from jaxquant.runners.progress import Bar
from jaxquant.task.constraints import ConstraintLike
from jaxquant.task.labels import PointsLike
from jaxquant.task.measures import Limit, Measure
from jaxquant.task.parameters import SpaceLike
from jaxquant.task.task import SmallBudget, as_limits, small_budget

_LATER_VALIDATION = 0.8  # of a later target's runs: its search starts with all the earlier ones


@needs_key
def frontier(
    simulator: JaxSimulator | External,
    bounds: SpaceLike,
    *,
    targets: Sequence[Limit | Sequence[Limit]],
    budget: Count,
    key: KeyLike,
    objective: Measure | None = None,
    direction: Literal["minimize", "maximize"] = "minimize",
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
) -> Frontier:
    """Find the best decision for each of several targets, from one budget.

    The arguments are those of `minimize`, and these differ.

    Args:
        targets: the service levels to price. Each is a limit, or a list of limits.
        subject_to: limits that hold with every target.
        direction: "minimize" or "maximize", for the objective.
        budget: the most simulator runs, in equal shares, of which the tightest target gets two.
        validation_runs: the fresh runs of each target.
        checkpoint: a file that every run is saved to, and that the same call resumes from.

    Returns:
        A sequence of results, in the order of the targets, with a `table()`.

    Raises:
        SimulationError: as `minimize` does.
    """
    driver = Driver.of("frontier", simulator, bounds, callback, checkpoint, asynchronous, timeout)
    limits, total = as_targets(targets), as_count("budget", budget)
    problem = options | {"objective": objective, "direction": direction, "budget": total}
    problem |= {"subject_to": subject_to, "confidence": confidence, "constraint": constraint}
    problem |= {"x0": x0, "crn": crn, "validation_runs": validation_runs, "on_failure": on_failure}
    order = tightest_first(limits)
    ordered = [limits[index] for index in order]
    plans = _plans(method, bounds, as_key(key), problem, ordered)
    saved = _saved(driver.path, plans)
    done: list[Experiment] = []
    results: list[Result] = []
    with Bar(progress, total, sum(each.record.runs for each in saved)) as bar:
        for turn, plan in enumerate(plans):
            is_over = turn < len(saved) - 1
            met = (each for each, result in zip(ordered, results, strict=False) if result.success)
            settings = plan.replace(has_fallback=any(implies(each, ordered[turn]) for each in met))
            if turn < len(saved):
                assert driver.path is not None
                experiment = Experiment.resume(driver.path, saved[turn], settings, not is_over)
            else:
                experiment = _next(settings, done, results)
            if is_over:
                result = driver._replace(path=None, seconds=math.inf).run(experiment, bar)
            elif results and results[-1].status == Status.STOPPED:
                result = experiment.result().replace(status=np.int32(Status.STOPPED))
            else:
                share = plan.budget / sum(each.budget for each in plans[turn:])
                result = driver.with_share_of_time(share).run(experiment, bar)
            done.append(experiment)
            results.append(result)
    return Frontier.of(limits, [results[place] for place in np.argsort(order)])


def _plans(
    method: str, bounds: SpaceLike, key: jax.Array, problem: dict[str, Any], targets: list[Target]
) -> list[Settings]:
    """Each target's settings, all checked before the first run."""
    total, common, plans = problem["budget"], as_limits(problem["subject_to"]), []
    shares = len(targets) + 1  # the first has two, since all the others build on its search
    for turn, target in enumerate(targets):
        share = max(total // shares if turn else total - total // shares * (len(targets) - 1), 1)
        own = problem | {"subject_to": (*target, *common), "budget": share}
        settings = Settings.of(method, bounds, jax.random.fold_in(key, turn), own)
        try:
            usual = int(settings.build().task.validation_runs)
        except SmallBudget as error:
            smallest = error.smallest * (shares if len(targets) > 1 else 1)
            raise small_budget(total, f"{len(targets)} targets", smallest) from error
        if turn and own["validation_runs"] is None and not settings.uses_gradients:
            settings = _with_validation(settings, max(int(_LATER_VALIDATION * share), usual))
        plans.append(settings.replace(frontier_budget=total))
    return plans


def _with_validation(settings: Settings, runs: int) -> Settings:
    """With so many fresh runs, or as many as the least search leaves."""
    try:
        settings.build(validation_runs=runs)
    except SmallBudget as error:
        runs -= error.smallest - settings.budget
    return settings.replace(options=settings.options | {"validation_runs": runs})


def _saved(path: Path | None, plans: list[Settings]) -> list[Contents]:
    """The targets that the checkpoint has begun. Their plans get the starts that they had."""
    if path is None or not path.exists():
        return []
    saved = [*(latest := read(path)).earlier, latest]
    for turn, (settings, contents) in enumerate(zip(plans, saved, strict=False)):
        if turn and settings.uses_gradients:
            settings = plans[turn] = _starting_at(settings, contents.settings.options.get("x0"))
        if differences := settings.differences(contents.settings):
            raise ValueError(
                f"checkpoint {path} was made for another problem: {'; '.join(differences)}. Pass "
                "the same arguments, with the same budget, or another path."
            )
    return saved


def _next(settings: Settings, done: list[Experiment], results: list[Result]) -> Experiment:
    """The gradient method stores no runs, so it starts at the last answer instead."""
    if done and settings.uses_gradients:
        settings = _starting_at(settings, np.asarray(results[-1].x, float).tolist())
    earlier = tuple(Contents(each.settings, each.record, {}) for each in done)
    experiment = Experiment(Contents(settings, Record(), {}, earlier=earlier))
    if done:
        experiment.stamps = done[-1].stamps
        if not settings.uses_gradients:
            _add_runs(experiment, done[-1].record)
    return experiment


def _starting_at(settings: Settings, x0: object) -> Settings:
    return settings.replace(options=settings.options | {"x0": x0})


def _add_runs(experiment: Experiment, record: Record) -> None:
    parts = [part for entry in record.kept() if (part := entry.first_runs()).n]
    if parts:
        x = np.repeat([part.entry.x for part in parts], [part.n for part in parts], axis=0)
        lengths = record.catalog.lengths
        experiment.add(x, {name: joined(parts, name, length) for name, length in lengths.items()})
        experiment.require_evidence(record.bools)
