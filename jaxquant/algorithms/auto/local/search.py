"""The local search: response surfaces in a trust region, and with limits, rungs to test.

A round scatters points around the current plan, regresses all raw runs nearby, and steps to the
cheapest plan that the fits expect to pass the test. It is the response surface method of Box and
Wilson (1951), with a model of each output's whole distribution.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Key

from jaxquant._pytree import Leaf, PyTree, select
from jaxquant.algorithms.auto import tuning
from jaxquant.algorithms.auto.local import rungs
from jaxquant.algorithms.auto.local.model import Model, Runs
from jaxquant.algorithms.auto.local.pacing import Pacing
from jaxquant.algorithms.auto.local.plans import cheapest
from jaxquant.algorithms.auto.local.terms import Terms
from jaxquant.algorithms.auto.local.trust import TrustRegion
from jaxquant.algorithms.auto.region import lowest
from jaxquant.algorithms.core.kinds import Kinds
from jaxquant.algorithms.core.requests import ADDED, Requests, Round
from jaxquant.algorithms.core.state import Incumbent, State
from jaxquant.algorithms.core.store import Store
from jaxquant.task.design import design
from jaxquant.task.space import Space
from jaxquant.task.task import Task


class Local(PyTree):
    trust: TrustRegion
    model: Model
    overview: Model  # the last one of the whole space
    steps: Int[Array, ""]
    points: Int[Array, ""]  # told since the last step
    starts: Int[Array, " points"] | None  # as in `Runs`

    def around(self, space: Space, x: Float[Array, " d"], radius: Float[Array, " d"]) -> "Local":
        return self.replace(trust=self.trust.replace(x=x, centre=space.to_unit(x), radius=radius))


class LocalSearch(NamedTuple):
    task: Task
    terms: Terms
    crn: bool
    is_capped: bool  # whether the store may fill up

    @property
    def pacing(self) -> Pacing:
        return Pacing(self.task, self.terms)

    def start(self, capacity: int) -> Local:
        task, trust = self.task, TrustRegion.whole(self.task.space)
        starts = jnp.zeros(capacity, jnp.int32) if self.crn else None
        runs = Runs.of(Store.empty(trust.x, capacity, task.room, task.columns, True), starts)
        shapes = jax.eval_shape(lambda: self._fit(trust, runs, Kinds.blank(task)))
        model = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        return Local(trust, model, model, jnp.int32(0), jnp.int32(0), starts)

    def design(self, x0: Float[Leaf, "given d"], capacity: int, key: Key[Array, ""]) -> Requests:
        rows, points, runs = self.pacing.design(len(x0), capacity)
        x, wanted = design(self.task.space, key, rows, points, x0)
        return self._requests(x, wanted * runs, jnp.int32(0))

    def propose(self, state: State, local: Local, key: Key[Array, ""]) -> Requests:
        """The current plan, and points scattered around it."""
        space, trust, runs = self.task.space, local.trust, self.pacing.round(state.asked_runs)
        x = jnp.concatenate([trust.x[None], trust.scatter(space, key, len(runs) // 2)])
        x = self._within_capacity(state.store, trust, x) if self.is_capped else x
        wanted = space.feasible(x) & ~self._settled(state, local)
        return self._requests(x, runs * wanted, state.asked_runs)

    def update(
        self, state: State, local: Local, told: Round, key: Key[Array, ""]
    ) -> tuple[Local, Incumbent]:
        """Fit the runs, step to the cheapest plan, and resize the region."""
        space, trust = self.task.space, self._with_the_runs(state.store, local.trust)
        requests, starts = told.requests, local.starts
        if starts is not None:
            rows = state.store.locate(requests.x, requests.n)[0]
            own = jnp.where(requests.stream == ADDED, -1 - rows, requests.start)  # those share none
            starts = starts.at[jnp.where(requests.n > 0, rows, len(starts))].set(own, mode="drop")
        model = self._fit(trust, Runs.of(state.store, starts), state.kinds)
        margin = rungs.sought(self.task, model)
        # An output may explode at a bound. Only the search for a basin has been there to see.
        stride = trust.stride(space, nears_bounds=not self.task.limits)
        plan = cheapest(space, model, margin, stride, trust.x, key)
        points = local.points + state.asked * jnp.count_nonzero(requests.n).astype(jnp.int32)
        steps = self.pacing.completes_round(points)
        local = Local(
            trust=select(steps, trust.moved(space, model, plan, local.steps), trust),
            model=model,
            overview=select(local.steps == 0, model, local.overview),
            steps=local.steps + steps,
            points=jnp.where(steps, 0, points),
            starts=starts,
        )
        loss, variance = model.predict(space.to_unit(plan.x[None]))
        return local, Incumbent(plan.x, loss[0], variance[0], closes_iteration=steps)

    def next_rung(self, state: State, local: Local) -> Requests:
        """From a model that has also seen the rungs before it."""
        trust = local.trust
        trust = trust.replace(centre=self.task.space.to_unit(trust.x))  # to hold its neighbours
        kept = ~rungs.exploded(self.task.space, state.ladder)
        runs = Runs.of(state.store, local.starts).with_rungs(state.ladder, kept)
        model = self._fit(trust, runs, state.kinds)
        return rungs.next_rung(self.task, model, trust, state)

    def _fit(self, trust: TrustRegion, runs: Runs, kinds: Kinds) -> Model:
        return Model.of(self.task, self.terms, trust.region(self.task.space), runs, kinds)

    def _settled(self, state: State, local: Local) -> Bool[Array, ""]:
        """Whether the plan has so many runs around it that the test needs the rest more."""
        task, store, trust = self.task, state.store, local.trust
        near = self.terms.nearness(trust.region(task.space), task.space.to_unit(store.x))
        # Added runs may be many and still say little about slopes, so they cannot make up the sum.
        runs = jnp.minimum(jnp.sum(near * store.replications), state.asked_runs)
        enough = runs >= tuning.SETTLED * (task.budget - state.asked_runs)
        slack = local.model.slack(task.space.to_unit(trust.x[None]))
        return task.takes_the_rest & enough & jnp.all(slack > 0)

    def _with_the_runs(self, store: Store, trust: TrustRegion) -> TrustRegion:
        """The trust region, drawn to the latest runs if another budget or release chose those."""
        latest = lowest(
            -store.last_chunk.astype(float), min(self.pacing.sizes(0).requests, store.capacity)
        )
        x, used = store.x[latest], store.used[latest, None]
        least, most = x.min(0, where=used, initial=jnp.inf), x.max(0, where=used, initial=-jnp.inf)
        centre = jnp.clip(trust.centre, *self.task.space.to_unit(jnp.stack([least, most])))
        return trust.replace(centre=centre)

    def _within_capacity(
        self, store: Store, trust: TrustRegion, x: Float[Array, "q d"]
    ) -> Float[Array, "q d"]:
        """Once the store is full, its points nearest to the region are run again."""
        space = self.task.space
        local = trust.region(space).local(space.to_unit(store.x))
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
