"""The algorithm for a record: with room for all that it holds, and a budget that may have grown."""

import jax.numpy as jnp
import numpy as np

from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.ladder import FIRST_LADDER, allowance
from jaxquant.runners.host.record.contents import Contents
from jaxquant.runners.host.record.entries import Record, distinct_points
from jaxquant.runners.host.record.settings import Settings
from jaxquant.runners.host.source import SOURCE
from jaxquant.task.task import Task, small_budget

_FEWEST_SPARE_POINTS = 16


def algorithm_for(settings: Settings, record: Record, budget: int) -> Algorithm:
    """The method, planned for `budget`. Runs that the user added are not charged to it."""
    algorithm = settings.plan(budget=budget)
    if (capacity := _capacity(algorithm.sizes.points, settings, record)) > algorithm.sizes.points:
        algorithm = _with_capacity(settings, budget, capacity, len(distinct_points(record.kept())))
    fresh = algorithm.task.validation_runs
    if budget == settings.budget and settings.validation_runs is not None:
        fresh = settings.validation_runs
    added = sum(entry.n for entry in record.added())
    added = max(added, settings.frontier_budget - settings.budget)  # all targets share one size
    task = algorithm.task.with_budget(budget, int(fresh), added)
    spent, has_fallback = task.dtype.type(_error_spent(task, record)), settings.has_fallback
    task = task.replace(error_spent=spent, has_fallback=np.asarray(has_fallback))
    return algorithm.replace(task=task)


def continued(saved: Contents, settings: Settings, after_timeout: bool) -> Contents:
    """`saved` as it goes on with `settings`, whose budget may be larger.

    With `after_timeout`, a search that a time limit ended goes on too, if enough budget is left.
    """
    record, raised = saved.record, settings.budget > saved.settings.budget
    inherited = saved.settings.inherited_points
    if raised or saved.source != SOURCE:
        inherited = len(distinct_points(record.charged()))
    fresh = None if raised else saved.settings.validation_runs
    settings = settings.replace(validation_runs=fresh, inherited_points=inherited)
    saved = saved._replace(settings=settings)
    if not raised and not (after_timeout and record.timed_out):
        return saved
    if (smallest := _smallest_budget(settings, record)) > settings.budget:
        if raised:
            purpose = f"the {record.committed:,} runs so far and a new validation"
            raise small_budget(settings.budget, purpose, smallest)
        return saved
    record.whole_error = False  # or no larger budget could ever show a limit
    record.error_spent += _error_taken(settings, record)
    for entry in record.entries:
        entry.retired |= entry.validates
    while record.tells and not record.tells[-1]:  # the idle rounds that ended the search
        record.tells.pop()
    record.timed_out, record.fresh_runs = False, 0
    return saved._replace(cache={})


def _error_spent(task: Task, record: Record) -> float:
    """A validation of release 0.2 had the whole chance of error, and its verdict must stand.

    A ladder takes only a share of what is left, so it is credited with the rest. It would take
    more than its share if the runs were too few to pass otherwise.
    """
    bools = {None} if task.outputs == (None,) and record.bools else record.bools
    if record.whole_error and record.fresh_runs >= task.evidence_runs(bools):
        return (1 - float(task.confidence)) * (1 - 1 / FIRST_LADDER)
    return record.error_spent


def _error_taken(settings: Settings, record: Record) -> float:
    """The chance of error that the validation so far was allowed, which is now gone."""
    if "subject_to" not in settings.options or not record.fresh_runs:
        return 0.0
    task = algorithm_for(settings, record, settings.budget).task
    task = task.with_budget(settings.budget, record.fresh_runs)
    return float(allowance(task, jnp.asarray(record.bool_mask(task))))


def _smallest_budget(settings: Settings, record: Record) -> int:
    """At least the settings' budget. Validation runs may grow with it."""
    budget = settings.budget
    while True:
        needed = record.committed + int(settings.plan(budget=budget).task.validation_runs)
        if needed <= budget:
            return budget
        budget = needed


def _capacity(planned: int, settings: Settings, record: Record) -> int:
    """Spare rows come in coarse steps, since each new capacity compiles anew."""
    spare, held = len(distinct_points(record.added())), len(distinct_points(record.kept()))
    if settings.options.get("capacity") is None:
        spare += settings.inherited_points * (2 * settings.inherited_points > planned)
        spare = max(spare, planned * bool(settings.frontier_budget))
        steps = np.ceil(np.log2(max(spare / _FEWEST_SPARE_POINTS, 1)) / 2)
        spare = (spare > 0) * _FEWEST_SPARE_POINTS * 4 ** int(steps)
    return max(planned + spare, held) if planned else 0


def _with_capacity(settings: Settings, budget: int, capacity: int, held: int) -> Algorithm:
    """With less to spare, if the method allows no more."""
    while True:
        try:
            return settings.plan(budget=budget, capacity=capacity)
        except ValueError as error:
            if capacity <= held:
                raise ValueError(
                    f"method {settings.method!r} has no room for {held:,} distinct points and its "
                    f"own ({error}): add fewer points"
                ) from error
            capacity = max(held, capacity * 3 // 4)
