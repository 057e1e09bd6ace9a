"""`auto` with limits: a model for each, and a search for the cheapest point that can pass its test."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr, ndtri
from jaxtyping import Array, Bool, Float, Key

from jaxquant._pytree import PyTree
from jaxquant.algorithms.auto.algorithm import Auto, Memory, reach
from jaxquant.algorithms.auto.batch import Posterior
from jaxquant.algorithms.auto.boundary import descend_to_boundary
from jaxquant.algorithms.auto.candidates import candidates
from jaxquant.algorithms.auto.measure_model import for_each
from jaxquant.algorithms.auto.region import lowest
from jaxquant.algorithms.auto.smoother import Probes, Smoother
from jaxquant.algorithms.core.requests import Requests
from jaxquant.algorithms.core.state import Incumbent, State
from jaxquant.search import log_expected_improvement
from jaxquant.task.goal import Goal

# The two finalists: their shares of the fresh runs, and the normal scores of their chances to pass.
_SHARES, _ASSURANCES = (0.3, 0.7), (2.6, 1.0)
_EXPLORERS = 0.0, -1.0, -2.0  # the scores of further points, which only the search tries
_BINDING = (
    4.0  # a limit with less slack at the best point, in standard deviations, shapes the region
)
_GOLDEN_RATIO = 0.618034


class Plan(PyTree):
    points: Float[Array, "plans d"]  # the safe finalist, the bold one, and the explorers
    shares: Float[Array, "2"]
    spread: Float[Array, " limits"]  # a limit's standard error near the best point, for one run
    binding: Bool[Array, " limits"]


class AutoWithLimits(Auto):
    def start(self, key: Key[Array, ""]) -> Memory:
        points = jnp.zeros((len(_ASSURANCES + _EXPLORERS), self.task.dimension))
        spread = jnp.zeros(len(self.task.limits))
        return super().start(key).replace(plan=Plan(points, jnp.zeros(2), spread, spread > 0))

    def finalists(self, state: State) -> Requests:
        plan, runs = state.memory.plan, self.task.validation_runs
        second = (plan.shares[1] * runs).astype(jnp.int32)
        return Requests(plan.points[:2], jnp.stack([runs - second, second]))

    def _losses(self, outputs: Array, where: Array) -> list[Array]:
        objective, *limits = super()._losses(outputs, where)
        return [objective, *map(partial(_untied, where), self.task.limits, limits)]

    def _lead(self, state: State, key: Array) -> tuple[Memory, Incumbent]:
        """The best simulated points lead the windows. The finalists need not have been simulated."""
        space, memory, store = self.task.space, state.memory, state.store
        spread = for_each(partial(_spread, state), self.smoothers[1:], state.estimates[1:])
        plan = memory.plan.replace(spread=jnp.stack(spread))
        state = state.replace(memory=memory.replace(plan=plan))
        shares = jnp.array(_SHARES + (_SHARES[1],) * len(_EXPLORERS))
        assurances = jnp.array(_ASSURANCES + _EXPLORERS)

        def excesses(unit: Array, share: Array, assurance: Array) -> Array:
            """The objective, and by how much each limit lacks the assurance."""
            mean, variance = self._predict(state, unit[None])
            room, deviation = self._room(state, mean, variance, share)
            return jnp.append(mean[0], assurance * deviation - room)

        region = jax.tree.map(lambda leaf: leaf[-1], self._regions(state))
        descend = partial(descend_to_boundary, excesses, region, space, key)
        found = jax.vmap(descend)(shares, assurances).reshape(-1, self.task.dimension)

        rows = memory.measures[0].rows
        x = jnp.concatenate([store.x[rows], found])
        mean, variance = self._predict(state, space.to_unit(x))
        finite = jnp.stack([probes.rough[rows] < jnp.inf for probes in state.estimates]).all(axis=0)
        eligible = space.feasible(x).at[: len(rows)].min(store.used[rows] & finite)

        def ranks(share: Array, assurance: Array) -> Array:
            room, deviation = self._room(state, mean, variance, share)
            return _ranks(mean[0], (room / deviation).min(axis=0) - assurance, eligible)

        order = jax.vmap(ranks)(shares, assurances)
        best = jnp.argmin(order, axis=1)
        simulated = order[2, : len(rows)]
        leaders = lowest(simulated, len(memory.leaders))
        leaders = jnp.where(simulated[leaders] < jnp.inf, leaders, leaders[0])
        room, deviation = self._room(state, mean, variance, shares[1])
        slack = room / deviation
        # A safe finalist is of no use unless it is safer, and has runs enough to pass.
        both = (slack[:, best[0]].min() > slack[:, best[1]].min()) & self._can_split()
        best = best.at[1].set(jnp.where(both, best[1], best[0]))
        plan = plan.replace(
            points=x[best],
            shares=jnp.where(both, jnp.array(_SHARES), jnp.array([1.0, 0.0])),
            binding=slack[:, leaders[0]] < _BINDING,
        )
        loss = jnp.where(eligible[best[1]], mean[0, best[1]], jnp.inf)
        incumbent = Incumbent(x[best[1]], loss, variance[0, best[1]])
        return memory.replace(leaders=rows[leaders], plan=plan), incumbent

    def _candidates(self, state: State, key: Array) -> Float[Array, "q d"]:
        share = jnp.asarray(_SHARES[1])
        lead = self.task.space.to_unit(state.incumbent.x)[None]
        room, deviation = self._room(state, *self._predict(state, lead), share)
        is_feasible = (room > 0).all()

        def promise(unit: Array, optimism: Array | float) -> Array:
            """Expected improvement times the chance to be feasible; at first, that chance alone."""
            mean, variance = self._predict(state, unit)
            room, deviation = self._room(state, mean, variance, share)
            chance = log_ndtr(room / deviation + optimism / 2).sum(axis=0)
            gain = log_expected_improvement(mean[0], jnp.sqrt(variance[0]), state.incumbent.loss)
            return -jnp.log1p(jnp.logaddexp(0, -chance - is_feasible * (gain - scale)))

        scale = jnp.log(state.memory.measures[0].local.warp.knee.max()) + 5
        new = candidates(promise, self._regions(state), self.task.space, key)
        return jnp.concatenate([state.memory.plan.points, new])

    def _posteriors(self, state: State, unit: Array, reps: Array) -> list[Posterior]:
        baselines = [jnp.zeros(()), *self._passing_values(state, jnp.asarray(_SHARES[1]))[0]]
        models = [model.local for model in state.memory.measures]
        return for_each(
            lambda model, at: Posterior(*model.posterior(unit, reps, at)), models, baselines
        )

    def _radius(self, state: State) -> Float[Array, "parts d"]:
        """The objective's narrowest reach, and the widest of those that matter."""
        objective, *limits = map(reach, state.memory.measures)
        widest = jnp.stack([each[0] for each in limits]) * state.memory.plan.binding[:, None]
        return jnp.stack(
            [jnp.maximum(each, widest.max(axis=0)) for each in (objective[0], objective[-1])]
        )

    def _predict(self, state: State, unit: Array) -> tuple[Float[Array, "goals q"], Array]:
        models = [model.local for model in state.memory.measures]
        mean, variance = zip(*for_each(lambda model: model.predict(unit), models), strict=True)
        return jnp.stack(mean), jnp.stack(variance)

    def _passing_values(self, state: State, share: Array) -> tuple[Array, Array]:
        """The value of each limit that passes its test half the time, and the test's error."""
        error = state.memory.plan.spread / jnp.sqrt(share * self.task.validation_runs)
        thresholds = jnp.stack([goal.loss_threshold for goal in self.task.limits])
        return thresholds - ndtri(self.task.confidence) * error, error

    def _room(
        self, state: State, mean: Array, variance: Array, share: Array
    ) -> tuple[Array, Array]:
        """How far below its passing value each limit is expected, and how much that may vary."""
        passing, error = self._passing_values(state, share)
        return passing[:, None] - mean[1:], jnp.sqrt(variance[1:] + error[:, None] ** 2)

    def _can_split(self) -> Any:
        from jaxquant.algorithms.auto.pacing import tail_chance

        rarest = jnp.stack(list(map(tail_chance, self.task.limits))).min()
        return _SHARES[0] * self.task.validation_runs * rarest > 12


