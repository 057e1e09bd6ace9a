"""From a state to its result."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Bool, Int

from jaxquant._pytree import select
from jaxquant.algorithms.core import rounds
from jaxquant.algorithms.core.compiling import program
from jaxquant.algorithms.core.evidence import Evidence
from jaxquant.algorithms.core.result import LimitResult, Result, Surface
from jaxquant.algorithms.core.state import State
from jaxquant.algorithms.core.status import Status
from jaxquant.task.task import Task

_EACH_SIDE = 0.025  # of the objective's interval


@program
def result(algorithm: Any, state: State) -> Result:
    task, ladder, now = algorithm.task, state.ladder, rounds.progress(algorithm.task, state)
    zero = jnp.zeros_like(now.fun)
    surfaces = [
        Surface(model, levels, task.space.bounds, zero, goal.sign, zero + 1)
        for goal, (model, levels) in zip(task.goals, algorithm.models(state), strict=True)
    ]
    evidence, validated = ladder.evidence_of(ladder.answer), ladder.begun
    guess = now.fun, _nominal_interval(jnp.asarray(now.fun), state.incumbent.variance, _EACH_SIDE)
    sign = task.objective.sign
    fun, interval = select(validated, (sign * evidence.fun, sign * evidence.interval[::sign]), guess)
    met = evidence.met(task, state.kinds)

    nit = jnp.maximum(state.steps - 1, 0)
    last = jnp.minimum(jnp.arange(algorithm.sizes.iterations + 1), nit)
    store = state.store
    rows = jnp.where(ladder.runs > 0, store.locate(ladder.x, ladder.runs)[0], store.capacity)
    return Result(
        x=now.x,
        fun=fun,
        interval=interval,
        validated=validated,
        nfev=now.nfev,
        nit=nit,
        status=_status(task, state, fun, met, evidence.broken(task)),
        design=store.x.at[rows].set(ladder.x, mode="drop"),
        replications=store.replications.at[rows].add(ladder.runs, mode="drop"),
        history=jax.tree.map(lambda column: column[last], state.history),
        surface=surfaces[0],
        risk=task.objective.risk,
        feasible=met.all(),
        limits=_limit_results(task, state, evidence, surfaces[1:], jnp.asarray(now.x)),
        njev=state.differentiated,
    )


def _guess(task: Task, surface: Surface, x: Array) -> tuple[Array, Array]:
    """A limit's value and interval by its model, if it has one."""
    value = variance = jnp.full((), jnp.nan, x.dtype)
    if surface.model is not None:
        value, variance = (each[0, -1] for each in surface.predict(x[None]))
    return value, _nominal_interval(value, variance, 1 - task.confidence)


def _nominal_interval(value: Array, variance: Array, error: ArrayLike) -> Array:
    """The normal interval, which ignores that the point was chosen for looking best."""
    sides = jnp.array([-1, 1], value.dtype)
    ends = value - ndtri(jnp.asarray(error, value.dtype)) * jnp.sqrt(variance) * sides
    return jnp.where(jnp.isnan(ends), sides * jnp.inf, ends)


def _limit_results(
    task: Task, state: State, evidence: Evidence, surfaces: list[Surface], x: Array
) -> tuple[LimitResult, ...]:
    bounds, met = evidence.bounds(task, state.kinds), evidence.met(task, state.kinds)
    caveats, results = evidence.caveats(task, state.kinds), []
    for index, (goal, surface) in enumerate(zip(task.limits, surfaces, strict=True)):
        fresh = goal.sign * evidence.limits.value[index], goal.sign * bounds[index, :: goal.sign]
        value, interval = select(state.ladder.begun, fresh, _guess(task, surface, x))
        results.append(
            LimitResult(
                value=value,
                interval=interval,
                met=met[index],
                threshold=jnp.asarray(goal.threshold),
                surface=surface,
                side="<=" if goal.sign > 0 else ">=",
                risk=goal.risk,
                output=task.outputs[goal.column],
                caveat=caveats[index],
            )
        )
    return tuple(results)


def _status(
    task: Task, state: State, fun: Array, met: Bool[Array, " elements"], broken: Array
) -> Int[Array, ""]:
    """The first case that holds."""
    own = state.incumbent.status
    cases = [
        (state.failure != Status.RUNNING.value, state.failure),
        (~rounds.done(task, state), Status.RUNNING),
        (~state.informed, Status.INFEASIBLE),
        (own != Status.FINISHED.value, own),
        (~jnp.isfinite(fun), Status.NOT_FINITE),
        (broken.any(), Status.LIMIT_UNMET),
        (~met.all(), Status.LIMIT_UNPROVEN),
    ]
    conditions, codes = zip(*cases, strict=True)
    return jnp.select(conditions, list(map(jnp.int32, codes)), jnp.int32(Status.FINISHED))
