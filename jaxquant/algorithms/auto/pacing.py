"""How the budget is spread over points and rounds."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxquant._pytree import Leaf
from jaxquant.task.goal import Goal
from jaxquant.task.task import Task

_USUAL_REPS = 8  # the fewest runs of a point, unless runs are scarce
_FEWEST_RUNS = 8  # for each dimension
_RUNS_FOR_PAIRS = 2.5  # times the fewest
_FEWEST_ROUNDS = 16
_SINGLES_SHARE = 0.35  # of the runs, as a window, so that single runs give way to pairs halfway
_ANCHOR_TAIL_RUNS = 100
_SHARED_GROWTH = 4.0
_EARLY_RUNS, _EARLY_POINTS = 0.125, 0.75  # shares of the search and of a window that come first


class Shapes(NamedTuple):
    """The static sizes, which serve every budget up to the task's room."""

    window: int
    batch: int
    design: int
    points: int
    stages: int

    @staticmethod
    def of(task: Task) -> "Shapes":
        dimension, most_points = task.dimension, task.room // _USUAL_REPS
        window = min(32 + 16 * dimension, 82 + 6 * dimension, 240)
        window = max(window, 6 * task.space.values // 5)
        doublings = max(0, round(math.log2(most_points / window))) + 1
        return Shapes(
            window=window,
            batch=max(3, window // 14),
            design=max(least_design(task), window // 2),
            points=2 * min(2 * most_points, window * (2 + doublings)) + 1,
            stages=max(doublings + 2, int(math.log2(most_points / 5))) + 1,
        )


class Pacing(NamedTuple):
    """A new point gets `first_reps` runs, doubled whenever the runs spent have doubled.

    So the points in a window always hold about half of all the runs, while the number of points
    grows only with the logarithm of the budget. All counts of runs are stages: `first_reps` times
    a power of two. When runs are scarce, about one window of points shares them equally.
    """

    shapes: Shapes
    runs: Int[Leaf, ""]
    window: Float[Array, ""]  # the points that it takes to double the runs of each
    design: Int[Array, ""]
    batch: Int[Array, ""]
    first_reps: Int[Array, ""]
    last_stage: Int[Array, ""]
    anchor_reps: Int[Array, ""]

    @staticmethod
    def of(task: Task, crn: bool) -> "Pacing":
        shapes, runs = Shapes.of(task), task.search_budget
        reaches_tail = jnp.round(1 / tail_chance(task.objective))
        window = jnp.minimum(shapes.window, _SINGLES_SHARE * runs)
        affordable = jnp.round(runs / (1.15 * shapes.window))
        first_reps = jnp.minimum(jnp.maximum(reaches_tail, _USUAL_REPS), affordable)
        pairs = runs >= _RUNS_FOR_PAIRS * least_runs(task)
        first_reps = jnp.maximum(first_reps, 1 + pairs).astype(jnp.int32)
        doublings = jnp.maximum(0, jnp.round(jnp.log2(runs / (window * first_reps)))) + 1
        anchor = jnp.maximum(first_reps, jnp.minimum(_ANCHOR_TAIL_RUNS * reaches_tail, runs / 5))
        anchor_stage = jnp.floor(jnp.log2(anchor / first_reps)).astype(jnp.int32)
        last_stage = jnp.maximum(doublings + 2, anchor_stage) if crn else doublings
        return Pacing(
            shapes=shapes,
            runs=runs,
            window=window,
            design=jnp.clip(runs // first_reps // 4, least_design(task), shapes.design),
            batch=jnp.clip(runs // first_reps // _FEWEST_ROUNDS, 2, shapes.batch),
            first_reps=first_reps,
            last_stage=last_stage.astype(jnp.int32),
            anchor_reps=first_reps << anchor_stage,
        )

    def reps(self, spent: Array, points: Array, shared: Array) -> Int[Array, ""]:
        """Noise that is `shared` falls only with the runs of one point, so those grow faster."""
        searched = (spent > _EARLY_RUNS * self.runs) & (points > _EARLY_POINTS * self.window)
        factor = jnp.where(shared & searched, _SHARED_GROWTH, 1)
        stage = jnp.round(jnp.log2(factor * spent / (self.window * self.first_reps)))
        return self.first_reps << jnp.clip(stage, 0, self.last_stage).astype(jnp.int32)

    def in_stages(self, held: Int[Array, " q"], wanted: Int[Array, " q"]) -> Int[Array, "q stages"]:
        """Requests that take points from `held` runs to `wanted`, or else to their next stage.

        Simulators that are seeded once a request share their random numbers only if all points
        grow through the same stages. Past the last, they grow in steps of its size.
        """
        numbers = jnp.minimum(jnp.arange(self.shapes.stages, dtype=jnp.int32), self.last_stage)
        stages = (self.first_reps << numbers)[None]
        held, last = held[:, None], self.first_reps << self.last_stage
        following = jnp.where(stages > held, stages, (held // last + 1) * last)
        target = jnp.maximum(following.min(axis=1, keepdims=True), wanted[:, None])
        ends = jnp.concatenate([held, jnp.clip(stages[:, :-1], held, target), target], axis=1)
        return jnp.diff(ends)


def tail_chance(goal: Goal) -> Array:
    """The share of the runs that decide a measure."""
    level = 0.5 if goal.risk == "mean" else goal.level
    return jnp.minimum(level, 1 - level)


def least_design(task: Task) -> int:
    """The fewest first points. Every value of a choice is among them."""
    return max(2 * task.dimension + 2, task.space.values)


def least_runs(task: Task) -> int:
    """Enough for a design and a few rounds."""
    return max(_FEWEST_RUNS * task.dimension, 2 * least_design(task))
