"""The plans for the ladder: each is the cheapest that the model expects to pass its test."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool

from jaxquant.algorithms.auto import tuning
from jaxquant.algorithms.auto.local.model import Model
from jaxquant.algorithms.auto.local.plans import Margin, cheapest, watched_costs
from jaxquant.algorithms.auto.local.trust import TrustRegion, is_on_bound
from jaxquant.algorithms.core.ladder import PLANNED_LOOK, Ladder
from jaxquant.algorithms.core.requests import Requests, search_key
from jaxquant.algorithms.core.rounds import fresh_left
from jaxquant.algorithms.core.state import State
from jaxquant.task.space import Space
from jaxquant.task.task import Task


def sought(task: Task, model: Model) -> Margin:
    """The margin of the likely answer: even odds, with the runs that are kept for the test."""
    runs, error = (
        jnp.asarray(task.validation_runs, task.dtype),
        jnp.asarray(1 - task.confidence) / 2,
    )
    return Margin.of(model, model.region.centre, runs, error, jnp.asarray(0.5))


def exploded(space: Space, ladder: Ladder) -> Bool[Array, " rungs"]:
    """The rungs that went to a bound and proved dearer than the first. No quadratic fits a wall."""
    (lower, upper), on_bound = ladder.evidence.interval.T, jax.vmap(is_on_bound, (None, 0))
    went = on_bound(space, ladder.x) & (ladder.x != ladder.x[:1])
    return (ladder.runs > 0) & went.any(axis=1) & (lower > upper[0])


def next_rung(task: Task, model: Model, trust: TrustRegion, state: State) -> Requests:
    """The safest plan that is new and cheaper than the answer so far; none if there is none."""
    ladder, space, left = state.ladder, task.space, fresh_left(task, state).astype(task.dtype)
    error = PLANNED_LOOK * ladder.stake(task, state.kinds)
    fewest = 2 * ladder.first_look(task, state.kinds)
    saving = tuning.RESOLUTION * abs(model.objective.coefficients).max()
    least = ladder.evidence.interval[ladder.answer, 0]
    to_beat = jnp.fmax(watched_costs(space, model)[-1], least) - saving
    failures = jnp.count_nonzero(ladder.runs) * ~ladder.passed.any()
    to_bounds = ladder.begun & ~exploded(space, ladder).any()
    start, region = state.incumbent.x, trust.for_rung(space, failures, to_bounds)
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

    answers_in_hand = ladder.passed.sum(dtype=jnp.int32) + task.has_fallback
    first = jnp.minimum(answers_in_hand, len(tuning.RUNGS) - 1)
    _, x, runs = lax.while_loop(
        lambda carry: (carry[0] < len(tuning.RUNGS)) & (carry[2] == 0),
        bolder,
        (first, start, jnp.int32(0)),
    )
    return Requests(x[None], runs[None])
