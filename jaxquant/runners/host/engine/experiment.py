"""An algorithm that follows a record on the host: what `Study` and `minimize` share."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxquant.algorithms.core.algorithm import with_lengths
from jaxquant.algorithms.core.requests import VALIDATION, Requests
from jaxquant.algorithms.core.reserve import require_evidence
from jaxquant.algorithms.core.result import Result
from jaxquant.algorithms.core.status import MESSAGES, Status
from jaxquant.runners.failures import SimulationError
from jaxquant.runners.host.engine import state_cache
from jaxquant.runners.host.engine.planning import algorithm_for, continued
from jaxquant.runners.host.engine.replay import Position, Replayer
from jaxquant.runners.host.engine.units import Points
from jaxquant.runners.host.record.contents import Contents
from jaxquant.runners.host.record.entries import Entry, Record, added_entries, distinct_points
from jaxquant.runners.host.record.settings import Settings
from jaxquant.runners.outputs import Columns, Outputs
from jaxquant.task.task import Task


class Experiment:
    """Data goes one way: into the record, and from there to the algorithm.

    The position catches up with the record in one assignment, and only when it is needed. So the
    two agree wherever Ctrl-C strikes.
    """

    def __init__(self, contents: Contents) -> None:
        self.settings, self.record, self._cache = contents[:3]
        self._earlier = contents.earlier
        self.stamps: dict[Path, tuple[str | None, ...]] = {}  # of the files read or written
        algorithm = algorithm_for(self.settings, self.record, self.settings.budget)
        self.settings = self.settings.replace(validation_runs=int(algorithm.task.validation_runs))
        self.points = Points(self.settings, algorithm.task.space)
        self.replayer = Replayer(algorithm, self.settings, self.points)
        self._position: Position | None = None
        self._prepared = False
        self._note(self.record.entries)
        self._keep_search_over()

    def __reduce__(self) -> tuple[Any, ...]:
        """An error that holds a study may have to cross to another process."""
        return Experiment, (self.contents(),), {"stamps": self.stamps}

    @staticmethod
    def new(settings: Settings) -> "Experiment":
        settings.build()  # only a record may go on with a budget that is too small
        return Experiment(Contents(settings, Record(), {}))

    @staticmethod
    def resume(
        path: Path, saved: Contents, settings: Settings, after_timeout: bool
    ) -> "Experiment":
        experiment = Experiment(continued(saved, settings, after_timeout))
        experiment.stamps[path] = (saved.stamp,)
        return experiment

    @property
    def task(self) -> Task:
        return self.replayer.algorithm.task

    @property
    def started(self) -> bool:
        """Whether the algorithm has been told a round of its own."""
        return any(
            not tell or self.record.entries[tell[0]].stream >= 0 for tell in self.record.tells
        )

    @property
    def validating(self) -> bool:
        """Whether validation has been asked for, which ends the search."""
        return any(entry.validates for entry in self.record.entries)

    @property
    def fresh_left(self) -> int:
        """Once validation has begun, its runs that have not been asked for."""
        return self.record.fresh_runs - sum(entry.n for entry in self.record.validating())

    def adopt_lengths(self) -> None:
        """Give the algorithm the lengths that the record has seen."""
        if self.replayer.adopt(self.record.catalog.lengths_for(self.task)):
            self._position = None

    def prepare(self, asynchronous: bool, wait: bool = False) -> None:
        """Compile ahead once, as soon as it is settled which limits are on arrays."""
        if self._prepared and not wait:
            return
        seen = self.record.catalog.lengths
        if self.started or all(goal.length or goal.output in seen for goal in self.task.limits):
            self._prepared = True
            self.adopt_lengths()
            self.replayer.prepare(asynchronous, wait)

    def out(self) -> list[Entry]:
        return [entry for entry in self._untold() if entry.out]

    def learn(self, early: bool = False) -> None:
        """Enter the finished requests as told: once none is out, or `early` as they come."""
        record, untold = self.record, self.record.untold()
        back = [index for index in untold if not record.entries[index].out]
        # A model of less than half the design would lead the search astray.
        early &= not self.validating and (self.started or 2 * len(back) >= len(untold))
        if len(back) == len(untold) or early:
            fresh = [index for index in back if record.entries[index].stream == VALIDATION]
            groups = fresh, [index for index in back if index not in fresh]
            record.tells += [tuple(group) for group in groups if group]

    def ask(self, more: bool = False) -> list[Entry]:
        """New requests, which enter the record. Only with `more` may others be out."""
        self.learn(early=more)
        return self._enter(self._propose()) if more or not self.out() else []

    def ask_design(self) -> list[Entry]:
        return self._enter(self._design())

    def done(self) -> bool:
        self.learn()
        return self.started and not self.out() and not self._propose()

    def abandon(self, entries: Sequence[Entry]) -> None:
        """Validation runs are asked for again, with other random numbers."""
        again = [Entry.blank(e.x, e.n, 0, VALIDATION, e.row) for e in entries if e.validates]
        self.record.address(again, self.settings.key, stored=True)
        self.record.entries += again
        for entry in entries:
            entry.abandoned = True

    def tell(self, entry: Entry, outputs: Outputs) -> None:
        """Take all the runs of a request, or raise and change nothing."""
        record = self.record
        catalog, columns = record.catalog.admit(outputs.columns, self.task, not record.tells)
        self.require_evidence(outputs.bools)
        record.catalog = catalog
        entry.refill(columns)

    def add(
        self, x: np.ndarray, outputs: Columns, bools: frozenset[str | None] = frozenset()
    ) -> None:
        """Take the user's own runs, or raise and change nothing."""
        record = self.record
        catalog, outputs = record.catalog.admit(outputs, self.task, patient=False)
        self._check_evidence(bools)
        entries = added_entries(x, outputs)
        self._replan(
            dataclasses.replace(record, entries=record.entries + entries), self.settings.budget
        )
        self._note(entries)
        record.catalog, record.bools = catalog, record.bools | bools
        indices = range(len(record.entries), len(record.entries) + len(entries))
        record.entries += entries
        record.tells.append(tuple(indices))

    def absorb(self, other: Contents) -> bool:
        """Take in what another copy has saved, if the two can both be true."""
        if self.settings.differences(other.settings) or not self.record.merge(other.record):
            return False
        self._replan(self.record, self.settings.budget)
        self._note(self.record.entries)
        return True

    def resize(self, budget: int) -> None:
        """Plan for a smaller budget, with smaller arrays."""
        self._replan(self.record, budget)

    def limit(self, budget: int, validation_runs: int) -> None:
        """Set the budget that a time limit leaves."""
        self.record.timed_out = budget < self.settings.budget
        self.replayer.limit(budget, validation_runs)

    def shorten_validation(self, runs: int) -> None:
        """Ask for only so many more fresh runs, because a time limit leaves no more."""
        self.record.fresh_runs -= self.fresh_left - runs
        self.limit(self.record.committed + runs, self.record.fresh_runs)

    def require_evidence(self, bools: frozenset[str | None]) -> None:
        """Record that these outputs are bools, unless the budget cannot show their limits."""
        self._check_evidence(bools)
        self.record.bools |= bools

    def require_asynchronous(self, argument: str) -> None:
        if not self.replayer.algorithm.asynchronous:
            raise ValueError(
                f"method {self.settings.method!r} chooses requests only once all others are back, "
                f"so it cannot take {argument}: use method='auto'"
            )

    def position(self) -> Position:
        self.adopt_lengths()
        self._keep_search_over()
        if self._position is None:
            self._position = state_cache.restore(self._cache, self.replayer.start())
        self._position = self.replayer.advance(self._position, self.record)
        return self._position

    def result(self) -> Result:
        """The outcome of the finished runs, those of an open round among them."""
        self.learn()
        return self.replayer.result(self.position(), self.record, self._untold())

    def contents(self) -> Contents:
        position = self._position
        cache = self._cache if position is None else state_cache.pack(position)
        return Contents(self.settings, self.record, cache, earlier=self._earlier)

    def _check_evidence(self, bools: frozenset[str | None]) -> None:
        if self.task.limits and bools - self.record.bools and not self.record.timed_out:
            require_evidence(self.task, {None} if self.task.outputs == (None,) else bools)

    def _untold(self) -> list[Entry]:
        return [self.record.entries[index] for index in self.record.untold()]

    def _propose(self) -> list[Entry]:
        """The next round that has runs; none if the algorithm is done, or waits for others."""
        while not ((untold := self._untold()) and self.validating):
            if not self.started and (untold or not self.record.tells):
                if not (entries := self._design()) and not self.record.entries:
                    raise SimulationError(MESSAGES[Status.INFEASIBLE])
            elif (requests := self.replayer.ask(self.position(), untold, self.record.asks)) is None:
                break
            else:
                entries = self._entries(requests)
            if entries or untold:
                return self._fitting(entries) if untold else entries
            self.record.tells.append(())
            self.record.asks += 1
        return []

    def _design(self) -> list[Entry]:
        """It needs no model, so there is little to compile."""
        requests = self.replayer.design(self.record.asks)
        left = max(int(self.task.search_budget) - self.record.committed, 0)
        n = np.diff(np.minimum(np.cumsum(requests.n), left), prepend=0)
        return self._entries(requests.replace(n=n))

    def _entries(self, requests: Requests) -> list[Entry]:
        rows = np.flatnonzero(requests.n)
        x = self.points.decode(np.asarray(requests.x)[rows], polish=True)
        columns: Any = requests.n, requests.start, requests.stream, np.arange(len(requests.n))
        numbers = np.column_stack(columns)[rows].tolist()
        return [Entry.blank(point, *own) for point, own in zip(x, numbers, strict=True)]

    def _fitting(self, entries: list[Entry]) -> list[Entry]:
        """Those that the store has room for, once the requests that are out have come back."""
        held, capacity = distinct_points(self.record.kept()), self.replayer.algorithm.sizes.points
        fitting = []
        for entry in entries:
            if len(held) < capacity or entry.x.tobytes() in held:
                held.add(entry.x.tobytes())
                fitting.append(entry)
        return fitting

    def _enter(self, entries: list[Entry]) -> list[Entry]:
        if entries:
            if entries[0].validates and not self.validating:
                self.record.fresh_runs = int(self.task.fresh_runs(np.int32(self.record.committed)))
            self.record.address(entries, self.settings.key, self.replayer.stores_runs)
            self._note(entries)
            self.record.entries += entries
            self.record.asks += 1
        return entries

    def _note(self, entries: Sequence[Entry]) -> None:
        if entries:
            self.points.note(np.array([entry.x for entry in entries]))

    def _keep_search_over(self) -> None:
        """Once validation has begun, whatever budget is left and whatever runs come."""
        if (self.record.timed_out or self.record.added()) and self.validating:
            self.replayer.limit(self.record.committed + self.fresh_left, self.record.fresh_runs)

    def _replan(self, record: Record, budget: int) -> None:
        new, old = algorithm_for(self.settings, record, budget), self.replayer.algorithm
        new = with_lengths(new, dict(zip(old.task.outputs, old.task.lengths, strict=True)))
        if (new.sizes, new.task.room) != (old.sizes, old.task.room):
            self.replayer = Replayer(new, self.settings, self.points)
            self._position, self._cache = None, {}
