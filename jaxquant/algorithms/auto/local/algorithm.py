"""`auto` with limits: response surfaces in a trust region, and then rungs from safe to cheap.

A round scatters points around the current plan, regresses all raw runs nearby, and steps to the
cheapest plan that the fits expect to pass the test. It is the response surface method of Box and
Wilson (1951), with a model of each output's whole distribution.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Key

from jaxquant._pytree import Leaf, PyTree, select, static
from jaxquant.algorithms.auto.local import rungs, tuning
from jaxquant.algorithms.auto.local.model import Model, Runs
from jaxquant.algorithms.auto.local.pacing import Pacing
from jaxquant.algorithms.auto.local.plans import cheapest
from jaxquant.algorithms.auto.local.surface import ResponseSurface, predict
from jaxquant.algorithms.auto.local.terms import Terms
from jaxquant.algorithms.auto.local.trust import TrustRegion
from jaxquant.algorithms.auto.region import lowest
from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.kinds import Kinds
from jaxquant.algorithms.core.requests import Requests, Round
from jaxquant.algorithms.core.state import Incumbent, Sizes, State
from jaxquant.algorithms.core.store import Store
from jaxquant.task.design import design


class Memory(PyTree):
    trust: TrustRegion
    model: Model
    overview: Model  # the last one of the whole space
    steps: Int[Array, ""]
    points: Int[Array, ""]  # told since the last step


class LocalSearch(Algorithm):
    """Built by `auto` for a task with limits."""

    x0: Float[Leaf, "given d"]
    terms: Terms = static()
    crn: bool = static()
    most_points: int | None = static()  # None for as many as the search can reach

    @property
    def shares_randomness(self) -> bool:
        return self.crn

    @property
    def asynchronous(self) -> bool:
        return True

    @property
    def pacing(self) -> Pacing:
        return Pacing(self.task, self.terms, len(self.x0))

    @property
    def sizes(self) -> Sizes:
        sizes = self.pacing.sizes
        return sizes._replace(points=self.most_points or sizes.points)

    def start(self, key: Key[Array, ""]) -> Memory:
        task, trust = self.task, TrustRegion.whole(self.task.space)
        runs = Runs.of(Store.empty(trust.x, self.sizes.points, task.room, task.columns, True))
        shapes = jax.eval_shape(lambda: self._fit(trust, runs, Kinds.blank(task)))
        model = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return Memory(trust, model, model, jnp.int32(0), jnp.int32(0))

    def initial_design(self, key: Key[Array, ""]) -> Requests:
        rows, points, runs = self.pacing.design(self.sizes.points)
        x, wanted = design(self.task.space, key, rows, points, self.x0)
        return self._requests(x, wanted * runs, jnp.int32(0))

    def propose(self, state: State, key: Key[Array, ""]) -> Requests:
        """The current plan, and points scattered around it."""
        space, trust = self.task.space, state.memory.trust
        asked = state.spent + (0 if state.pending is None else jnp.sum(state.pending.n))
        runs = self.pacing.round(asked)
        x = jnp.concatenate([trust.x[None], trust.scatter(space, key, len(runs) // 2)])
        x = self._within_capacity(state, x)
        wanted = space.feasible(x) & ~self._settled(state, asked)
        return self._requests(x, runs * wanted, asked)

    def update(self, state: State, told: Round, key: Key[Array, ""]) -> tuple[Memory, Incumbent]:
        """Fit the runs, step to the cheapest plan, and resize the region."""
        space, memory, first = self.task.space, state.memory, state.memory.steps == 0
        trust = self._with_the_runs(state)
        model = self._fit(trust, Runs.of(state.store), state.kinds)
        margin = rungs.sought(self.task, model)
        plan = cheapest(space, model, margin, trust.stride(space), trust.x, key)
        points = memory.points + state.asked * jnp.count_nonzero(told.requests.n).astype(jnp.int32)
        steps = self.pacing.completes_round(points)
        memory = Memory(
            trust=select(steps, trust.moved(space, model, plan, memory.steps), trust),
            model=model,
            overview=select(first, model, memory.overview),
            steps=memory.steps + steps,
            points=jnp.where(steps, 0, points),
        )
        loss, variance = predict(model.objective.rows(None), model.at(space.to_unit(plan.x[None])))
        return memory, Incumbent(plan.x, loss[0, 0], variance[0, 0], closes_iteration=steps)

    def finalists(self, state: State) -> Requests:
        """The next rung, from a model that has also seen the rungs before it."""
        trust = state.memory.trust
        trust = trust.replace(centre=self.task.space.to_unit(trust.x))  # to hold its neighbours
        model = self._fit(trust, Runs.of(state.store).with_rungs(state.ladder), state.kinds)
        return rungs.next_rung(self.task, model, trust, state)

    def models(self, state: State) -> list[tuple[ResponseSurface, Array]]:
        task, both = self.task, (state.memory.model, state.memory.overview)
        regions, points = tuple(each.region for each in both), task.space.to_unit(state.store.x)
        shared = regions, task.space.box, points, state.store.used, self.terms
        objective = both[0].objective.rows(None), both[1].objective.rows(None)
        limits = both[0].limits, both[1].limits
        surfaces = [ResponseSurface(objective, np.arange(1), *shared)]
        surfaces += [ResponseSurface(limits, np.r_[rows], *shared) for rows in task.element_slices]
        levels = [jnp.asarray(goal.level)[None] for goal in task.goals]
        return list(zip(surfaces, levels, strict=True))

    def _fit(self, trust: TrustRegion, runs: Runs, kinds: Kinds) -> Model:
        return Model.of(self.task, self.terms, trust.region(self.task.space), runs, kinds)

    def _settled(self, state: State, asked: Array) -> Bool[Array, ""]:
        """Whether the plan has so many runs around it that the test needs the rest more."""
        task, store, trust = self.task, state.store, state.memory.trust
        near = self.terms.nearness(trust.region(task.space), task.space.to_unit(store.x))
        enough = jnp.sum(near * store.replications) >= tuning.SETTLED * (task.budget - asked)
        slack = state.memory.model.slack(task.space.to_unit(trust.x[None]))
        # Added runs may be enough at once, while the region is still the whole space.
        narrowed = 2 * state.memory.steps >= tuning.ROUNDS
        return task.takes_the_rest & narrowed & enough & jnp.all(slack > 0)

    def _with_the_runs(self, state: State) -> TrustRegion:
        """The trust region, drawn to the latest runs if another budget or release chose those."""
        store, trust = state.store, state.memory.trust
        latest = lowest(-store.last_chunk.astype(float), min(self.sizes.requests, store.capacity))
        x, used = store.x[latest], store.used[latest, None]
        least, most = x.min(0, where=used, initial=jnp.inf), x.max(0, where=used, initial=-jnp.inf)
        centre = jnp.clip(trust.centre, *self.task.space.to_unit(jnp.stack([least, most])))
        return trust.replace(centre=centre)

    def _within_capacity(self, state: State, x: Float[Array, "q d"]) -> Float[Array, "q d"]:
        """Once the store is full, its points nearest to the region are run again."""
        if self.most_points is None:
            return x
        store, space = state.store, self.task.space
        local = state.memory.trust.region(space).local(space.to_unit(store.x))
        distance = jnp.where(store.used, abs(local).max(axis=1), jnp.inf)
        nearest = lowest(distance, min(len(x), store.capacity))
        again = store.x[nearest[jnp.arange(len(x)) % jnp.minimum(store.size, len(nearest))]]
        has_room = store.locate(x, jnp.ones(len(x), jnp.int32))[0] < store.capacity
        return jnp.where(has_room[:, None], x, again)

    def _requests(self, x: Array, n: Array, asked: Array) -> Requests:
        """Under common random numbers each pair of points shares numbers of its own.

        One sample for all points would show the regression only a few days, again and again.
        """
        n = n.astype(jnp.int32)
        if not self.crn:
            return Requests(x, n)
        second = (jnp.arange(len(n)) % 2 == 0) & (jnp.roll(n, 1) == n).at[0].set(False)
        second &= (jnp.roll(x, 1, axis=0) != x).any(axis=1)
        return Requests(x, n, (asked + jnp.cumsum(n) - n - second * n).astype(jnp.int32))
