"""The halves of a round that all algorithms share: the budget, addresses, records and failures.

`ask` changes nothing that the search depends on, so a state is a function of what it was told.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Int, Key

from jaxquant._pytree import select
from jaxquant.algorithms.core import requests as streams
from jaxquant.algorithms.core.compiling import program
from jaxquant.algorithms.core.kinds import Kinds
from jaxquant.algorithms.core.ladder import Ladder, rung_count
from jaxquant.algorithms.core.requests import Gradients, Requests, Round, padded, search_key, within
from jaxquant.algorithms.core.result import History
from jaxquant.algorithms.core.state import Incumbent, State
from jaxquant.algorithms.core.status import FAILURES, Status
from jaxquant.algorithms.core.store import Store
from jaxquant.task.task import Task

# An algorithm that asks for nothing this many times in a row has ended its search.
IDLE_ROUNDS = 2
_START = 2**31 - 1  # the number of the key for `start`, which no round reaches


@program
def init(algorithm: Any, key: Key[Array, ""]) -> State:
    task, sizes, store = algorithm.task, algorithm.sizes, _empty_store(algorithm)
    zero, no, unknown = jnp.int32(0), jnp.array(False), jnp.full((), jnp.nan, task.dtype)
    like = jnp.zeros((64, task.columns), task.dtype), jnp.ones(64, bool)
    row = jax.eval_shape(lambda *runs: algorithm.summarize(*runs), *like)
    incumbent = _complete(task, Incumbent(store.x[0], unknown, unknown))
    record = History(incumbent.x, unknown, zero, incumbent.level)
    return State(
        key=streams.addressable(key),
        store=store,
        estimates=jax.tree.map(lambda a: jnp.zeros((store.capacity, *a.shape), a.dtype), row),
        memory=_strong(algorithm.start(search_key(key, _START))),
        incumbent=incumbent,
        history=jax.tree.map(lambda a: jnp.repeat(a[None], sizes.iterations + 1, 0), record),
        kinds=Kinds.blank(task),
        ladder=Ladder.blank(task),
        spent=zero,
        differentiated=zero,
        informed=no,
        asked=no,
        rounds=zero,
        idle_rounds=zero,
        steps=zero,
        failure=jnp.int32(Status.RUNNING),
        lengths=task.lengths,
    )


@program
def first_requests(algorithm: Any, key: Key[Array, ""]) -> Requests:
    design = padded(algorithm.initial_design(search_key(key, 0)), round_rows(algorithm))
    return _addressed(algorithm, _empty_store(algorithm), design, algorithm.task.search_budget)


@program
def ask(algorithm: Any, state: State, pending: Any, number: Any) -> tuple[State, Requests]:
    task, rows = algorithm.task, round_rows(algorithm)
    key = search_key(state.key, 2 * (state.rounds if number is None else number))
    proposal = lax.cond(
        (state.rounds == 0) | ~state.informed,
        lambda: padded(algorithm.initial_design(key), rows),
        lambda: padded(algorithm.propose(state.replace(pending=pending), key), rows),
    )
    out = 0 if pending is None else jnp.sum(pending.n)
    requests = _addressed(algorithm, state.store, proposal, task.search_budget - state.spent - out)
    if task.validation_room:
        requests = lax.cond(
            searched(task, state), lambda: _validation(algorithm, state), lambda: requests
        )
    over = done(task, state) | (searched(task, state) & (out > 0))
    return state.replace(asked=~over), requests.replace(n=jnp.where(over, 0, requests.n))


def as_round(task: Task, requests: Requests, outputs: Any, gradients: Gradients | None) -> Round:
    """Check what `tell` was given, and bring it into the form that its program takes."""
    x, n = jnp.asarray(requests.x, task.dtype), jnp.asarray(requests.n, jnp.int32)
    given = [jnp.asarray(column) for column in task.select_outputs(outputs)]
    bools = np.repeat([column.dtype == bool for column in given], task.widths)
    runs = given[0].shape[:1]
    fits = all(
        column.shape == (*runs, width) or (column.shape == runs and width == 1) or runs == (0,)
        for column, width in zip(given, task.widths, strict=True)
    )
    if n.ndim != 1 or x.shape != (len(n), task.dimension) or not (runs and fits):
        shapes = " and ".join(map(str, sorted({column.shape for column in given})))
        raise ValueError(
            f"tell expects x of shape (requests, {task.dimension}), n of shape (requests,) and "
            f"flat outputs, or (runs, length) for an array, got {x.shape}, {n.shape} and {shapes}"
        )
    start, stream = (
        None if given is None else jnp.asarray(given, jnp.int32)
        for given in (requests.start, requests.stream)
    )
    table = jnp.zeros((1, task.columns), x.dtype)
    if runs != (0,):
        table = jnp.hstack([column.astype(task.dtype).reshape(*runs, -1) for column in given])
    return Round(Requests(x, n, start, stream), table, gradients, bools)


@program
def tell(algorithm: Any, state: State, told: Round) -> State:
    task, live = algorithm.task, ~done(algorithm.task, state)
    told = told.replace(requests=_with_streams(told.requests, state.asked))
    requests, kind = told.requests, told.requests.stream[0]
    validating = (kind == streams.VALIDATION) & (requests.n[0] > 0) & live
    state, fits = _take(algorithm, _screen(task, state, told), told, validating)
    state = state.replace(kinds=select(fits, state.kinds.after(task, told), state.kinds))
    if task.validation_room:
        fresh = state.kinds, requests, told.outputs, fresh_left(task, state)
        ladder = lax.cond(
            validating & fits,
            lambda: state.ladder.after(_for_ladder(task, state), *fresh),
            lambda: state.ladder,
        )
        state = state.replace(ladder=ladder)

    any_runs = requests.n.sum() > 0
    searching = fits & ~validating & (live | any_runs)
    state = state.replace(asked=searching & (kind >= 0))
    state = state.replace(idle_rounds=jnp.where(any_runs, 0, state.idle_rounds + state.asked))
    state = state.replace(idle_rounds=jnp.where(validating, IDLE_ROUNDS, state.idle_rounds))
    return _record(task, _learn(algorithm, state, told, searching), algorithm.sizes.iterations)


def searched(task: Task, state: State) -> Bool[Array, "*optimizations"]:
    ended = (state.idle_rounds >= IDLE_ROUNDS) | (state.incumbent.status != Status.FINISHED.value)
    return ended | (state.spent >= task.search_budget) | state.ladder.begun


def fresh_left(task: Task, state: State) -> Int[Array, "*optimizations"]:
    """The validation runs that are still to be made. Without limits they are one round."""
    left = task.fresh_runs(state.spent) - state.ladder.spent
    return left if task.limits else jnp.where(state.ladder.begun, 0, left)


def done(task: Task, state: State) -> Bool[Array, "*optimizations"]:
    to_validate = (fresh_left(task, state) > 0) & state.informed
    return (state.failure != Status.RUNNING.value) | (searched(task, state) & ~to_validate)


def progress(task: Task, state: State) -> History:
    best, ladder = state.incumbent, state.ladder
    x = jnp.where(ladder.begun, ladder.x[ladder.answer], best.x)
    fun = jnp.where(state.informed, task.objective.sign * best.loss, jnp.nan)
    return History(x, fun, state.spent + ladder.spent, best.level)


def round_rows(algorithm: Any) -> int:
    """A checkpoint of format 2 may hold a round with two rungs."""
    return max(algorithm.sizes.requests, 2 if algorithm.task.limits else 1)


def _empty_store(algorithm: Any) -> Store:
    """An algorithm that stores no runs still gets a row for each rung, for its result."""
    task, points = algorithm.task, algorithm.sizes.points
    centre = task.space.decide(jnp.full(task.dimension, 0.5, task.dtype))
    rows, runs = (points, task.room) if points else (rung_count(task), 1)
    return Store.empty(centre, rows, runs, task.columns, owners=algorithm._fits_raw_runs)


def _addressed(algorithm: Any, store: Store, proposal: Requests, runs: Any) -> Requests:
    """A proposal within `runs` and the store's room, with the addresses that it left open."""
    n = within(proposal.n, jnp.minimum(runs, algorithm.round_runs))
    if not algorithm.sizes.points:
        return proposal.replace(n=n)
    row, start = store.locate(proposal.x, n)
    stream = streams.SHARED if algorithm.shares_randomness else streams.FIRST_POINT + row
    return Requests(
        proposal.x,
        jnp.where(row < store.capacity, n, 0),
        jnp.where(proposal.start < 0, start, proposal.start),
        jnp.where(proposal.stream < 0, stream, proposal.stream),
    )


