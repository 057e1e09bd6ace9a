"""How the search for a basin spreads its runs over rounds and points."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Int

from jaxquant.algorithms.auto import tuning
from jaxquant.algorithms.core.state import Sizes
from jaxquant.task.task import Task


class Pacing(NamedTuple):
    """The first points get runs enough to reach the tail, if a window of such points is affordable.

    Later ones get more, in step with the runs so far. So the window always holds most of the runs,
    while the number of points grows only with the logarithm of the budget.
    """

    task: Task
    runs: Int[Array, ""]
    crn: bool

    @property
    def window(self) -> int:
        points = min(least + each * self.task.dimension for least, each in tuning.WINDOW)
        return max(points, 6 * self.task.space.values // 5)

    @property
    def design_rows(self) -> int:
        return max(least_design(self.task), self.window // 2)

    @property
    def batch_rows(self) -> int:
        return max(3, self.window // tuning.BATCHES)

    def sizes(self, given: int) -> Sizes:
        room, first = self.task.room, self.design_rows + given
        windows = 2 + max(math.log(room / (tuning.FEW_RUNS * self.window)), 0)
        points = round(windows * self.window)
        runs = room // 4 + (least_design(self.task) + given) * (room // self.window + 1)
        return Sizes(points + given, first, runs, points // 2)

    def each(self, spent: Int[Array, ""] | int) -> Int[Array, ""]:
        """Under `crn` all get as many, since one seed serves only requests of one length."""
        goal, affordable = self.task.objective, self.runs / (tuning.WINDOWS * self.window)
        level = 0.5 if goal.risk == "mean" else goal.level
        reaches_tail = jnp.maximum(1 / jnp.minimum(level, 1 - level), tuning.FEW_RUNS)
        fewest = 1 + (
            self.runs >= tuning.SINGLES * max(self.task.dimension, least_design(self.task) // 4)
        )
        first = jnp.maximum(jnp.round(jnp.minimum(reaches_tail, affordable)), fewest)
        later = tuning.LATER_EACH * (self.runs / 3 if self.crn else spent) / self.window - first
        return jnp.maximum(first, later).astype(jnp.int32)

    @property
    def design(self) -> Int[Array, ""]:
        return jnp.clip(self.runs // self.each(0) // 4, least_design(self.task), self.design_rows)

    @property
    def batch(self) -> Int[Array, ""]:
        return jnp.clip(self.runs // self.each(0) // tuning.ROUNDS, 2, self.batch_rows)


def least_design(task: Task) -> int:
    """The fewest first points. Every value of a choice is among them."""
    return max(2 * task.dimension + 2, task.space.values)


def least_runs(task: Task) -> int:
    """Enough for a design and a few rounds."""
    return max(8 * task.dimension, 2 * least_design(task))
