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
_FORCE = 0.35
_HASTE = 4.0
_HASTE_AFTER = 0.75
_EXPONENT = 0.25
_ANCHOR = 1.0
_FEWEST_FOR_A_GAP = 4
_GOLDEN_RATIO = 0.618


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
        design_runs = jnp.where(wanted, self.pacing.reps(jnp.int32(0)), 0)
        batch, runs = self._choose(state, key)
        if self.crn:
            batch, runs = self._in_stages(state, batch, runs)
        x = jnp.concatenate([design, batch])
        n = jnp.concatenate([design_runs, jnp.where(starting, 0, runs)])
        return state.memory.replace(designed=jnp.array(True)), x, n

    def _choose(self, state: State, key: Array) -> tuple[Array, Array]:
        """A batch from among the best points so far and new candidates, and the runs of each."""
        store, memory, size = state.store, state.memory, self.pacing.batch
        reps = self._reps(store, memory)
        new = candidates(memory.model, self._regions(state), self.space, key)
        x = jnp.concatenate([store.x[memory.leaders], new])
        has_room = (jnp.arange(len(x)) < size) | (store.size + size <= store.capacity)
        posterior = memory.model.posterior(self.task.to_unit(x), reps)
        ending = store.runs + 2 * size * reps >= (1 - _FORCE) * self.task.search_budget
        chosen, real = choose_batch(
            *posterior, has_room & self.space.feasible(x), _same(x), size, ending
        )
        return x[chosen], jnp.where(real, reps, 0)

    def _reps(self, store: Store, memory: Memory) -> Int[Array, ""]:
        """Noise that is shared falls only with the runs of one point, so then they grow faster."""
        hasty = memory.model.mostly_shared & (store.size > _HASTE_AFTER * self.pacing.window)
        return self.pacing.reps(store.runs * jnp.where(hasty, _HASTE, 1))

    def _in_stages(self, state: State, batch: Array, runs: Array) -> tuple[Array, Array]:
        """The batch under common random numbers, where more points do not average the error out.

        So the tail's window keeps one point with many runs, which measures that error for all.
        """
        model, pacing = state.memory.model, self.pacing
        anchored = model.parts.window.replications[-1].max() >= pacing.anchor_reps
        wanted = runs.at[0].max(
            jnp.where(model.mostly_shared & ~anchored & (_ANCHOR > 0), pacing.anchor_reps, 0)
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
        rows = self._windows(state)
        estimates, infinite = self._gather(state, rows)
        steps = jnp.where(state.steps == 0, _FIRST_STEPS, _LATER_STEPS).astype(jnp.int32)
        model = self._fit(estimates, memory.model.parts.hyperparameters, steps)

        mean, deviation = model.predict(estimates.x[0])
        eligible = estimates.used[0] & ~infinite[0] & self.space.feasible(store.x[rows[0]])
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

    def _windows(self, state: State) -> Int[Array, "parts rows"]:
        """The least remote rows for their runs. The answer is sought among the first part's."""
        store, memory = state.store, state.memory
        unit, lead = self.task.to_unit(store.x), memory.leaders[0]
        widths, powers = memory.model.parts.window.width, jnp.array([_CENTRE_POWER, _GAP_POWER])
        remote = jax.vmap(remoteness, (None, 0, 0))(unit - unit[lead][None], widths, memory.growth)
        remote /= jnp.maximum(store.replications[None], 1) ** powers[: len(remote), None]
        newest = store.last_chunk >= store.runs - self.pacing.batch * self._reps(store, memory)
        remote = remote.at[0].multiply(jnp.where(newest, 0.5, 1))
        # The user may bring more points than a window holds: it gets a spread, and the best.
        spread = 1 + jnp.arange(store.capacity, dtype=unit.dtype) * _GOLDEN_RATIO % 1
        remote = jnp.where(state.steps == 0, spread[None], remote)
        rough = jnp.where(store.used, state.estimates.rough, jnp.inf)
        best = lowest(rough, self._window_rows // 4)
        remote = remote.at[:, best].multiply(state.asked & (state.steps > 0)).at[0, lead].set(-1)
        return lowest(jnp.where(store.used[None], remote, jnp.inf), self._window_rows)

    def _gather(self, state: State, rows: Array) -> tuple[Estimates, Bool[Array, "parts rows"]]:
        """Each part's estimates in its own window, and which points have an infinite loss."""
        store = state.store
        counts = store.replications[rows]
        used = (counts > 0).at[1:].set(counts[1:] >= _FEWEST_FOR_A_GAP)
        counts = jnp.maximum(counts, 1)
        probes = jax.tree.map(lambda column: column[rows], state.estimates)
        values, errors = jax.vmap(jax.vmap(self.smoother.estimate))(probes, counts)
        finite = jnp.isfinite(values).all(axis=-1)
        values, errors = (jnp.diagonal(each, axis1=0, axis2=2).T for each in (values, errors))
        infinity = jnp.where(probes.rough == -jnp.inf, -jnp.inf, jnp.inf).astype(values.dtype)
        values = jnp.where(finite, values, infinity.at[1:].multiply(self.smoother.side))
        values = jax.vmap(finite_losses)(values[..., None], used)[..., 0].at[1:].max(0)
        unit = self.task.to_unit(store.x[rows])
        estimates = Estimates(unit, values, errors, counts.astype(unit.dtype), used)
        return estimates, ~finite & (infinity > 0)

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
