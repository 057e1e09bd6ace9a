"""The answer: a mean of the winner's path, in which later and larger batches count for more."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxquant._pytree import PyTree, select
from jaxquant.algorithms.gradient.batches import Batches
from jaxquant.task.goal import Goal
from jaxquant.task.task import Task

_RECENCY = 2.5  # the first share s of the runs has the weight s to this power


class Average(PyTree):
    """A `place` in the unit cube, and the objective's estimate along the way there."""

    place: Float[Array, " d"]
    loss: Float[Array, ""]
    variance: Float[Array, ""]
    batch: Int[Array, ""]  # the largest so far
    runs: Int[Array, ""]  # since the race
    overshoots: Int[Array, ""]

    @staticmethod
    def blank(task: Task) -> "Average":
        unknown, none = jnp.full((), jnp.inf, task.dtype), jnp.int32(0)
        return Average(jnp.full(task.dimension, 0.5, task.dtype), unknown, unknown, *[none] * 3)

    def only(self, place: Float[Array, " d"], batch: Batches) -> "Average":
        """While the race lasts, there is nothing to average."""
        variance = batch.deviation[0] ** 2 / batch.n
        latest = self.replace(place=place, loss=batch.value[0], variance=variance, batch=batch.n)
        return select(batch.usable, latest, self)

    def share(self, batch: Batches) -> Float[Array, ""]:
        """The weight that a new batch has in the mean."""
        return 1 - (self.runs.astype(self.loss.dtype) / (self.runs + batch.n)) ** _RECENCY

    def add(self, batch: Batches, overshot: Bool[Array, ""]) -> "Average":
        runs, new, share = self.runs + batch.n, self.only(batch.place, batch), self.share(batch)
        mixed = Average(
            self.place + share * (new.place - self.place),
            self.loss + share * (new.loss - self.loss),
            (1 - share) ** 2 * self.variance + share**2 * new.variance,
            jnp.maximum(self.batch, batch.n),
            runs,
            self.overshoots + overshot,
        )
        return select(batch.usable, select(self.runs > 0, mixed, new.replace(runs=runs)), self)

    def level(self, goal: Goal) -> Float[Array, ""]:
        """The level nearest to the goal's that a batch can measure."""
        edge = 0.5 / jnp.maximum(self.batch, 1)
        return jnp.clip(goal.level, edge, 1 - edge)
