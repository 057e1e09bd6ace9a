"""Race many descents, give the budget to the best, and check the gradient on the way.

`propose` chooses a round's stage from the budget, and `update` reads it off the runs' numbers, so
that a record replays to the same memory under a larger budget.
"""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Key

from jaxquant._pytree import PyTree, select
from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.requests import SHARED, Requests, Round
from jaxquant.algorithms.core.state import Incumbent, Sizes, State
from jaxquant.algorithms.core.status import Status
from jaxquant.algorithms.gradient import batches, guard
from jaxquant.algorithms.gradient.average import Average
from jaxquant.algorithms.gradient.descent import Descent
from jaxquant.algorithms.gradient.guard import Guard
from jaxquant.algorithms.gradient.multipliers import Multipliers, first_guess
from jaxquant.algorithms.gradient.pacing import STAGE_RUNS, Pacing, Stage, most_runs
from jaxquant.algorithms.gradient.race import FIRST_RATE, Racers
from jaxquant.task.design import design

ITERATIONS = 100  # each takes an equal share of the search
_GIVEN_RATE = 0.01  # a point of x0 is taken to be good, so its first steps are short
_MOST_FAULTS = 0.3


class Memory(PyTree):
    racers: Racers
    average: Average
    guard: Guard
    guess: Float[Array, " limits"]  # the size of each limit's multiplier
    faults: Float[Array, ""]  # the share of recent gradients that were not finite


