"""A time limit: the budget follows the speed seen so far, so that validation ends in time."""

import math
from time import monotonic

from jaxquant.runners.host.calls import Caller
from jaxquant.runners.host.experiment import Experiment

_MARGIN = 0.03  # of the time limit, kept for the result and for chance
_CAUTION = 1.2  # validation runs are taken to be so much slower than those before them
_MOST_SHARE = 0.5  # of all runs for validation, and of the search for the design
# Above this budget arrays are costly, so they wait for the first run times, and are then planned
# for `_SPARE` times the runs that these promise.
_LARGE_BUDGET, _SPARE = 2**17, 8


class Deadline:
    """Paces an optimization that must end `seconds` after it `began`."""

    def __init__(
        self, began: float, seconds: float, experiment: Experiment, caller: Caller
    ) -> None:
        self.experiment, self.caller = experiment, caller
        self.end = began + (1 - _MARGIN) * seconds
        self.budget, self.fresh = int(experiment.task.budget), int(experiment.task.validation_runs)
        self.sized = self.budget <= _LARGE_BUDGET or experiment.started
        self._marks: list[tuple[float, int]] = []  # the time and the runs finished, at each ask
        self._usual = self.budget, self.fresh  # a budget, and the method's validation runs for it
        self._redesigned = False

    def mark(self) -> None:
        """Call before each `ask` that follows the design, once nothing is left to compile."""
        self._marks.append((monotonic(), self.caller.runs))

    def pace(self) -> None:
        """Set the budget to what there is time for, and give up the waiting requests beyond it."""
        experiment, record = self.experiment, self.experiment.record
        if experiment.validating or not self.caller.runs:
            return
        if not self.sized:
            self._resize()
        total = record.runs + self._affordable(0)
        fresh = self._validation_runs(min(total, self.budget))
        search = min(record.runs + self._affordable(fresh), self.budget - fresh)
        hurried = search + fresh < self.budget
        if record.committed >= experiment.task.search_budget:  # the last round has been asked
            search = min(search, record.committed)
        redesign = hurried and not (experiment.started or self._redesigned)
        redesign &= record.committed > _MOST_SHARE * search
        if (redesign or record.committed > search) and not experiment.settings.uses_gradients:
            experiment.abandon(self.caller.withdraw())
        search = max(search, record.committed)
        experiment.limit(search + (fresh := min(fresh, self.budget - search)), fresh)
        if redesign:
            self._redesigned = True
            if record.committed < _MOST_SHARE * search:
                self.caller.submit(experiment.ask_design())

    def _resize(self) -> None:
        budget = max(
            _SPARE * (self.caller.runs + self._affordable(0)), self.experiment.record.committed
        )
        if budget < self.budget:
            self.experiment.resize(budget := max(budget, _LARGE_BUDGET))
            self.budget, self.fresh = self._usual = (
                budget,
                int(self.experiment.task.validation_runs),
            )
        self.sized = True

    def _affordable(self, fresh: int) -> int:
        """The further runs that can end in time for `fresh` runs to follow them."""
        each, caller = self._seconds_a_run(), self.caller
        reserve = _CAUTION * fresh * each + caller.latency(fresh) + caller.latency(1)
        return int(max(self.end - monotonic() - reserve, 0) / each)

    def _seconds_a_run(self) -> float:
        """Over the latter half of the rounds, with the optimizer's time and the workers' waits."""
        caller = self.caller
        least = max(caller.seconds / caller.runs / caller.workers, 1e-9)
        if len(self._marks) < 2:
            return least
        (began, before), (ended, after) = self._marks[len(self._marks) // 2 - 1], self._marks[-1]
        return (ended - began) / (after - before) if after - before >= caller.workers else least

    def _validation_runs(self, budget: int) -> int:
        """As many as the method would keep of this budget, within reason."""
        if budget == self.budget:
            return self.fresh
        if abs(math.log(max(budget, 1) / self._usual[0])) > 0.2:
            planned = self.experiment.settings.plan(budget=max(budget, 1))
            self._usual = max(budget, 1), int(planned.task.validation_runs)
        return min(self.fresh, self._usual[1], math.ceil(_MOST_SHARE * budget))
