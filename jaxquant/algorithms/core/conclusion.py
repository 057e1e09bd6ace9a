"""From a state to its result."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxquant._pytree import select
from jaxquant.algorithms.core import rounds
from jaxquant.algorithms.core.compiling import program
from jaxquant.algorithms.core.result import LimitResult, Result, Surface
from jaxquant.algorithms.core.state import State
from jaxquant.algorithms.core.status import Status
from jaxquant.algorithms.core.validation import limits_broken, limits_met, nominal_interval
from jaxquant.task.goal import Goal
from jaxquant.task.task import Task


@program
def result(algorithm: Any, state: State) -> Result:
    task, validation, now = algorithm.task, state.validation, rounds.progress(algorithm.task, state)
    zero = jnp.zeros_like(now.fun)
    surfaces = [
        Surface(model, levels, task.space.bounds, zero, goal.sign, zero + 1)
        for goal, (model, levels) in zip(task.goals, algorithm.models(state), strict=True)
    ]
    guesses = [(now.fun, nominal_interval(jnp.asarray(now.fun), state.incumbent.variance))]
    guesses += [_guess(task, surface, jnp.asarray(now.x)) for surface in surfaces[1:]]
    nominal = tuple(map(jnp.stack, zip(*guesses, strict=True)))
    values, intervals = select(validation.done, (validation.values, validation.intervals), nominal)
    met = validation.done & limits_met(task, intervals)

    nit = jnp.maximum(state.steps - 1, 0)
    last = jnp.minimum(jnp.arange(algorithm.sizes.iterations + 1), nit)
    store = state.store
    rows = store.locate(validation.finalists, validation.runs)[0]
    rows = jnp.where(validation.runs > 0, rows, store.capacity)
    evidence = zip(task.limits, values[1:], intervals[1:], met, surfaces[1:], strict=True)
    return Result(
        x=now.x,
        fun=values[0],
        interval=intervals[0],
        validated=validation.done,
        nfev=now.nfev,
        nit=nit,
        status=_status(task, state, values[0], intervals),
        design=store.x.at[rows].set(validation.finalists, mode="drop"),
        replications=store.replications.at[rows].add(validation.runs, mode="drop"),
        history=jax.tree.map(lambda column: column[last], state.history),
        surface=surfaces[0],
        risk=task.objective.risk,
        feasible=met.all(),
        limits=tuple(_limit_result(task, *each) for each in evidence),
        njev=state.differentiated,
    )


def _guess(task: Task, surface: Surface, x: Array) -> tuple[Array, Array]:
    """A limit's value and interval by its model, if it has one."""
    value = variance = jnp.full((), jnp.nan, x.dtype)
    if surface.model is not None:
        value, variance = (each[0, -1] for each in surface.predict(x[None]))
    return value, nominal_interval(value, variance, 1 - task.confidence)


def _limit_result(
    task: Task, goal: Goal, value: Array, interval: Array, met: Array, surface: Surface
) -> LimitResult:
    side, output = "<=" if goal.sign > 0 else ">=", task.outputs[goal.column]
    return LimitResult(
        value, interval, met, jnp.asarray(goal.threshold), surface, side, goal.risk, output
    )


def _status(task: Task, state: State, fun: Array, intervals: Array) -> Int[Array, ""]:
    """The first case that holds."""
    own, validated = state.incumbent.status, state.validation.done
    cases = [
        (state.failure != Status.RUNNING.value, state.failure),
        (~rounds.done(task, state), Status.RUNNING),
        (~state.informed, Status.INFEASIBLE),
        (own != Status.FINISHED.value, own),
        (~jnp.isfinite(fun), Status.NOT_FINITE),
        (validated & limits_broken(task, intervals).any(), Status.LIMIT_UNMET),
        (~(validated & limits_met(task, intervals)).all(), Status.LIMIT_UNPROVEN),
    ]
    conditions, codes = zip(*cases, strict=True)
    return jnp.select(conditions, list(map(jnp.int32, codes)), jnp.int32(Status.FINISHED))
