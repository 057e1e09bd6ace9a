"""Quantile function expected improvement (Browne, Iooss, Le Gratiet and Lonchampt, section 4.2)."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Key

from jaxquant._checks import as_choice, as_count, as_level
from jaxquant._pytree import PyTree, static
from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.finite import finite_losses
from jaxquant.algorithms.core.requests import Requests, Round
from jaxquant.algorithms.core.state import Incumbent, Sizes, State
from jaxquant.estimators.order import rank, sort
from jaxquant.search import latin_hypercube, log_expected_improvement
from jaxquant.surfaces.emulator import GRID, TRANSFORMS, Emulator, emulate, posterior
from jaxquant.task.space import as_space
from jaxquant.task.task import Task, make_task

MAX_POINTS = 2_000
MAX_CANDIDATES = 100_000
MAX_BASIS = 20


class Objective(PyTree):
    """The emulator at one level, as a model of the loss: the paper's process U."""

    emulator: Emulator
    level: Float[Array, ""]
    sign: int = static()

    @jax.jit
    def _predict(self, x: Array) -> tuple[Array, Array]:
        mean, variance = posterior(self.emulator, x, self.level[None])
        return self.sign * mean, variance

    def predict(self, x: Any) -> tuple[Array, Array]:
        return self._predict(jnp.asarray(x, float))


class _Estimate(NamedTuple):
    curve: Array
    loss: Array
    variance: Array


class _Memory(NamedTuple):
    objective: Objective
    best: Array  # the lowest value of U on the design
    candidates: Array


class QFEI(Algorithm):
    """See `qfei`. Where `design` or `candidates` is None, each run draws its own."""

    design: Float[Array, "n d"] | None
    candidates: Float[Array, "c d"] | None
    grid: Float[Array, " k"]
    tolerance: Float[Array, ""]
    design_size: int = static()
    candidate_count: int = static()
    capacity: int = static()
    reps: int = static()
    basis_size: int = static()
    transform: str = static()

    @property
    def sizes(self) -> Sizes:
        iterations = math.ceil(self.task.room / self.reps) - self.design_size
        return Sizes(self.capacity, self.design_size, self.design_size * self.reps, iterations)

    def start(self, key: Key[Array, ""]) -> _Memory:
        x = jnp.zeros((self.capacity, self.task.dimension))
        curves, runs = jnp.zeros((len(x), len(self.grid))), jnp.zeros(len(x), jnp.int32)
        shapes = jax.eval_shape(self._fit, x, curves, runs, None)
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        candidates = self.candidates
        if candidates is None:
            candidates = self._spread(key, self.candidate_count)
        return _Memory(blank, jnp.zeros(()), candidates)

    def summarize(self, outputs: Float[Array, "size 1"], where: Bool[Array, " size"]) -> _Estimate:
        outputs = self.task.objective.sign * self.task.objective.losses(outputs)
        # Two standard errors of the rank to either side span four of the quantile.
        level = jnp.asarray(self.task.objective.level)
        reach = 2 * jnp.sqrt(level * (1 - level) / where.sum(dtype=level.dtype))
        around = jnp.clip(jnp.stack([level - reach, level, level + reach]), 0, 1)
        ranks = rank(jnp.concatenate([around, self.grid]), where.sum())
        values = sort(jnp.where(where, outputs, jnp.inf))[ranks - 1]
        error = (values[2] - values[0]) / (around[2] - around[0]) * reach / 2
        return _Estimate(values[3:], self.task.objective.sign * values[1], error**2)

    def initial_design(self, key: Key[Array, ""]) -> Requests:
        """The starting points χ."""
        x = self.design
        if x is None and self.candidates is None:
            x = self._spread(key, self.design_size)
        elif x is None:
            x = jax.random.permutation(key, self.candidates)[: self.design_size]
        return Requests(x, jnp.full(self.design_size, self.reps))

    def propose(self, state: State, key: Key[Array, ""]) -> Requests:
        return Requests(self._next_point(state)[None], jnp.full(1, self.reps))

    def _spread(self, key: Array, count: int) -> Array:
        return self.task.space.from_unit(latin_hypercube(key, count, self.task.dimension))

    def _next_point(self, state: State) -> Float[Array, " d"]:
        """The untried candidate of greatest EI (eq. 35); failing that, the best point again."""
        memory, store = state.memory, state.store

        def assess(x: Array) -> tuple[Array, Array]:
            mean, variance = memory.objective.predict(x)
            promise = log_expected_improvement(mean[:, 0], jnp.sqrt(variance[:, 0]), memory.best)
            tried = (x.T[:, :, None] == store.x.T[:, None]).all(axis=0) & store.used[None]
            return jnp.fmax(promise, jnp.finfo(x.dtype).min), ~tried.any(axis=1)

        promise, untried = (part.ravel() for part in lax.map(assess, _blocks(memory.candidates)))
        choice = jnp.argmax(jnp.where(untried, promise, -jnp.inf))
        room = (store.size < store.capacity) & (state.spent + self.reps <= self.task.search_budget)
        return jnp.where(room & untried.any(), memory.candidates[choice], state.incumbent.x)

    def update(self, state: State, told: Round, key: Key[Array, ""]) -> tuple[_Memory, Incumbent]:
        store, estimates = state.store, state.estimates
        curves = finite_losses(estimates.curve, store.used)
        earlier = state.memory.objective.emulator.hyperparameters
        objective = self._fit(store.x, curves, store.replications, earlier)
        # Eq. 37, but a point whose quantile was seen to be infinite comes after all the others.
        emulated = objective.predict(store.x)[0][:, 0]
        ranked = jnp.nan_to_num(jnp.where(jnp.isinf(estimates.loss), estimates.loss, emulated))
        row = jnp.argmin(jnp.where(store.used, ranked, jnp.inf)).astype(jnp.int32)
        loss, variance = estimates.loss[row], estimates.variance[row]
        memory = state.memory._replace(objective=objective, best=emulated[row])
        return memory, Incumbent(store.x[row], loss, variance)

    def _fit(self, x: Array, curves: Array, runs: Array, start: Any) -> Objective:
        settings = self.basis_size, self.tolerance, self.transform, self.task.space.bounds
        emulator = emulate(x, curves, runs, self.grid, *settings, start)
        return Objective(emulator, jnp.asarray(self.task.objective.level), self.task.objective.sign)

    def models(self, state: State) -> list[tuple[Any, Array]]:
        return [(state.memory.objective, jnp.asarray(self.task.objective.level)[None])]


