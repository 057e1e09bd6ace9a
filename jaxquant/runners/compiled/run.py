"""The stateless core: a step, and a whole run as one compiled program."""

from collections.abc import Callable
from typing import Any

from jax import lax
from jaxtyping import Array, Key

from jaxquant._checks import as_key
from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.compiling import program
from jaxquant.algorithms.core.result import History, Result
from jaxquant.algorithms.core.state import State
from jaxquant.runners.compiled.simulation import as_pytree, simulate


def step(algorithm: Algorithm, simulator: Any, state: State) -> tuple[State, History]:
    """Run the design on a new state, and one iteration on any other.

    Once the budget is spent, a step changes nothing. The second value holds the best point so
    far `x`, its estimate `fun`, the runs used `nfev` and the guiding `level`.
    """
    return _step(algorithm, as_pytree(simulator), state)


def run(algorithm: Algorithm, simulator: Any, key: Any) -> Result:
    """A whole run as one compiled program. A failure is reported in `Result.status`."""
    return _run(algorithm, as_pytree(simulator), as_key(key))


@program
def _step(algorithm: Algorithm, simulator: Any, state: State) -> tuple[State, History]:
    after = advance(algorithm, simulator, state, lambda now: now.steps == state.steps)
    return after, algorithm.progress(after)


@program
def _run(algorithm: Algorithm, simulator: Any, key: Key[Array, ""]) -> Result:
    return algorithm.result(advance(algorithm, simulator, algorithm.init(key), lambda _: True))


def advance(
    algorithm: Algorithm, simulator: Any, state: State, go_on: Callable[[State], Any]
) -> State:
    """Play rounds while `go_on(state)` holds and the algorithm has something to ask."""

    def play_round(state: State) -> State:
        state, requests = algorithm.ask(state)
        return algorithm.tell(state, requests, simulate(algorithm, simulator, state.key, requests))

    return lax.while_loop(lambda now: go_on(now) & ~algorithm.done(now), play_round, state)
