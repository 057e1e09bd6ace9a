"""From a state to its result."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxquant._pytree import PyTree, select
from jaxquant.algorithms.core import rounds
from jaxquant.algorithms.core.candidates import Candidates
from jaxquant.algorithms.core.compiling import program
from jaxquant.algorithms.core.evidence import Evidence
from jaxquant.algorithms.core.limit_table import AlikeModels, LimitTable
from jaxquant.algorithms.core.result import Result, Surface, per_element
from jaxquant.algorithms.core.state import State
from jaxquant.algorithms.core.status import Status
from jaxquant.task.labels import Labels, with_labels
from jaxquant.task.task import Task

_EACH_SIDE = 0.025  # of the objective's interval


class Conclusion(PyTree):
    """A result as it leaves a program, with its limits still in one table."""

    result: Result
    limits: LimitTable | None

    def opened(self, labels: Labels) -> Result:
        result = _on_steps(self.result, labels) if any(labels.steps) else self.result
        limits = () if self.limits is None else self.limits.split(result.surface)
        return with_labels(result.replace(limits=limits), labels)


def _on_steps(result: Result, labels: Labels) -> Result:
    """The result with the value of each step in the place of its number."""
    bounds = labels.outward(result.surface.bounds.mT).mT
    return result.replace(
        x=labels.outward(result.x),
        design=labels.outward(result.design),
        history=labels.shown(result.history),
        _tested=labels.shown(result._tested),
        surface=result.surface.replace(bounds=bounds),
    )


@program
def conclude(algorithm: Any, state: State) -> Conclusion:
    task, ladder, now = algorithm.task, state.ladder, rounds.progress(algorithm.task, state)
    zero = jnp.zeros_like(now.fun)
    (model, levels), *of_limits = algorithm.models(state)
    evidence, validated = ladder.evidence_of(ladder.answer), ladder.begun
    guess = now.fun, _nominal_interval(jnp.asarray(now.fun), state.incumbent.variance, _EACH_SIDE)
    sign = task.objective.sign
    fun, interval = select(
        validated, (sign * evidence.fun, sign * evidence.interval[::sign]), guess
    )
    met = evidence.met(task, state.kinds)

    nit = jnp.maximum(state.steps - 1, 0)
    last = jnp.minimum(jnp.arange(algorithm.sizes.iterations + 1), nit)
    store = state.store
    rows = jnp.where(ladder.runs > 0, store.locate(ladder.x, ladder.runs)[0], store.capacity)
    result = Result(
        x=now.x,
        fun=fun,
        interval=interval,
        validated=validated,
        nfev=now.nfev,
        nit=nit,
        status=_status(task, state, jnp.asarray(fun), met, evidence.broken(task)),
        design=store.x.at[rows].set(ladder.x, mode="drop"),
        replications=store.replications.at[rows].add(ladder.runs, mode="drop"),
        history=jax.tree.map(lambda column: column[last], state.history),
        surface=Surface(model, levels, task.space.bounds, zero, task.objective.sign, zero + 1),
        risk=task.objective.risk,
        feasible=met.all(),
        njev=state.differentiated,
        timed_out=jnp.array(False),
        _objective=task.objective,
        _tested=Candidates.of(task, ladder),
    )
    if not task.limits:
        return Conclusion(result, None)
    models = AlikeModels.of(of_limits, task.limits)
    return Conclusion(result, _limit_table(task, state, evidence, models, jnp.asarray(now.x)))


def _nominal_interval(value: Array, variance: Array, error: ArrayLike) -> Array:
    """The normal interval, which ignores that the point was chosen for looking best."""
    margin = -ndtri(jnp.asarray(error, value.dtype)) * jnp.sqrt(variance)
    lower, upper = value - margin, value + margin
    ends = jnp.where(jnp.isnan(lower), -jnp.inf, lower), jnp.where(jnp.isnan(upper), jnp.inf, upper)
    return jnp.stack(ends, axis=-1)


def _limit_table(
    task: Task, state: State, evidence: Evidence, models: tuple[AlikeModels, ...], x: Array
) -> LimitTable:
    elements, (loss, variance) = task.elements, _guesses(task, models, x)
    fresh = evidence.limits.value, evidence.bounds(task, state.kinds)
    guess = loss, _nominal_interval(loss, variance, 1 - task.confidence)
    loss, bounds = select(state.ladder.begun, fresh, guess)
    return LimitTable(
        value=elements.sign * loss,
        interval=jnp.where(elements.sign[:, None] > 0, bounds, -bounds[:, ::-1]),
        met=evidence.met(task, state.kinds),
        threshold=elements.sign * elements.threshold,
        caveat=evidence.caveats(task, state.kinds),
        models=models,
        goals=tuple(goal.replace(level=None, threshold=None) for goal in task.limits),
    )


def _guesses(
    task: Task, models: tuple[AlikeModels, ...], x: Float[Array, " d"]
) -> Float[Array, "2 elements"]:
    """The mean and variance of each element's measure of the losses, where it has a model."""
    guesses, slices = jnp.full((2, len(task.elements)), jnp.nan, x.dtype), task.element_slices
    for group in (group for group in models if group.models[0] is not None):
        rows = np.array([np.r_[slices[limit]] for limit in group.limits])

        def guess(place: Array, group: AlikeModels = group, width: int = rows.shape[1]) -> Array:
            prediction = group.pick(place)[0].predict(x[None])
            return jnp.stack([per_element(each, width)[0] for each in prediction]).astype(x.dtype)

        each = jax.lax.map(guess, jnp.arange(len(rows)))
        guesses = guesses.at[:, rows].set(each.swapaxes(0, 1))
    return guesses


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
