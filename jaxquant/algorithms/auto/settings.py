"""The default algorithm, and the settings that it derives from the task."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

from jaxquant._checks import as_count, as_level
from jaxquant.algorithms.auto.algorithm import Auto
from jaxquant.algorithms.auto.pacing import least_runs, plan
from jaxquant.algorithms.auto.smoother import Smoother
from jaxquant.estimators import fewest_runs
from jaxquant.task.space import Space, as_constraint, as_integer
from jaxquant.task.task import make_task

MOST_DIMENSIONS = 50
MOST_POINTS = 100_000
_NEAR_THE_MEDIAN = 0.25
_CVAR_TAIL_RUNS = 30  # for the asymptotic interval to hold


def auto(
    bounds: Any,
    *,
    level: Any,
    budget: Any,
    direction: Any = "minimize",
    risk: Any = "var",
    crn: Any = False,
    integer: Any = None,
    constraint: Any = None,
    x0: Any = None,
    validation_runs: Any = None,
    on_failure: Any = "raise",
    capacity: Any = None,
) -> Auto:
    """The default algorithm: co-kriging of the median and the tail, in trust regions.

    It models the quantile as a central level plus a gap, each on a learnt scale and a window of
    nearby points. Each round it simulates the batch of points that best decides which candidate is
    lowest, with more runs a point as the budget is spent. Fresh runs then assess the answer.

    Args:
        bounds: a (lower, upper) pair for each coordinate, of at most 50.
        level: the level of the quantile, such as 0.95.
        budget: the most simulator runs, `validation_runs` among them.
        direction: "minimize" or "maximize".
        risk: "var" for the quantile, or "cvar" for the mean of the outputs that are worse.
        crn: whether all points share their random numbers.
        integer: a bool for each coordinate, or one for all: whether it takes only whole numbers.
        constraint: a JAX function of `x`. Only points where all its values are <= 0 are simulated.
        x0: a point, or several, to add to the initial design. Infeasible ones are left out.
        validation_runs: fresh runs at the answer, for `fun` and `interval`. By default enough to
            bound the quantile, within 4% to 20% of the budget.
        on_failure: "raise", or "worst" to count a failed run as the worst loss.
        capacity: the most distinct points. The default is never reached by the search alone.

    >>> import jaxquant as jq
    >>> problem = jq.problems.experiment2()
    >>> algorithm = jq.auto(problem.bounds, level=0.95, budget=1_000)
    >>> result = jq.run(algorithm, problem.simulator, key=0)
    >>> print(result.nfev, problem.regret(result.x) < 1)
    1000 True
    """
    integer, bounds = as_integer(integer, bounds)
    dimension = len(bounds)
    if dimension > MOST_DIMENSIONS:
        raise ValueError(f"auto takes bounds of at most {MOST_DIMENSIONS} pairs, got {dimension}")
    if not isinstance(crn, bool | np.bool_):
        raise ValueError(f"crn must be True or False, got {crn!r}")
    level, budget = as_level("level", level), as_count("budget", budget)
    loss_level = level if direction == "minimize" else 1 - level
    needed = least_runs(dimension, level)
    if validation_runs is None:
        validation_runs = _validation_runs(budget, needed, loss_level, risk)
    task = make_task(
        bounds,
        level=level,
        budget=budget,
        direction=direction,
        validation_runs=validation_runs,
        on_failure=on_failure,
        risk=risk,
    )
    task.require_budget(needed, f"auto at level {level:g} in {dimension} dimensions")
    space = Space(task, integer, as_constraint(constraint, task))
    x0 = jnp.zeros((0, dimension)) if x0 is None else space.starting_points(x0)
    pacing = plan(dimension, level, task.search_budget, bool(crn))
    capacity = min(pacing.points + len(x0), MOST_POINTS) if capacity is None else capacity
    capacity = as_count("capacity", capacity, pacing.design + len(x0), MOST_POINTS)
    return Auto(task, space, _smoother(loss_level, task.risk), x0, pacing, capacity, bool(crn))


def _validation_runs(budget: int, search_runs: int, loss_level: float, risk: Any) -> int:
    """For a budget that is too small, those of the smallest that leaves `search_runs`."""
    enough = (
        round(_CVAR_TAIL_RUNS / (1 - loss_level)) if risk == "cvar" else fewest_runs(loss_level)
    )
    while True:
        runs = min(max(enough, budget // 25), budget // 5)
        if budget >= search_runs + runs:
            return runs
        budget = search_runs + runs


def _smoother(loss_level: float, risk: str) -> Smoother:
    offset = loss_level - 0.5
    if risk == "cvar":
        side = int(offset >= 0)
    else:
        side = int(np.sign(offset)) if abs(offset) >= _NEAR_THE_MEDIAN else 0
    level, score = (jnp.asarray(value, float) for value in (loss_level, ndtri(loss_level)))
    return Smoother(level, score, risk, side)
