"""What an algorithm is asked to do: the space, the objective, the limits and the budget."""

import difflib
import itertools
import math
from collections.abc import Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxquant._checks import as_choice, as_count, as_level, is_traced
from jaxquant._pytree import Leaf, PyTree, static
from jaxquant.task.contradictions import refuse_contradictions
from jaxquant.task.elements import Elements
from jaxquant.task.goal import Goal
from jaxquant.task.measures import Limit, Measure, measure_of
from jaxquant.task.space import Space

MOST_ELEMENTS = 200
# Budgets in one bucket share their programs. Past the last, where memory counts, buckets double.
BUCKETS = 2**10, 2**12, 20_000, 2**17, 2**18, 2**20
# The asymptotic test of a limit is not trusted with fewer runs, or fewer in the tail of a CVaR.
FEWEST_FOR_A_MEAN = 10


class SmallBudget(ValueError):
    """A budget below the `smallest` that works."""

    smallest: int


class Task(PyTree):
    """A problem as an algorithm takes it. Numbers are traced, and sizes are static and coarse.

    Attributes:
        space: The decisions that may be tried.
        objective: The measure whose losses are to be lowest.
        limits: The measures that must stay within their thresholds.
        confidence: How sure the test of the limits must be.
        budget: The most runs, `validation_runs` among them.
        validation_runs: The fresh runs that assess the answer.
        takes_the_rest: Whether the runs that the search leaves are fresh runs too.
        error_spent: The chance of error that the tests of smaller budgets have taken.
        has_fallback: Whether the caller already has a decision that meets the limits.
        outputs: The name of each output that a measure takes; None for a simulator's only one.
        room: A static bound on the runs, from which an algorithm takes the sizes of its arrays.
        lengths: For each of `outputs`, its length if it is an array, and otherwise None. An output
            counts as a number until its thresholds or a run show otherwise.
    """

    space: Space
    objective: Goal
    limits: tuple[Goal, ...]
    confidence: Float[Leaf, ""]
    budget: Int[Leaf, ""]
    validation_runs: Int[Leaf, ""]
    takes_the_rest: Bool[Leaf, ""]
    error_spent: Float[Leaf, ""]
    has_fallback: Bool[Leaf, ""]
    _elements: Elements  # kept ready, or each use in a program would take an operation a limit
    outputs: tuple[str | None, ...] = static()
    lengths: tuple[int | None, ...] = static()
    on_failure: str = static()
    room: int = static(default=0)
    validation_room: int = static(default=0)

    @property
    def goals(self) -> tuple[Goal, ...]:
        return self.objective, *self.limits

    @property
    def elements(self) -> Elements:
        """The limits as a table, with a row for each limited number."""
        return jax.tree.map(jnp.asarray, self._elements)

    @property
    def element_slices(self) -> tuple[slice, ...]:
        """For each limit, its rows of `elements`."""
        ends = itertools.accumulate((goal.length or 1 for goal in self.limits), initial=0)
        return tuple(itertools.starmap(slice, itertools.pairwise(ends)))

    @property
    def widths(self) -> list[int]:
        """How many columns each of `outputs` has."""
        return [length or 1 for length in self.lengths]

    @property
    def columns(self) -> int:
        """How many numbers the measures take from a run."""
        return sum(self.widths)

    @property
    def error_left(self) -> Float[Leaf, ""]:
        return 1 - self.confidence - self.error_spent

    @property
    def dimension(self) -> int:
        return self.space.dimension

    @property
    def dtype(self) -> Any:
        return jnp.result_type(self.space.bounds)

    @property
    def search_budget(self) -> Any:
        return self.budget - self.validation_runs

    def fresh_runs(self, searched: Leaf) -> Int[Leaf, "*optimizations"]:
        """Those that follow a search of so many runs."""
        left, xp = self.budget - searched, jnp if is_traced((self.budget, searched)) else np
        return xp.where(self.takes_the_rest, left, xp.minimum(self.validation_runs, left))

    def replace(self, **changes: Any) -> "Task":
        if "limits" in changes:
            changes["_elements"] = Elements.of(changes["limits"])
        return PyTree.replace(self, **changes)

    def with_lengths(self, seen: Mapping[str | None, int | None]) -> "Task":
        """The task for outputs of these lengths, with None for a number. The others stay."""
        known = dict(zip(self.outputs, self.lengths, strict=True))
        news = {name: seen[name] for name in known if seen.get(name, known[name]) != known[name]}
        if not news:
            return self
        for name, length in news.items():
            if name == self.objective.output:
                raise ValueError(
                    f"the objective must be one scalar for one run, but "
                    f"{'its output' if name is None else repr(name)} has shape ({length},): return "
                    "the sum or the maximum as another output, and optimize that"
                )
            if known[name] is not None:
                raise ValueError(
                    f"the output {name!r} is {_form(length)}, but its limit has {known[name]} "
                    "thresholds: give one threshold for all elements, or one for each"
                )
        lengths = known | news
        task = self.replace(lengths=tuple(lengths.values()))
        begins = dict(zip(known, itertools.accumulate(task.widths, initial=0), strict=False))
        limits = [goal.placed(begins[goal.output], lengths[goal.output]) for goal in self.limits]
        _require_few(sum(goal.length or 1 for goal in limits))
        return task.replace(limits=tuple(limits))

    def with_budget(self, budget: int, validation_runs: int, extra_room: int = 0) -> "Task":
        """Another budget, with room for runs that it is not charged for. Sizes never shrink."""
        room = max(self.room, bucket(int(budget) + extra_room))
        usual = room if self.limits else room // 4
        needed = 0 if not validation_runs else usual if validation_runs <= usual else room
        return self.replace(
            budget=np.asarray(budget, np.int32),
            validation_runs=np.asarray(validation_runs, np.int32),
            room=room,
            validation_room=max(self.validation_room, needed),
        )

    def select_outputs(self, outputs: Any) -> list[Any]:
        """From what a simulator returned, the entry for each of `self.outputs`."""
        if not isinstance(outputs, Mapping):
            if self.outputs != (None,):
                raise ValueError(
                    f"the measures name the outputs {list(self.outputs)}, so the simulator must "
                    f"return a dict such as {{{self.outputs[0]!r}: ...}}, not a bare number"
                )
            return [outputs]
        if self.outputs == (None,):
            if len(outputs) != 1:
                raise ValueError(
                    f"the simulator returns the outputs {list(outputs)}: say which to optimize, "
                    f"as in objective=jq.Quantile({next(iter(outputs), 'loss')!r}, 0.95)"
                )
            return list(outputs.values())
        for name in self.outputs:
            if name not in outputs:
                close = difflib.get_close_matches(str(name), list(map(str, outputs)), n=1)
                hint = f" Did you mean {close[0]!r}?" if close else ""
                raise ValueError(
                    f"the simulator has no output {name!r}, only {list(outputs)}.{hint}"
                )
        return [outputs[name] for name in self.outputs]

    def evidence_runs(self, bools: Collection[str | None] = ()) -> int:
        """The fewest fresh runs that could show every limit, if the outputs named are bools."""
        runs = [self._evidence(goal, goal.output in bools) for goal in self.limits]
        return max(runs, default=0)

    def _evidence(self, goal: Goal, is_bool: bool) -> int:
        if goal.risk == "var":
            chance = 1 - float(goal.loss_level)
        elif goal.risk == "cvar":
            return round(FEWEST_FOR_A_MEAN / (1 - float(goal.loss_level)))
        else:
            chances = np.asarray(goal.loss_threshold, float) + (goal.sign < 0)
            chance = float(np.min(chances, where=chances > 0, initial=1))
            if not is_bool or chance == 1:
                return FEWEST_FOR_A_MEAN
        # The exact test is passed at the earliest by so many runs without one beyond the limit.
        return math.ceil(math.log1p(-float(self.confidence)) / math.log1p(-chance))

    def require_budget(self, runs: int, purpose: str) -> None:
        """Refuse a budget that leaves the search fewer than `runs`."""
        if self.search_budget < runs:
            fresh = int(self.validation_runs)
            validation = f" and {fresh} validation runs" * (fresh > 0)
            raise small_budget(int(self.budget), f"{purpose}{validation}", int(runs) + fresh)


