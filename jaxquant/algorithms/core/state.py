"""What an algorithm carries from round to round."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, Int, Key

from jaxquant._pytree import PyTree
from jaxquant.algorithms.core.requests import Requests
from jaxquant.algorithms.core.result import History
from jaxquant.algorithms.core.store import Store


class Sizes(NamedTuple):
    """The most design points, runs in one round, and iterations after the design."""

    points: int
    runs: int
    iterations: int


class Verdict(PyTree):
    """An algorithm's view after a round.

    The best point's row in the store, the estimate of its loss with that estimate's variance, the
    level that guides the search, and whether the round was the last of an iteration.
    """

    row: Int[Array, ""]
    loss: Float[Array, ""]
    variance: Float[Array, ""]
    level: Float[Array, ""]
    closes_iteration: Bool[Array, ""]


class State(PyTree):
    """A pytree to pass between an algorithm's functions. Its fields are not a public interface."""

    key: Key[Array, ""]
    store: Store
    estimates: Any  # a row for each row of the store
    memory: Any  # the algorithm's own
    verdict: Verdict
    history: History
    fresh: Float[Array, " validation_runs"]
    validated: Bool[Array, ""]
    asked: Bool[Array, ""]
    rounds: Int[Array, ""]
    idle_rounds: Int[Array, ""]
    steps: Int[Array, ""]  # finished iterations, the design among them
    failure: Int[Array, ""]  # Status.RUNNING until something fails
    failed_run: Requests  # the first run that gave NaN