def _for_ladder(task: Task, state: State) -> Task:
    return task.replace(validation_runs=task.fresh_runs(state.spent))


def _validation(algorithm: Any, state: State) -> Requests:
    algorithm = algorithm.replace(task=_for_ladder(algorithm.task, state))
    task, ladder, left = algorithm.task, state.ladder, fresh_left(algorithm.task, state)

    def finalists() -> Requests:
        given = algorithm.finalists(state)
        return Requests(jnp.asarray(given.x, task.dtype), jnp.asarray(given.n, jnp.int32))

    if task.limits:
        look = lax.cond(
            ladder.goes_on(task, left),
            lambda: ladder.doubled(left),
            lambda: ladder.climbed(task, state.kinds, finalists(), left),
        )
    else:
        x, n = (given := finalists()).x[:1], given.n[:1]
        look = Requests(x, jnp.where(n > 0, n, left))
    x, n = (look := padded(look, round_rows(algorithm))).x, within(look.n, left)
    return Requests(x, n, jnp.full_like(n, ladder.spent), jnp.full_like(n, streams.VALIDATION))


def _with_streams(requests: Requests, asked: Array) -> Requests:
    """Requests without addresses are a round of the search only right after an `ask`."""
    zeros = jnp.zeros_like(requests.n)
    stream = zeros + jnp.where(asked, streams.SHARED, streams.UNASKED).astype(jnp.int32)
    return requests.replace(
        start=zeros if requests.start is None else requests.start,
        stream=stream if requests.stream is None else requests.stream,
    )


