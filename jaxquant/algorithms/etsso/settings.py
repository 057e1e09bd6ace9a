"""Checking the arguments of the eTSSO algorithms, and choosing what the papers leave open."""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from jaxtyping import Array

from jaxquant import search
from jaxquant._checks import MAX_BUDGET, as_choice, as_count, as_flag, as_level, as_size
from jaxquant._pytree import as_argument
from jaxquant._tracing import Live, bounded_jit
from jaxquant.algorithms.core.compiling import for_compiling
from jaxquant.algorithms.core.quantile_task import quantile_task
from jaxquant.algorithms.etsso.algorithm import ETSSO
from jaxquant.algorithms.etsso.estimates import WARPS
from jaxquant.algorithms.etsso.model import Metamodel
from jaxquant.kriging.kernels import KERNELS
from jaxquant.kriging.optimizers import LiveOptimizer, as_optimizer
from jaxquant.task.task import Task

MAX_LEVELS = 16
MAX_ROWS = 4_096  # of the model's covariance matrix: capacity times levels
_MOST_NEW_POINTS = 100  # that the default capacity has room for

Kind = TypeVar("Kind", bound=ETSSO)


def build(
    kind: type[Kind],
    *,
    warp: Any,
    lower_levels: Any,
    design: Any,
    reps: Any,
    cross_validate: Any,
    sections: Any,
    tolerance: Any,
    effort: Any,
    schedule: Any,
    capacity: Any,
    kernel: Any,
    prior: Any,
    penalty: Any,
    optimizer: object,
    **shared: Any,
) -> Kind:
    """Static sizes follow from the task's coarse `room`, so that nearby budgets share programs."""
    task, level = quantile_task(**shared)
    levels, schedule = _ladder(lower_levels, level), _as_schedule(schedule)
    sections = as_count("sections", sections, least=2, most=1_000)
    # With fewer runs than this, the sample quantile is the most extreme run.
    tail_runs = math.ceil(round(1 / min(level, 1 - level), 6))
    least = max(2 * sections, tail_runs) if reps is None else as_count("reps", reps, least=2)
    design, points, rows = _design(design, task, least)
    task.require_budget(
        max(points * least, tail_runs),
        f"a design of {points} points with {least} runs each at level {level:g}",
    )
    # Sectioning understates the noise unless each section holds a run beyond the quantile.
    ample, per_point = sections * tail_runs, int(task.search_budget) // points
    first_reps = max(least, min(ample, per_point // 20)) if reps is None else least
    most_reps = min(ample, per_point // 10) if cross_validate is None else per_point // 2
    capacity = _capacity(capacity, task, points, rows, least, schedule, len(levels))
    metamodel = Metamodel(
        levels=np.asarray(levels, task.dtype),
        optimizer=_as_live_optimizer(optimizer),
        kernel=as_choice("kernel", kernel, KERNELS),
        prior=as_flag("prior", prior),
        penalty=penalty if isinstance(penalty, bool) else as_size("penalty", penalty),
        spatial=kind is ETSSO,
        usual_points=_usual_points(capacity, task, rows, len(levels)),
    )
    return kind(
        task=task,
        metamodel=metamodel,
        design=design,
        design_points=np.int32(points),
        reps=np.int32(first_reps),
        most_reps=np.int32(most_reps),
        **_tolerance(tolerance, task),
        **_effort(effort),
        schedule=schedule,
        design_rows=min(rows, capacity),
        capacity=capacity,
        sections=sections,
        cross_validate=as_flag(
            "cross_validate", reps is None if cross_validate is None else cross_validate
        ),
        warp=None if warp is None else as_choice("warp", warp, WARPS),
    )


def no_growth(iteration: Array, reps: Array) -> Array:
    """The schedule of the 2018 paper, which tops no point up."""
    return reps


def _ladder(lower_levels: Any, level: float) -> tuple[float, ...]:
    if lower_levels is None:
        return (*search.default_levels(level)[:-1][:1], level)
    given = lower_levels if np.ndim(lower_levels) else [lower_levels]
    levels = (*(as_level("lower_levels", rung) for rung in given), level)
    steps = np.diff(levels)
    if not ((level >= 0.5 and (steps > 0).all()) or (level <= 0.5 and (steps < 0).all())):
        raise ValueError(
            f"lower_levels must {'rise' if level >= 0.5 else 'fall'} strictly towards "
            f"level={level:g}, without including it, got {levels[:-1]}"
        )
    if len(levels) > MAX_LEVELS:
        raise ValueError(f"lower_levels may have at most {MAX_LEVELS - 1} levels, got {len(given)}")
    return levels


def _design(design: Any, task: Task, reps: int) -> tuple[np.ndarray | None, int, int]:
    """The given points, if any, their number, and the most for any budget of the same `room`."""

    def affordable(runs: int) -> int:
        return max(min(runs // (4 * reps), 10 * task.dimension, 100), task.dimension + 3)

    if design is None:
        return None, affordable(int(task.search_budget)), affordable(task.room)
    if np.isscalar(design) or getattr(design, "ndim", None) == 0:
        count = as_count("design", design, most=MAX_ROWS)
        return None, count, count
    points = task.space.points("design", design)
    return points, len(points), len(points)


def _tolerance(tolerance: Any, task: Task) -> dict[str, Any]:
    rule, number = "smallest", np.nan
    if isinstance(tolerance, str):
        rule = as_choice("tolerance", tolerance, ("smallest", "largest"))
    elif tolerance is not None:
        number = as_size("tolerance", tolerance)
    return {"tolerance": np.asarray(number, task.dtype), "strict": np.bool_(rule == "smallest")}


def _effort(effort: Any) -> dict[str, Any]:
    if adaptive := isinstance(effort, str):
        as_choice("effort", effort, ("adaptive",))
        effort = MAX_BUDGET
    runs = -1 if effort is None else as_count("effort", effort, least=0)
    return {"effort": np.int32(runs), "adaptive": np.bool_(adaptive)}


def _as_schedule(schedule: Any) -> Callable[..., Any]:
    """A user's schedule is traced anew for each compiled call, since what it reads may change."""
    if schedule is search.minimum_replications or schedule is no_growth:
        return Partial(schedule)
    if not callable(schedule):
        raise TypeError(f"schedule must be a function (k, r0) -> r_k, got {schedule!r}")
    count = jax.ShapeDtypeStruct((), jnp.int32)
    live = Live(Partial(_one_number, as_argument(schedule)), (count, count))
    try:
        live.snapshot()
    except Exception as error:
        raise TypeError(
            "schedule must be a JAX function (k, r0) -> r_k that returns one number; calling it "
            f"gave {type(error).__name__}: {error}"
        ) from error
    return live


def _as_live_optimizer(optimizer: object) -> LiveOptimizer | None:
    checked = as_optimizer(optimizer)
    return None if checked is None else LiveOptimizer(checked.transformation)


def _one_number(schedule: Callable[..., Any], iteration: Array, reps: Array) -> Array:
    return jnp.asarray(schedule(iteration, reps)).reshape(())


def _capacity(
    capacity: Any, task: Task, points: int, rows: int, reps: int, schedule: Any, levels: int
) -> int:
    most = MAX_ROWS // levels
    if points > most:
        raise ValueError(f"design may have {most} points with {levels} levels, got {points}")
    if capacity is not None:
        return as_count("capacity", capacity, least=points, most=most)
    # Iteration k starts only if the points before it, with r_(k-1) runs each, leave r0 runs.
    earlier = np.arange(_MOST_NEW_POINTS, dtype=np.int32)
    schedule = for_compiling(schedule)
    with jax.ensure_compile_time_eval():
        least = np.maximum(np.asarray(_tabulate(schedule, earlier, np.int32(reps)), float), reps)
    least[0] = reps
    return min(rows + int(np.sum((rows + earlier) * least + reps <= task.room)), most)


@bounded_jit
def _tabulate(schedule: Callable[..., Any], iterations: Array, reps: Array) -> Array:
    return jax.vmap(lambda iteration: schedule(iteration, reps))(iterations)


def _usual_points(capacity: int, task: Task, design_rows: int, levels: int) -> int:
    """Noise nearly doubles B_k in most iterations, so most searches leave many rows empty.

    A second, smaller fit is compiled only where it saves most of the work on a large matrix.
    """
    usual = design_rows + 4 * task.room.bit_length() // 3
    return usual if 3 * usual < 2 * capacity and capacity * levels > 64 else capacity
