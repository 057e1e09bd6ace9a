"""The one loop behind `minimize`: ask, simulate and tell, with the bar and the callback."""

import contextlib
import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxquant.algorithms.core.result import Result
from jaxquant.runners.host.callers.caller import Caller
from jaxquant.runners.host.checkpoint.saving import Saver
from jaxquant.runners.host.deadline import Deadline
from jaxquant.runners.host.engine.experiment import Experiment
from jaxquant.runners.progress import Bar


@dataclasses.dataclass
class Loop:
    experiment: Experiment
    caller: Caller
    saver: Saver
    bar: Bar
    callback: Callable[[Result], Any] | None
    deadline: Deadline | None
    asynchronous: bool
    _compiled = False
    _reported = 0  # the iterations that the callback has seen

    def run(self) -> None:
        """Until the algorithm is done, or the callback stops it."""
        experiment, caller = self.experiment, self.caller
        if caller.is_quick:
            self._prepare()
        caller.warm_up()
        experiment.learn()
        self._reported = int(experiment.position().state.steps) if experiment.started else 0
        caller.submit(experiment.out())
        while True:
            if not caller.busy or (self.asynchronous and caller.hungry):
                experiment.learn(early=self.asynchronous)
                if self._callback_stops():
                    return caller.stop()
                self._pace(asking=True)
                caller.submit(requests := experiment.ask(more=self.asynchronous))
                if not caller.busy:
                    return None
                if requests and self.asynchronous and caller.hungry:
                    caller.send()
                    continue
            self._simulate()

    def _simulate(self) -> None:
        caller, before = self.caller, self.caller.runs
        caller.send()  # a pool forks its workers now, before there are other threads
        self._prepare()
        try:
            caller.advance()
        finally:
            self.bar.add(caller.runs - before)
        self.experiment.require_evidence(caller.bools)
        self._prepare()
        self.saver.tick()
        if caller.busy:
            self._pace(asking=False)

    def _prepare(self) -> None:
        """Begin to compile in the background, once the sizes are settled."""
        if self.deadline is None or self.deadline.sized:
            self.experiment.prepare(self.asynchronous)

    def _pace(self, asking: bool) -> None:
        if self.deadline is None:
            return
        if asking and self.experiment.started and self.deadline.sized:
            if not self._compiled:
                self._compiled = True
                self.caller.warm_up()  # the sizes may have changed
                self.experiment.prepare(self.asynchronous, wait=True)
            self.deadline.mark()
        self.deadline.pace()

    def _callback_stops(self) -> bool:
        """Show the progress, and give the callback each new iteration's result."""
        if not self.experiment.started:
            return False
        if self.deadline is not None and not self.deadline.sized:
            self.deadline.pace()
            self._prepare()
        state, units, *_ = self.experiment.position()
        best = units[0].decode(self.experiment.task.objective.sign * float(state.incumbent.loss))
        self.bar.describe(float(best), float(np.asarray(state.incumbent.level)))
        before, self._reported = self._reported, int(state.steps)
        if self.callback is None or self._reported <= before:
            return False
        result = self.experiment.result()
        with contextlib.suppress(StopIteration):
            return bool(self.callback(result))
        return True
