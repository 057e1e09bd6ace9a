"""eTSSO-QML: Algorithm 1 of Wang, Ng and Haskell (2019), whose line numbers the comments cite."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Key

from jaxquant import estimators, search
from jaxquant._pytree import PyTree, static
from jaxquant.algorithms.base import Algorithm
from jaxquant.algorithms.etsso_model import Fit, Metamodel
from jaxquant.algorithms.requests import search_key
from jaxquant.algorithms.state import Sizes, State, Verdict
from jaxquant.search.allocation import apportion

DESIGN, SEARCH, ALLOCATE = range(3)


class Memory(PyTree):
    """What the paper's Table 2 lists, and the last fit."""

    stage: Int[Array, ""]
    iteration: Int[Array, ""]  # k; 0 during the design
    reps: Int[Array, ""]  # r0
    budget: Int[Array, ""]  # B_k
    runs: Int[Array, ""]  # of the coming round: for each design point, or to allocate
    tolerance: Float[Array, ""]  # C0
    sets: Bool[Array, "n m"]  # E_l
    guiding: Int[Array, ""]  # h(k)
    fit: Fit


class ETSSO(Algorithm):
    """Built by `etsso_qml` and `etsso_q`, which describe the settings."""

    metamodel: Metamodel
    design: Any  # the initial points, or None for a Latin hypercube
    reps: Int[Array, ""]
    most_reps: Int[Array, ""]  # the limit for cross-validation
    tolerance: Float[Array, ""]  # NaN: take it from the design
    effort: Any
    design_size: int = static()
    capacity: int = static()
    sections: int = static()
    cross_validate: bool = static()
    schedule: Callable[[Array, Array], Any] = static()

    @property
    def sizes(self) -> Sizes:
        # An iteration that adds no point doubles B_k.
        iterations = self.capacity - self.design_size + self.task.search_budget.bit_length()
        return Sizes(self.capacity, self.task.search_budget, iterations)

    def _start(self) -> Memory:
        fit, zero = self.metamodel.blank(self.task, self.capacity), jnp.int32(0)
        return Memory(
            stage=jnp.int32(DESIGN),
            iteration=zero,
            reps=self.reps,
            budget=self.reps,
            runs=self.reps,
            tolerance=self.tolerance,
            sets=jnp.zeros_like(fit.observed),
            guiding=zero,
            fit=fit,
        )

    def _estimate(self, outputs: Float[Array, " size"], where: Bool[Array, " size"]) -> Any:
        values, noise = estimators.sectioning(outputs, self.metamodel.levels, self.sections, where)
        return self.task.sign * values, noise

    def _propose(self, state: State, key: Key[Array, ""]) -> tuple[Memory, Array, Array]:
        state = state.replace(memory=self._skip_search_if_full(state))
        stages = self._design_stage, self._searching_stage, self._allocation_stage
        return state.memory, *lax.switch(state.memory.stage, stages, state)

    def _update(self, state: State, key: Key[Array, ""]) -> tuple[Memory, Verdict]:
        searched = state.asked & (state.memory.stage == SEARCH)
        memory = lax.cond(
            searched, lambda: self._update_budget(state), lambda: self._update_model(state, key)
        )
        best = self._best(state.replace(memory=memory))  # line 21
        losses, variances = losses_and_variances(state)
        level = self.metamodel.levels[memory.guiding]
        return memory, Verdict(
            best, losses[best, -1], variances[best, -1], level, memory.stage == SEARCH
        )

    def _model(self, state: State) -> tuple[Any, Array]:
        return self.metamodel.surface(self.task, state.store.x, state.estimates, state.memory.fit)

    def _design_stage(self, state: State) -> tuple[Array, Array]:
        """Line 3. Cross-validation may come back for more runs at the same points."""
        points = self.design
        if points is None:
            key = search_key(state.key, 0)
            unit = search.latin_hypercube(key, self.design_size, self.task.dimension)
            points = self.task.from_unit(unit)
        runs = jnp.where(jnp.arange(self.capacity) < self.design_size, state.memory.runs, 0)
        return state.store.x.at[: self.design_size].set(points), runs

    def _searching_stage(self, state: State) -> tuple[Array, Array]:
        """Lines 9 and 10: r0 runs where the last fit expects the most improvement."""
        runs = jnp.zeros_like(state.store.replications).at[0].set(state.memory.reps)
        return state.store.x.at[0].set(state.memory.fit.next_point), runs

    def _update_budget(self, state: State) -> Memory:
        """Line 12. B_k includes the r0 runs that the new point has just had."""
        memory = state.memory
        variances = losses_and_variances(state)[1][:, memory.guiding]
        noise = jnp.max(variances, where=self._judged(state) & jnp.isfinite(variances), initial=0)
        grown = search.iteration_budget(memory.budget, noise, memory.fit.next_variance)
        needed = memory.reps + self._shortfalls(state).sum(dtype=jnp.int32)
        budget = jnp.maximum(needed, jnp.where(memory.iteration > 1, grown, 0))
        return memory.replace(stage=jnp.int32(ALLOCATE), budget=budget, runs=budget - memory.reps)

    def _allocation_stage(self, state: State) -> tuple[Array, Array]:
        """Lines 13 and 14: bring every point up to r_k runs, and share the rest by OCBA."""
        store, memory, shortfalls = state.store, state.memory, self._shortfalls(state)
        runs = jnp.minimum(memory.runs, self._remaining(state))
        top_up = jnp.where(
            shortfalls.sum() > runs, apportion(shortfalls.astype(store.x.dtype), runs), shortfalls
        )
        losses, variances = (column[:, memory.guiding] for column in losses_and_variances(state))
        held = store.replications + top_up
        variances *= store.replications / jnp.maximum(held, 1)  # as they will be after the top-up
        return store.x, top_up + search.ocba(
            losses, variances, held, runs - top_up.sum(), store.used
        )

    def _update_model(self, state: State, key: Key[Array, ""]) -> Memory:
        """Lines 4 to 6 after the design, and 16 to 20 after an allocation."""
        memory = state.memory.replace(tolerance=self._tolerance(state))
        memory = memory.replace(sets=self._sets(state.replace(memory=memory)))
        guiding = search.guiding_level(memory.sets, spent=state.store.runs, effort=self.effort)
        state = state.replace(memory=memory.replace(guiding=guiding * (memory.stage != DESIGN)))
        # The last fit guides nothing. It takes every level, to be the result's surface.
        observed = jnp.where(
            self._searched(state), state.store.used[:, None], self._observed(state)
        )
        fit = self.metamodel.refit(
            self.task,
            state.store.x,
            state.estimates,
            observed,
            memory.fit,
            key,
            self.cross_validate,
        )
        return self._advance(state.replace(memory=state.memory.replace(fit=fit)))

    def _advance(self, state: State) -> Memory:
        """Start the next iteration, or double r0 while the design fails cross-validation (4.1)."""
        memory = state.memory
        doubled = jnp.minimum(2 * memory.reps, self.most_reps)
        again = (memory.stage == DESIGN) & ~memory.fit.valid & (doubled > memory.reps)
        again, onward = state.asked & again, state.asked & ~again
        return memory.replace(
            stage=jnp.where(onward, SEARCH, memory.stage),
            iteration=memory.iteration + onward,
            reps=jnp.where(again, doubled, memory.reps),
            budget=jnp.where(again, doubled, memory.budget),
            runs=jnp.where(again, doubled - memory.reps, memory.runs),
        )

    def _skip_search_if_full(self, state: State) -> Memory:
        """Without room or runs for a new point, an iteration is an allocation alone."""
        memory, remaining = state.memory, self._remaining(state)
        full = (state.store.size >= self.capacity) | (remaining < memory.reps)
        full |= memory.iteration > self.capacity - self.design_size
        skip = full & (memory.stage == SEARCH)
        budget = jnp.maximum(2 * memory.budget, self._shortfalls(state).sum(dtype=jnp.int32))
        return memory.replace(
            stage=jnp.where(skip, ALLOCATE, memory.stage),
            budget=jnp.where(skip, budget, memory.budget),
            runs=jnp.where(skip, budget, memory.runs),
        )

    def _shortfalls(self, state: State) -> Int[Array, " n"]:
        """What each point lacks of r_k runs (Assumption 4.1)."""
        least = self.schedule(state.memory.iteration, state.memory.reps)
        least = jnp.minimum(jnp.ceil(least), self.task.search_budget).astype(jnp.int32)
        lacking = jnp.maximum(least - state.store.replications, 0)
        return jnp.where(state.store.used, lacking, 0)

    def _tolerance(self, state: State) -> Float[Array, ""]:
        """C0: from the design (4.1), then raised so that h(k) reaches the objective (4.4)."""
        store, memory, variances = state.store, state.memory, losses_and_variances(state)[1]
        initial = search.initial_tolerance(variances, store.used)
        initial = jnp.where(jnp.isnan(self.tolerance), initial, self.tolerance)
        later = self._raised_tolerance(state) if self.effort is None else memory.tolerance
        later = jnp.where(state.asked, later, memory.tolerance)
        return jnp.where(memory.stage == DESIGN, initial, later)

    def _remaining(self, state: State) -> Int[Array, ""]:
        return self.task.search_budget - state.store.runs

    # The 2018 form of the algorithm differs in the rules from here on.

    def _raised_tolerance(self, state: State) -> Float[Array, ""]:
        best = self._best(state)
        return search.raised_tolerance(
            state.memory.tolerance,
            losses_and_variances(state)[1][best, -1],
            state.store.replications[best],
            remaining=self._remaining(state),
            points=state.store.size,
            budget=state.memory.budget,
        )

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
        return lowest(state.estimates[0][:, -1], state.store.used)


def losses_and_variances(state: State) -> tuple[Float[Array, "n m"], Float[Array, "n m"]]:
    """The estimates and their variances. An infinite estimate is never accurate."""
    losses, noise = state.estimates
    variances = jnp.diagonal(noise, axis1=1, axis2=2)
    return losses, jnp.where(jnp.isfinite(losses), variances, jnp.inf)


def lowest(losses: Float[Array, " n"], among: Bool[Array, " n"]) -> Int[Array, ""]:
    return jnp.argmin(jnp.where(among, losses, jnp.inf)).astype(jnp.int32)