def _blocks(points: Float[Array, "c d"]) -> Float[Array, "blocks size d"]:
    """Blocks small enough for the cache. The last is filled up with the first points again."""
    size = min(len(points), 256)
    return jnp.resize(points, (math.ceil(len(points) / size), size, points.shape[1]))


def qfei(
    bounds: Any,
    *,
    level: Any,
    budget: Any,
    direction: Any = "minimize",
    candidates: Any = None,
    design: Any = None,
    reps: Any = None,
    basis_size: Any = 5,
    tolerance: Any = 0.0,
    transform: Any = "none",
    capacity: Any = None,
    validation_runs: Any = 0,
    on_failure: Any = "raise",
) -> QFEI:
    """Build QFEI: expected improvement on an emulator of the whole quantile function.

    Each iteration refits the basis and the models of its coefficients, and runs the untried
    candidate of greatest EI `reps` times. The answer is the simulated point with the best
    emulated quantile, and `fun` is its sample quantile. Runs that cannot buy a new point go to
    the best one (Browne, Iooss, Le Gratiet and Lonchampt, section 4.2).

    Args:
        candidates: the points to choose among, or how many to draw from the box. By default
            1,000 a dimension, and at most 5,000.
        design: the starting points, or how many: a random subset of given candidates, and
            otherwise a Latin hypercube. By default half the points that the budget buys.
        reps: runs at each point. By default the budget buys 10 + 20 d points, at most 250.
        basis_size, tolerance, transform: as in `surfaces.fit_emulator`. "none" is the paper's
            algorithm; "principal" predicts more accurately.
        capacity: the most points. Raise it to `tell` many that were not asked for.

    >>> qfei([(0, 1)], level=0.9, budget=6_000).reps
    200
    """
    shared = {"direction": direction, "validation_runs": validation_runs, "on_failure": on_failure}
    level = as_level("level", level)
    task = make_task(as_space(bounds), level=level, budget=budget, **shared)
    fewest = task.dimension + 2  # a linear trend, and one point more
    if candidates is None:
        candidates = min(1_000 * task.dimension, 5_000)
    candidates, count = _points_or_count("candidates", candidates, task, 1, MAX_CANDIDATES)
    start, size = None, None
    if design is not None:
        start, size = _points_or_count("design", design, task, fewest, MAX_POINTS)
    reachable = count + ((size or fewest) if candidates is None or start is not None else 0)
    if reachable < (size or fewest):
        raise ValueError(
            f"candidates must hold the design's {size or fewest} different points, got {count}"
        )
    if reps is None:
        wanted = min(max(min(10 + 20 * task.dimension, 250), 2 * (size or fewest)), MAX_POINTS)
        reps = max(int(task.search_budget) // min(wanted, reachable), _fewest_reps(level))
    reps = as_count("reps", reps, least=2)
    points = int(int(task.search_budget)) // reps
    size = size or max(min(points, reachable) // 2, fewest)
    task.require_budget(size * reps, f"a design of {size} points with {reps} runs each")
    if points > MAX_POINTS:
        raise ValueError(
            f"reps={reps} would buy {points:,} points, and QFEI takes at most {MAX_POINTS:,}: "
            f"raise reps to {int(task.search_budget) // (MAX_POINTS + 1) + 1} or more"
        )
    if np.ndim(tolerance) or not 0 <= tolerance < 1:
        raise ValueError(f"tolerance must be a relative error from 0 to below 1, got {tolerance}")
    return QFEI(
        task=task,
        design=start,
        candidates=candidates,
        grid=jnp.asarray(np.sort(np.append(GRID, level)), float),
        tolerance=jnp.asarray(tolerance, float),
        design_size=size,
        candidate_count=count,
        capacity=points if capacity is None else as_count("capacity", capacity, size, MAX_POINTS),
        reps=reps,
        basis_size=as_count("basis_size", basis_size, most=MAX_BASIS),
        transform=as_choice("transform", transform, TRANSFORMS),
    )


def _points_or_count(
    name: str, given: Any, task: Task, least: int, most: int
) -> tuple[Array | None, int]:
    """The different points among those given, or None for a number; and how many."""
    if np.isscalar(given) or getattr(given, "ndim", None) == 0:
        return None, as_count(name, given, least, most)
    points = task.space.points(name, given)
    points = points[np.sort(np.unique(points, axis=0, return_index=True)[1])]
    count = as_count(f"the number of different points in {name}", len(points), least, most)
    return jnp.asarray(points), count


def _fewest_reps(level: float) -> int:
    """Enough runs to expect two beyond the quantile."""
    return max(round(2 / min(level, 1 - level)), 10)
