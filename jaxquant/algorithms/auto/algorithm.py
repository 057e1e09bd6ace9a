"""The default algorithm: two-level co-kriging in trust regions, with allocation.

Each part of the model, the centre and the gap, has a window of its own: the points near the best
one. A round chooses a batch from candidates in those windows, and fits the parts again.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Key

from jaxquant._pytree import PyTree, select, static
from jaxquant.algorithms.auto.candidates import candidates
from jaxquant.algorithms.auto.pacing import Pacing
from jaxquant.algorithms.auto.space import Space
from jaxquant.algorithms.auto.surrogate import Surrogate
from jaxquant.algorithms.base import Algorithm
from jaxquant.algorithms.finite import finite_losses
from jaxquant.algorithms.state import Sizes, State, Verdict
from jaxquant.algorithms.store import Store
from jaxquant.estimators.smooth import Probes, Smoother
from jaxquant.kriging.tail import Estimates, TailModel, fit_tail
from jaxquant.kriging.window import Hyperparameters
from jaxquant.search.contest import choose_batch
from jaxquant.search.region import Region, lowest, remoteness

_FIRST_STEPS, _LATER_STEPS = 30, 8.0  # of a fit; later fits start from the one before
_REACH = 0.6  # a region's radius, in widths of its window
_CONTRAST = 3.0  # a window whose values vary less than so many times their noise widens
_LEAST_GROWTH, _MOST_GROWTH = 0.35, 1.5
_CENTRE_POWER, _GAP_POWER = 0.25, 0.5  # a point's runs to this power offset its remoteness
_FORCE = 1.0
_EXPONENT = 0.25
_ANCHOR = 1.0
_DESIGN = 1.0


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
        runs = max(design_runs, pacing.batch * pacing.last_reps + self.crn * pacing.anchor_reps)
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
        """The design, of which only the first round has runs, and then a batch."""
        starting = ~state.memory.designed | (state.store.size == 0)
        design = jnp.concatenate([self.x0, self.space.design(key, self.pacing.design)])
        design_runs = jnp.where(
            starting
            & self.space.feasible(design)
            & (jnp.arange(len(design)) < _DESIGN * len(design)),
            self.pacing.reps(jnp.int32(0)),
            0,
        )
        batch, runs = self._choose(state, key)
        if self.crn:
            batch, runs = self._in_stages(state, batch, runs)
        x = jnp.concatenate([design, batch])
        n = jnp.concatenate([design_runs, jnp.where(starting, 0, runs)])
        return state.memory.replace(designed=jnp.array(True)), x, n

    def _choose(self, state: State, key: Array) -> tuple[Array, Array]:
        """A batch from among the best points so far and new candidates, and the runs of each."""
        store, memory, size = state.store, state.memory, self.pacing.batch
        reps = self.pacing.reps(store.runs)
        new = candidates(memory.model, self._regions(state), self.space, key)
        x = jnp.concatenate([store.x[memory.leaders], new])
        has_room = (jnp.arange(len(x)) < size) | (store.size + size <= store.capacity)
        same = (x[:, None] == x[None]).all(axis=-1) | jnp.eye(len(x), dtype=bool)
        posterior = memory.model.posterior(self.task.to_unit(x), reps)
        ending = store.runs + 2 * size * reps >= self.task.search_budget
        chosen, real = choose_batch(
            *posterior, has_room & self.space.feasible(x), same, size, ending | (_FORCE > 0)
        )
        return x[chosen], jnp.where(real, reps, 0)

    def _in_stages(self, state: State, batch: Array, runs: Array) -> tuple[Array, Array]:
        """The batch under common random numbers, where more points do not average the error out.

        So the tail's window keeps one point with many runs, which measures that error for all.
        """
        parts, pacing = state.memory.model.parts, self.pacing
        mostly_shared = parts.process.shared_noise[-1] > 0.5
        anchored = parts.window.replications[-1].max() >= pacing.anchor_reps
        wanted = runs.at[0].max(
            jnp.where(mostly_shared & ~anchored & (_ANCHOR > 0), pacing.anchor_reps, 0)
        )
        stages = pacing.in_stages(state.store.locate(batch, runs)[1], wanted)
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
        rows = self._windows(store, memory)
        estimates, finite = self._gather(state, rows)
        steps = jnp.where(state.steps == 0, _FIRST_STEPS, _LATER_STEPS).astype(jnp.int32)
        model = self._fit(estimates, memory.model.parts.hyperparameters, steps)

        mean, deviation = model.predict(estimates.x[0])
        eligible = estimates.used[0] & finite[0] & self.space.feasible(store.x[rows[0]])
        order = lowest(jnp.where(eligible, mean, jnp.inf), self.pacing.batch)
        leaders, best = rows[0, jnp.where(eligible[order], order, order[0])], order[0]
        loss = jnp.where(eligible[best], mean[best], jnp.inf)

        # On a bowl the contrast grows with the fourth power of the width.
        growth = jnp.nan_to_num((_CONTRAST / model.contrast()) ** _EXPONENT, nan=1)
        overview = select(store.size <= self.pacing.window, model, memory.overview)
        overview = select(state.steps == 0, model, overview)
        growth = jnp.clip(growth, _LEAST_GROWTH, _MOST_GROWTH)
        verdict = Verdict(leaders[0], loss, deviation[best] ** 2, self.task.level, jnp.array(True))
        return Memory(model, overview, growth, leaders, memory.designed), verdict

    def _windows(self, store: Store, memory: Memory) -> Int[Array, "parts rows"]:
        """The least remote rows for their runs. The answer is sought among the first part's."""
        unit, lead = self.task.to_unit(store.x), memory.leaders[0]
        widths, powers = memory.model.parts.window.width, jnp.array([_CENTRE_POWER, _GAP_POWER])
        remote = jax.vmap(remoteness, (None, 0, 0))(unit - unit[lead][None], widths, memory.growth)
        remote /= jnp.maximum(store.replications[None], 1) ** powers[: len(remote), None]
        newest = store.last_chunk >= store.runs - self.pacing.batch * self.pacing.reps(store.runs)
        remote = remote.at[0].multiply(jnp.where(newest, 0.5, 1)).at[0, lead].set(0)
        return lowest(jnp.where(store.used[None], remote, jnp.inf), self._window_rows)

    def _gather(self, state: State, rows: Array) -> tuple[Estimates, Bool[Array, "parts rows"]]:
        """Each part's estimates in its own window, and which of them were finite."""
        store = state.store
        used, counts = store.used[rows], jnp.maximum(store.replications[rows], 1)
        probes = jax.tree.map(lambda column: column[rows], state.estimates)
        values, errors = jax.vmap(jax.vmap(self.smoother.estimate))(probes, counts)
        finite = jnp.isfinite(values).all(axis=-1)
        values, errors = (jnp.diagonal(each, axis1=0, axis2=2).T for each in (values, errors))
        values = jax.vmap(finite_losses)(jnp.where(finite, values, jnp.inf)[..., None], used)
        unit = self.task.to_unit(store.x[rows])
        return Estimates(unit, values[..., 0], errors, counts.astype(unit.dtype), used), finite

    def _fit(self, estimates: Estimates, start: Hyperparameters, steps: Array) -> TailModel:
        level, side = self.smoother.level, self.smoother.side
        return fit_tail(estimates, level=level, side=side, crn=self.crn, start=start, steps=steps)

    def _model(self, state: State) -> tuple[Surrogate, Array]:
        memory = state.memory
        return Surrogate(memory.model, memory.overview, self.task), self.task.level[None]

    @property
    def _window_rows(self) -> int:
        return min(self.pacing.window, self.capacity)
