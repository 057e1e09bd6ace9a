"""`auto` with limits: a model for each, and a search for the cheapest point that can pass."""

from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Bool, Float, Int, Key

from jaxquant._pytree import PyTree, for_each
from jaxquant.algorithms.auto import finalists
from jaxquant.algorithms.auto.algorithm import Auto, Memory, reach
from jaxquant.algorithms.auto.batch import Posterior
from jaxquant.algorithms.auto.calibration import Pilots
from jaxquant.algorithms.auto.candidates import candidates
from jaxquant.algorithms.auto.finalists import BOLD, SAFE, Outlook
from jaxquant.algorithms.auto.pacing import Pacing, tail_chance
from jaxquant.algorithms.auto.region import lowest
from jaxquant.algorithms.core.requests import Requests
from jaxquant.algorithms.core.state import Incumbent, State
from jaxquant.search import log_expected_improvement
from jaxquant.task.goal import Goal

# Shares of the search: when the pilots start, the size of each, and about what they take in all.
_LATE, _PILOT, _PILOTS_SHARE = 0.45, 0.12, 0.45
_PILOTS = 5
_BINDING = 4.0  # a limit with less slack at the best point has a say in the trust region
_TAIL_RUNS_TO_SPLIT = 8  # with fewer for the safe finalist, one finalist takes all the runs
_SOLE_SLACK = 2.0  # that this one should have
_GOLDEN_RATIO = 0.618034


class Plan(PyTree):
    aims: Outlook
    spread: Float[Array, " limits"]
    binding: Bool[Array, " limits"]


