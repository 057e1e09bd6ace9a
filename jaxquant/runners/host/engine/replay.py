"""An algorithm's state as a function of the record, so that the record alone can restore it."""

import functools
import threading
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxquant.algorithms.core import rounds
from jaxquant.algorithms.core.algorithm import Algorithm, with_lengths
from jaxquant.algorithms.core.compiling import compiler_options, for_compiling
from jaxquant.algorithms.core.conclusion import Conclusion, conclude
from jaxquant.algorithms.core.requests import (
    ADDED,
    RETIRED,
    SHARED,
    UNASKED,
    VALIDATION,
    Gradients,
    Requests,
    Round,
)
from jaxquant.algorithms.core.result import Result
from jaxquant.algorithms.core.state import State
from jaxquant.runners.host.engine import programs
from jaxquant.runners.host.engine.units import Points, Units, freedom, in_users_units, units_at
from jaxquant.runners.host.record.entries import (
    Entry,
    Part,
    Record,
    as_matrix,
    as_requests,
    in_pieces,
    joined,
)
from jaxquant.runners.host.record.settings import Settings
from jaxquant.task.labels import Labels

PENDING_ROWS = 128  # the requests out that an algorithm is shown: the latest, if there are more
_PATIENCE = 30  # seconds that one compiling thread waits for the other, which may never begin


class Position(NamedTuple):
    """The state after the record's first `tells`, with the units of each column of outputs."""

    state: State
    units: tuple[Units, ...]
    tells: int = 0
    reviewed: int = 0  # the number of runs when the units were last reviewed


