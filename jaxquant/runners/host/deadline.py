"""A time limit: the budget follows the speed seen so far, so that validation ends in time."""

import math
from time import monotonic

from jaxquant.runners.host.callers.caller import Caller
from jaxquant.runners.host.engine.experiment import Experiment

_MARGIN = 0.03  # of the time limit, kept for the result and for chance
_WARM_UP = 0.25  # of the time limit, for which the first runs alone are not believed
_CAUTION = 1.2  # validation runs are taken to be so much slower than those before them
_MOST_SHARE = 0.5  # of all runs for validation, and of the search for the design
_WORTHWHILE = 1.1  # the growth of the search for which a round follows its last
# Above this budget arrays are costly, so they wait for the first run times, and are then planned
# for `_SPARE` times the runs that these promise.
_LARGE_BUDGET, _SPARE = 2**17, 8


class Deadline:
    """Paces an optimization that must end `seconds` after it `began`."""

    def __init__(
        self, began: float, seconds: float, experiment: Experiment, caller: Caller
    ) -> None:
        self.experiment, self.caller = experiment, caller
        self.warm, self.end = began + _WARM_UP * seconds, began + (1 - _MARGIN) * seconds
        self.budget, self.fresh = int(experiment.task.budget), int(experiment.task.validation_runs)
        self.sized = self.budget <= _LARGE_BUDGET or experiment.started
        self._first: tuple[float, int] | None = None  # the workers' seconds, and the runs
        self._marks: list[tuple[float, int]] = []  # the time and the runs finished, at each ask
        self._usual = self.budget, self.fresh  # a budget, and the method's validation runs for it
        self._redesigned = False

    def mark(self) -> None:
        """Call before each `ask` that follows the design, once nothing is left to compile."""
        self._marks.append((monotonic(), self.caller.runs))

    def pace(self) -> None:
        """Set the budget to what there is time for, and give up the waiting requests beyond it."""
        experiment, caller = self.experiment, self.caller
        if not caller.runs:
            return
        if experiment.validating:
            # At least one run, so that the last look gets the chance of error that is left.
            if not caller.busy and (runs := max(self._affordable(0), 1)) < experiment.fresh_left:
                experiment.shorten_validation(runs)
            return
        self._first = self._first or (caller.seconds, caller.runs)
        if caller.busy and caller.runs == self._first[1] and monotonic() < self.warm:
            return
        if not self.sized:
            self._resize()
        spent, committed = experiment.record.runs, experiment.record.committed
        fresh = self._validation_runs(min(spent + self._affordable(0), self.budget))
        search = min(spent + self._affordable(fresh), self.budget - fresh)
        if search + fresh == self.budget:
            fresh = min(fresh, self.budget - committed)
            experiment.limit(self.budget, fresh)
        elif experiment.task.search_budget <= committed < search < _WORTHWHILE * committed:
            self._cut(committed, fresh)
        else:
            self._cut(search, fresh)

    def _cut(self, search: int, fresh: int) -> None:
        """A design that would take most of the search makes way for a smaller budget's."""
        experiment, record = self.experiment, self.experiment.record
        redesign = not (experiment.started or self._redesigned)
        redesign &= record.committed > _MOST_SHARE * search
        if redesign or record.committed > search:
            experiment.abandon(self.caller.withdraw())
        # Requests that have begun must end, and validation gives up time for them.
        left = self._affordable(0) - (record.committed - record.runs)
        fresh = max(min(fresh, left), math.ceil(fresh / 4))
        search = max(search, record.committed)
        fresh = min(fresh, self.budget - search)
        experiment.limit(search + fresh, fresh)
        if redesign and record.committed < _MOST_SHARE * search:
            self._redesigned = True
            self.caller.submit(experiment.ask_design())

    def _resize(self) -> None:
        promised = self.experiment.record.committed + _SPARE * self._affordable(0)
        if (budget := max(promised, _LARGE_BUDGET)) < self.budget:
            self.experiment.resize(budget)
            self.budget, self.fresh = budget, int(self.experiment.task.validation_runs)
        self.sized = True

    def _affordable(self, fresh: int) -> int:
        """The further runs that can end in time for `fresh` runs to follow them."""
        each, caller = self._seconds_a_run(), self.caller
        reserve = _CAUTION * fresh * each + caller.latency(fresh) + caller.latency(1)
        return int(max(self.end - monotonic() - reserve, 0) / each)

    def _seconds_a_run(self) -> float:
        """Over the latter half of the rounds, with the optimizer's time and the workers' waits."""
        caller = self.caller
        if len(self._marks) > 1:
            (began, before), (ended, after) = (
                self._marks[len(self._marks) // 2 - 1],
                self._marks[-1],
            )
            if after - before >= caller.workers:
                return max((ended - began) / (after - before), 1e-9)
        # The first runs may have loaded or compiled something.
        seconds, runs = self._first if self._first and caller.runs > self._first[1] else (0, 0)
        return max((caller.seconds - seconds) / (caller.runs - runs) / caller.workers, 1e-9)

    def _validation_runs(self, budget: int) -> int:
        """As many as the method would keep of this budget, within reason."""
        if budget == self.budget:
            return self.fresh
        if abs(math.log(budget / self._usual[0])) > 0.2:
            planned = self.experiment.settings.plan(budget=budget)
            self._usual = budget, int(planned.task.validation_runs)
        return min(self.fresh, self._usual[1], math.ceil(_MOST_SHARE * budget))