class AutoWithLimits(Auto):
    def start(self, key: Key[Array, ""]) -> Memory:
        task, aims = self.task, len(finalists.SLACKS)
        x = task.space.decide(jnp.full((aims, task.dimension), 0.5))
        zeros = jnp.zeros((len(task.goals), aims))
        plan = Plan(Outlook(x, zeros, zeros[1:], zeros), zeros[1:, 0], zeros[1:, 0] > 0)
        return super().start(key).replace(plan=plan)

    def finalists(self, state: State) -> Requests:
        """The safe point and then the bold one; or the safer alone, if it needs all the runs."""
        plan, runs, share = state.memory.plan, self.task.validation_runs, self._shares[SAFE]
        slack = plan.aims.slack(self.task, plan.spread, share).min(axis=0)
        both = self._splits & (slack[SAFE] > _SOLE_SLACK) & (slack[SAFE] > slack[BOLD])
        alone = plan.aims.slack(self.task, plan.spread, jnp.ones(())).min(axis=0)
        doubtful = (alone[BOLD] < _SOLE_SLACK - 0.5) & (alone[SAFE] > alone[BOLD])
        first = jnp.where(both, (share * runs).astype(jnp.int32), runs)
        x = plan.aims.x[jnp.stack([jnp.where(both | doubtful, SAFE, BOLD), BOLD])]
        return Requests(x, jnp.stack([first, runs - first]))

    @property
    def pacing(self) -> Pacing:
        """Points are planned for the runs that the pilots leave."""
        pilots = (_PILOTS_SHARE * self.task.search_budget).astype(jnp.int32)
        return Pacing.of(self.task.replace(budget=self.task.budget - pilots), self.crn)

    def _losses(self, outputs: Array, where: Array) -> list[Array]:
        objective, *limits = super()._losses(outputs, where)
        return [objective, *map(partial(_untied, where), self.task.limits, limits)]

    def _lead(self, state: State, key: Array) -> tuple[Memory, Incumbent]:
        """Simulated points lead the windows, but the finalists need not have been simulated."""
        task, memory, store = self.task, state.memory, state.store
        rows, models = memory.measures[0].rows, [model.local for model in memory.measures]
        finite = jnp.stack([probes.rough[rows] < jnp.inf for probes in state.estimates]).all(axis=0)
        pilots = self._pilots(state)
        trusted = 2 * store.replications.max() > self._pilot_runs
        region = jax.tree.map(lambda leaf: leaf[-1], self._regions(state))
        known = store.x[rows], store.used[rows] & finite
        aims, outlook, ranks = finalists.aim(
            task,
            models,
            pilots,
            trusted,
            self._shares,
            self._slacks,
            *known,
            memory.plan.aims.x,
            region,
            key,
        )
        order = lowest(ranks, len(memory.leaders))
        order = jnp.where(ranks[order] < jnp.inf, order, order[0])
        spread = jnp.stack([each.spread for each in pilots])
        binding = outlook.slack(task, spread, self._shares[BOLD])[:, order[0]] < _BINDING
        best = Incumbent(aims.x[BOLD], aims.mean[0, BOLD], aims.variance[0, BOLD])
        return memory.replace(leaders=rows[order], plan=Plan(aims, spread, binding)), best

    def _candidates(self, state: State, key: Array) -> Float[Array, "q d"]:
        plan, share = state.memory.plan, self._shares[BOLD]
        models, bold = [model.local for model in state.memory.measures], self._bold(state)
        can_pass = bold.slack(self.task, plan.spread, share).min() > 0

        def promise(unit: Array, optimism: Array | float) -> Array:
            """Expected improvement times the chance to pass; until one point can, that chance."""
            mean, variance = finalists.predict(models, unit)
            shift = jnp.broadcast_to(bold.shift, mean[1:].shape)
            slack = Outlook(unit, mean, shift, variance).slack(self.task, plan.spread, share)
            gain = log_expected_improvement(mean[0], jnp.sqrt(variance[0]), state.incumbent.loss)
            return log_ndtr(slack).sum(axis=0) + jnp.where(can_pass, gain, 0)

        new = candidates(promise, self._regions(state), self.task.space, key, climbing=False)
        return jnp.concatenate([plan.aims.x, new])

    def _posteriors(self, state: State, unit: Array, reps: Array) -> list[Posterior]:
        passing, _ = self._bold(state).margins(
            self.task, state.memory.plan.spread, self._shares[BOLD]
        )
        return for_each(
            lambda model, baseline: Posterior(*model.local.posterior(unit, reps, baseline)),
            state.memory.measures,
            [jnp.zeros(()), *passing[:, 0]],
        )

    def _batch(self, state: State, x: Array, runs: Array) -> Requests:
        """Late in the search the first point, which is the predicted best, becomes a pilot."""
        late = self._ending(state) & (runs[0] > 0)
        return Requests(x, runs.at[0].max(jnp.where(late, self._pilot_runs, 0)))

    def _ending(self, state: State) -> Bool[Array, ""]:
        return state.spent >= _LATE * self.task.search_budget

    def _radius(self, state: State) -> Float[Array, "parts d"]:
        """The objective's reach, or a binding limit's where that is wider."""
        objective, *limits = map(reach, state.memory.measures)
        widest = jnp.stack([each[0] for each in limits]) * state.memory.plan.binding[:, None]
        return jnp.maximum(objective, widest.max(axis=0, keepdims=True))

    def _pilots(self, state: State) -> list[Pilots]:
        store = state.store
        rows = lowest(
            -store.replications - store.last_chunk / len(store.log), _PILOTS
        )  # the latest
        probes = jax.tree.map(lambda column: column[rows], state.estimates[1:])
        of = partial(
            Pilots.of, unit=self.task.space.to_unit(store.x[rows]), runs=store.replications[rows]
        )
        return for_each(of, self.smoothers[1:], probes)

    def _bold(self, state: State) -> Outlook:
        return state.memory.plan.aims.take(jnp.array([BOLD]))

    @property
    def _pilot_runs(self) -> Int[Array, ""]:
        """Under common random numbers it must be one of the stages."""
        runs, first = _PILOT * self.task.search_budget, self.pacing.first_reps
        stage = jnp.maximum(jnp.round(jnp.log2(runs / first)), 0).astype(jnp.int32)
        return first << stage if self.crn else jnp.asarray(runs).astype(jnp.int32)

    @property
    def _splits(self) -> Bool[Array, ""]:
        rarest = jnp.stack(list(map(tail_chance, self.task.limits))).min()
        return finalists.SAFE_SHARE * self.task.validation_runs * rarest >= _TAIL_RUNS_TO_SPLIT

    @property
    def _shares(self) -> Float[Array, " aims"]:
        """The share of the fresh runs that each aim would be tested with."""
        shares = jnp.full(len(finalists.SLACKS), 1 - finalists.SAFE_SHARE)
        return jnp.where(self._splits, shares.at[SAFE].set(finalists.SAFE_SHARE), 1)

    @property
    def _slacks(self) -> Float[Array, " aims"]:
        slacks = jnp.array(finalists.SLACKS)
        return jnp.where(self._splits, slacks, slacks.at[BOLD].set(_SOLE_SLACK))


def _untied(where: Array, goal: Goal, losses: Array) -> Array:
    """Spread counts over the unit below them, so that their quantile moves smoothly with the point.

    Exactly the same runs meet the limit. A quantile of counts would jump, and hide the margin.
    """
    if goal.risk != "var":
        return losses
    part = jnp.arange(1, len(losses) + 1, dtype=losses.dtype) * _GOLDEN_RATIO % 1
    counts = jnp.all(losses == jnp.round(losses), where=where)
    return jnp.where(counts, losses + goal.loss_threshold % 1 - part, losses)
