"""An algorithm that follows a record on the host: what `Study` and `minimize` share."""

import dataclasses
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.requests import VALIDATION
from jaxquant.algorithms.core.result import History, Result
from jaxquant.algorithms.core.state import State
from jaxquant.runners.host import checkpoint
from jaxquant.runners.host.record import Round, asked_round, inside
from jaxquant.runners.host.replay import Position, Replayer
from jaxquant.runners.host.settings import Settings


class Experiment:
    """Only the last round can be incomplete.

    The record only grows, and the position catches up with it in one assignment. So the two
    agree wherever Ctrl-C strikes.
    """

    def __init__(self, settings: Settings, rounds: list[Round], cache: Any = None) -> None:
        self.settings, self.rounds = settings, rounds
        added = [batch for batch in rounds if not batch.asked]
        self.added_runs = sum(len(batch.outputs) for batch in added)
        self.algorithm = settings.algorithm(_points(rounds), _points(added), self.added_runs)
        # A tolerance is a variance in the user's units, which must then be the algorithm's too.
        rescale = settings.options.get("tolerance") is None
        self.replayer = Replayer(self.algorithm, settings.random_key(), rescale)
        self._position = checkpoint.restore(cache, self.replayer.start())

    @staticmethod
    def resume(settings: Settings, path: Any) -> "Experiment":
        """The experiment in `path` if there is one, and a new one otherwise."""
        if path is None or not Path(path).exists():
            return Experiment(settings, [])
        saved, rounds, cache = checkpoint.read(path)
        if differences := settings.differences(saved):
            raise ValueError(
                f"checkpoint {path} was made for another problem: {'; '.join(differences)}. "
                "Pass the same arguments, or another path."
            )
        settings = dataclasses.replace(settings, validation_runs=saved.validation_runs)
        return Experiment(settings, rounds, cache)

    @property
    def started(self) -> bool:
        return bool(self.rounds) and self.rounds[-1].asked

    @property
    def runs(self) -> int:
        """The finished runs that count against the budget."""
        return sum(int(np.count_nonzero(batch.finished)) for batch in self.rounds if batch.asked)

    def open_round(self) -> Round | None:
        """The round that waits for outputs, or None when the run is over."""
        while not self._waiting():
            state = self._caught_up().state
            if _glance(self.algorithm, state)[0]:
                return None
            requests = self.replayer.ask(state)[1]
            self.rounds.append(asked_round(requests, self.settings.bounds, self.settings.key))
        return self.rounds[-1]

    def glance(self) -> tuple[int, float, float]:
        """The steps so far, the best estimate and the guiding level: cheaper than `result`."""
        state, _, units, _ = self._caught_up()
        now = _glance(self.algorithm, state)[1]
        return int(state.steps), units.offset + units.scale * float(now.fun), float(now.level)

    def result(self) -> Result:
        """The outcome of all finished runs, those of the open round among them."""
        position = self._caught_up()
        last = self.rounds[-1] if self._waiting() else None
        if last is not None and last.finished.any() and VALIDATION not in last.stream:
            position = self.replayer.advance(position, [*self.rounds[:-1], last.finished_part()])
        result = position.units.decode(self.algorithm.result(position.state))
        history, bounds = result.history, self.settings.bounds
        spent = np.maximum(np.asarray(history.nfev) - self.added_runs, 0)
        return result.replace(
            x=inside(result.x, bounds),
            design=inside(result.design, bounds),
            nfev=np.int32(self.runs),
            history=history.replace(x=inside(history.x, bounds), nfev=spent),
        )

    def save(self, path: Any) -> None:
        checkpoint.write(path, self.settings, self.rounds, self._position)

    def _waiting(self) -> bool:
        return bool(self.rounds) and not self.rounds[-1].complete

    def _caught_up(self) -> Position:
        complete = self.rounds[: len(self.rounds) - self._waiting()]
        self._position = self.replayer.advance(self._position, complete)
        return self._position


@jax.jit
def _glance(algorithm: Algorithm, state: State) -> tuple[Any, History]:
    return algorithm.done(state), algorithm.progress(state)


def _points(rounds: list[Round]) -> int:
    return len({point.tobytes() for batch in rounds for point in batch.x + 0.0})  # -0.0 is 0.0
