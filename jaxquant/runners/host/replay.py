"""An algorithm's state as a function of the record, so that the record alone can restore it."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.requests import VALIDATION, Requests
from jaxquant.algorithms.core.state import State
from jaxquant.runners.host.record import Round
from jaxquant.runners.host.units import Units


class Position(NamedTuple):
    """The state after the record's first `rounds` rounds, told in `units`."""

    state: State
    rounds: int = 0
    units: Units = Units()
    reviewed: int = 0  # the number of outputs when the units were last reviewed


class Replayer:
    """Tells an algorithm the rounds of a record, be they new or read from a file."""

    def __init__(self, algorithm: Algorithm, key: Any, rescale: bool) -> None:
        self.algorithm, self.key, self.rescale = algorithm, key, rescale
        self.dtype = algorithm.task.bounds.dtype
        self._last_ask: tuple[Any, Any] = None, None

    def start(self) -> Position:
        return Position(_firm(self.algorithm.init(self.key)))

    def ask(self, state: State) -> tuple[State, Requests]:
        """`algorithm.ask`, worked out once for both the opening and the telling of a round."""
        if self._last_ask[0] is not state:
            self._last_ask = state, _firm(self.algorithm.ask(state))
        return self._last_ask[1]

    def padded(self, batch: Round) -> Requests:
        return batch.padded(self._rows, self.dtype)

    def advance(self, position: Position, rounds: Sequence[Round]) -> Position:
        """The position after all of `rounds`. A change of units starts again from the first."""
        if position.rounds == len(rounds):
            return position
        units, reviewed = self._review(position, rounds)
        if units != position.units and position.rounds:
            position = self.start()
        state = position.state
        for batch in rounds[position.rounds :]:
            state = self._tell(state, batch, units)
        return Position(state, len(rounds), units, reviewed)

    @functools.cached_property
    def _rows(self) -> int:
        return len(jax.eval_shape(Algorithm.ask, self.algorithm, self.start().state)[1].n)

    def _review(self, position: Position, rounds: Sequence[Round]) -> tuple[Units, int]:
        """Look at all outputs whenever their number has doubled, which takes linear time."""
        units, reviewed = position.units, position.reviewed
        totals = np.cumsum([len(batch.outputs) for batch in rounds])
        for last in range(position.rounds, len(rounds)):
            if totals[last] >= 2 * reviewed:
                outputs = np.concatenate([batch.outputs for batch in rounds[: last + 1]])
                units = units.revised(outputs, self.algorithm.task.sign, self.dtype)
                units = units if self.rescale else Units(units.offset)
                finite = outputs[np.isfinite(outputs)]
                reviewed = len(outputs) if (finite[1:] != finite[:1]).any() else 0
        return units, reviewed

    def _tell(self, state: State, batch: Round, units: Units) -> State:
        """The record takes the place of what `ask` proposes, which another release may change."""
        algorithm, runs = self.algorithm, len(batch.outputs)
        if batch.asked:
            state = self.ask(state)[0]
        if VALIDATION in batch.stream:
            state = _choose(state, batch.x[0].astype(self.dtype))
        outputs = np.zeros(max(algorithm.round_runs, runs), self.dtype)
        outputs[:runs] = units.encode(batch.outputs, algorithm.task.sign, self.dtype)
        return _firm(algorithm.tell(state, self.padded(batch), outputs))


def _choose(state: State, x: np.ndarray) -> State:
    """Make `x` the answer, since validation runs say nothing about any other point."""
    row = np.argmax((np.asarray(state.store.x) == x).all(axis=1))
    return state.replace(verdict=state.verdict.replace(row=np.asarray(row, np.int32)))


def _firm(tree: Any) -> Any:
    """Drop weak types, which differ from state to state and would each compile anew."""
    return jax.tree.map(lambda a: np.asarray(a) if getattr(a, "weak_type", False) else a, tree)
