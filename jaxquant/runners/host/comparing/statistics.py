"""From the paired runs to the rows of a comparison. The bounds are those of `minimize`'s test."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxquant.algorithms.core.evidence import Evidence
from jaxquant.algorithms.core.kinds import Kinds
from jaxquant.algorithms.core.requests import Requests, Round
from jaxquant.estimators import bounds
from jaxquant.estimators.differences import quantile_difference_ends
from jaxquant.estimators.order import rank
from jaxquant.estimators.risk import excess_over
from jaxquant.runners.host.comparing.comparison import Comparison, Row
from jaxquant.runners.host.record.entries import Record, as_matrix
from jaxquant.task.elements import Elements
from jaxquant.task.goal import Goal
from jaxquant.task.measures import Limit, Measure
from jaxquant.task.task import Task


def goal_of(wanted: Measure | Limit, column: int) -> Goal:
    """A bare measure is a limit that no run meets, so that no other decision's losses widen it."""
    if isinstance(wanted, Limit):
        return Goal.of(wanted.measure, 1 if wanted.side == "<=" else -1, column, wanted.threshold)
    sign = -1 if wanted.risk == "cvar" and getattr(wanted, "level", 1) < 0.5 else 1
    return Goal.of(wanted, sign, column, -sign * np.inf)


def compared(
    names: Sequence[str],
    wanted: Sequence[Measure | Limit],
    task: Task,
    record: Record,
    rng: np.random.Generator,
) -> Comparison:
    """A row for each decision and measure, and for each element of an array."""
    confidence = float(str(task.confidence))  # the shortest decimal undoes float32's rounding
    error = (1 - confidence) / 2
    with jax.enable_x64(True):
        task = _with_measures(task, wanted, record)
        runs = [[e.whole() for e in record.entries if e.x[0] == i] for i in range(len(names))]
        outputs = np.stack([as_matrix(parts, task) for parts in runs])
        found = jax.device_get(_summarize(task, outputs, record.bool_mask(task), error))
    values, intervals, met, differences, ranks = found
    rows = []
    for index, name in enumerate(names):
        limits = zip(wanted, task.limits, task.element_slices, ranks, strict=True)
        for measure, goal, elements, own_rank in limits:
            for place, element in enumerate(range(elements.start, elements.stop)):
                value, base = (goal.sign * float(values[each, element]) for each in (index, 0))
                interval = _as_outputs(intervals[index, element], goal)
                of_base = _as_outputs(intervals[0, element], goal)
                ends = _as_outputs(differences[index, element], goal)
                if goal.risk == "var" and index:
                    pair = outputs[[0, index], :, goal.column + place]
                    first, second = np.where(np.isnan(pair), goal.sign * np.inf, pair)
                    ends = quantile_difference_ends(first, second, int(own_rank), error, rng)
                # A side on which either decision's runs cannot bound the measure stays open.
                is_open = np.isinf(interval) | np.isinf(of_base[::-1]) | np.isnan(ends)
                ends = np.where(is_open, [-np.inf, np.inf], ends)
                change, (least, most) = (value - base, ends) if index else (0.0, (0.0, 0.0))
                verdict = bool(met[index, element]) if isinstance(measure, Limit) else None
                label, (lower, upper) = _label(measure, goal, place), interval
                rows.append(Row(name, label, value, lower, upper, change, least, most, verdict))
    measures = tuple(zip(wanted, (goal.length or 1 for goal in task.limits), strict=True))
    return Comparison(tuple(rows), measures, outputs.shape[1], confidence)


def _with_measures(task: Task, wanted: Sequence[Measure | Limit], record: Record) -> Task:
    seen = record.catalog.lengths_for(task)
    lengths = tuple(seen.get(name) for name in task.outputs)
    begins = np.cumsum([0, *(length or 1 for length in lengths)]).tolist()
    goals = []
    for each in wanted:
        place = task.outputs.index((goal := goal_of(each, 0)).output)
        if goal.length not in (None, lengths[place]):
            raise ValueError(
                f"{each} has {goal.length} thresholds, but its output has "
                f"{lengths[place] or 1} numbers: give one threshold for all, or one for each"
            )
        goals.append(goal.placed(begins[place], lengths[place]))
    bounds = np.asarray(task.space.bounds, float)  # the task takes its precision from them
    return task.replace(
        space=task.space.replace(bounds=bounds), lengths=lengths, limits=tuple(goals)
    )


def _as_outputs(ends: Float[np.ndarray, "2"], goal: Goal) -> Float[np.ndarray, "2"]:
    """An interval of losses, in the output's units."""
    return goal.sign * ends[:: goal.sign]


@jax.jit
def _summarize(
    task: Task,
    outputs: Float[Array, "decisions runs outputs"],
    bools: Bool[Array, " outputs"],
    error: Float[Array, ""],
) -> tuple[Array, ...]:
    """As losses: values, intervals, verdicts, and the differences' ends. Then each level's rank."""
    decisions, runs, _ = outputs.shape
    n, every = jnp.full(decisions, runs, jnp.int32), jnp.ones(runs, bool)
    told = Round(Requests(n, n, 0 * n), outputs.reshape(decisions * runs, -1), None, bools)
    kinds, elements = Kinds.blank(task).after(task, told), task.elements

    def summarize(own: Array) -> tuple[Array, ...]:
        def difference(element: Elements) -> Array:
            first, second = (_terms(element, each, kinds) for each in (outputs[0], own))
            return bounds.mean_bounds(second - first, every, error)[1]

        evidence = Evidence.of(task, kinds, own, every, error, jnp.ones_like(error))
        judged = evidence.bounds(task, kinds), evidence.met(task, kinds)
        return evidence.limits.value, *judged, jax.lax.map(difference, elements)

    levels = jnp.nan_to_num(jnp.array([goal.level for goal in task.limits]))
    return *jax.lax.map(summarize, outputs), rank(levels, runs)


def _terms(element: Elements, outputs: Array, kinds: Kinds) -> Float[Array, " runs"]:
    """The runs' terms, whose mean is the mean of the losses, or to first order their CVaR."""
    losses, level = element.losses(outputs), jnp.nan_to_num(element.level)
    quantile = jnp.sort(losses)[rank(level, jnp.int32(len(losses))) - 1]
    tail = quantile + excess_over(losses, jnp.ones(len(losses), bool), quantile) / (1 - level)
    worst = jnp.where(kinds.is_bool[element.column], element.sign > 0, jnp.inf)
    return jnp.where(element.has_risk("cvar"), tail, jnp.minimum(losses, worst))


def _label(wanted: Measure | Limit, goal: Goal, element: int) -> str:
    if goal.length is None:
        return str(wanted)
    if not isinstance(wanted, Limit):
        return f"{wanted}[{element}]"
    threshold = np.broadcast_to(wanted.threshold, goal.length)[element]
    return f"{wanted.measure}[{element}] {wanted.side} {threshold:.12g}"
