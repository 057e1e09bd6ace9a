"""What an algorithm carries from round to round."""

from typing import Any, NamedTuple

from jaxtyping import Array, Bool, Float, Int, Key

from jaxquant._pytree import Leaf, PyTree, static
from jaxquant.algorithms.core.kinds import Kinds
from jaxquant.algorithms.core.ladder import Ladder
from jaxquant.algorithms.core.requests import Requests
from jaxquant.algorithms.core.result import History
from jaxquant.algorithms.core.status import Status
from jaxquant.algorithms.core.store import Store


class Sizes(NamedTuple):
    """The static sizes of an algorithm's padded arrays.

    Attributes:
        points: The most distinct points. With 0 no runs are stored, and `update` sees each once.
        requests: The most requests in a round.
        runs: The most runs in a round of the search.
        iterations: The most iterations after the design that the history tells apart.
    """

    points: int
    requests: int
    runs: int
    iterations: int


class Incumbent(PyTree):
    """The best decision so far, as an algorithm sees it after a round.

    Attributes:
        x: The decision.
        loss: The estimate of its objective, turned so that lower is better.
        variance: The variance of that estimate.
        level: The level that guides the search, if it is not the objective's.
        closes_iteration: Whether the round was the last of an iteration.
        status: Any other `Status` than `FINISHED` ends the search, and is the result's.
    """

    x: Float[Array, " d"]
    loss: Float[Leaf, ""]
    variance: Float[Leaf, ""]
    level: Leaf = None
    closes_iteration: Bool[Leaf, ""] = True
    status: Int[Leaf, ""] = Status.FINISHED.value


class State(PyTree):
    """The pytree that an algorithm's functions pass on. Its other fields are private.

    Attributes:
        store: The points `x` so far, their `replications`, and which rows are `used`.
        estimates: What `summarize` gave for each row of the store.
        memory: The algorithm's own, from `start` and `update`.
        incumbent: The best decision so far.
        spent: The runs of the search that the budget has been charged for.
        asked: In `update`, whether the round is one that the algorithm asked for.
        pending: In `propose`, the requests that are still out, or None.
    """

    key: Key[Array, ""]
    store: Store
    estimates: Any
    memory: Any
    incumbent: Incumbent
    history: History
    kinds: Kinds
    ladder: Ladder
    spent: Int[Array, ""]
    differentiated: Int[Array, ""]
    informed: Bool[Array, ""]  # whether any run has been told
    asked: Bool[Array, ""]
    rounds: Int[Array, ""]  # of the search, that were asked for
    idle_rounds: Int[Array, ""]
    steps: Int[Array, ""]  # finished iterations, the design among them
    failure: Int[Array, ""]  # Status.RUNNING until something fails
    pending: Requests | None = None
    lengths: tuple[int | None, ...] = static(default=())  # those of the task's outputs

    @property
    def asked_runs(self) -> Int[Array, ""]:
        """Those that are spent, and those that are out."""
        return (
            self.spent
            if self.pending is None
            else self.spent + self.pending.n.sum(dtype=self.spent.dtype)
        )
