"""The constructors of the eTSSO algorithms: their arguments, checks and defaults."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxquant import search
from jaxquant._checks import as_choice, as_count, as_level
from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.etsso.algorithm import ETSSO
from jaxquant.algorithms.etsso.model import Metamodel
from jaxquant.algorithms.etsso.nested import TSSO
from jaxquant.kriging.kernels import KERNELS
from jaxquant.task.space import as_space
from jaxquant.task.task import Task, make_task

MAX_LEVELS = 16
MAX_ROWS = 4_096  # of the model's covariance matrix: capacity times levels
_MOST_NEW_POINTS = 100  # that the default capacity has room for


def etsso_qml(
    bounds: Any,
    *,
    level: Any,
    budget: Any,
    direction: Any = "minimize",
    lower_levels: Any = None,
    design: Any = None,
    reps: Any = None,
    cross_validate: Any = None,
    sections: Any = 10,
    tolerance: Any = None,
    effort: Any = None,
    schedule: Any = search.minimum_replications,
    capacity: Any = None,
    kernel: Any = "gaussian",
    prior: Any = True,
    penalty: Any = True,
    validation_runs: Any = 0,
    on_failure: Any = "raise",
) -> Algorithm:
    """eTSSO-QML: two-stage search that climbs from a calm quantile level to the objective.

    Each iteration adds the point with the highest expected improvement at the highest level that
    is estimated well enough, then shares further runs by OCBA. The answer is the point with the
    lowest sample quantile (Wang, Ng and Haskell, 2019, arXiv:1901.05768, Algorithm 1).

    Args:
        bounds: a (lower, upper) pair for each coordinate.
        level: the level of the quantile to optimize.
        budget: the number of simulator runs, T.
        direction: "minimize" or "maximize".
        lower_levels: the levels that lead to `level`, in order from the one nearest the median.
            By default those of `search.default_levels`.
        design: the initial points, or a number of Latin hypercube points. By default ten a
            coordinate, or fewer if they would take more than a quarter of the budget.
        reps: the runs that a new point gets, r0. By default two a section and enough for one
            beyond the quantile, and then cross-validated.
        cross_validate: whether to double r0 until the first model passes a leave-one-out test or
            the design has half the budget. By default only if `reps` is not given.
        sections: the number of sections that estimate the noise.
        tolerance: the first C0, the largest variance at which an estimate counts as accurate. By
            default the largest at the first level in the design.
        effort: the runs after which the search must use `level`. It replaces the raising of C0.
        schedule: a JAX function `(k, r0) -> r_k`, the runs of every point after iteration k.
        capacity: the most points; a run that has as many spends the rest on replications. By
            default as many as the budget and the schedule allow, up to 100 beyond the design.
        kernel: "gaussian", "matern52" or "matern32".
        prior: whether the fit has weak priors; see `kriging.fit_cokriging`.
        penalty: whether the fit penalizes levels that cross, or the penalty's step.
        validation_runs: runs of the budget kept for an exact interval at the answer.
        on_failure: "raise", or "worst" to count a NaN as the worst loss.

    >>> algorithm = etsso_qml([(0, 1)], level=0.95, budget=1_000, lower_levels=(0.6,), reps=20)
    >>> algorithm.design_size, algorithm.capacity
    (10, 17)
    """
    return _build(ETSSO, **locals())


def etsso_q(
    bounds: Any,
    *,
    level: Any,
    budget: Any,
    direction: Any = "minimize",
    design: Any = None,
    reps: Any = None,
    cross_validate: Any = None,
    sections: Any = 10,
    schedule: Any = search.minimum_replications,
    capacity: Any = None,
    kernel: Any = "gaussian",
    prior: Any = True,
    validation_runs: Any = 0,
    on_failure: Any = "raise",
) -> Algorithm:
    """eTSSO-Q: `etsso_qml` with the objective as its only level (the paper's section 6.1.2)."""
    return etsso_qml(lower_levels=(), **locals())


def tsso_qml(
    bounds: Any,
    *,
    level: Any,
    budget: Any,
    direction: Any = "minimize",
    lower_levels: Any = None,
    design: Any = None,
    reps: Any = None,
    cross_validate: Any = None,
    sections: Any = 10,
    tolerance: Any = None,
    capacity: Any = None,
    kernel: Any = "gaussian",
    prior: Any = True,
    penalty: Any = True,
    validation_runs: Any = 0,
    on_failure: Any = "raise",
) -> Algorithm:
    """TSSO-QML, the earlier form of `etsso_qml` (Wang, Ng and Haskell, 2018, Algorithm 2).

    A level is modelled only at the points where its estimate has been accurate, and the answer is
    the best of those at the objective level. C0 is fixed, points are not topped up to r_k runs,
    and expected improvement takes the whole predictive variance. See `etsso_qml` for the arguments.
    """
    return _build(TSSO, effort=None, schedule=_no_growth, **locals())


def _no_growth(iteration: Array, reps: Array) -> Array:
    return reps


def _build(
    kind: type[ETSSO],
    *,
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
    **shared: Any,
) -> ETSSO:
    task = make_task(as_space(shared.pop("bounds")), **shared)
    levels = _ladder(lower_levels, as_level("level", shared["level"]))
    sections = as_count("sections", sections, least=2, most=1_000)
    cross_validate = reps is None if cross_validate is None else cross_validate
    # With fewer runs than this, the sample quantile is the most extreme run.
    tail_runs = math.ceil(round(1 / min(levels[-1], 1 - levels[-1]), 6))
    reps = max(2 * sections, tail_runs) if reps is None else as_count("reps", reps, least=2)
    design, design_size = _design(design, task, reps)
    task.require_budget(
        max(design_size * reps, tail_runs),
        f"a design of {design_size} points with {reps} runs each at level {levels[-1]:g}",
    )
    capacity = _capacity(capacity, task, design_size, reps, schedule, len(levels))
    metamodel = Metamodel(
        levels=jnp.asarray(levels, float),
        kernel=as_choice("kernel", kernel, KERNELS),
        prior=_as_flag("prior", prior),
        penalty=penalty if isinstance(penalty, bool) else _as_size("penalty", penalty),
        spatial=kind is ETSSO,
        usual_points=_usual_points(capacity, task, design_size, len(levels)),
    )
    return kind(
        task=task,
        metamodel=metamodel,
        design=design,
        reps=_int32(reps),
        tolerance=jnp.asarray(
            np.nan if tolerance is None else _as_size("tolerance", tolerance), float
        ),
        effort=_int32(task.budget + 1 if effort is None else as_count("effort", effort, least=0)),
        design_size=design_size,
        capacity=capacity,
        sections=sections,
        cross_validate=_as_flag("cross_validate", cross_validate),
        schedule=schedule,
    )


def _ladder(lower_levels: Any, level: float) -> tuple[float, ...]:
    if lower_levels is None:
        return search.default_levels(level)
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


def _design(design: Any, task: Task, reps: int) -> tuple[Any, int]:
    """The given points, if any, and the number of points."""
    if design is None:
        affordable = min(int(task.search_budget) // (4 * reps), 10 * task.dimension, 100)
        return None, max(affordable, task.dimension + 3)
    if np.isscalar(design) or getattr(design, "ndim", None) == 0:
        return None, as_count("design", design, most=MAX_ROWS)
    points = jnp.asarray(task.space.points("design", design))
    return points, len(points)


def _capacity(
    capacity: Any, task: Task, design_size: int, reps: int, schedule: Any, levels: int
) -> int:
    if not callable(schedule):
        raise TypeError(f"schedule must be a function (k, r0) -> r_k, got {schedule!r}")
    most = MAX_ROWS // levels
    if design_size > most:
        raise ValueError(f"design may have {most} points with {levels} levels, got {design_size}")
    if capacity is not None:
        return as_count("capacity", capacity, least=design_size, most=most)
    # Iteration k starts only if the points before it, with r_(k-1) runs each, leave r0 runs.
    earlier = np.arange(_MOST_NEW_POINTS, dtype=np.int32)
    with jax.ensure_compile_time_eval():
        least = np.maximum(np.asarray(_tabulate(schedule, earlier, np.int32(reps)), float), reps)
    least[0] = reps
    new_points = np.sum((design_size + earlier) * least + reps <= int(task.search_budget))
    return min(design_size + int(new_points), most)


def _usual_points(capacity: int, task: Task, design_size: int, levels: int) -> int:
    """Noise nearly doubles B_k in each iteration, so most runs end with far fewer points than fit.

    A second, smaller fit is compiled only where it saves most of the work on a large matrix.
    """
    usual = design_size + int(task.search_budget).bit_length()
    return usual if 3 * usual < 2 * capacity and capacity * levels > 64 else capacity


@partial(jax.jit, static_argnums=0)
def _tabulate(schedule: Callable[[Array, Array], Any], iterations: Array, reps: Array) -> Array:
    return jax.vmap(schedule, (0, None))(iterations, reps)


def _int32(count: int) -> Array:
    return jnp.asarray(np.int32(count))


def _as_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def _as_size(name: str, value: Any) -> float:
    if np.ndim(value) or np.asarray(value).dtype.kind not in "iuf" or not 0 <= value < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, got {value!r}")
    return float(value)
