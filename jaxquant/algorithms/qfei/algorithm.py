"""Quantile function expected improvement (Browne, Iooss, Le Gratiet and Lonchampt, section 4.2)."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Key

from jaxquant import _checks
from jaxquant._pytree import Leaf, PyTree, static
from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.finite import finite_losses
from jaxquant.algorithms.core.requests import Requests, Round
from jaxquant.algorithms.core.state import Incumbent, Sizes, State
from jaxquant.estimators.order import rank, sort
from jaxquant.search import latin_hypercube, log_expected_improvement
from jaxquant.surfaces.emulator import Emulator, emulate, posterior
from jaxquant.task.space import Space


class Objective(PyTree):
    """The emulator at one level, as a model of the loss: the paper's process U."""

    emulator: Emulator
    level: Float[Leaf, "..."]
    space: Space
    sign: int = static()

    def predict(self, x: Leaf) -> tuple[Array, Array]:
        """The loss and its variance at points in the user's units, each `[q, 1]`."""
        x = _emulated(self.space, jnp.asarray(_checks.as_queries(x, self.space.dimension)))
        mean, variance = _posterior(self.emulator, x, jnp.asarray(self.level)[None])
        return self.sign * mean, variance


class Estimate(NamedTuple):
    """A point's empirical quantile function, and its loss at the objective level."""

    curve: Array
    loss: Array
    variance: Array


class Memory(NamedTuple):
    """The last emulator, the lowest value of U on the design, and the candidates E."""

    objective: Objective
    best: Array
    candidates: Array


class QFEI(Algorithm):
    """Built by `qfei`. Where `design` or `candidates` is None, each optimization draws its own."""

    design: Float[Leaf, "n d"] | None
    candidates: Float[Leaf, "c d"] | None
    grid: Float[Leaf, " k"]
    tolerance: Float[Leaf, ""]
    runs_per_point: Int[Leaf, ""]
    design_size: int = static()
    candidate_count: int = static()
    capacity: int = static()
    basis_size: int = static()
    transform: str = static()

    def initial_design(self, key: Key[Array, ""]) -> Requests:
        """The starting points χ."""
        x = self.design
        if x is None and self.candidates is None:
            x = self._spread(key, self.design_size)
        elif x is None:
            x = jax.random.permutation(key, jnp.asarray(self.candidates))[: self.design_size]
        return Requests(x, jnp.full(self.design_size, self.runs_per_point))

    def propose(self, state: State, key: Key[Array, ""]) -> Requests:
        """The untried candidate of greatest EI (eq. 35). Failing that, the best point."""
        promise, untried = _expected_improvements(state)
        choice = state.memory.candidates[jnp.argmax(jnp.where(untried, promise, -jnp.inf))]
        remaining = self.task.search_budget - state.spent
        room = (state.store.size < self.capacity) & (state.steps <= self.capacity)
        buys = room & untried.any() & (remaining >= self.runs_per_point)
        x = jnp.where(buys, choice, state.incumbent.x)
        return Requests(x[None], jnp.where(room, self.runs_per_point, remaining)[None])

    def update(self, state: State, told: Round, key: Key[Array, ""]) -> tuple[Memory, Incumbent]:
        """Refit the emulator, and take the simulated point with the best emulated quantile."""
        store, estimates = state.store, state.estimates
        curves = finite_losses(estimates.curve, store.used)
        earlier = state.memory.objective.emulator.hyperparameters
        objective = self._fit(store.x, curves, store.replications, earlier)
        # Eq. 37, but a point whose quantile was seen to be infinite comes after all the others.
        emulated = objective.predict(store.x)[0][:, 0]
        ranked = jnp.nan_to_num(jnp.where(jnp.isinf(estimates.loss), estimates.loss, emulated))
        row = jnp.argmin(jnp.where(store.used, ranked, jnp.inf))
        memory = state.memory._replace(objective=objective, best=emulated[row])
        return memory, Incumbent(store.x[row], estimates.loss[row], estimates.variance[row])

    def summarize(self, outputs: Float[Array, "size 1"], where: Bool[Array, " size"]) -> Estimate:
        goal, level = self.task.objective, jnp.asarray(self.task.objective.level)
        # Two standard errors of the rank to either side span four of the quantile.
        reach = 2 * jnp.sqrt(level * (1 - level) / where.sum(dtype=level.dtype))
        around = jnp.clip(jnp.stack([level - reach, level, level + reach]), 0, 1)
        ranks = rank(jnp.concatenate([around, jnp.asarray(self.grid)]), where.sum())
        values = sort(jnp.where(where, goal.sign * goal.losses(outputs), jnp.inf))[ranks - 1]
        error = (values[2] - values[0]) / (around[2] - around[0]) * reach / 2
        return Estimate(values[3:], goal.sign * values[1], error**2)

    def start(self, key: Key[Array, ""]) -> Memory:
        x = jnp.zeros((self.capacity, self.task.dimension))
        curves, runs = jnp.zeros((len(x), jnp.size(self.grid))), jnp.zeros(len(x), jnp.int32)
        shapes = jax.eval_shape(self._fit, x, curves, runs, None)
        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
        given = self.candidates
        candidates = self._spread(key, self.candidate_count) if given is None else given
        return Memory(blank.replace(space=self.task.space), jnp.zeros(()), jnp.asarray(candidates))

    def models(self, state: State) -> list[tuple[Any, Array]]:
        return [(state.memory.objective, jnp.asarray(self.task.objective.level)[None])]

    @property
    def sizes(self) -> Sizes:
        return Sizes(self.capacity, self.design_size, self.task.room, self.capacity + 1)

    @property
    def reps(self) -> int:
        """The runs at each point."""
        return int(self.runs_per_point)

    def _spread(self, key: Array, count: int) -> Array:
        return self.task.space.from_unit(latin_hypercube(key, count, self.task.dimension))

    def _fit(self, x: Array, curves: Array, runs: Array, start: Any) -> Objective:
        space, goal = self.task.space, self.task.objective
        x, bounds = _emulated(space, x), _emulated(space, jnp.asarray(space.bounds).T).T
        settings = jnp.asarray(self.grid), self.basis_size, self.tolerance, self.transform
        emulator = emulate(x, curves, runs, *settings, bounds, start)
        return Objective(emulator, goal.level, space, goal.sign)


_posterior = jax.jit(posterior)


def _emulated(space: Space, x: Float[Array, "q d"]) -> Float[Array, "q d"]:
    """Points as the emulator takes them: with the logarithm of a parameter on a log scale."""
    if space.log is None:
        return x
    log = jnp.broadcast_to(space.log, x.shape)
    return jnp.where(log, jnp.log(jnp.where(log, x, 1)), x)


def _expected_improvements(state: State) -> tuple[Array, Array]:
    """Each candidate's log EI, and whether it is untried, in blocks small enough for the cache."""
    memory, store = state.memory, state.store

    def assess(x: Array) -> tuple[Array, Array]:
        mean, variance = memory.objective.predict(x)
        promise = log_expected_improvement(mean[:, 0], jnp.sqrt(variance[:, 0]), memory.best)
        tried = (x.T[:, :, None] == store.x.T[:, None]).all(axis=0) & store.used[None]
        return jnp.fmax(promise, jnp.finfo(x.dtype).min), ~tried.any(axis=1)

    (count, d), size = memory.candidates.shape, min(len(memory.candidates), 256)
    promise, untried = lax.map(
        assess, jnp.resize(memory.candidates, (math.ceil(count / size), size, d))
    )
    return promise.ravel()[:count], untried.ravel()[:count]
