"""The search for the best basin, which is all the search that a small budget pays for."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int, Key

from jaxquant._pytree import Leaf, PyTree, select
from jaxquant.algorithms.auto import tuning
from jaxquant.algorithms.auto.basin.batch import Posterior, choose_batch
from jaxquant.algorithms.auto.basin.candidates import candidates
from jaxquant.algorithms.auto.basin.estimates import Estimates, tail_score
from jaxquant.algorithms.auto.basin.model import CoKriging
from jaxquant.algorithms.auto.basin.pacing import Pacing
from jaxquant.algorithms.auto.basin.process import Hyperparameters, Kriging, Window
from jaxquant.algorithms.auto.region import Region, lowest
from jaxquant.algorithms.core.requests import Requests
from jaxquant.algorithms.core.state import Incumbent, State
from jaxquant.task.design import design
from jaxquant.task.task import Task

_FIRST_STEPS, _LATER_STEPS = 30, 8  # of a fit; later fits start from the one before
_MOST_PENDING = 96  # of the requests that are out, the latest so many are taken into account


class Basin(PyTree):
    model: CoKriging
    overview: CoKriging  # the last model whose window held every point
    leaders: Int[Array, " batch"]  # the store's rows of the best points, the best first


class BasinSearch(NamedTuple):
    task: Task
    runs: Int[Array, ""]
    crn: bool

    @property
    def pacing(self) -> Pacing:
        return Pacing(*self)

    def start(self, capacity: int) -> Basin:
        dimension, zeros = self.task.dimension, jnp.zeros((2, min(self.pacing.window, capacity)))
        shapes = (2,), (2, dimension), (6,), (), ()
        start = Hyperparameters(*(jnp.zeros((2, *shape)) for shape in shapes))
        blank = jnp.zeros((*zeros.shape, dimension)), zeros, Estimates(*[zeros] * 4), zeros
        model = jax.eval_shape(self._fit, *blank, start, jnp.int32(0))
        model = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), model)
        whole = jnp.ones((2, dimension))
        window = model.parts.window.replace(width=whole, ordered=jnp.stack([self._ordered] * 2))
        leaders = jnp.zeros(self.pacing.batch_rows, jnp.int32)
        return Basin(model.replace(parts=model.parts.replace(window=window)), model, leaders)

    def design(self, x0: Float[Leaf, "given d"], capacity: int, key: Key[Array, ""]) -> Requests:
        pacing = self.pacing
        x, wanted = design(self.task.space, key, pacing.design_rows, pacing.design, x0)
        return Requests(x, wanted * pacing.each(0))

    def propose(self, state: State, basin: Basin, key: Key[Array, ""]) -> Requests:
        """A batch from among the best points so far and new candidates."""
        store, space, pacing = state.store, self.task.space, self.pacing
        size, each = pacing.batch_rows, pacing.each(state.spent)
        out, is_out = _latest(state.pending, store.x)
        new = candidates(basin.model, self._region(state, basin), space, key)
        x = jnp.concatenate([store.x[basin.leaders], new, out])
        place = jnp.arange(len(x))
        # XLA may compute x anew for each side and round it differently, so x == x can be false.
        same = (x[:, None] == x[None]).all(axis=-1) | jnp.eye(len(x), dtype=bool)
        has_room = (place < size) | (store.size + is_out.sum() + size <= store.capacity)
        allowed = has_room & space.feasible(x) & (place < len(x) - len(out))
        if self.crn:  # a second request would repeat the random numbers of the one that is out
            allowed &= ~(same[:, len(x) - len(out) :] & is_out[None]).any(axis=1)
        # The predicted best point seldom teaches most, but only a simulated one can be the answer.
        period, ending = tuning.TRIALS
        try_best = state.spent + 2 * pacing.batch * each >= ending * self.runs
        try_best |= state.steps % period == 0
        posterior = Posterior(*basin.model.posterior(space.to_unit(x), each))
        chosen, real = choose_batch(posterior, allowed, same, size, try_best, is_out)
        return Requests(x[chosen], each * (real & (jnp.arange(size) < pacing.batch)))

    def update(self, state: State, basin: Basin) -> tuple[Basin, Incumbent]:
        """Move the windows to the best point, fit them, and rank the points in the centre's."""
        store, space, before = state.store, self.task.space, basin.model
        # A spread needs many runs, so its window takes such points from further away.
        merits = jnp.maximum(store.replications, 1)[None] ** jnp.array([[0.5], [0]])
        rows = jax.vmap(partial(self._window_rows, state, basin))(before.parts, merits)
        unit, runs = space.to_unit(store.x)[rows], store.replications[rows].astype(self.task.dtype)
        estimates = jax.tree.map(lambda column: column[rows], state.estimates)
        steps = jnp.where(state.steps == 0, _FIRST_STEPS, _LATER_STEPS).astype(jnp.int32)
        expected = jax.vmap(before.spread)(unit)
        model = self._fit(unit, runs, estimates, expected, before.parts.hyperparameters, steps)

        x, (mean, variance) = store.x[rows[1]], model.predict(unit[1])
        is_real = (runs[1] > 0) & (estimates.centre[1] < jnp.inf) & space.feasible(x)
        mean = jnp.where(is_real, mean, jnp.inf)
        # A lucky point may have no neighbours to correct it, so doubt counts against it.
        order = lowest(mean + jnp.sqrt(variance), len(basin.leaders))
        order = jnp.where(mean[order] < jnp.inf, order, order[0])
        sees_all = (store.size <= len(x)) | (state.steps == 0)
        basin = Basin(model, select(sees_all, model, basin.overview), rows[1, order])
        best = x[order[0]], mean[order[0]], variance[order[0]]
        return basin, Incumbent(*best, closes_iteration=jnp.array(True))

    def _fit(
        self,
        unit: Array,
        runs: Array,
        estimates: Estimates,
        expected: Array,
        start: Hyperparameters,
        steps: Array,
    ) -> CoKriging:
        windows = jax.vmap(Window.of, (0, 0, None))(unit, runs, self._ordered)
        score = tail_score(self.task.objective)
        return CoKriging.fit(windows, estimates, expected, score, start, steps, self.crn)

    @property
    def _ordered(self) -> Array:
        space = self.task.space
        return jnp.ones(space.dimension, bool) if space.categorical is None else ~space.categorical

    def _region(self, state: State, basin: Basin) -> Region:
        """The whole box while the windows hold every point, and then as wide as they should be."""
        space, parts, lead = self.task.space, basin.model.parts, state.store.x[basin.leaders[0]]
        widths = parts.window.width * jnp.maximum(parts.growth, 1)[:, None]
        reach = tuning.WINDOW_REACH * jnp.sqrt(widths.prod(axis=0))
        sees_all = state.store.size <= parts.used.shape[1]
        radius = jnp.maximum(jnp.where(sees_all, 1, reach), space.reach(lead))
        return Region.around(space.to_unit(lead), radius * space.free)

    def _window_rows(self, state: State, basin: Basin, part: Kriging, merits: Array) -> Array:
        """The points nearest to the best for their merits, and the best of any that were added."""
        store, size, (centre, spread, *_) = state.store, len(part.used), state.estimates
        unit, score = self.task.space.to_unit(store.x), tail_score(self.task.objective)
        best = lowest(jnp.where(store.used, centre + score * spread, jnp.inf), size // 4)
        lead = jnp.where(state.steps == 0, best[0], basin.leaders[0])
        squares = jax.vmap(part.window.squares, (0, None))(unit, unit[lead])
        # A typical point of the window is at 1. One that is too near says little about slopes.
        distance = jnp.sqrt(12 * squares.mean(axis=1))
        remoteness = (part.growth + abs(distance - part.growth)) / merits
        remoteness = remoteness.at[best].multiply(state.asked).at[lead].set(-1)
        return lowest(jnp.where(store.used, remoteness, jnp.inf), size)


def _latest(pending: Requests | None, like: Array) -> tuple[Array, Array]:
    """The points of the last requests that are out, and which of those rows are real."""
    if pending is None:
        return like[:0], jnp.zeros(0, bool)
    is_out = jnp.asarray(pending.n) > 0
    rows = lowest(-jnp.cumsum(is_out, dtype=like.dtype) * is_out, min(len(is_out), _MOST_PENDING))
    return jnp.asarray(pending.x, like.dtype)[rows], is_out[rows]
