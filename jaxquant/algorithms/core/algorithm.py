"""The ask and tell halves that all algorithms share: budget, records, failures, validation."""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Key

from jaxquant._checks import as_key
from jaxquant._pytree import PyTree, select
from jaxquant.algorithms.core.compiling import program
from jaxquant.algorithms.core.requests import FIRST_POINT, SHARED, VALIDATION, Requests, search_key
from jaxquant.algorithms.core.result import History, Result, Status, Surface
from jaxquant.algorithms.core.state import Sizes, State, Verdict
from jaxquant.algorithms.core.store import Store
from jaxquant.algorithms.core.validation import assess, nominal_interval
from jaxquant.task.task import Task

# An algorithm that asks for nothing this many times in a row has ended its search.
IDLE_ROUNDS = 2


class Algorithm(PyTree, abc.ABC):
    """An optimizer as pure functions of a state. It never calls a simulator.

    A round is one `ask` and one `tell`, and an iteration is one or more rounds. A subclass
    supplies `sizes` and the five abstract methods, and keeps what it needs in `state.memory`.
    """

    task: Task

    @property
    @abc.abstractmethod
    def sizes(self) -> Sizes:
        """The static sizes of the padded arrays."""

    @abc.abstractmethod
    def _start(self) -> Any:
        """The memory before the first round."""

    @abc.abstractmethod
    def _estimate(self, outputs: Float[Array, " size"], where: Bool[Array, " size"]) -> Any:
        """One point's row of `state.estimates`, from its raw outputs."""

    @abc.abstractmethod
    def _propose(self, state: State, key: Key[Array, ""]) -> tuple[Any, Array, Array]:
        """The new memory, points in the user's units, and how many more runs each should get.

        Runs past the budget or past `sizes.runs` are cut from the end.
        """

    @abc.abstractmethod
    def _update(self, state: State, key: Key[Array, ""]) -> tuple[Any, Verdict]:
        """Learn from new estimates. `state.asked` is False if the runs were not asked for."""

    @abc.abstractmethod
    def _model(self, state: State) -> tuple[Any, Array]:
        """A model that predicts losses at points in the user's units, and its levels."""

    @property
    def shares_randomness(self) -> bool:
        """Whether all points use common random numbers."""
        return False

    @property
    def round_runs(self) -> int:
        """The most runs that one `ask` requests."""
        return max(min(self.sizes.runs, self.task.search_budget), self.task.validation_runs)

    def init(self, key: Any) -> State:
        """The state before any run. `key` is a JAX key or an int."""
        return self._init(as_key(key))

    @program
    def _init(self, key: Key[Array, ""]) -> State:
        task, sizes = self.task, self.sizes
        centre = task.from_unit(jnp.full(task.dimension, 0.5, task.bounds.dtype))
        zero, unknown = jnp.int32(0), jnp.full((), jnp.nan, centre.dtype)
        row = jax.eval_shape(self._estimate, jnp.zeros(64, centre.dtype), jnp.ones(64, bool))
        record = History(centre, unknown, zero, task.level)
        return State(
            key=key,
            store=Store.empty(centre, sizes.points, task.search_budget),
            estimates=jax.tree.map(lambda a: jnp.zeros((sizes.points, *a.shape), a.dtype), row),
            memory=self._start(),
            verdict=Verdict(zero, unknown, unknown, task.level, jnp.array(False)),
            history=jax.tree.map(lambda a: jnp.repeat(a[None], sizes.iterations + 1, 0), record),
            fresh=jnp.zeros(task.validation_runs, centre.dtype),
            validated=jnp.array(False),
            asked=jnp.array(False),
            rounds=zero,
            idle_rounds=zero,
            steps=zero,
            failure=jnp.int32(Status.RUNNING),
            failed_run=Requests(centre, zero, zero, zero),
        )

    def done(self, state: State) -> Bool[Array, "*runs"]:
        """Whether there is nothing more to ask: the budget is spent, or the run has failed."""
        to_validate = (self.task.validation_runs > 0) & ~state.validated & (state.store.size > 0)
        return (state.failure != Status.RUNNING.value) | (self._searched(state) & ~to_validate)

    @program
    def ask(self, state: State) -> tuple[State, Requests]:
        """The runs to do next. A round may be empty, and must be told all the same."""
        memory, x, n = self._propose(state, search_key(state.key, 2 * state.rounds))
        room = jnp.minimum(self.task.search_budget - state.store.runs, self.round_runs)
        n = jnp.diff(jnp.minimum(jnp.cumsum(n), room), prepend=0).astype(jnp.int32)
        row, start = state.store.locate(x, n)
        stream = jnp.full_like(row, SHARED) if self.shares_randomness else FIRST_POINT + row
        requests = Requests(x, jnp.where(row < state.store.capacity, n, 0), start, stream)

        searched, done = self._searched(state), self.done(state)
        requests = select(searched, self._validation(state, len(n)), requests)
        memory = select(searched | done, state.memory, memory)
        requests = requests.replace(n=jnp.where(done, 0, requests.n))
        return state.replace(memory=memory, asked=~done), requests

    def tell(self, state: State, requests: Requests, outputs: Any) -> State:
        """Take the outputs of `requests`, asked for or not, in one flat array."""
        x = jnp.asarray(requests.x, state.store.x.dtype)
        n = jnp.asarray(requests.n, jnp.int32)
        outputs = jnp.asarray(outputs, x.dtype)
        if n.ndim != 1 or x.shape != (len(n), self.task.dimension) or outputs.ndim != 1:
            raise ValueError(
                f"tell expects x of shape (requests, {self.task.dimension}), n of shape "
                f"(requests,) and flat outputs, got {x.shape}, {n.shape} and {outputs.shape}"
            )
        start, stream = (
            jnp.zeros_like(n) if given is None else jnp.asarray(given, jnp.int32)
            for given in (requests.start, requests.stream)
        )
        outputs = outputs if len(outputs) else jnp.zeros(1, x.dtype)
        return self._tell(state, Requests(x, n, start, stream), outputs)

    @program
    def _tell(self, state: State, requests: Requests, outputs: Float[Array, " runs"]) -> State:
        live = ~self.done(state)
        state, outputs = self._screen(state, requests, outputs)
        validating = (requests.stream[0] == VALIDATION) & (requests.n[0] > 0) & live
        n = jnp.where(validating, 0, requests.n)
        store, fits = state.store.add(requests.x, n, outputs)
        fits &= requests.n.sum() <= len(outputs)
        stale = store.replications > state.store.replications
        searching = live & ~validating & fits
        state = state.replace(
            store=store,
            estimates=store.summarize(self._estimate, stale, state.estimates),
            fresh=jnp.where(validating, jnp.resize(outputs, state.fresh.shape), state.fresh),
            validated=state.validated | (validating & fits),
            failure=jnp.where(fits, state.failure, jnp.int32(Status.NO_ROOM)),
            idle_rounds=jnp.where(stale.any(), 0, state.idle_rounds + (state.asked & searching)),
        )
        key = search_key(state.key, 2 * state.rounds + 1)
        memory, verdict = lax.cond(
            searching, lambda: self._update(state, key), lambda: (state.memory, state.verdict)
        )
        closes = state.asked & searching & (verdict.closes_iteration | self._searched(state))
        closes &= state.idle_rounds < IDLE_ROUNDS
        state = state.replace(memory=memory, verdict=verdict, rounds=state.rounds + searching)
        return self._record(state).replace(steps=state.steps + closes, asked=jnp.array(False))

    def progress(self, state: State) -> History:
        """The best point so far, its estimate, the runs used and the guiding level."""
        verdict = state.verdict
        nfev = state.store.runs + state.validated * jnp.int32(self.task.validation_runs)
        loss = jnp.where(state.store.size > 0, verdict.loss, jnp.nan)
        return History(state.store.x[verdict.row], self.task.sign * loss, nfev, verdict.level)

    @program
    def result(self, state: State) -> Result:
        """The outcome so far; it can be had at any time."""
        task, verdict, now = self.task, state.verdict, self.progress(state)
        fun, interval = now.fun, nominal_interval(now.fun, verdict.variance)
        if task.validation_runs:
            fun, interval = select(state.validated, assess(task, state.fresh), (fun, interval))
        nit = jnp.maximum(state.steps - 1, 0)
        last = jnp.minimum(jnp.arange(self.sizes.iterations + 1), nit)
        model, levels = self._model(state)
        return Result(
            x=now.x,
            fun=fun,
            interval=interval,
            validated=state.validated,
            nfev=now.nfev,
            nit=nit,
            status=self._status(state, fun),
            design=state.store.x,
            replications=state.store.replications.at[verdict.row].add(now.nfev - state.store.runs),
            history=jax.tree.map(lambda column: column[last], state.history),
            surface=Surface(
                model, levels, task.bounds, jnp.zeros_like(fun), task.sign, jnp.ones_like(fun)
            ),
            risk=task.risk,
        )

    def _searched(self, state: State) -> Bool[Array, "*runs"]:
        return (state.store.runs >= self.task.search_budget) | (state.idle_rounds >= IDLE_ROUNDS)

    def _validation(self, state: State, rows: int) -> Requests:
        zeros = jnp.zeros(rows, jnp.int32)
        x = jnp.tile(state.store.x[state.verdict.row], (rows, 1))
        return Requests(x, zeros.at[0].set(self.task.validation_runs), zeros, zeros + VALIDATION)

    def _screen(self, state: State, requests: Requests, outputs: Array) -> tuple[State, Array]:
        """Count NaN as the worst loss and, unless that was asked for, fail the run."""
        failed = jnp.isnan(outputs) & (jnp.arange(len(outputs)) < requests.n.sum())
        if self.task.on_failure == "raise":
            request, number = requests.owner(jnp.argmax(failed).astype(jnp.int32))
            run = Requests(requests.x[request], jnp.int32(1), number, requests.stream[request])
            first = failed.any() & (state.failure == Status.RUNNING.value)
            state = state.replace(
                failure=jnp.where(first, jnp.int32(Status.NAN_OUTPUT), state.failure),
                failed_run=select(first, run, state.failed_run),
            )
        return state, jnp.where(failed, self.task.sign * jnp.inf, outputs)

    def _record(self, state: State) -> State:
        """Write the history's row of the iteration under way."""
        row = jnp.minimum(state.steps, self.sizes.iterations)
        now = self.progress(state).replace(nfev=state.store.runs)
        history = jax.tree.map(lambda column, cell: column.at[row].set(cell), state.history, now)
        return state.replace(history=history)

    def _status(self, state: State, fun: Array) -> Int[Array, ""]:
        cases = {
            Status.RUNNING: ~self.done(state),
            Status.INFEASIBLE: state.store.size == 0,
            Status.NOT_FINITE: ~jnp.isfinite(fun),
        }
        status = jnp.select(list(cases.values()), list(map(int, cases)), int(Status.FINISHED))
        failed = state.failure != Status.RUNNING.value
        return jnp.where(failed, state.failure, status).astype(jnp.int32)
