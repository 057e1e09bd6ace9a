"""The default algorithm: two-level co-kriging in trust regions, with allocation.

A round chooses a batch from candidates near the best point, and fits the model again.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Key

from jaxquant._pytree import Leaf, PyTree, static
from jaxquant.algorithms.auto import penalties
from jaxquant.algorithms.auto.batch import Posterior, choose_batch
from jaxquant.algorithms.auto.candidates import candidates
from jaxquant.algorithms.auto.measure_model import MeasureModel
from jaxquant.algorithms.auto.pacing import Pacing, Shapes, least_design
from jaxquant.algorithms.auto.region import Region, lowest
from jaxquant.algorithms.auto.smoother import Probes, Smoother
from jaxquant.algorithms.auto.surrogate import Surrogate
from jaxquant.algorithms.auto.windows import Focus
from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.requests import Requests, Round
from jaxquant.algorithms.core.state import Incumbent, Sizes, State
from jaxquant.task.design import design

MOST_POINTS = 100_000
_REACH = 0.6  # a region's radius, in widths of its window
_ENDING = 0.7  # the share of the search after which every round tries the predicted best
_TRIAL_PERIOD = 3  # before that, one round in so many does
_MOST_PENDING = 96  # of the requests that are out, the latest so many are taken into account
_OTHER_CHOICE = 0.3  # how far apart two values of a choice are: as two typical points of an axis


class Memory(PyTree):
    model: MeasureModel
    leaders: Int[Array, " batch"]  # rows of the best points, the best first


class Auto(Algorithm):
    """Built by `auto` for a task without limits."""

    smoother: Smoother
    x0: Float[Leaf, "given d"]
    crn: bool = static()
    most_points: int | None = static()  # None for as many as the search can reach

    @property
    def shares_randomness(self) -> bool:
        return self.crn

    @property
    def asynchronous(self) -> bool:
        return True

    @property
    def capacity(self) -> int:
        return self.most_points or min(Shapes.of(self.task).points + len(self.x0), MOST_POINTS)

    @property
    def pacing(self) -> Pacing:
        return Pacing.of(self.task, self.crn)

    @property
    def sizes(self) -> Sizes:
        shapes, room = Shapes.of(self.task), self.task.room
        requests = max(shapes.design + len(self.x0), shapes.batch * (shapes.stages * self.crn or 1))
        reps = room // shapes.window + 1
        runs = max(room // 4, least_design(self.task) * reps) + len(self.x0) * reps
        iterations = shapes.points // shapes.batch + 1
        return Sizes(self.capacity, requests, room if self.crn else runs, iterations)

    def start(self, key: Key[Array, ""]) -> Memory:
        shapes, space = Shapes.of(self.task), self.task.space
        window = min(shapes.window, self.capacity)
        model = MeasureModel.blank(self.smoother, space, window, self.crn)
        return Memory(model, jnp.zeros(shapes.batch, jnp.int32))

    def summarize(self, outputs: Array, where: Array) -> Probes:
        return self.smoother.probe(self.task.objective.losses(outputs), where)

    def initial_design(self, key: Key[Array, ""]) -> Requests:
        pacing = self.pacing
        x, wanted = design(self.task.space, key, pacing.shapes.design, pacing.design, self.x0)
        return Requests(x, jnp.where(wanted, pacing.first_reps, 0))

    def propose(self, state: State, key: Key[Array, ""]) -> Requests:
        """A batch from among the best points so far and new candidates."""
        store, memory, space, pacing = state.store, state.memory, self.task.space, self.pacing
        size, reps = pacing.shapes.batch, self._reps(state)
        out, is_out = _latest(state.pending, store.x)
        x = jnp.concatenate([store.x[memory.leaders], self._candidates(state, key), out])
        place, same = jnp.arange(len(x)), _same(x)
        has_room = (place < size) | (store.size + is_out.sum() + size <= store.capacity)
        allowed = has_room & space.feasible(x) & (place < len(x) - len(out))
        if self.crn:  # a second request would repeat the random numbers of the one that is out
            allowed &= ~(same[:, len(x) - len(out) :] & is_out[None]).any(axis=1)
        # The predicted best point seldom teaches most, but only a simulated one can be the answer.
        try_best = self._ending(state) | self._mostly_shared(state)
        try_best |= state.steps % _TRIAL_PERIOD == 0
        posterior = Posterior(*memory.model.local.posterior(space.to_unit(x), reps))
        chosen, real = choose_batch(posterior, allowed, same, size, try_best, is_out)
        real &= jnp.arange(size) < pacing.batch
        batch = Requests(x[chosen], jnp.where(real, reps, 0))
        return self._in_stages(state, batch) if self.crn else batch

    def update(self, state: State, told: Round, key: Key[Array, ""]) -> tuple[Memory, Incumbent]:
        store, space, focus = state.store, self.task.space, self._focus(state)
        probes = penalties.as_infinite(state.estimates, store.used)
        model = state.memory.model.refit(self.smoother, probes, store, space, focus, self.crn)
        return self._lead(state.replace(memory=state.memory.replace(model=model)))

    def models(self, state: State) -> list[tuple[Surrogate, Array]]:
        model, levels = state.memory.model, jnp.array([self.task.objective.level])
        return [(Surrogate(model.local, model.overview, self.task.space.box), levels)]

    def _lead(self, state: State) -> tuple[Memory, Incumbent]:
        """The simulated points with the lowest posterior means, and the answer."""
        model, store = state.memory.model, state.store
        x = store.x[model.rows]
        mean, variance = model.local.predict(self.task.space.to_unit(x))
        mean = jnp.where(model.finite & self.task.space.feasible(x), mean, jnp.inf)
        order = lowest(mean, len(state.memory.leaders))
        order = jnp.where(mean[order] < jnp.inf, order, order[0])
        # A lucky point at a window's edge has no neighbours to correct it, so doubt counts against
        # an answer. An error that all points share does not.
        best = jnp.argmin(mean + ~self._mostly_shared(state) * jnp.sqrt(variance))
        answer = Incumbent(x[best], mean[best], variance[best])
        return state.memory.replace(leaders=model.rows[order]), answer

    def _candidates(self, state: State, key: Array) -> Float[Array, "q d"]:
        model = state.memory.model.local

        def promise(unit: Array, optimism: Array | float) -> Array:
            mean, variance = model.predict(unit)
            return (optimism * jnp.sqrt(variance) - mean) / model.warp.knee.max()

        return candidates(promise, self._regions(state), self.task.space, key)

    def _ending(self, state: State) -> Bool[Array, ""]:
        two_rounds = 2 * self.pacing.batch * self._reps(state)
        return state.spent + two_rounds >= _ENDING * self.task.search_budget

    def _regions(self, state: State) -> Region:
        """The whole box while the windows hold every point; then as wide as each should be."""
        space, sees_all = self.task.space, state.store.size <= Shapes.of(self.task).window
        lead = state.store.x[state.memory.leaders[0]]
        radius = jnp.maximum(
            jnp.where(sees_all, 1, reach(state.memory.model)), space.reach(lead)[None]
        )
        centre = space.to_unit(lead)
        return jax.vmap(Region.around, (None, 0))(centre, radius * space.free[None])

    def _focus(self, state: State) -> Focus:
        store, space, lead = state.store, self.task.space, state.memory.leaders[0]
        offsets = space.to_unit(store.x) - space.to_unit(store.x[lead])[None]
        if space.categorical is not None:
            differs = store.x != store.x[lead][None]
            offsets = jnp.where(space.categorical[None], _OTHER_CHOICE * differs, offsets)
        recent = store.last_chunk >= store.runs - len(state.memory.leaders) * self._reps(state)
        return Focus(lead, offsets, recent, state.steps == 0, state.asked)

    def _reps(self, state: State) -> Int[Array, ""]:
        return self.pacing.reps(state.spent, state.store.size, self._mostly_shared(state))

    def _mostly_shared(self, state: State) -> Bool[Array, ""]:
        return state.memory.model.local.mostly_shared

    def _in_stages(self, state: State, batch: Requests) -> Requests:
        """The batch under common random numbers, where more points do not average the error out.

        So the tail's window keeps one point with many runs, which measures that error for all.
        """
        window, anchor = state.memory.model.local.parts.window, self.pacing.anchor_reps
        needs_anchor = self._mostly_shared(state) & (window.replications[-1].max() < anchor)
        x, runs = jnp.asarray(batch.x), jnp.asarray(batch.n)
        wanted = runs.at[0].max(jnp.where(needs_anchor, anchor, 0))
        stages = self.pacing.in_stages(state.store.locate(x, runs)[1], wanted)
        return Requests(
            jnp.repeat(x, stages.shape[1], axis=0), (stages * (runs[:, None] > 0)).ravel()
        )


def reach(model: MeasureModel) -> Float[Array, "parts d"]:
    """How far from the best point each part's window should let the search go."""
    return _REACH * model.local.parts.window.width * jnp.maximum(model.growth, 1)[:, None]


def _latest(pending: Requests | None, like: Array) -> tuple[Array, Array]:
    """The points of the last requests that are out, and which of those rows are real."""
    if pending is None:
        return like[:0], jnp.zeros(0, bool)
    is_out = jnp.asarray(pending.n) > 0
    rows = lowest(-jnp.cumsum(is_out, dtype=like.dtype) * is_out, min(len(is_out), _MOST_PENDING))
    return jnp.asarray(pending.x, like.dtype)[rows], is_out[rows]


def _same(x: Float[Array, "q d"]) -> Bool[Array, "q q"]:
    # XLA may compute x anew for each side and round it differently, so x == x can be false.
    return (x[:, None] == x[None]).all(axis=-1) | jnp.eye(len(x), dtype=bool)
