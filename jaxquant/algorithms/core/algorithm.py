"""The interface of all algorithms: what a subclass writes, and what the runners call."""

import abc
import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Key

from jaxquant._checks import ArrayLike, Count, KeyLike, as_key
from jaxquant._pytree import PyTree
from jaxquant.algorithms.core import conclusion, rounds
from jaxquant.algorithms.core import state as state_types
from jaxquant.algorithms.core.lengths import known_lengths, lengths_in, require_same, widened
from jaxquant.algorithms.core.requests import Gradients, Requests, Round
from jaxquant.algorithms.core.reserve import reserve_validation
from jaxquant.algorithms.core.result import History, Result
from jaxquant.algorithms.core.state import State
from jaxquant.task.parameters import SpaceLike
from jaxquant.task.space import as_space
from jaxquant.task.task import Task, make_task


class Algorithm(PyTree, abc.ABC):
    """An optimizer as pure functions of a state. It never calls a simulator.

    A round is one `ask` and one `tell`, and an iteration is one or more rounds. A subclass is a
    frozen dataclass and a pytree. It writes `sizes`, `initial_design`, `propose` and `update`, and
    inherits the budget, the store of runs, the addresses of random numbers, failures, validation
    on fresh runs and the result.

    Attributes:
        task: The space, the objective, the limits and the budget.
        Sizes: The type of `sizes`.
        Incumbent: The type of the best decision that `update` returns.
    """

    task: Task

    Sizes: ClassVar = state_types.Sizes
    Incumbent: ClassVar = state_types.Incumbent

    @classmethod
    def create(
        cls,
        bounds: SpaceLike,
        *,
        budget: Count,
        validation_runs: Count | None = None,
        **options: object,
    ) -> "Algorithm":
        """Build a subclass for a problem, with the checks and defaults of `auto`'s arguments.

        Args:
            bounds: a (lower, upper) pair for each coordinate, or a dict of named parameters.
            budget: the most simulator runs, `validation_runs` among them.
            validation_runs: fresh runs at the answer.
            **options: the subclass's own fields, and `level`, `risk`, `objective`, `direction`,
                `subject_to`, `confidence` and `on_failure`.
        """
        fields = {field.name for field in dataclasses.fields(cls)}  # type: ignore[arg-type]
        own = {name: options.pop(name) for name in fields & options.keys()}
        task = make_task(as_space(bounds), budget=budget, **options)
        return cls(reserve_validation(task, validation_runs, 1, cls.__name__), **own)

    # What a subclass writes.

    @property
    @abc.abstractmethod
    def sizes(self) -> state_types.Sizes:
        """The static sizes of the padded arrays."""

    @abc.abstractmethod
    def initial_design(self, key: Key[Array, ""]) -> Requests:
        """The first round, which needs no model."""

    @abc.abstractmethod
    def propose(self, state: State, key: Key[Array, ""]) -> Requests:
        """A later round. Runs past the budget or past `sizes.runs` are cut from the end."""

    @abc.abstractmethod
    def update(
        self, state: State, told: Round, key: Key[Array, ""]
    ) -> tuple[Any, state_types.Incumbent]:
        """The new memory and the best decision, once the store and the estimates hold `told`."""

    def start(self, key: Key[Array, ""]) -> Any:
        """The algorithm's own memory before the first round: any pytree of arrays."""
        return ()

    def summarize(self, outputs: Float[Array, "size outputs"], where: Bool[Array, " size"]) -> Any:
        """A point's row of `state.estimates`, from all its runs, which are those `where` marks."""
        return ()

    def models(self, state: State) -> list[tuple[Any, Array]]:
        """For the objective and each limit: a model that predicts losses, and its levels.

        The model of a limit on an array predicts a column for each element.
        """
        return [(None, jnp.asarray(goal.level)[None]) for goal in self.task.goals]

    def finalists(self, state: State) -> Requests:
        """The points to validate, from safe to cheap, and the runs that each is likely to need.

        With limits it is called before each rung of the ladder, which is the first of these points
        that has not been tested. The answer is the last one that passes.
        """
        return Requests(state.incumbent.x[None], jnp.asarray(self.task.validation_runs)[None])

    def weigh(
        self, state: State, requests: Requests, outputs: Float[Array, "runs outputs"]
    ) -> Float[Array, "runs outputs"] | None:
        """For an algorithm that uses gradients, each output's weight in its request's gradient."""
        return None

    @property
    def shares_randomness(self) -> bool:
        """Whether all points use common random numbers."""
        return False

    @property
    def asynchronous(self) -> bool:
        """Whether `propose` takes `state.pending` into account."""
        return False

    @property
    def _fits_raw_runs(self) -> bool:
        """Whether it needs `Store.owners`, which cost a third more memory."""
        return False

    # What the runners call.

    @property
    def round_runs(self) -> int:
        """The most runs that one `ask` requests."""
        return max(min(self.sizes.runs, self.task.room), self.task.validation_room)

    def init(self, key: KeyLike) -> State:
        """The state before any run. `key` is a JAX key or an int."""
        self.task.space.labels.require_resolved()
        return rounds.init(with_lengths(self, {}), as_key(key))

    def first_requests(self, key: KeyLike) -> Requests:
        """What the first `ask` after `init(key)` returns, from a much smaller program."""
        return self.task.space.labels.shown(rounds.first_requests(self, as_key(key)))

    def ask(
        self, state: State, pending: Requests | None = None, number: ArrayLike | None = None
    ) -> tuple[State, Requests]:
        """The runs to do next. A round may be empty, and must be told all the same.

        Args:
            state: from `init` or `tell`.
            pending: requests that are still out, for an algorithm that is `asynchronous`.
            number: chooses the round's random key. By default, the rounds that have been told.
        """
        algorithm = with_lengths(self, known_lengths(self.task, state))
        labels = self.task.space.labels
        state, requests = rounds.ask(algorithm, state, labels.taken(pending), number)
        return state, labels.shown(requests)

    def tell(
        self,
        state: State,
        requests: Requests,
        outputs: ArrayLike | Mapping[str, ArrayLike],
        gradients: Gradients | None = None,
    ) -> State:
        """Take the outputs of `requests`, asked for or not: one flat array, or a dict of them.

        An output that is an array comes as `[runs, length]`.
        """
        algorithm, state = fitted(self, state, lengths_in(self.task, outputs))
        requests = self.task.space.labels.taken(requests)
        told = rounds.as_round(algorithm.task, requests, outputs, gradients)
        return rounds.tell(algorithm, state, told)

    def done(self, state: State) -> Bool[Array, "*optimizations"]:
        """Whether there is nothing more to ask: the budget is spent, or something has failed."""
        return rounds.done(self.task, state)

    def searched(self, state: State) -> Bool[Array, "*optimizations"]:
        """Whether the search is over, so that at most validation is left."""
        return rounds.searched(self.task, state)

    def progress(self, state: State) -> History:
        """The best point so far, its estimate, the runs used and the guiding level."""
        return self.task.space.labels.shown(rounds.progress(self.task, state))

    def result(self, state: State) -> Result:
        """The outcome so far; it can be had at any time."""
        algorithm = with_lengths(self, known_lengths(self.task, state))
        return conclusion.conclude(algorithm, state).opened(self.task.space.labels)


def with_lengths(algorithm: Algorithm, lengths: Mapping[str | None, int | None]) -> Algorithm:
    """The algorithm for outputs of these lengths, which only a simulator or its runs can show."""
    task = algorithm.task.with_lengths(lengths)
    arrays = [goal.output for goal in task.limits if goal.length]
    if arrays and type(algorithm).weigh is not Algorithm.weigh:
        raise ValueError(
            f"a method that uses gradients takes limits only on numbers, and {arrays[0]!r} is an "
            "array: return each element under a name of its own, or use method='auto'"
        )
    return algorithm if task is algorithm.task else algorithm.replace(task=task)


def fitted(
    algorithm: Algorithm, state: State, lengths: Mapping[str | None, int | None]
) -> tuple[Algorithm, State]:
    """An algorithm and its state, ready to be told outputs of these lengths."""
    require_same(algorithm.task, state, lengths)
    algorithm = with_lengths(algorithm, known_lengths(algorithm.task, state) | dict(lengths))
    if algorithm.task.lengths != state.lengths:
        state = widened(state, rounds.init(algorithm, state.key))
    return algorithm, state
