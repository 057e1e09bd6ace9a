"""How much of the budget is kept back for validation."""

from collections.abc import Collection
from typing import Any

from jaxquant._checks import as_count
from jaxquant.estimators import fewest_runs
from jaxquant.task.task import Task, small_budget

_TAIL_RUNS = 30  # of a CVaR or a mean, for the asymptotic interval to hold
_SCARCE_RUNS = 400
_LIMITS_SHARE = 0.4


def reserve_validation(task: Task, given: Any, search_runs: int, purpose: str) -> Task:
    """The task with the `given` validation runs or the default, unless its budget is too small.

    `search_runs` are the fewest that the algorithm can work with, for the `purpose` named.
    """
    budget = int(task.budget)
    if given is not None:
        task = task.with_budget(budget, as_count("validation_runs", given, least=0))
        require_evidence(task)
        task.require_budget(search_runs, purpose)
        return task
    smallest = budget
    while smallest < search_runs + default_validation_runs(task, smallest):
        smallest = search_runs + default_validation_runs(task, smallest)
    runs = default_validation_runs(task, smallest)
    if smallest > budget:
        evidence = " to show the limits" * bool(task.limits)
        raise small_budget(budget, f"{purpose} and {runs} validation runs{evidence}", smallest)
    return task.with_budget(budget, runs)


def default_validation_runs(task: Task, budget: int) -> int:
    if task.limits:
        return max(int(_LIMITS_SHARE * budget), task.evidence_runs())
    goal = task.objective
    # A tenth of a small budget, rising to a fifth without ever taking runs from the search.
    most = min(max(budget // 10, budget - _SCARCE_RUNS), budget // 5)
    bounding = 2 if goal.risk == "mean" else fewest_runs(float(goal.loss_level))
    if most < bounding:  # the interval will have an open end, whatever is spent on it
        return max(budget // 20, 2)
    tail = {"mean": 1, "cvar": 1 - float(goal.loss_level)}.get(goal.risk)
    enough = round(_TAIL_RUNS / tail) if tail else bounding
    return min(max(enough, budget // 25), most)


def require_evidence(task: Task, bools: Collection[str | None] = ()) -> None:
    """Refuse validation runs that could never show the limits, if the outputs named are bools."""
    needed, budget = task.evidence_runs(bools), int(task.budget)
    if needed <= (runs := int(task.validation_runs)):
        return
    why = f"to show the limits with confidence {float(task.confidence):.6g}"
    if runs != default_validation_runs(task, budget):
        raise ValueError(f"validation_runs={runs} is too few {why}: that takes at least {needed}")
    smallest = int(needed / _LIMITS_SHARE)
    smallest += default_validation_runs(task, smallest) < needed
    raise small_budget(budget, f"the {needed} validation runs that it takes {why}", smallest)