def element_name(output: str | None, index: int) -> str:
    return f"{output}[{index}]"


def length_changed(name: str | None, before: int | None, now: int | None) -> ValueError:
    return ValueError(
        f"the output {name!r} is {_form(now)}, but was {_form(before)} in earlier runs: return the "
        "same length in every run, or None in a run that failed"
    )


def _form(length: int | None) -> str:
    return "one number" if length is None else f"an array of length {length}"


def small_budget(budget: int, purpose: str, smallest: int) -> SmallBudget:
    error = SmallBudget(
        f"budget={budget} is too small for {purpose}: the smallest budget that works is {smallest}"
    )
    error.smallest = smallest
    return error


def bucket(runs: int) -> int:
    return next((size for size in BUCKETS if runs <= size), 1 << (runs - 1).bit_length())


def make_task(
    space: Space,
    *,
    budget: Any,
    level: Any = None,
    risk: Any = "var",
    objective: Any = None,
    direction: Any = "minimize",
    subject_to: Any = (),
    confidence: Any = 0.95,
    validation_runs: Any = 0,
    on_failure: Any = "raise",
) -> Task:
    """Check the arguments that all algorithms share."""
    measure, limits = as_objective(objective, level, risk), as_limits(subject_to)
    measures = [measure, *(limit.measure for limit in limits)]
    outputs = tuple(dict.fromkeys(each.output for each in measures))
    if None in outputs and len(outputs) > 1:
        raise ValueError(
            f"with the named outputs {[name for name in outputs if name]}, every measure needs a "
            "name, the objective too: pass objective=jq.Mean('cost') or the like"
        )
    confidence = as_level("confidence", confidence)
    if confidence < 0.5:
        raise ValueError(f"confidence must be at least 0.5, such as 0.95, got {confidence}")
    minimizes = as_choice("direction", direction, ("minimize", "maximize")) == "minimize"
    goals = tuple(
        Goal.of(
            limit.measure,
            1 if limit.side == "<=" else -1,
            outputs.index(limit.measure.output),
            limit.threshold,
        )
        for limit in limits
    )
    task = Task(
        space=space,
        objective=Goal.of(measure, 1 if minimizes else -1, 0),
        limits=goals,
        confidence=np.asarray(confidence, jnp.result_type(float)),
        budget=np.int32(0),
        validation_runs=np.int32(0),
        takes_the_rest=np.asarray(False),
        error_spent=np.zeros((), jnp.result_type(float)),
        has_fallback=np.asarray(False),
        _elements=Elements.of(goals),
        outputs=outputs,
        lengths=(None,) * len(outputs),
        on_failure=as_choice("on_failure", on_failure, ("raise", "worst")),
    )
    task = task.with_lengths(_lengths_of_thresholds(limits))
    refuse_contradictions(limits)
    for goal in task.goals:
        if goal.level in (0, 1) or goal.loss_level in (0, 1):
            raise ValueError(
                f"a level is too close to {goal.level:.0f} for {task.dtype} to tell them apart, "
                "and for any budget to reach: pass a less extreme level"
            )
    fresh = as_count("validation_runs", validation_runs, least=0)
    return task.with_budget(as_count("budget", budget), fresh)