class Replayer:
    """Runs an algorithm's programs on the entries of a record, be they new or read from a file."""

    def __init__(self, algorithm: Algorithm, settings: Settings, points: Points) -> None:
        self.algorithm, self.points, self.key = algorithm, points, settings.random_key()
        self._limits = settings.options.get("subject_to", ())
        self._shifts, self._scales = freedom(settings)
        # An algorithm without a store learns only whole rounds, and knows requests by their rows.
        self.stores_runs = bool(algorithm.sizes.points)

    @property
    def rows(self) -> int:
        return rounds.round_rows(self.algorithm)

    @property
    def plain(self) -> tuple[Units, ...]:
        return (Units(),) * self.algorithm.task.columns

    @property
    def thresholds(self) -> list[np.ndarray]:
        """Those of each limit's elements, in the user's units."""
        pairs = zip(self.algorithm.task.limits, self._limits, strict=True)
        return [np.full(goal.length or (), limit.threshold, float) for goal, limit in pairs]

    @functools.cached_property
    def traced(self) -> Algorithm:
        """The algorithm with the user's functions as they were at the last `refresh`."""
        algorithm = for_compiling(self.algorithm)
        # The callers see to `on_failure`: a NaN that is in the record counts as the worst loss.
        return algorithm.replace(task=algorithm.task.replace(on_failure="worst"))

    def refresh(self) -> None:
        vars(self).pop("traced", None)

    def adopt(self, lengths: Mapping[str | None, int | None]) -> bool:
        """Take the lengths of the outputs, and say whether they were news."""
        before, self.algorithm = self.algorithm, with_lengths(self.algorithm, lengths)
        if self.algorithm is not before:
            self.refresh()
        return self.algorithm is not before

    def limit(self, budget: int, validation_runs: int) -> None:
        """Lower the budget, or raise it again. That compiles nothing."""
        for name in {"algorithm", "traced"} & vars(self).keys():
            task = getattr(self, name).task.with_budget(budget, validation_runs)
            setattr(self, name, getattr(self, name).replace(task=task))

    def prepare(self, asynchronous: bool, wait: bool = False) -> None:
        """Compile on two other threads what will be needed once the design is simulated."""
        algorithm, told, pending = self.traced, self._told([], SHARED, self.plain), self._out([])
        compiler_options(algorithm, holds_simulator=False)  # or each thread would probe XLA
        bools = Record().bool_mask(algorithm.task)
        # Threads that trace hinder each other, so the program that compiles longest goes first.
        traced = threading.Event()

        def learning() -> Iterator[Any]:
            try:
                yield (state := programs.output_shapes(_init, algorithm, self.key))
                yield programs.prepare(_tell, algorithm, state, *told, bools, traced=traced)
            finally:
                traced.set()

        def asking() -> Iterator[Any]:
            yield traced.wait(_PATIENCE)
            state = programs.output_shapes(_init, algorithm, self.key)
            for out in [pending, None] if asynchronous else [None]:
                yield programs.prepare(_ask, algorithm, state, out, np.int32(0))
            yield programs.prepare(_result, algorithm, state)

        for steps in learning, asking:
            if wait:
                list(steps())
            else:
                programs.in_background(steps)

    def start(self) -> Position:
        return Position(programs.call(_init, self.traced, self.key), self.plain)

    def design(self, number: int) -> Requests:
        return jax.device_get(programs.call(_design, self.traced, self.key, np.int32(number)))

    def ask(self, position: Position, out: Sequence[Entry], number: int) -> Requests | None:
        """The next requests, or None if the optimization is over."""
        arguments = position.state, self._out(out) if out else None, np.int32(number)
        requests, done = jax.device_get(programs.call(_ask, self._in(position.units), *arguments))
        return None if done else requests

    def advance(self, position: Position, record: Record) -> Position:
        """The position after all the record's tells. A change of units starts from the first."""
        tells = list(record.tells)
        if position.tells == len(tells):
            return position
        units, reviewed = self._review(position, record.entries, tells)
        if units != position.units and position.tells:
            position = self.start()
        state = position.state
        for tell in tells[position.tells :]:
            entries = [record.entries[index] for index in tell]
            parts = [entry.whole() for entry in entries]
            state = self._tell(state, record, parts, _kind(entries), units)
        return Position(state, units, len(tells), reviewed)

    def result(self, position: Position, record: Record, untold: Sequence[Entry]) -> Result:
        """The outcome in the user's units, with the first runs of the `untold` entries."""
        parts = [part for entry in untold if (part := entry.first_runs()).n and not entry.validates]
        state, units = position.state, position.units
        if parts and self.stores_runs:
            units = units if position.tells else self._revised(units, parts)
            state = self._tell(state, record, parts, UNASKED, units)
        conclusion, task = programs.call(_result, self._in(units), state), self.algorithm.task
        result = conclusion.opened(Labels()).replace(
            nfev=np.int32(record.runs), timed_out=np.bool_(record.timed_out)
        )
        return in_users_units(result, task, units, self.thresholds, self.points)

    def requests(self, parts: Sequence[Part]) -> Requests:
        """The parts with the shapes of `ask`, so that each round runs the same program."""
        places = None if self.stores_runs else [part.entry.row for part in parts]
        return as_requests(parts, self.points.space, self.rows, places)

    def _in(self, units: Sequence[Units]) -> Algorithm:
        """The algorithm, with its thresholds in these units."""
        if tuple(units) == self.plain:
            return self.traced
        task = self.traced.task
        limits = tuple(
            goal.replace(threshold=units_at(units, goal.place).encode(threshold, task.dtype))
            for goal, threshold in zip(task.limits, self.thresholds, strict=True)
        )
        return self.traced.replace(task=task.replace(limits=limits))

    def _tell(
        self, state: State, record: Record, parts: list[Part], kind: int, units: Sequence[Units]
    ) -> State:
        """Too much for one call goes in pieces, of which only the last is a round of the search."""
        if kind == VALIDATION:
            parts = sorted(parts, key=lambda part: part.entry.row)
        algorithm, bools = self._in(units), record.bool_mask(self.algorithm.task)
        *others, last = in_pieces(parts, self.rows, algorithm.round_runs)
        for piece in others:
            told = self._told(piece, UNASKED if kind == SHARED else kind, units)
            state = programs.call(_tell, algorithm, state, *told, bools)
        return programs.call(_tell, algorithm, state, *self._told(last, kind, units), bools)

    def _told(self, parts: Sequence[Part], kind: int, units: Sequence[Units]) -> tuple[Any, ...]:
        """The arguments of `_tell`."""
        task, requests = self.algorithm.task, self.requests(parts)
        if kind < 0:
            requests.stream[:] = kind  # type: ignore[index]
        outputs = np.zeros((self.algorithm.round_runs, task.columns), task.dtype)
        values = as_matrix(parts, task)
        outputs[: len(values)] = units_at(units, slice(None)).encode(values, task.dtype)
        values, runs = np.zeros_like(requests.x), np.zeros_like(requests.n)
        for entry in (part.entry for part in parts if part.entry.gradient is not None):
            values[entry.row], runs[entry.row] = entry.gradient, entry.differentiated
        return requests, outputs, Gradients(values, runs)

    def _out(self, entries: Sequence[Entry]) -> Requests:
        """The first row also carries the runs of those not shown, which count for the budget."""
        shown = [entry.whole() for entry in entries[-PENDING_ROWS:]]
        pending = as_requests(shown, self.points.space, PENDING_ROWS)
        pending.n[0] += sum(entry.n for entry in entries[:-PENDING_ROWS])  # type: ignore[index]
        return pending

    def _review(
        self, position: Position, entries: Sequence[Entry], tells: Sequence[Sequence[int]]
    ) -> tuple[tuple[Units, ...], int]:
        """Look at all outputs whenever their number has doubled, which takes linear time."""
        units, reviewed = position.units, position.reviewed
        totals = np.cumsum([sum(entries[index].n for index in tell) for tell in tells])
        for last in range(position.tells, len(tells)):
            if totals[last] >= 2 * reviewed:
                parts = [entries[index].whole() for tell in tells[: last + 1] for index in tell]
                units = self._revised(units, parts)
                values = joined(parts, self.algorithm.task.outputs[0], None)
                values = values[np.isfinite(values)]
                reviewed = int(totals[last]) if (values[1:] != values[:1]).any() else 0
        return units, reviewed

    def _revised(self, units: Sequence[Units], parts: Sequence[Part]) -> tuple[Units, ...]:
        """Each column's units suit the first measure that takes it."""
        task, revised = self.algorithm.task, {}
        table = as_matrix(parts, task)
        thresholds = [[None], *(each.ravel().tolist() for each in self.thresholds)]
        for goal, of_goal in zip(task.goals, thresholds, strict=True):
            for column, threshold in enumerate(of_goal, goal.column):
                if column not in revised:
                    new = units[column].revised(table[:, column], goal.sign, threshold, task.dtype)
                    revised[column] = Units(
                        new.offset * self._shifts, new.scale if self._scales else 1.0
                    )
        return tuple(revised[column] for column in range(len(units)))


def _kind(entries: Sequence[Entry]) -> int:
    """The stream that says what these runs are. SHARED stands for any round of the search."""
    if not entries or entries[0].stream not in (ADDED, VALIDATION):
        return SHARED
    return RETIRED if entries[0].retired else entries[0].stream


def _init(algorithm: Algorithm, key: Any) -> State:
    return algorithm.init(key)


def _design(algorithm: Algorithm, key: Any, number: Any) -> Requests:
    """The first design, or with a `number` above 0 a further one."""
    further = jax.random.fold_in(key, number)
    words = jnp.where(number > 0, jax.random.key_data(further), jax.random.key_data(key))
    return algorithm.first_requests(jax.random.wrap_key_data(words, impl=jax.random.key_impl(key)))


def _ask(algorithm: Algorithm, state: State, pending: Any, number: Any) -> tuple[Requests, Any]:
    return algorithm.ask(state, pending, number)[1], algorithm.done(state)


def _tell(
    algorithm: Algorithm, state: State, requests: Requests, outputs: Any, gradients: Any, bools: Any
) -> State:
    return rounds.tell(algorithm, state, Round(requests, outputs, gradients, bools))


def _result(algorithm: Algorithm, state: State) -> Conclusion:
    return conclude(algorithm, state)
