"""eTSSO-QML: Algorithm 1 of Wang, Ng and Haskell (2019), whose line numbers are cited here.

Each round asks for the runs of one stage, and then learns from them:

    DESIGN      _design_stage       _update_model, and r0 by cross-validation
    SEARCH      _searching_stage    _update_budget
    ALLOCATE    _allocation_stage   _update_model, and on to the next SEARCH
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Key

from jaxquant import estimators, search
from jaxquant._pytree import PyTree, static
from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.requests import Requests, Round
from jaxquant.algorithms.core.state import Incumbent, Sizes, State
from jaxquant.algorithms.etsso.model import Metamodel, Posterior, first_level_is_valid
from jaxquant.search.allocation import apportion

DESIGN, SEARCH, ALLOCATE = np.arange(3, dtype=np.int32)


class Memory(PyTree):
    """What the paper's Table 2 lists, and the last model."""

    stage: Int[Array, ""]
    iteration: Int[Array, ""]  # k; 0 until the design is finished
    reps: Int[Array, ""]  # r0
    budget: Int[Array, ""]  # B_k
    to_allocate: Int[Array, ""]
    tolerance: Float[Array, ""]  # C0
    sets: Bool[Array, "n m"]  # E_l
    guiding: Int[Array, ""]  # h(k)
    posterior: Posterior