def as_objective(objective: Any, level: Any, risk: Any) -> Measure:
    """The measure that `objective` is, or that its short form `level` and `risk` stands for."""
    risk = as_choice("risk", risk, ("var", "cvar", "mean"))
    if objective is None:
        if level is None and risk != "mean":
            raise TypeError("say what to optimize: pass level, such as 0.95, or objective")
        if level is not None and risk == "mean":
            raise TypeError(f"risk='mean' takes no level, got level={level!r}")
        return measure_of(risk, None, level)
    if not isinstance(objective, Measure):
        raise TypeError(f"objective must be a Quantile, CVaR or Mean, got {objective!r}")
    if level is not None or risk != "var":
        raise TypeError("level and risk are the short form of objective: pass one or the other")
    return objective


def as_limits(subject_to: Any) -> tuple[Limit, ...]:
    limits = subject_to if isinstance(subject_to, list | tuple) else [subject_to]
    limits = () if subject_to is None else tuple(limits)
    for limit in limits:
        if not isinstance(limit, Limit):
            hint = " For a known function of x, use constraint." * callable(limit)
            raise TypeError(
                "subject_to must be a list of limits, such as [jq.Quantile('wait', 0.95) <= 30], "
                f"got {limit!r}.{hint}"
            )
    _require_few(sum(np.size(limit.threshold) for limit in limits))
    return limits


def _lengths_of_thresholds(limits: tuple[Limit, ...]) -> dict[str | None, int | None]:
    first: dict[str | None, Limit] = {}
    for limit in limits:
        if isinstance(limit.threshold, tuple):
            other = first.setdefault(limit.measure.output, limit)
            if np.size(other.threshold) != len(limit.threshold):
                raise ValueError(
                    f"the limits {other} and {limit} are on one output, but have "
                    f"{np.size(other.threshold)} and {len(limit.threshold)} thresholds"
                )
    return {name: int(np.size(limit.threshold)) for name, limit in first.items()}


def _require_few(elements: int) -> None:
    if elements > MOST_ELEMENTS:
        raise ValueError(
            f"subject_to takes at most {MOST_ELEMENTS} limits, where each element of an array "
            f"counts as one, got {elements:,}: limit fewer numbers, such as the worst of each group"
        )