def _screen(task: Task, state: State, told: Round) -> State:
    """Fail on NaN, unless it is to count as the worst loss."""
    if task.on_failure != "raise":
        return state
    real = jnp.arange(len(told.outputs)) < told.requests.n.sum()
    return _failed(state, jnp.any(real[:, None] & jnp.isnan(told.outputs)), Status.NAN_OUTPUT)


def _take(algorithm: Any, state: State, told: Round, validating: Array) -> tuple[State, Array]:
    """Store and summarize the runs of the search, and charge for them: all, or none."""
    task, requests, kind = algorithm.task, told.requests, told.requests.stream[0]
    n = jnp.where(validating, 0, requests.n)
    again = 0 if told.gradients is None else jnp.sum(told.gradients.runs, dtype=jnp.int32)
    charged = jnp.where(kind == streams.ADDED, 0, n.sum(dtype=jnp.int32) + again)
    fits = (requests.n.sum() <= len(told.outputs)) & jnp.all(requests.n >= 0)
    fits &= ~validating | state.ladder.takes(requests)
    fits &= (kind != streams.UNASKED) | (state.spent + charged <= task.search_budget)
    # Old validation runs lack the random numbers that all other points would share.
    n = jnp.where(fits & ~(algorithm.shares_randomness & (kind == streams.RETIRED)), n, 0)
    if algorithm.sizes.points:
        store, stored = state.store.add(requests.x, n, told.outputs)
        stale = store.replications > state.store.replications
        estimates = store.summarize(algorithm.summarize, stale, state.estimates)
        state, fits = state.replace(store=store, estimates=estimates), fits & stored
    state = state.replace(
        spent=state.spent + fits * charged,
        differentiated=state.differentiated + fits * again,
        informed=state.informed | (fits & n.any()),
    )
    return _failed(state, ~fits, Status.NO_ROOM), fits


def _learn(algorithm: Any, state: State, told: Round, searching: Array) -> State:
    def update() -> tuple[Any, Incumbent]:
        key = search_key(state.key, 2 * state.rounds + 1)
        memory, incumbent = algorithm.update(state, told, key)
        return _strong(memory), _complete(algorithm.task, incumbent)

    memory, incumbent = lax.cond(searching, update, lambda: (state.memory, state.incumbent))
    fails = jnp.isin(incumbent.status, np.array(FAILURES, np.int32))
    return _failed(state.replace(memory=memory, incumbent=incumbent), fails, incumbent.status)


def _record(task: Task, state: State, iterations: int) -> State:
    """Write the history's row of the iteration under way, and close the round."""
    row = jnp.minimum(state.steps, iterations)
    now = progress(task, state).replace(nfev=state.spent)
    closes = state.asked & (state.incumbent.closes_iteration | searched(task, state))
    # Validation opens no iteration, but may choose another answer than the last one gave.
    row = jnp.where(state.ladder.begun, jnp.clip(state.steps - 1, 0, iterations), row)
    return state.replace(
        history=jax.tree.map(lambda column, cell: column.at[row].set(cell), state.history, now),
        steps=state.steps + (closes & (state.idle_rounds < IDLE_ROUNDS)),
        rounds=state.rounds + state.asked,
        asked=jnp.array(False),
    )


def _failed(state: State, condition: Array, status: Any) -> State:
    """The first failure is the one that is reported."""
    first = condition & (state.failure == Status.RUNNING.value)
    return state.replace(failure=select(first, jnp.asarray(status, jnp.int32), state.failure))


def _complete(task: Task, incumbent: Incumbent) -> Incumbent:
    level = task.objective.level if incumbent.level is None else incumbent.level
    numbers = incumbent.x, incumbent.loss, incumbent.variance, level
    x, loss, variance, level = (jnp.asarray(number, task.dtype) for number in numbers)
    closes = jnp.asarray(incumbent.closes_iteration, bool)
    return Incumbent(x, loss, variance, level, closes, jnp.asarray(incumbent.status, jnp.int32))


def _strong(tree: Any) -> Any:
    """Drop weak types, which would differ from state to state and each compile anew."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.asarray(leaf).dtype), tree)
