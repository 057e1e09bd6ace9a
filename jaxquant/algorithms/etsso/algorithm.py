"""eTSSO-QML: Algorithm 1 of Wang, Ng and Haskell (2019), whose line numbers are cited here.

The runner's loop is line 7. An iteration is two rounds: the searching stage, and the allocation
stage, whose runs lead to the modeling update.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Key

from jaxquant import search
from jaxquant._pytree import Leaf, PyTree, static
from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.requests import Requests, Round
from jaxquant.algorithms.core.state import Incumbent, Sizes, State
from jaxquant.algorithms.core.status import Status
from jaxquant.algorithms.etsso import allocation
from jaxquant.algorithms.etsso.estimates import Estimates, estimate, unwarped
from jaxquant.algorithms.etsso.model import Metamodel, Posterior
from jaxquant.task.design import design


class Memory(PyTree):
    """What the paper's Table 2 lists, and the last model."""

    iteration: Int[Array, ""]  # k; 0 until the design is finished
    reps: Int[Array, ""]  # r0
    budget: Int[Array, ""]  # B_(k-1)
    tolerance: Float[Array, ""]  # C0
    sets: Bool[Array, "n m"]  # E_l
    guiding: Int[Array, ""]  # h(k)
    posterior: Posterior
    points: Int[Array, ""]  # |D_k|
    allocating: Bool[Array, ""]  # whether iteration k has had its searching stage
    spatial_variance: Float[Array, ""]  # s², at the point that this stage added


