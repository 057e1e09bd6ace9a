"""The gradient method on the host: its caller, and the error for all that it cannot serve.

It needs a caller of its own, since only its state says which runs to differentiate.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxquant._checks import JaxSimulator
from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.compiling import program
from jaxquant.algorithms.core.requests import Requests
from jaxquant.algorithms.core.state import State
from jaxquant.runners.compiled.simulation import differentiate, simulate
from jaxquant.runners.external import External
from jaxquant.runners.host.callers.traced import Batch, TracedCaller
from jaxquant.runners.host.engine.experiment import Experiment
from jaxquant.runners.host.record.entries import Part
from jaxquant.runners.outputs import Columns


def needs_jax(what: str) -> TypeError:
    return TypeError(
        f"method='gradient' differentiates the simulator, so it cannot serve {what}: "
        "pass a JAX function to minimize, or use method='auto'"
    )


class GradientCaller(TracedCaller):
    """Makes each round whole, and enters each request's gradient beside its outputs."""

    def __init__(self, simulator: JaxSimulator | External, experiment: Experiment) -> None:
        if isinstance(simulator, External):
            raise needs_jax("an external simulator")
        replayer, self.experiment = experiment.replayer, experiment
        experiment.task.space.labels.require_resolved()
        batch = Batch(replayer.rows, replayer.algorithm.round_runs, {})
        super().__init__(simulator, experiment.task, replayer.key, experiment.record, batch)

    def _repeats(self, parts: Sequence[Part]) -> bool:
        return super()._repeats(parts[:1])  # those of two rounds may have the same row

    def _run(self, parts: Sequence[Part]) -> Any:
        state, replayer = self.experiment.position().state, self.experiment.replayer
        requests = replayer.requests(parts)
        outputs, gradients = _round(replayer.traced, self.simulator, state, requests)
        self._gradients = jax.device_get(gradients)
        return outputs

    def _enter(self, parts: Sequence[Part], columns: Columns, good: np.ndarray) -> None:
        if good.all():  # the weights of a round depend on all its runs
            for entry, *_ in parts:
                entry.gradient = np.array(self._gradients.values[entry.row], float)
                entry.differentiated = int(self._gradients.runs[entry.row])
            super()._enter(parts, columns, good)


@program
def _round(algorithm: Algorithm, simulator: Any, state: State, requests: Requests) -> Any:
    outputs = simulate(algorithm, simulator, state.key, requests)
    asked = state.replace(asked=True)
    return outputs, differentiate(algorithm, simulator, asked, requests, outputs)
