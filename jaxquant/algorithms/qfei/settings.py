"""The constructor of QFEI: its arguments, checks and defaults."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from jaxquant._checks import ArrayLike, Count, Scalar, as_choice, as_count, as_size
from jaxquant.algorithms.core.quantile_task import quantile_task
from jaxquant.algorithms.qfei.algorithm import QFEI
from jaxquant.surfaces.emulator import GRID, TRANSFORMS
from jaxquant.task.measures import Quantile
from jaxquant.task.parameters import SpaceLike
from jaxquant.task.task import Task

MAX_POINTS = 2_000
MAX_CANDIDATES = 100_000
MAX_BASIS = 20


def qfei(
    bounds: SpaceLike,
    *,
    level: Scalar | None = None,
    budget: Count,
    direction: Literal["minimize", "maximize"] = "minimize",
    objective: Quantile | None = None,
    candidates: Count | ArrayLike | Mapping[str, ArrayLike] | None = None,
    design: Count | ArrayLike | Mapping[str, ArrayLike] | None = None,
    reps: Count | None = None,
    basis_size: Count = 5,
    tolerance: Scalar = 0.0,
    transform: Literal["none", "log", "principal"] = "none",
    capacity: Count | None = None,
    validation_runs: Count = 0,
    on_failure: Literal["raise", "worst"] = "raise",
) -> QFEI:
    """QFEI: expected improvement on an emulator of the whole quantile function.

    Each iteration refits the basis and the models of its coefficients, and runs the untried
    candidate of greatest expected improvement `reps` times. The answer is the simulated point with
    the best emulated quantile, and `fun` is its sample quantile. Runs that cannot buy a new point
    go to the best one (Browne, Iooss, Le Gratiet and Lonchampt, section 4.2). Limits, constraints
    and choices need `auto`.

    Args:
        bounds: A (lower, upper) pair for each coordinate, or a dict from names to pairs or `Real`.
            An `Integer` is accepted if `candidates` lists the points.
        level: The level of the quantile to optimize.
        budget: The number of simulator runs.
        direction: Whether the quantile should be low or high.
        objective: A `Quantile` of a named output, in place of `level`.
        candidates: The points to choose among, or how many to draw from the box. By default
            1,000 a coordinate, and at most 5,000.
        design: The starting points, or how many: a random subset of given candidates, and
            otherwise a Latin hypercube. By default half the points that the budget buys.
        reps: The runs at each point. By default the budget buys 10 points and 20 more a
            coordinate, at most 250, but each has enough runs to expect two beyond the quantile.
        basis_size: The most basis functions of the emulator.
        tolerance: The relative error at which the basis stops growing.
        transform: What is kriged, as in `surfaces.fit_emulator`. "none" is the paper's algorithm,
            and "principal" predicts more accurately.
        capacity: The most points. Raise it to `tell` many that were not asked for.
        validation_runs: Runs of the budget that are kept for an exact interval at the answer.
        on_failure: "worst" counts a NaN as the worst loss.

    Returns:
        An `Algorithm` for `run`, `replicate` and `step`. Its `design_size`, `reps` and `capacity`
        are those that were chosen.

    Examples:
        >>> qfei([(0, 1)], level=0.9, budget=6_000).reps
        200
    """
    task, level = quantile_task(
        bounds,
        level,
        objective,
        integers=candidates is not None and not _is_count(candidates),
        budget=budget,
        direction=direction,
        validation_runs=validation_runs,
        on_failure=on_failure,
    )
    fewest = task.dimension + 2  # a linear trend, and one point more
    if candidates is None:
        candidates = min(1_000 * task.dimension, 5_000)
    listed, count = _points_or_count("candidates", candidates, task, 1, MAX_CANDIDATES)
    start, size = None, None
    if design is not None:
        start, size = _points_or_count("design", design, task, fewest, MAX_POINTS)
    reachable = count + ((size or fewest) if listed is None or start is not None else 0)
    if reachable < (size or fewest):
        raise ValueError(
            f"candidates must hold the design's {size or fewest} different points, got {count}"
        )
    runs, points = _runs_and_points(reps, task, level, size or fewest, reachable)
    size = size or max(min(points, reachable) // 2, fewest)
    task.require_budget(size * runs, f"a design of {size} points with {runs} runs each")
    if as_size("tolerance", tolerance) >= 1:
        raise ValueError(f"tolerance must be a relative error from 0 to below 1, got {tolerance}")
    return QFEI(
        task=task,
        design=start,
        candidates=listed,
        grid=np.sort(np.append(GRID, level)).astype(task.dtype),
        tolerance=np.asarray(tolerance, task.dtype),
        runs_per_point=np.int32(runs),
        design_size=size,
        candidate_count=count,
        capacity=points if capacity is None else as_count("capacity", capacity, size, MAX_POINTS),
        basis_size=as_count("basis_size", basis_size, most=MAX_BASIS),
        transform=as_choice("transform", transform, TRANSFORMS),
    )


def _runs_and_points(
    reps: Any, task: Task, level: float, design_size: int, reachable: int
) -> tuple[int, int]:
    """The runs at a point, and the points. By default only the runs grow with the budget."""
    budget = int(task.search_budget)
    if reps is None:
        wanted = max(min(10 + 20 * task.dimension, 250), 2 * design_size)
        wanted = min(wanted, reachable, MAX_POINTS)
        runs = max(budget // wanted, round(2 / min(level, 1 - level)), 10)
        return runs, min(budget // runs, wanted)
    runs = as_count("reps", reps, least=2)
    if budget // runs > MAX_POINTS:
        raise ValueError(
            f"reps={runs} would buy {budget // runs:,} points, and QFEI takes at most "
            f"{MAX_POINTS:,}: raise reps to {budget // (MAX_POINTS + 1) + 1} or more"
        )
    return runs, budget // runs


def _points_or_count(
    name: str, given: Any, task: Task, least: int, most: int
) -> tuple[np.ndarray | None, int]:
    """The different points among those given, or None for a number; and how many."""
    if _is_count(given):
        return None, as_count(name, given, least, most)
    points = task.space.points(name, given)
    points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
    return points, as_count(f"the number of different points in {name}", len(points), least, most)


def _is_count(given: Any) -> bool:
    return np.isscalar(given) or getattr(given, "ndim", None) == 0
