"""The default algorithm: two-level co-kriging in trust regions, with allocation.

Each part of the model, the centre and the gap, has a window of its own: the points near the best
one. A round chooses a batch from candidates in those windows, and fits the parts again.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Key

from jaxquant._pytree import PyTree, select, static
from jaxquant.algorithms.auto import windows
from jaxquant.algorithms.auto.batch import choose_batch
from jaxquant.algorithms.auto.candidates import candidates
from jaxquant.algorithms.auto.pacing import Pacing
from jaxquant.algorithms.auto.region import Region, lowest
from jaxquant.algorithms.auto.smoother import Probes, Smoother
from jaxquant.algorithms.auto.surrogate import Surrogate
from jaxquant.algorithms.auto.tail_model import Estimates, TailModel, fit_tail
from jaxquant.algorithms.auto.window_model import Hyperparameters
from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.state import Sizes, State, Verdict
from jaxquant.task.space import Space

_FIRST_STEPS, _LATER_STEPS = 30, 8  # of a fit; later fits start from the one before
_REACH = 0.6  # a region's radius, in widths of its window
_ENDING = 0.7  # the share of the search after which every round tries the predicted best
_TRIAL_PERIOD = 3  # before that, one round in so many does


class Memory(PyTree):
    model: TailModel
    overview: TailModel  # the last model whose windows held every point
    growth: Float[Array, " parts"]  # the factor by which each window should widen
    leaders: Int[Array, " batch"]  # rows of the best points, the best first
    designed: Bool[Array, ""]


class Auto(Algorithm):
    space: Space
    smoother: Smoother
    x0: Float[Array, "given d"]
    pacing: Pacing = static()
    capacity: int = static()
    crn: bool = static()

    @property
    def shares_randomness(self) -> bool:
        return self.crn

    @property
    def sizes(self) -> Sizes:
        pacing = self.pacing
        design_runs = (pacing.design + len(self.x0)) * pacing.first_reps
        runs = max(design_runs, pacing.batch * pacing.last_reps)
        return Sizes(self.capacity, runs, pacing.points // pacing.batch + 1)

    def _start(self) -> Memory:
        parts, dimension = self.smoother.parts, self.task.dimension
        blank = jnp.zeros((parts, self._window_rows))
        nothing = Estimates(jnp.zeros((*blank.shape, dimension)), blank, blank, blank, blank > 0)
        typical = Hyperparameters.typical(parts, dimension)
        shapes = jax.eval_shape(self._fit, nothing, typical, jnp.int32(0))
        model = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        window = model.parts.window.replace(width=jnp.ones((parts, dimension)))
        model = model.replace(parts=model.parts.replace(hyperparameters=typical, window=window))
        leaders = jnp.zeros(self.pacing.batch, jnp.int32)
        return Memory(model, model, jnp.zeros(parts), leaders, jnp.array(False))

    def _estimate(self, outputs: Array, where: Array) -> Probes:
        return self.smoother.probe(self.task.sign * outputs, where)

    def _propose(self, state: State, key: Key[Array, ""]) -> tuple[Memory, Array, Array]:
        """The design, which has runs in the first round, and a batch, which has in the others."""
        starting = ~state.memory.designed | (state.store.size == 0)
        design = jnp.concatenate([self.x0, self.space.design(key, self.pacing.design)])
        wanted = starting & self.space.feasible(design) & ~jnp.tril(_same(design), -1).any(axis=1)
        design_runs = jnp.where(wanted, self.pacing.first_reps, 0)
        batch, runs = self._choose(state, key)
        if self.crn:
            batch, runs = self._in_stages(state, batch, runs)
        x = jnp.concatenate([design, batch])
        n = jnp.concatenate([design_runs, jnp.where(starting, 0, runs)])
        return state.memory.replace(designed=jnp.array(True)), x, n

    def _choose(self, state: State, key: Array) -> tuple[Array, Array]:
        """A batch from among the best points so far and new candidates, and the runs of each."""
        store, memory, size = state.store, state.memory, self.pacing.batch
        reps = self._reps(state)
        new = candidates(memory.model, self._regions(state), self.space, key)
        x = jnp.concatenate([store.x[memory.leaders], new])
        has_room = (jnp.arange(len(x)) < size) | (store.size + size <= store.capacity)
        allowed = has_room & self.space.feasible(x)
        # The predicted best point seldom teaches most, but only a simulated one can be the answer.
        ending = store.runs + 2 * size * reps >= _ENDING * self.task.search_budget
        try_best = ending | memory.model.mostly_shared | (state.steps % _TRIAL_PERIOD == 0)
        mean, covariance, noise = memory.model.posterior(self.task.to_unit(x), reps)
        chosen, real = choose_batch(mean, covariance, noise, allowed, _same(x), size, try_best)
        return x[chosen], jnp.where(real, reps, 0)

    def _reps(self, state: State) -> Int[Array, ""]:
        return self.pacing.reps(
            state.store.runs, state.store.size, state.memory.model.mostly_shared
        )

    def _in_stages(self, state: State, batch: Array, runs: Array) -> tuple[Array, Array]:
        """The batch under common random numbers, where more points do not average the error out.

        So the tail's window keeps one point with many runs, which measures that error for all.
        """
        model, anchor = state.memory.model, self.pacing.anchor_reps
        needs_anchor = model.mostly_shared & (model.parts.window.replications[-1].max() < anchor)
        wanted = runs.at[0].max(jnp.where(needs_anchor, anchor, 0))
        stages = self.pacing.in_stages(state.store.locate(batch, runs)[1], wanted)
        return jnp.repeat(batch, stages.shape[1], axis=0), (stages * (runs[:, None] > 0)).ravel()

    def _regions(self, state: State) -> Region:
        """The whole box while the windows hold every point; then as wide as each should be."""
        memory = state.memory
        radius = _REACH * memory.model.parts.window.width * jnp.maximum(memory.growth, 1)[:, None]
        radius = jnp.where(state.store.size <= self.pacing.window, 1, radius)
        radius = jnp.maximum(radius, self.space.least_radius[None]) * self.task.free[None]
        centre = self.task.to_unit(state.store.x[memory.leaders[0]])
        return jax.vmap(Region.around, (None, 0))(centre, radius)

    def _update(self, state: State, key: Key[Array, ""]) -> tuple[Memory, Verdict]:
        store, memory = state.store, state.memory
        unit, round_runs = self.task.to_unit(store.x), self.pacing.batch * self._reps(state)
        rows = windows.choose_rows(state, unit, round_runs, self._window_rows)
        estimates, infinite = windows.gather(state, unit, rows, self.smoother)
        steps = jnp.where(state.steps == 0, _FIRST_STEPS, _LATER_STEPS).astype(jnp.int32)
        model = self._fit(estimates, memory.model.parts.hyperparameters, steps)

        mean, deviation = model.predict(estimates.x[0])
        eligible = estimates.used[0] & ~infinite[0] & self.space.feasible(store.x[rows[0]])
        order = lowest(jnp.where(eligible, mean, jnp.inf), self.pacing.batch)
        leaders, best = rows[0, jnp.where(eligible[order], order, order[0])], order[0]
        loss = jnp.where(eligible[best], mean[best], jnp.inf)
        verdict = Verdict(leaders[0], loss, deviation[best] ** 2, self.task.level, jnp.array(True))

        sees_all = (store.size <= self.pacing.window) | (state.steps == 0)
        overview = select(sees_all, model, memory.overview)
        return Memory(model, overview, windows.growth(model), leaders, memory.designed), verdict

    def _fit(self, estimates: Estimates, start: Hyperparameters, steps: Array) -> TailModel:
        level, side = self.smoother.level, self.smoother.side
        return fit_tail(estimates, level=level, side=side, crn=self.crn, start=start, steps=steps)

    def _model(self, state: State) -> tuple[Surrogate, Array]:
        memory = state.memory
        return Surrogate(memory.model, memory.overview, self.task), self.task.level[None]

    @property
    def _window_rows(self) -> int:
        return min(self.pacing.window, self.capacity)


def _same(x: Float[Array, "q d"]) -> Bool[Array, "q q"]:
    # XLA may compute x anew for each side and round it differently, so x == x can be false.
    return (x[:, None] == x[None]).all(axis=-1) | jnp.eye(len(x), dtype=bool)