class ETSSO(Algorithm):
    """Built by `etsso_qml` and `etsso_q`, which describe the settings."""

    metamodel: Metamodel
    design: Float[Leaf, "n d"] | None  # None for a Latin hypercube
    design_points: Int[Leaf, ""]
    reps: Int[Leaf, ""]
    most_reps: Int[Leaf, ""]  # to which cross-validation may raise r0
    tolerance: Float[Leaf, ""]  # NaN: take it from the design
    strict: Bool[Leaf, ""]  # whether that is the smallest variance there, or the largest
    effort: Int[Leaf, ""]  # negative: a tenth of the budget, after the design
    adaptive: Bool[Leaf, ""]  # whether C0 is raised, in place of the effort rule
    schedule: Callable[[Array, Array], ArrayLike]
    design_rows: int = static()
    capacity: int = static()
    sections: int = static()
    cross_validate: bool = static()
    warp: str | None = static()

    # Algorithm 1.

    def initial_design(self, key: Key[Array, ""]) -> Requests:
        """Lines 1 to 3. Lines 4 to 6 are the modeling update with k = 0."""
        x, wanted = self.initial_points(key)
        return Requests(x, wanted * self.reps)  # 3

    def searching_stage(self, state: State, key: Key[Array, ""]) -> Requests:
        """Lines 8 to 10."""
        point = self.metamodel.highest_improvement(state.memory.posterior, state.store.x, key)  # 9
        return allocation.at_new_point(state.store, point, state.memory.reps)  # 10

    def allocation_stage(self, state: State, key: Key[Array, ""]) -> Requests:
        """Lines 11 to 14."""
        shortfalls = self.shortfalls(state)
        runs = jnp.minimum(self.allocation_budget(state, shortfalls), self.remaining(state))  # 12
        top_up = allocation.top_up(shortfalls, runs)  # 13
        shares = allocation.ocba(state, state.memory.guiding, top_up, runs - top_up.sum())  # 14
        return Requests(state.store.x, top_up + shares)

    def modeling_update(self, state: State) -> Memory:
        """Lines 15 to 22. The core keeps the remaining budget A."""
        tolerance = self.noise_tolerance(state)  # sections 4.1 and 4.4
        sets = self.accurate_sets(state, tolerance)  # 16, 17
        guiding = self.guiding_level(state, sets)  # 18
        modelled = self.modelled_estimates(state, sets, guiding)  # 19
        posterior = self.fit(state, modelled)  # 20
        memory = state.memory.replace(
            tolerance=tolerance, sets=sets, guiding=guiding, posterior=posterior
        )
        return self.next_iteration(state.replace(memory=memory))  # 22

    def best_point(self, state: State) -> Int[Array, ""]:
        """Lines 21 and 23: the lowest sample quantile at the objective level."""
        return state.estimates.lowest(state.store.used)

    # Its rules, in the order of their use.

    def initial_points(self, key: Key[Array, ""]) -> tuple[ArrayLike, Bool[Array, " rows"]]:
        """D_0, and which of its rows are no padding: the user's points, or a Latin hypercube."""
        if self.design is not None:
            return self.design, jnp.ones(self.design_rows, bool)
        none = jnp.zeros((0, self.task.dimension), self.task.dtype)
        return design(self.task.space, key, self.design_rows, self.design_points, none)

    def shortfalls(self, state: State) -> Int[Array, " n"]:
        """What each point lacks of r_k runs (Assumption 4.1)."""
        iteration, reps = state.memory.iteration, state.memory.reps
        least = jnp.where(iteration > 0, self.schedule(iteration, reps), reps)
        return allocation.shortfalls(state.store, jnp.minimum(least, self.task.search_budget))

    def allocation_budget(self, state: State, shortfalls: Int[Array, " n"]) -> Int[Array, ""]:
        """B_k of section 4.4, less the r0 runs of the new point. Without one, B_k doubles."""
        memory, variances = state.memory, state.estimates.variances[:, state.memory.guiding]
        noise = jnp.max(variances, where=self.judged(state) & jnp.isfinite(variances), initial=0)
        grown = search.iteration_budget(memory.budget, noise, memory.spatial_variance)
        after_search = jnp.where(memory.iteration > 1, grown - memory.reps, 0)
        runs = jnp.where(
            memory.allocating, after_search, 2 * memory.budget * (memory.iteration > 0)
        )
        return jnp.maximum(runs, allocation.total(shortfalls))

    def judged(self, state: State) -> Bool[Array, " n"]:
        """The points whose noise drives B_k."""
        return state.store.used

    def remaining(self, state: State) -> Int[Array, ""]:
        """A, the runs that the search has left."""
        return self.task.search_budget - state.spent

    def noise_tolerance(self, state: State) -> Float[Array, ""]:
        """C0: from the design (section 4.1), and then fixed or raised (section 4.4)."""
        memory, store, variances = state.memory, state.store, state.estimates.variances
        smallest = jnp.min(variances[:, 0], where=store.used, initial=jnp.inf)
        largest = search.initial_tolerance(variances, store.used)
        first = jnp.where(self.strict, jnp.minimum(smallest, largest), largest)
        first = jnp.where(jnp.isnan(self.tolerance), first, self.tolerance)
        best = self.best_point(state)
        raised = search.raised_tolerance(
            memory.tolerance,
            variances[best, -1],
            store.replications[best],
            remaining=self.remaining(state),
            points=store.size,
            budget=memory.budget,
        )
        later = jnp.where(self.adaptive & state.asked, raised, memory.tolerance)
        return jnp.where(memory.iteration == 0, first, later)

    def accurate_sets(self, state: State, tolerance: Float[Array, ""]) -> Bool[Array, "n m"]:
        """E_l: the points whose variance is at most C0, at level l or a later one."""
        return search.accurate_sets(state.estimates.variances, tolerance, state.store.used)

    def guiding_level(self, state: State, sets: Bool[Array, "n m"]) -> Int[Array, ""]:
        """h(k): the last level with an accurate point, or the objective after the effort."""
        usual = self.design_points * state.memory.reps + self.task.search_budget // 10
        effort = jnp.where(self.effort < 0, usual, self.effort)
        level = search.guiding_level(sets, spent=state.spent, effort=effort)
        return jnp.where(state.memory.iteration > 0, level, 0)

    def modelled_estimates(
        self, state: State, sets: Bool[Array, "n m"], guiding: Int[Array, ""]
    ) -> Bool[Array, "n m"]:
        """The model takes every point, at the levels of pi_k."""
        return state.store.used[:, None] & search.modelled_levels(sets, guiding)[None, :]

    def fit(self, state: State, modelled: Bool[Array, "n m"]) -> Posterior:
        """The last fit guides nothing. It takes every level, to be the result's surface."""
        modelled = jnp.where(self.searched(state), state.store.used[:, None], modelled)
        return self.metamodel.fit(state.memory.posterior, state.store.x, state.estimates, modelled)

    def next_iteration(self, state: State) -> Memory:
        """k + 1, unless the design is to be run again, or the runs were not asked for."""
        memory, reps = state.memory, self.validated_reps(state)
        onward = state.asked & state.informed & (reps == memory.reps)
        return memory.replace(
            iteration=memory.iteration + onward, reps=reps, allocating=memory.allocating & ~onward
        )

    def validated_reps(self, state: State) -> Int[Array, ""]:
        """r0 doubles while the design's model fails cross-validation (section 4.1)."""
        memory = state.memory
        if not self.cross_validate:
            return memory.reps
        doubled = jnp.minimum(2 * memory.reps, self.most_reps)
        helps = (doubled > memory.reps) & allocation.shortfalls(state.store, doubled).any()
        return lax.cond(
            state.asked & (memory.iteration == 0) & helps,
            lambda: jnp.where(memory.posterior.is_valid(state.estimates), memory.reps, doubled),
            lambda: memory.reps,
        )

    # The stages as rounds of ask and tell.

    def propose(self, state: State, key: Key[Array, ""]) -> Requests:
        """An iteration without room or runs for a new point is an allocation alone."""
        memory = state.memory
        room = (state.store.size < self.capacity) & (self.remaining(state) >= memory.reps)
        room &= memory.iteration <= self.capacity - self.design_points
        searches = room & (memory.iteration > 0) & ~memory.allocating
        return lax.cond(searches, self.searching_stage, self.allocation_stage, state, key)

    def update(self, state: State, told: Round, key: Key[Array, ""]) -> tuple[Memory, Incumbent]:
        """The runs show which stage a round was, so a record made with other settings replays."""
        adds_points = state.asked & (state.store.size > state.memory.points)
        was_search = adds_points & (state.rounds > 0)
        state = state.replace(memory=_counted(state, told.requests, adds_points))
        memory = lax.cond(
            was_search & ~self.searched(state),
            lambda: self.after_search(state),
            lambda: self.modeling_update(state),
        )
        return memory, self._incumbent(state.replace(memory=memory))

    def after_search(self, state: State) -> Memory:
        """Keep s² at the new point for B_k, before any fit takes that point in."""
        memory, point = state.memory, state.store.x[state.store.size - 1]
        return memory.replace(
            iteration=jnp.maximum(memory.iteration, 1),
            allocating=jnp.array(True),
            spatial_variance=self.metamodel.variance(memory.posterior, point),
        )

    def _incumbent(self, state: State) -> Incumbent:
        memory, estimates, best = state.memory, state.estimates, self.best_point(state)
        loss, variance = estimates.losses[best, -1], estimates.variances[best, -1]
        return Incumbent(
            state.store.x[best],
            *unwarped(loss, variance, self.warp, self.task.objective.sign),
            level=jnp.asarray(self.metamodel.levels)[memory.guiding],
            closes_iteration=(memory.iteration > 0) & ~memory.allocating,
            status=jnp.where(estimates.unwarpable.any(), Status.NOT_POSITIVE, Status.FINISHED),
        )

    def start(self, key: Key[Array, ""]) -> Memory:
        posterior, zero = self.metamodel.blank(self.task, self.capacity, self.warp), jnp.int32(0)
        tolerance = jnp.asarray(self.tolerance)
        return Memory(
            iteration=zero,
            reps=jnp.asarray(self.reps),
            budget=zero,
            tolerance=tolerance,
            sets=posterior.observed,
            guiding=zero,
            posterior=posterior,
            points=zero,
            allocating=jnp.array(False),
            spatial_variance=jnp.zeros_like(tolerance),
        )

    def summarize(self, outputs: Float[Array, "size 1"], where: Bool[Array, " size"]) -> Estimates:
        levels = self.metamodel.levels
        return estimate(outputs, where, self.task.objective, levels, self.sections, self.warp)

    def models(self, state: State) -> list[tuple[Any, Array]]:
        return [(state.memory.posterior, self.metamodel.column_levels(state.memory.posterior))]

    @property
    def sizes(self) -> Sizes:
        iterations = self.capacity + self.task.room.bit_length()  # those without a point double B_k
        return Sizes(self.capacity, self.capacity, self.task.room, iterations)

    @property
    def design_size(self) -> int:
        """The number of initial points."""
        return int(self.design_points)


def _counted(state: State, told: Requests, adds_points: Bool[Array, ""]) -> Memory:
    """The memory with r0 and B_k as a round has shown them, even one that was told in part."""
    memory, runs = state.memory, jnp.asarray(told.n)
    reps = jnp.where(adds_points, runs.max(), memory.reps)
    spent = memory.allocating * reps + runs.sum(dtype=jnp.int32)
    allocated = state.asked & ~adds_points & (memory.iteration > 0)
    budget = jnp.maximum(memory.budget, jnp.where(allocated, spent, reps))
    return memory.replace(reps=reps, budget=budget, points=state.store.size)
