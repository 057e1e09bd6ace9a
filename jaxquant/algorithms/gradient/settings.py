"""The constructor of the gradient method: its arguments, checks and defaults."""

from collections.abc import Mapping, Sequence
from typing import Literal

import jax.numpy as jnp
import numpy as np

from jaxquant._checks import ArrayLike, Count, Scalar, as_count, is_traced
from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.reserve import reserve_validation
from jaxquant.algorithms.gradient.algorithm import Gradient
from jaxquant.algorithms.gradient.pacing import STAGE_RUNS, least_runs
from jaxquant.task.constraints import ConstraintLike
from jaxquant.task.measures import Limit, Measure
from jaxquant.task.parameters import SpaceLike
from jaxquant.task.space import Space, as_space
from jaxquant.task.task import make_task

MOST_STARTS = 31


def gradient(
    bounds: SpaceLike,
    *,
    level: Scalar | None = None,
    budget: Count,
    direction: Literal["minimize", "maximize"] = "minimize",
    risk: Literal["var", "cvar", "mean"] = "var",
    objective: Measure | None = None,
    subject_to: Sequence[Limit] = (),
    confidence: Scalar = 0.95,
    integer: bool | Sequence[bool] | None = None,
    constraint: ConstraintLike | None = None,
    x0: ArrayLike | Mapping[str, object] | None = None,
    validation_runs: Count | None = None,
    on_failure: Literal["raise", "worst"] = "raise",
) -> Algorithm:
    """Descent along the gradients of a JAX simulator, in any number of dimensions.

    It races many starts on shared random numbers, and gives the rest of the budget to the best.
    Only the runs that carry weight in a measure are differentiated, and each of those counts as a
    further run. It checks the gradient against differences: if the simulator jumps, the result's
    `success` is False. Fresh runs then assess the answer.

    Args:
        bounds: a (lower, upper) pair for each coordinate, or a dict of named real parameters.
            With `x0`, bounds may be infinite.
        level: the level of the quantile, such as 0.95, for a simulator with one output.
        budget: the most simulator runs, the differentiated ones and `validation_runs` among them.
        direction: "minimize" or "maximize".
        risk: "var" for the quantile, "cvar" for the mean of the outputs that are worse than it, or
            "mean", which takes no level.
        objective: a `Quantile`, `CVaR` or `Mean` of a named output, in place of `level` and `risk`.
        subject_to: up to eight limits, such as `Quantile("wait", 0.95) <= 30`.
        confidence: how sure the fresh runs must make it that the answer meets the limits.
        integer: must mark no coordinate, since whole numbers have no gradient.
        constraint: a smooth JAX function of `x` whose values must be <= 0, a
            `scipy.optimize.LinearConstraint`, or a list of them. Only feasible points are run.
        x0: a point, or up to 31, to join the race. Infeasible ones are moved to be feasible.
        validation_runs: fresh runs at the answer, for `fun`, `interval` and `limits`. By default
            enough to bound the objective, within 4% to 20% of the budget, and 40% with limits.
        on_failure: "raise", or "worst" to count a failed run as the worst loss.

    Examples:
        >>> import jaxquant as jq
        >>> problem = jq.problems.experiment2()
        >>> algorithm = jq.gradient(problem.bounds, level=0.95, budget=1_000)
        >>> results = [jq.run(algorithm, problem.simulator, key) for key in range(5)]
        >>> found = [each.success and problem.regret(each.x) < 0.05 for each in results]
        >>> print(max(each.nfev for each in results), sum(found) >= 3)
        1000 True
    """
    space = as_space(bounds, integer, constraint, finite=False)
    _require_reals(space)
    space, points = _with_starts(space, x0)
    goals = {"level": level, "risk": risk, "objective": objective, "direction": direction}
    limits = {"subject_to": subject_to, "confidence": confidence}
    budget = as_count("budget", budget, most=STAGE_RUNS)
    task = make_task(space, budget=budget, on_failure=on_failure, **goals, **limits)
    task = reserve_validation(task, validation_runs, least_runs(task), "the gradient method")
    return Gradient(task, points)


def _require_reals(space: Space) -> None:
    if space.integer is not None:
        index = int(np.argmax(space.integer))
        name = repr(space.labels.names[index]) if space.labels.names else f"coordinate {index}"
        kind = (
            "a choice"
            if space.categorical is not None and space.categorical[index]
            else "an integer"
        )
        kind = "in steps" if space.labels.steps and space.labels.steps[index] else kind
        raise ValueError(
            f"method='gradient' moves real numbers only, and {name} is {kind}: use method='auto'"
        )


def _with_starts(space: Space, x0: object) -> tuple[Space, np.ndarray]:
    """The points of `x0`, the first of which gives infinite bounds their place and scale."""
    if x0 is None:
        if (
            not is_traced(space.bounds)
            and not np.isfinite(space.bounds if space.frame is None else space.frame).all()
        ):
            raise ValueError("bounds may be infinite only if x0 says where to start: pass x0")
        return space, np.zeros((0, space.dimension), jnp.result_type(space.bounds))
    points = space.points("x0", x0)
    if len(points) > MOST_STARTS:
        raise ValueError(f"x0 may hold at most {MOST_STARTS} points, got {len(points)}")
    return space.around(points[0]), points
