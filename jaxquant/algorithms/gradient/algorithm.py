"""Race many descents, give the budget to the best, and check the gradient on the way.

`propose` chooses a round's stage from the budget, and `update` reads it off the runs' numbers, so
that a record replays to the same path under a larger budget.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, Key

from jaxquant._pytree import Leaf, PyTree, select
from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.requests import SHARED, Requests, Round
from jaxquant.algorithms.core.state import Incumbent, Sizes, State
from jaxquant.algorithms.core.status import Status
from jaxquant.algorithms.gradient import batches, guard
from jaxquant.algorithms.gradient.average import Average
from jaxquant.algorithms.gradient.batches import Batches
from jaxquant.algorithms.gradient.guard import Guard
from jaxquant.algorithms.gradient.pacing import (
    DESCEND,
    EXPLORE,
    GUARD,
    STAGE_RUNS,
    Pacing,
    most_runs,
)
from jaxquant.algorithms.gradient.race import Racers
from jaxquant.algorithms.gradient.rungs import next_rung
from jaxquant.algorithms.gradient.slopes import Slopes
from jaxquant.task.design import design

ITERATIONS = 100  # each takes an equal share of the search
_MOST_RACERS, _MANY_DIMENSIONS = 32, 64
_FORGETTING, _MOST_FAULTS = 0.2, 0.3


class Memory(PyTree):
    racers: Racers
    average: Average
    slopes: Slopes
    guard: Guard
    faults: Float[Array, ""]  # the share of recent gradients that were not finite


class Gradient(Algorithm):
    x0: Float[Leaf, "given d"]

    @property
    def sizes(self) -> Sizes:
        return Sizes(0, self._rows, most_runs(self.task), ITERATIONS)

    def start(self, key: Key[Array, ""]) -> Memory:
        task, racers = self.task, Racers.blank(self.task, self._rows, len(self.x0))
        faults = jnp.zeros((), task.dtype)
        return Memory(racers, Average.blank(task), Slopes.blank(task), Guard.blank(task), faults)

    def initial_design(self, key: Key[Array, ""]) -> Requests:
        """The racers start at `x0`, and at the points of a Latin hypercube."""
        space, given = self.task.space, len(self.x0)
        racers, n = self._pacing.race_round(0)
        x = design(space.box, key, self._rows - given, racers - given, self.x0)[0]
        if space.constrained:
            x = space.from_unit(self._projected(space.to_unit(x), racers))
        return self._requests(x, racers, n, 0)

    def propose(self, state: State, key: Key[Array, ""]) -> Requests:
        """The next step of each racer that is left, or the next round of a check."""
        space, memory, pacing = self.task.space, state.memory, self._pacing
        stage = jnp.where(memory.average.runs > 0, DESCEND, pacing.stage(state.spent))
        descent = (
            jnp.ones((), jnp.int32),
            pacing.descent_batch(state.spent, memory.average.overshoots),
        )
        rows, n = select(stage == DESCEND, descent, pacing.race_round(state.spent))
        targets = memory.racers.descent.target(pacing.cooling(state.spent))
        start = stage * STAGE_RUNS + state.spent

        checking = memory.guard.is_due(self.task, pacing.progress(state.spent), stage == DESCEND)
        ends = targets.at[: guard.LINES].set(memory.guard.destinations(key))
        places = jnp.where(checking, ends, targets)
        places = self._projected(places, jnp.where(checking, guard.LINES, rows))
        if space.constrained:
            feasible = space.feasible(space.from_unit(places))
            places = jnp.where(feasible[:, None], places, memory.racers.descent.place)
        probes = memory.guard.places(space.to_unit(state.incumbent.x), places[: guard.LINES])
        check = memory.guard.round(self.task, GUARD * STAGE_RUNS + state.spent)
        check = places.at[: guard.POINTS].set(probes), *check
        places, rows, n, start = select(checking, check, (places, rows, n, start))
        return self._requests(space.from_unit(places), rows, n, start)

    def weigh(
        self, state: State, requests: Requests, outputs: Float[Array, "all outputs"]
    ) -> Float[Array, "runs outputs"]:
        task, memory, outputs = self.task, state.memory, outputs[: self.sizes.runs]
        n = jnp.where(requests.stream == SHARED, requests.n, 0)
        stepping = n * (_stage(requests) != GUARD)
        factors = jnp.ones((len(n), len(task.goals)), task.dtype)
        if task.limits:
            measures, racing = batches.measure(task, stepping, outputs), _stage(requests) < DESCEND
            factors = factors.at[:, 1:].set(
                memory.racers.multipliers.step(task, measures, racing)[1]
            )
        weights = batches.weigh(task, stepping, outputs, factors)
        zoomed = (memory.guard.depth > 0) & (jnp.arange(len(outputs)) < n.sum())
        weights += zoomed[:, None] * memory.guard.weights[None]
        fits = state.spent + n.sum() + jnp.any(weights != 0, axis=1).sum() <= task.search_budget
        return jnp.where(fits, weights, 0)

    def update(self, state: State, told: Round, key: Key[Array, ""]) -> tuple[Memory, Incumbent]:
        if told.gradients is None:
            raise TypeError(
                "the gradient method is told gradients with the outputs, so only step, run, "
                "replicate and minimize can drive it"
            )
        memory, space = state.memory, self.task.space
        told = told.replace(outputs=told.outputs[: self.sizes.runs])
        checking, zooming = _stage(told.requests) == GUARD, memory.guard.depth > 0
        branches = [
            lambda: memory,
            lambda: self._step(memory, told, key),
            lambda: memory.replace(guard=memory.guard.scanned(space, told)),
            lambda: memory.replace(guard=memory.guard.zoomed(space, told)),
        ]
        updated = lax.switch(state.asked * (1 + checking * (1 + zooming)), branches)
        return updated, self._incumbent(state, updated)

    def finalists(self, state: State) -> Requests:
        if not self.task.limits:
            return super().finalists(state)
        winner = jax.tree.map(lambda rows: rows[0], state.memory.racers.multipliers)
        return next_rung(self.task, state, winner, state.memory.slopes)

    def _step(self, memory: Memory, told: Round, key: Array) -> Memory:
        """Move each racer on. Then rank them or, after the race, average the winner's path."""
        task, stage, seen = self.task, _stage(told.requests), Batches.of(self.task, told)
        racing = stage < DESCEND
        racers, merit, overshot = memory.racers.step(task, seen, racing, memory.average.runs == 0)
        best = jax.tree.map(lambda rows: rows[jnp.argmin(merit)], seen)

        def race() -> tuple[Racers, Average]:
            ranked = racers.ranked(merit, seen.n > 0)
            average = memory.average.only(ranked.descent.place[0], best)
            return ranked.restarted(jnp.sum(seen.n > 0), stage == EXPLORE, key), average

        def descend() -> tuple[Racers, Average]:
            return racers, memory.average.add(best, overshot[0])

        faulty = seen.faulty.sum() / jnp.maximum(jnp.sum(seen.faulty | seen.usable), 1)
        faults = memory.faults + _FORGETTING * (faulty.astype(task.dtype) - memory.faults)
        moved, average = lax.cond(racing, race, descend)
        slopes = memory.slopes
        if task.limits:
            multipliers = memory.racers.multipliers
            pull = (multipliers.step(task, seen, racing)[1] / multipliers.guess)[0]
            added = slopes.add(pull, best.gradient, memory.average.share(best))
            slopes = select(best.usable & ~racing, added, slopes)
        return Memory(moved, average, slopes, memory.guard, faults)

    def _incumbent(self, state: State, memory: Memory) -> Incumbent:
        space, average = self.task.space, memory.average
        x = space.from_unit(average.place[None])
        if space.constrained:  # a mean of feasible points need not be one
            x = space.from_unit(space.project(average.place[None]))
            x = jnp.where(space.feasible(x), x, space.from_unit(memory.racers.descent.place[:1]))
        status = jnp.where(
            memory.guard.mismatch, int(Status.GRADIENT_MISMATCH), int(Status.FINISHED)
        )
        status = jnp.where(memory.faults > _MOST_FAULTS, int(Status.NAN_GRADIENT), status)
        closes = state.spent >= state.steps * (self.task.search_budget / ITERATIONS)
        level = average.level(self.task.objective)
        return Incumbent(x[0], average.loss, average.variance, level, closes, status)

    def _projected(self, places: Array, rows: ArrayLike) -> Array:
        """With the first `rows` moved to be feasible. Constraints make each row costly."""
        space = self.task.space
        if not space.constrained:
            return space.project(places)

        def project(row: Array, places: Array) -> Array:
            return places.at[row].set(space.project(places[row][None])[0])

        return lax.fori_loop(jnp.int32(0), jnp.asarray(rows, jnp.int32), project, places)

    def _requests(self, x: Array, rows: Array, n: Array, start: ArrayLike) -> Requests:
        """`n` runs on the same random numbers at each of the first `rows` points, if feasible."""
        wanted = (jnp.arange(len(x)) < rows) & self.task.space.feasible(x)
        zeros = jnp.zeros(len(x), jnp.int32)
        return Requests(x, n * wanted, zeros + start, zeros + SHARED)

    @property
    def _rows(self) -> int:
        usual = _MOST_RACERS if self.task.dimension <= _MANY_DIMENSIONS else guard.POINTS
        return max(usual, len(self.x0) + 1)

    @property
    def _pacing(self) -> Pacing:
        return Pacing.of(self.task, max(len(self.x0) + 1, 2), self._rows)


def _stage(requests: Requests) -> Int[Array, ""]:
    return jnp.max(requests.start * (requests.n > 0)) // STAGE_RUNS
