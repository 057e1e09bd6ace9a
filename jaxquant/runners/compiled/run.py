"""The stateless core: a step, and a whole optimization as one compiled program."""

from collections.abc import Callable
from typing import Any

from jax import lax
from jaxtyping import Array, Key

from jaxquant._checks import JaxSimulator, KeyLike, as_key, needs_key
from jaxquant._tracing import Snapshot
from jaxquant.algorithms.core.algorithm import Algorithm, fitted
from jaxquant.algorithms.core.compiling import program
from jaxquant.algorithms.core.conclusion import Conclusion, conclude
from jaxquant.algorithms.core.result import History, Result
from jaxquant.algorithms.core.state import State
from jaxquant.runners.compiled.envelope import with_envelope
from jaxquant.runners.compiled.simulation import (
    as_simulator,
    differentiate,
    lengths_of,
    paired,
    simulate,
)


def step(algorithm: Algorithm, simulator: JaxSimulator, state: State) -> tuple[State, History]:
    """Simulate the design on a new state, and one iteration on any other.

    Once the budget is spent, a step changes nothing. The second value holds the best point so
    far `x`, its estimate `fun`, the runs used `nfev` and the guiding `level`.
    """
    traced = as_simulator(simulator, algorithm.task)
    algorithm, state = fitted(algorithm, state, lengths_of(traced, algorithm.task))
    state, progress = _step(algorithm, traced, state)
    return state, algorithm.task.space.labels.shown(progress)


@needs_key
def run(algorithm: Algorithm, simulator: JaxSimulator, key: KeyLike) -> Result:
    """A whole optimization as one compiled program. A failure is reported in `Result.status`.

    `jax.grad` of the result's `fun`, with respect to the data in a `Partial` simulator, is the
    derivative of the optimal value. It repeats the validation runs, and not the search. Every
    other field counts as a constant.
    """
    return optimize(*paired(algorithm, simulator), as_key(key)).opened(algorithm.task.space.labels)


@program
def _step(algorithm: Algorithm, simulator: Snapshot, state: State) -> tuple[State, History]:
    after = _advance(algorithm, simulator, state, lambda now: now.steps == state.steps)
    return after, algorithm.progress(after)


@program
def optimize(algorithm: Algorithm, simulator: Snapshot, key: Key[Array, ""]) -> Conclusion:
    fixed = lax.stop_gradient((algorithm, simulator))
    conclusion = conclude(fixed[0], _advance(*fixed, fixed[0].init(key), lambda _: True))
    result = conclusion.result
    fun = with_envelope(result.fun, result.x, algorithm, simulator, key)
    return conclusion.replace(result=result.replace(fun=fun))


def _advance(
    algorithm: Algorithm, simulator: Snapshot, state: State, go_on: Callable[[State], Any]
) -> State:
    """Play rounds while `go_on(state)` holds and the algorithm has something to ask."""

    def play_round(state: State) -> State:
        state, requests = algorithm.ask(state)
        outputs = simulate(algorithm, simulator, state.key, requests)
        gradients = differentiate(algorithm, simulator, state, requests, outputs)
        return algorithm.tell(state, requests, outputs, gradients)

    return lax.while_loop(lambda now: go_on(now) & ~algorithm.done(now), play_round, state)