class ETSSO(Algorithm):
    """Built by `etsso_qml` and `etsso_q`, which describe the settings."""

    metamodel: Metamodel
    design: Any  # the initial points, or None for a Latin hypercube
    reps: Int[Array, ""]
    tolerance: Float[Array, ""]  # NaN: take it from the design
    effort: Int[Array, ""]  # past the budget: C0 is raised instead
    design_size: int = static()
    capacity: int = static()
    sections: int = static()
    cross_validate: bool = static()
    schedule: Callable[[Array, Array], Any] = static()

    @property
    def sizes(self) -> Sizes:
        # An iteration that adds no point doubles B_k.
        iterations = self.capacity - self.design_size + self.task.room.bit_length()
        return Sizes(self.capacity, self.capacity, self.task.room, iterations)

    def start(self, key: Key[Array, ""]) -> Memory:
        posterior, zero = self.metamodel.blank(self.task, self.capacity), jnp.int32(0)
        return Memory(
            stage=jnp.asarray(DESIGN),
            iteration=zero,
            reps=self.reps,
            budget=self.reps,
            to_allocate=zero,
            tolerance=self.tolerance,
            sets=posterior.observed,
            guiding=zero,
            posterior=posterior,
        )

    def summarize(self, outputs: Float[Array, "size 1"], where: Bool[Array, " size"]) -> Any:
        goal, levels = self.task.objective, self.metamodel.levels
        outputs = goal.sign * goal.losses(outputs)
        values, noise = estimators.sectioning(outputs, levels, self.sections, where)
        return goal.sign * values, noise

    def initial_design(self, key: Key[Array, ""]) -> Requests:
        """Line 3: r0 runs at each initial point."""
        points = self.design
        if points is None:
            unit = search.latin_hypercube(key, self.design_size, self.task.dimension)
            points = self.task.space.from_unit(unit)
        return Requests(points, jnp.full(len(points), self.reps))

    def propose(self, state: State, key: Key[Array, ""]) -> Requests:
        stages = self._searching_stage, self._allocation_stage
        return Requests(*lax.cond(state.memory.stage == SEARCH, *stages, state, key))

    def update(self, state: State, told: Round, key: Key[Array, ""]) -> tuple[Memory, Incumbent]:
        memory = lax.cond(
            state.asked & (state.memory.stage == SEARCH) & ~self.searched(state),
            lambda: self._update_budget(state).memory,
            lambda: self._advance(self._update_model(state)).memory,
        )
        state = state.replace(memory=memory)
        best = self._best(state)
        loss, variance = (table[best, -1] for table in losses_and_variances(state))
        level = self.metamodel.levels[memory.guiding]
        incumbent = Incumbent(state.store.x[best], loss, variance, level, memory.stage == SEARCH)
        return self._skip_search_if_full(state).memory, incumbent

    def models(self, state: State) -> list[tuple[Any, Array]]:
        return [(state.memory.posterior, self.metamodel.column_levels(state.memory.posterior))]

    def _searching_stage(self, state: State, key: Key[Array, ""]) -> tuple[Array, Array]:
        """Lines 9 and 10: r0 runs where the expected improvement is highest."""
        point = self.metamodel.next_point(self.task, state.store.x, state.memory.posterior, key)
        return _new_points(state, point[None])

    def _update_budget(self, state: State) -> State:
        """Line 12. B_k includes the r0 runs that the new point has just had."""
        store, memory = state.store, state.memory
        variances = losses_and_variances(state)[1][:, memory.guiding]
        noise = jnp.max(variances, where=self._judged(state) & jnp.isfinite(variances), initial=0)
        spatial = self.metamodel.variance(memory.posterior, store.x[store.size - 1])
        grown = search.iteration_budget(memory.budget, noise, spatial)
        needed = memory.reps + self._lacking(state)
        budget = jnp.maximum(needed, jnp.where(memory.iteration > 1, grown, 0))
        return remember(state, stage=ALLOCATE, budget=budget, to_allocate=budget - memory.reps)

    def _allocation_stage(self, state: State, key: Key[Array, ""]) -> tuple[Array, Array]:
        """Lines 13 and 14: bring every point up to r_k runs, and share the rest by OCBA."""
        store, memory, shortfalls = state.store, state.memory, self._shortfalls(state)
        runs = jnp.minimum(memory.to_allocate, self._remaining(state))
        rationed = apportion(shortfalls.astype(store.x.dtype), runs)
        top_up = jnp.where(self._lacking(state) > runs, rationed, shortfalls)
        losses, variances = (table[:, memory.guiding] for table in losses_and_variances(state))
        held = store.replications + top_up
        variances *= store.replications / jnp.maximum(held, 1)  # as they will be after the top-up
        shares = search.ocba(losses, variances, held, runs - top_up.sum(), store.used)
        return store.x, top_up + shares

    def _update_model(self, state: State) -> State:
        """Lines 4 and 5 after the design, and 16 to 20 after an allocation."""
        store = state.store
        state = remember(state, tolerance=self._tolerance(state))
        state = remember(state, sets=self._sets(state))
        guiding = search.guiding_level(state.memory.sets, spent=state.spent, effort=self.effort)
        state = remember(state, guiding=jnp.where(state.memory.iteration > 0, guiding, 0))
        # The last fit guides nothing. It takes every level, to be the result's surface.
        observed = jnp.where(self.searched(state), store.used[:, None], self._observed(state))
        posterior = self.metamodel.refit(
            self.task, store.x, state.estimates, observed, state.memory.posterior
        )
        return remember(state, posterior=posterior)

    def _advance(self, state: State) -> State:
        """Line 22. Runs that were not asked for leave the stage as it is."""
        onward = remember(state, stage=SEARCH, iteration=state.memory.iteration + 1)
        if self.cross_validate:
            onward = self._validate_design(state, onward)
        return choose(state.asked, onward, state)

    def _validate_design(self, state: State, onward: State) -> State:
        """Section 4.1: double r0 while the first model fails, up to half the budget in all."""
        memory = state.memory
        reps = jnp.minimum(2 * memory.reps, self.task.search_budget // (2 * self.design_size))
        again = remember(state, stage=ALLOCATE, reps=reps, budget=reps)
        again = remember(again, to_allocate=self._lacking(again))
        fails = lax.cond(
            (memory.iteration == 0) & (reps > memory.reps) & (again.memory.to_allocate > 0),
            lambda: ~first_level_is_valid(memory.posterior, state.estimates),
            lambda: False,
        )
        return choose(fails, again, onward)

    def _skip_search_if_full(self, state: State) -> State:
        """Without room or runs for a new point, an iteration is an allocation alone."""
        memory = state.memory
        full = (state.store.size >= self.capacity) | (self._remaining(state) < memory.reps)
        full |= memory.iteration > self.capacity - self.design_size
        budget = jnp.maximum(2 * memory.budget, self._lacking(state))
        skipped = remember(state, stage=ALLOCATE, budget=budget, to_allocate=budget)
        return choose(full & (memory.stage == SEARCH), skipped, state)

    def _shortfalls(self, state: State) -> Int[Array, " n"]:
        """What each point lacks of r_k runs (Assumption 4.1)."""
        store, iteration, reps = state.store, state.memory.iteration, state.memory.reps
        least = jnp.where(iteration > 0, self.schedule(iteration, reps), reps)
        least = jnp.minimum(jnp.ceil(least), self.task.search_budget).astype(jnp.int32)
        return jnp.where(store.used, jnp.maximum(least - store.replications, 0), 0)

    def _lacking(self, state: State) -> Int[Array, ""]:
        """The sum of the shortfalls, held below integer overflow."""
        shortfalls, most = self._shortfalls(state), 2 * self.task.search_budget
        within = shortfalls.sum(dtype=state.store.x.dtype) < most
        return jnp.where(within, shortfalls.sum(dtype=jnp.int32), most)

    def _remaining(self, state: State) -> Int[Array, ""]:
        return self.task.search_budget - state.spent

    def _tolerance(self, state: State) -> Float[Array, ""]:
        """C0: from the design (4.1), then raised so that h(k) reaches the objective (4.4)."""
        memory = state.memory
        initial = search.initial_tolerance(losses_and_variances(state)[1], state.store.used)
        initial = jnp.where(jnp.isnan(self.tolerance), initial, self.tolerance)
        raised = jnp.where(state.asked, self._raised_tolerance(state), memory.tolerance)
        return jnp.where(memory.iteration == 0, initial, raised)

    # The 2018 form of the algorithm differs in the rules from here on.

    def _raised_tolerance(self, state: State) -> Float[Array, ""]:
        best = self._best(state)
        raised = search.raised_tolerance(
            state.memory.tolerance,
            losses_and_variances(state)[1][best, -1],
            state.store.replications[best],
            remaining=self._remaining(state),
            points=state.store.size,
            budget=state.memory.budget,
        )
        return jnp.where(self.effort > self.task.budget, raised, state.memory.tolerance)

    def _sets(self, state: State) -> Bool[Array, "n m"]:
        """Lines 16 and 17."""
        variances = losses_and_variances(state)[1]
        return search.accurate_sets(variances, state.memory.tolerance, state.store.used)

    def _observed(self, state: State) -> Bool[Array, "n m"]:
        """Line 19: the model takes every point, at the levels of pi_k."""
        levels = search.modelled_levels(state.memory.sets, state.memory.guiding)
        return state.store.used[:, None] & levels[None, :]

    def _judged(self, state: State) -> Bool[Array, " n"]:
        """The points whose noise drives B_k."""
        return state.store.used

    def _best(self, state: State) -> Int[Array, ""]:
        """Lines 21 and 23: the lowest sample quantile at the objective level."""
        return lowest(state, state.store.used)


def losses_and_variances(state: State) -> tuple[Float[Array, "n m"], Float[Array, "n m"]]:
    """The estimates and their variances. An infinite estimate is never accurate."""
    losses, noise = state.estimates
    variances = jnp.diagonal(noise, axis1=1, axis2=2)
    return losses, jnp.where(jnp.isfinite(losses), variances, jnp.inf)


def lowest(state: State, among: Bool[Array, " n"]) -> Int[Array, ""]:
    return jnp.argmin(jnp.where(among, state.estimates[0][:, -1], jnp.inf)).astype(jnp.int32)


def remember(state: State, **changes: Any) -> State:
    return state.replace(memory=state.memory.replace(**changes))


def choose(condition: Array, if_true: State, if_false: State) -> State:
    """One of two states, at no cost for the arrays that they share."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)


def _new_points(state: State, points: Float[Array, "k d"]) -> tuple[Array, Array]:
    """Requests for r0 runs at each of `points`, padded to the capacity."""
    runs = jnp.where(jnp.arange(state.store.capacity) < len(points), state.memory.reps, 0)
    return state.store.x.at[: len(points)].set(points), runs
