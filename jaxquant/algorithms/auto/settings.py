"""The constructor of the default algorithm: its arguments, checks and defaults."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np

from jaxquant._checks import ArrayLike, Count, Scalar, as_count, as_flag
from jaxquant.algorithms.auto.algorithm import MOST_POINTS, Auto
from jaxquant.algorithms.auto.basin.pacing import least_design, least_runs
from jaxquant.algorithms.auto.local.terms import Terms
from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.reserve import reserve_validation
from jaxquant.task.constraints import ConstraintLike
from jaxquant.task.measures import Limit, Measure
from jaxquant.task.parameters import SpaceLike
from jaxquant.task.space import as_space
from jaxquant.task.task import as_limits, make_task

MOST_DIMENSIONS, MOST_WITH_LIMITS = 50, 100
MOST_VALUES = 200


def auto(
    bounds: SpaceLike,
    *,
    level: Scalar | None = None,
    budget: Count,
    direction: Literal["minimize", "maximize"] = "minimize",
    risk: Literal["var", "cvar", "mean"] = "var",
    objective: Measure | None = None,
    subject_to: Sequence[Limit] = (),
    confidence: Scalar = 0.95,
    crn: bool = False,
    integer: bool | Sequence[bool] | None = None,
    constraint: ConstraintLike | None = None,
    x0: ArrayLike | Mapping[str, object] | None = None,
    validation_runs: Count | None = None,
    on_failure: Literal["raise", "worst"] = "raise",
    capacity: Count | None = None,
) -> Algorithm:
    """The default algorithm: co-kriging finds the best basin, and regression finishes in it.

    Gaussian processes model each point's centre and its spread towards the tail. With more than
    4,096 runs, the last 70% go to a regression of all runs near the current plan, which steps
    to the best plan. Fresh runs then assess the answer. With limits the regression does the whole
    search, and ends with a ladder of tests from safe to cheap.

    Args:
        bounds: a (lower, upper) pair for each coordinate, or a dict of parameters; at most 50,
            or 100 with limits.
        level: the level of the quantile, such as 0.95, for a simulator with one output.
        budget: the most simulator runs, `validation_runs` among them.
        direction: "minimize" or "maximize".
        risk: "var" for the quantile, "cvar" for the mean of the outputs that are worse than it, or
            "mean", which takes no level.
        objective: a `Quantile`, `CVaR` or `Mean` of a named output, in place of `level` and `risk`.
        subject_to: limits on up to 200 numbers, such as `Quantile("wait", 0.95) <= 30`.
        confidence: how sure the fresh runs must make it that the answer meets the limits.
        crn: whether all points share their random numbers.
        integer: a bool for each coordinate, or one for all: whether it takes only whole numbers.
        constraint: a JAX function of the decision whose values must be <= 0, a SciPy
            `LinearConstraint` or `NonlinearConstraint`, or a list. Only feasible points are run.
        x0: a point, or several, to add to the initial design. Infeasible ones are left out.
        validation_runs: fresh runs at the answer, for `fun`, `interval` and `limits`. By default
            enough to bound the objective, within 4% to 20% of the budget; 5% if the budget is too
            small for that; and with limits 40%, and all that the search leaves.
        on_failure: "raise", or "worst" to count a failed run as the worst loss.
        capacity: the most distinct points. The default is never reached by the search alone.

    Examples:
        >>> import jaxquant as jq
        >>> problem = jq.problems.experiment2()
        >>> algorithm = jq.auto(problem.bounds, level=0.95, budget=1_000)
        >>> results = [jq.run(algorithm, problem.simulator, key) for key in range(3)]
        >>> best, median, worst = sorted(problem.regret(result.x) for result in results)
        >>> print(results[0].nfev, median < 1)
        1000 True
    """
    space = as_space(bounds, integer, constraint)
    most = MOST_WITH_LIMITS if as_limits(subject_to) else MOST_DIMENSIONS
    if space.dimension > most:
        raise ValueError(
            f"auto takes bounds of at most {most} pairs, got {space.dimension}: it takes "
            f"{MOST_DIMENSIONS} without limits and {MOST_WITH_LIMITS} with them. For a "
            "differentiable JAX simulator, use method='gradient'"
        )
    if space.values > MOST_VALUES:
        raise ValueError(
            f"auto takes a Choice of at most {MOST_VALUES} values, got {space.values}: split "
            "it into several choices, or use an Integer if the values have an order"
        )
    goals = {"level": level, "risk": risk, "objective": objective, "direction": direction}
    limits = {"subject_to": subject_to, "confidence": confidence}
    task = make_task(space, budget=budget, on_failure=on_failure, **goals, **limits)
    purpose = f"auto in {space.dimension} dimensions"
    task = reserve_validation(task, validation_runs, least_runs(task), purpose)
    points = np.zeros((0, space.dimension), task.dtype) if x0 is None else space.points("x0", x0)
    if capacity is not None:
        fewest = least_design(task) + len(points)
        capacity = as_count("capacity", capacity, fewest, MOST_POINTS)
    task = task.replace(takes_the_rest=np.asarray(bool(task.limits) and validation_runs is None))
    return Auto(task, points, Terms.of(space), as_flag("crn", crn), capacity)
