"""The answer: a mean of the winner's path, in which later and larger batches count for more."""

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxquant._pytree import PyTree, select
from jaxquant.algorithms.gradient.batches import Measures
from jaxquant.task.goal import Goal
from jaxquant.task.task import Task

_RECENCY = 2.0  # a run's weight grows with the runs before it, to this power less one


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
        return Average(
            jnp.full(task.dimension, 0.5, task.dtype), unknown, unknown, none, none, none
        )

    def only(self, place: Array, measures: Measures, n: Array) -> "Average":
        """While the race lasts, there is nothing to average."""
        variance = measures.deviation[0] ** 2 / n
        return self.replace(place=place, loss=measures.value[0], variance=variance, batch=n)

    def add(
        self, place: Array, measures: Measures, n: Array, overshot: Array, finite: Array
    ) -> "Average":
        runs, new = self.runs + n, self.only(place, measures, n)
        share = 1 - (self.runs.astype(place.dtype) / runs) ** _RECENCY
        mixed = Average(
            self.place + share * (place - self.place),
            self.loss + share * (new.loss - self.loss),
            (1 - share) ** 2 * self.variance + share**2 * new.variance,
            jnp.maximum(self.batch, n),
            runs,
            self.overshoots + overshot,
        )
        return select(finite, select(self.runs > 0, mixed, new.replace(runs=runs)), self)

    def level(self, goal: Goal) -> Float[Array, ""]:
        """The level nearest to the goal's that a batch can measure."""
        edge = 0.5 / jnp.maximum(self.batch, 1)
        return jnp.clip(goal.level, edge, 1 - edge)
