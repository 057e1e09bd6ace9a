"""The default algorithm: Gaussian processes find the basin, and regression finishes in it."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Key

from jaxquant._pytree import Leaf, PyTree, select, static
from jaxquant.algorithms.auto import tuning
from jaxquant.algorithms.auto.basin.estimates import Estimates, estimate
from jaxquant.algorithms.auto.basin.search import Basin, BasinSearch
from jaxquant.algorithms.auto.local.search import Local, LocalSearch
from jaxquant.algorithms.auto.local.terms import Terms
from jaxquant.algorithms.auto.surface import ResponseSurface
from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.requests import Requests, Round, padded
from jaxquant.algorithms.core.state import Incumbent, Sizes, State
from jaxquant.task.task import BUCKETS

MOST_POINTS = 100_000
_UNFINISHED = BUCKETS[1]  # up to this budget, kriging alone does as well and compiles sooner

Outcome = TypeVar("Outcome")


class Memory(PyTree):
    basin: Basin | None
    local: Local | None
    has_basin: Bool[Array, ""]  # whether the search for it has had its share of the runs
    is_rugged: Bool[Array, ""]  # whether no quadratic fits there, so that this search goes on


class Auto(Algorithm):
    """Built by `auto`. With limits there is only the local search, and with few runs none."""

    x0: Float[Leaf, "given d"]
    terms: Terms = static()
    crn: bool = static()
    most_points: int | None = static()  # None for as many as the search can reach

    def initial_design(self, key: Key[Array, ""]) -> Requests:
        return self._searches[0].design(self.x0, self.sizes.points, key)

    def propose(self, state: State, key: Key[Array, ""]) -> Requests:
        memory, rows = state.memory, self.sizes.requests
        return self._by_stage(
            (state.asked_runs >= self._basin_runs) & ~memory.is_rugged,
            lambda search: padded(search.propose(state, memory.basin, key), rows),
            lambda search: padded(search.propose(state, memory.local, key), rows),
        )

    def update(self, state: State, told: Round, key: Key[Array, ""]) -> tuple[Memory, Incumbent]:
        return self._by_stage(
            state.memory.has_basin & ~state.memory.is_rugged,
            lambda search: self._find_basin(search, state),
            lambda search: self._finish(search, state, told, key),
        )

    def finalists(self, state: State) -> Requests:
        if self.task.limits and (search := self._local_search):
            return search.next_rung(state, state.memory.local)
        return Algorithm.finalists(self, state)

    def _find_basin(self, search: BasinSearch, state: State) -> tuple[Memory, Incumbent]:
        """The local search is kept ready to begin at the best point."""
        basin, best = search.update(state, state.memory.basin)
        radius = jnp.minimum(tuning.FIRST_RADIUS * basin.model.lengthscales, tuning.WIDEST)
        local = state.memory.local and state.memory.local.around(self.task.space, best.x, radius)
        has_basin = state.spent >= self._basin_runs
        return state.memory.replace(basin=basin, local=local, has_basin=has_basin), best

    def _finish(
        self, search: LocalSearch, state: State, told: Round, key: Array
    ) -> tuple[Memory, Incumbent]:
        """After a search for the basin, the first step is a trial."""
        local, best = search.update(state, state.memory.local, told, key)
        on_trial = state.memory.has_basin & (state.memory.local.steps == 0)
        is_rugged = on_trial & (local.model.objective.roughness > tuning.RUGGED)
        before = state.memory.local, state.incumbent.replace(level=None)
        local, best = select(is_rugged, before, (local, best))
        return state.memory.replace(local=local, is_rugged=is_rugged), best

    def start(self, key: Key[Array, ""]) -> Memory:
        basin, local, capacity = self._basin_search, self._local_search, self.sizes.points
        no = jnp.array(False)
        return Memory(basin and basin.start(capacity), local and local.start(capacity), no, no)

    def summarize(self, outputs: Array, where: Array) -> Estimates | tuple[()]:
        goal = self.task.objective
        return estimate(goal, goal.losses(outputs), where) if self._basin_search else ()

    def models(self, state: State) -> list[tuple[ResponseSurface, Array]]:
        return ResponseSurface.of_goals(self.task, state.memory.basin, state.memory.local)

    @property
    def shares_randomness(self) -> bool:
        return self.crn

    @property
    def asynchronous(self) -> bool:
        return True

    @property
    def sizes(self) -> Sizes:
        each = [search.pacing.sizes(len(self.x0)) for search in self._searches]
        points, requests, runs, iterations = zip(*each, strict=True)
        capacity = self.most_points or min(sum(points), MOST_POINTS)
        return Sizes(capacity, max(requests), max(runs), sum(iterations))

    @property
    def _fits_raw_runs(self) -> bool:
        return self._local_search is not None

    @property
    def _searches(self) -> list[BasinSearch | LocalSearch]:
        return [search for search in (self._basin_search, self._local_search) if search]

    @property
    def _basin_search(self) -> BasinSearch | None:
        return None if self.task.limits else BasinSearch(self.task, self._basin_runs, self.crn)

    @property
    def _local_search(self) -> LocalSearch | None:
        """Choices alone have no slopes to follow."""
        if self.task.limits or (self.task.room > _UNFINISHED and len(self.terms.ordered)):
            return LocalSearch(self.task, self.terms, self.crn, self.most_points is not None)
        return None

    @property
    def _basin_runs(self) -> Int[Array, ""]:
        runs, has_finish = self.task.search_budget, self._local_search is not None
        share = jnp.asarray(tuning.BASIN_SHARE * runs, jnp.int32)
        return jnp.where(has_finish & (self.task.budget > _UNFINISHED), share, runs)

    def _by_stage(
        self,
        is_local: Array,
        of_basin: Callable[[BasinSearch], Outcome],
        of_local: Callable[[LocalSearch], Outcome],
    ) -> Outcome:
        basin, local = self._basin_search, self._local_search
        if basin and local:
            return lax.cond(is_local, lambda: of_local(local), lambda: of_basin(basin))
        (only,) = self._searches
        return of_basin(only) if isinstance(only, BasinSearch) else of_local(only)
