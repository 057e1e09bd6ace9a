"""The plans for the ladder: each is the cheapest that the model expects to pass its test."""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from jaxquant.algorithms.auto import tuning
from jaxquant.algorithms.auto.local.model import Model
from jaxquant.algorithms.auto.local.plans import Margin, cheapest, watched_costs
from jaxquant.algorithms.auto.local.trust import TrustRegion
from jaxquant.algorithms.core.ladder import PLANNED_LOOK
from jaxquant.algorithms.core.requests import Requests, search_key
from jaxquant.algorithms.core.rounds import fresh_left
from jaxquant.algorithms.core.state import State
from jaxquant.task.task import Task


def sought(task: Task, model: Model) -> Margin:
    """The margin of the likely answer: even odds, with the runs that are kept for the test."""
    runs, error = (
        jnp.asarray(task.validation_runs, task.dtype),
        jnp.asarray(1 - task.confidence) / 2,
    )
    return Margin.of(model, model.region.centre, runs, error, jnp.asarray(0.5))


def next_rung(task: Task, model: Model, trust: TrustRegion, state: State) -> Requests:
    """The safest plan that is new and cheaper than the answer so far; none if there is none."""
    ladder, space, left = state.ladder, task.space, fresh_left(task, state).astype(task.dtype)
    error = PLANNED_LOOK * ladder.stake(task, state.kinds)
    fewest = 2 * ladder.first_look(task, state.kinds)
    saving = tuning.RESOLUTION * abs(model.objective.coefficients).max()
    to_beat = watched_costs(space, model)[-1] - saving
    failures = jnp.count_nonzero(ladder.runs) * ~ladder.passed.any()
    start, region = state.incumbent.x, trust.for_rung(space, failures, ladder.begun)
    key = search_key(state.key, 2 * state.rounds)

    def bolder(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, *_ = carry
        share, chance = jnp.asarray(tuning.RUNGS, task.dtype)[number]
        runs = jnp.minimum(jnp.maximum(share * left, fewest), left)
        margin = Margin.of(model, space.to_unit(start), runs, error, chance)
        plan = cheapest(space, model, margin, region, start, key)
        better = (plan.cost < to_beat) & (plan.violation <= 0)
        better = (better | ~ladder.passed.any()) & ~ladder.tested(plan.x[None])[0]
        needed = jnp.clip(jnp.nan_to_num(margin.runs_needed(model, plan.slack)), 1, left)
        return number + 1, plan.x, jnp.where(better, tuning.PATIENCE * needed, 0).astype(jnp.int32)

    first = jnp.minimum(ladder.passed.sum(dtype=jnp.int32), len(tuning.RUNGS) - 1)
    _, x, runs = lax.while_loop(
        lambda carry: (carry[0] < len(tuning.RUNGS)) & (carry[2] == 0),
        bolder,
        (first, start, jnp.int32(0)),
    )
    return Requests(x[None], runs[None])