def _spread(state: State, smoother: Smoother, probes: Probes) -> Float[Array, ""]:
    """From the points with the most runs, which the search puts near the answer."""
    rows = lowest(-state.store.replications - state.store.last_chunk / len(state.store.log), 8)
    counts = state.store.replications[rows]
    errors = jax.vmap(smoother.estimate)(
        jax.tree.map(lambda a: a[rows], probes), jnp.maximum(counts, 1)
    )[1]
    variances = counts * jnp.sum(errors**2, axis=1)
    weights = jnp.where(jnp.isfinite(variances), counts, 0)
    return jnp.sqrt(jnp.sum(weights * jnp.nan_to_num(variances)) / jnp.maximum(weights.sum(), 1))


def _ranks(objective: Array, slack: Array, eligible: Array) -> Array:
    """Lower is better: points with slack by their objective, then the others by their lack."""
    least = jnp.min(objective, where=eligible, initial=jnp.inf)
    most = jnp.max(objective, where=eligible, initial=-jnp.inf)
    cost = (objective - least) / jnp.where(most > least, most - least, 1)
    return jnp.where(eligible, jnp.where(slack >= 0, cost, 2 + jnp.log1p(abs(slack))), jnp.inf)


def _untied(where: Array, goal: Goal, losses: Array) -> Array:
    """Spread tied losses, such as counts, so that their quantile moves smoothly with the point.

    Each loss is lowered by a part of the step that holds the threshold, so that exactly the same
    runs meet it. A quantile of counts would otherwise jump, and say nothing about the margin.
    """
    if goal.risk != "var":
        return losses
    meets = losses <= goal.loss_threshold
    below = jnp.max(losses, where=where & meets, initial=-jnp.inf)
    above = jnp.min(losses, where=where & ~meets, initial=jnp.inf)
    tied = jnp.sum(where & ((losses == below) | (losses == above))) > 2
    part = jnp.arange(1, len(losses) + 1, dtype=losses.dtype) * _GOLDEN_RATIO % 1
    spread = losses + (goal.loss_threshold - below) - part * (above - below)
    return jnp.where(tied & jnp.isfinite(above - below), spread, losses)