class Gradient(Algorithm):
    x0: Float[Array, "given d"]

    @property
    def sizes(self) -> Sizes:
        return Sizes(0, self._rows, most_runs(self.task), ITERATIONS)

    def start(self, key: Key[Array, ""]) -> Memory:
        task, rows = self.task, self._rows
        rates = jnp.where(jnp.arange(rows) < len(self.x0), _GIVEN_RATE, FIRST_RATE)
        descent = jax.vmap(Descent.at)(jnp.full((rows, task.dimension), 0.5, task.dtype), rates)
        none = jnp.zeros((rows, len(task.limits)), task.dtype)
        racers = Racers(descent, Multipliers.of(none), jnp.zeros(rows, task.dtype))
        watch = Guard.blank(task.dimension, len(task.outputs), task.dtype)
        return Memory(racers, Average.blank(task), watch, none[0], jnp.zeros((), task.dtype))

    def initial_design(self, key: Key[Array, ""]) -> Requests:
        """The racers start at `x0`, and at the points of a Latin hypercube."""
        space, given = self.task.space, len(self.x0)
        racers, n = self._pacing.race_round(0)
        drawn = jnp.maximum(racers - given, 1).astype(jnp.int32)
        x = design(space.box, key, self._rows - given, drawn, self.x0)[0]
        x = space.from_unit(space.project(space.to_unit(x)))
        return self._requests(x, racers, n, 0)

    def propose(self, state: State, key: Key[Array, ""]) -> Requests:
        space, memory, pacing = self.task.space, state.memory, self._pacing
        stage = jnp.where(memory.average.runs > 0, Stage.DESCEND.value, pacing.stage(state.spent))
        checking, zooming = self._check_is_due(state, stage), memory.guard.depth > 0

        descent = memory.racers.descent
        places = select(checking, memory.guard.destinations(self._rows, key), descent.target)
        places = space.project(places)
        if space.constrained:
            feasible = space.feasible(space.from_unit(places))
            places = jnp.where(feasible[:, None], places, descent.place)
        checked = memory.guard.places(space.to_unit(state.incumbent.x), places)
        places = select(checking, places.at[: guard.POINTS].set(checked), places)

        scan = jnp.minimum(guard.plan(self.task.search_budget)[1], self.sizes.runs // guard.POINTS)
        rows, n = pacing.race_round(state.spent)
        last = pacing.descent_batch(state.spent, memory.average.overshoots)
        rows, n = select(stage == Stage.DESCEND.value, (1, last), (rows, n))
        rows, n = select(
            checking, (guard.POINTS - 1 + zooming, jnp.where(zooming, 1, scan)), (rows, n)
        )
        start = jnp.where(checking, Stage.GUARD.value, stage) * STAGE_RUNS + state.spent
        return self._requests(
            space.from_unit(places), rows, n, jnp.where(zooming, memory.guard.run, start)
        )

    def weigh(self, state: State, requests: Requests, outputs: Array) -> Array:
        task, memory, runs = self.task, state.memory, requests.n.sum()
        searching = (requests.stream[0] == SHARED) & (_stage(requests) != Stage.GUARD.value)
        pull = memory.racers.multipliers.pull
        factors = jnp.concatenate([jnp.ones((len(pull), 1), pull.dtype), pull], axis=1)
        outputs = outputs[: self.sizes.runs]
        weights = batches.weigh(task, requests.n * searching, outputs, factors)
        zooming = (requests.stream[0] == SHARED) & (memory.guard.depth > 0)
        weights += (zooming & (jnp.arange(len(outputs)) < runs))[:, None] * memory.guard.weights[
            None
        ]
        fits = state.spent + runs + jnp.any(weights != 0, axis=1).sum() <= task.search_budget
        return jnp.where(fits, weights, 0)

    def update(self, state: State, told: Round, key: Key[Array, ""]) -> tuple[Memory, Incumbent]:
        if told.gradients is None:
            raise TypeError(
                "the gradient method is told gradients with the outputs, so only step, run, "
                "replicate and minimize can drive it"
            )
        memory, space = state.memory, self.task.space
        told = told.replace(outputs=told.outputs[: self.sizes.runs])
        checking = _stage(told.requests) == Stage.GUARD.value
        memory = lax.switch(
            state.asked * (1 + checking * (1 + (memory.guard.depth > 0))),
            [
                lambda: memory,
                lambda: self._step(memory, told, key),
                lambda: memory.replace(guard=memory.guard.scanned(space, told)),
                lambda: memory.replace(guard=memory.guard.zoomed(space, told)),
            ],
        )
        return memory, self._incumbent(state, memory)

    def _step(self, memory: Memory, told: Round, key: Array) -> Memory:
        """Move each racer on, rank them, and after the race average the winner's path."""
        task, n, stage = self.task, told.requests.n, _stage(told.requests)
        racing, racers = stage < Stage.DESCEND.value, memory.racers
        measures = batches.measure(task, n, told.outputs)
        place = task.space.to_unit(told.requests.x)
        gradient, faults = self._gradients(told, place, measures)

        descent = select(
            ~racing & (memory.average.runs == 0),
            jax.vmap(Descent.renewed)(racers.descent),
            racers.descent,
        )
        overshot = jax.vmap(Descent.overshot)(descent, place, gradient)[0]
        descent = jax.vmap(Descent.step, (0, 0, 0, None, None))(
            descent, place, gradient, racing, task.space.constrained
        )
        merit, multipliers, guess = measures.value[:, 0], racers.multipliers, memory.guess
        if task.limits:
            guess = jnp.where(guess > 0, guess, first_guess(measures.value))
            multipliers = select(
                memory.guess.sum() > 0, multipliers, Multipliers.of(multipliers.value + guess[None])
            )
            excess = jax.vmap(lambda each, *own: each.excess(task, *own))(multipliers, measures, n)
            multipliers = jax.vmap(Multipliers.step, (0, 0, 0, None, None))(
                multipliers, excess, measures, guess, racing
            )
            merit += 2 * jnp.sum(
                (multipliers.value + 0.03 * guess[None]) * jnp.maximum(excess, 0), axis=1
            )
        merit = jnp.where(jnp.isfinite(gradient).all(axis=1), merit, jnp.inf)
        racers = Racers(descent, multipliers, racers.standing)
        raced = racers.ranked(merit, n > 0).restarted(
            jnp.sum(n > 0), stage == Stage.EXPLORE.value, key
        )
        best = jnp.argmin(merit)
        own = jax.tree.map(lambda rows: rows[best], measures)
        average = select(
            racing,
            memory.average.only(raced.descent.place[0], own, n[best]),
            memory.average.add(descent.target[0], own, n[0], overshot, merit[0] < jnp.inf),
        )
        average = select(
            racing & (raced.descent.age[0] == 0), average.replace(place=place[best]), average
        )
        faults = memory.faults + 0.2 * (faults - memory.faults)
        return Memory(select(racing, raced, racers), average, memory.guard, guess, faults)

    def _gradients(
        self, told: Round, place: Array, measures: batches.Measures
    ) -> tuple[Array, Array]:
        """In the unit cube, NaN where there is none; and the share that the simulator spoiled."""
        assert told.gradients is not None
        space, x = self.task.space, told.requests.x
        gradient = jnp.where(space.free[None], told.gradients.values * space.slope(x), 0)
        # On a bound, as for a root at 0, follow an infinite slope, and leave an undefined one.
        lower, upper = jnp.asarray(space.bounds).T[:, None]
        size = jnp.max(
            abs(gradient), axis=1, where=jnp.isfinite(gradient), initial=0, keepdims=True
        )
        sign = jnp.where(jnp.isnan(gradient), jnp.where(x <= lower, -1, 1), jnp.sign(gradient))
        mended = ~jnp.isfinite(gradient) & ((x <= lower) | (x >= upper))
        gradient = jnp.where(mended, sign * jnp.where(size > 0, size, 1), gradient)
        taken = (told.gradients.runs > 0) & jnp.isfinite(measures.value).all(axis=1)
        faults = jnp.sum(taken & ~jnp.isfinite(gradient).all(axis=1)) / jnp.maximum(taken.sum(), 1)
        return jnp.where(taken[:, None], gradient, jnp.nan), faults.astype(x.dtype)

    def _incumbent(self, state: State, memory: Memory) -> Incumbent:
        space, average = self.task.space, memory.average
        x = space.from_unit(space.project(average.place[None]))
        if space.constrained:
            x = jnp.where(space.feasible(x), x, space.from_unit(memory.racers.descent.place[:1]))
        status = jnp.where(
            memory.guard.mismatch, Status.GRADIENT_MISMATCH.value, Status.FINISHED.value
        )
        status = jnp.where(memory.faults > _MOST_FAULTS, Status.NAN_GRADIENT.value, status)
        closes = state.spent >= state.steps * (self.task.search_budget / ITERATIONS)
        level = average.level(self.task.objective)
        return Incumbent(x[0], average.loss, average.variance, level, closes, status)

    def _check_is_due(self, state: State, stage: Array) -> Array:
        """The checks are spread evenly over the descent, the first right after the race."""
        watch, race, search = state.memory.guard, self._pacing.race, self.task.search_budget
        checks = guard.plan(search)[0]
        due = (state.spent - race) * checks >= watch.checks * (search - race)
        return (watch.depth > 0) | ((stage == Stage.DESCEND.value) & due & (watch.checks < checks))

    def _requests(self, x: Array, rows: Array, n: Array, start: Array | int) -> Requests:
        """`n` runs on the same random numbers at each of the first `rows` points, if feasible."""
        wanted, zeros = jnp.arange(len(x)) < rows, jnp.zeros(len(x), jnp.int32)
        return Requests(
            x, n * (wanted & self.task.space.feasible(x)), zeros + start, zeros + SHARED
        )

    @property
    def _rows(self) -> int:
        return max(32 if self.task.dimension <= 64 else guard.POINTS, len(self.x0) + 1)

    @property
    def _pacing(self) -> Pacing:
        return Pacing.of(self.task, max(len(self.x0) + 1, 2), self._rows)


def _stage(requests: Requests) -> Int[Array, ""]:
    return jnp.max(requests.start * (requests.n > 0)) // STAGE_RUNS
