"""A small algorithm that compiles fast, for testing what all algorithms share."""

import jax
import jax.numpy as jnp

from jaxquant import estimators
from jaxquant._pytree import PyTree, static
from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.state import Sizes, Verdict
from jaxquant.task.task import make_task


class Constant(PyTree):
    loss: jax.Array

    def predict(self, x):
        return jnp.full((len(x), 1), self.loss), jnp.zeros((len(x), 1))


class RandomSearch(Algorithm):
    """Each round tries two random points and repeats the best one."""

    reps: int = static()
    capacity: int = static()

    @property
    def sizes(self):
        return Sizes(self.capacity, 3 * self.reps, self.task.budget // self.reps + 1)

    def _start(self):
        return ()

    def _estimate(self, outputs, where):
        return self.task.sign * estimators.quantile(outputs, self.task.level[None], where)[0]

    def _propose(self, state, key):
        new = self.task.from_unit(jax.random.uniform(key, (2, self.task.dimension)))
        x = jnp.concatenate([new, state.store.x[state.verdict.row][None]])
        has_room = state.store.size + jnp.arange(2) < self.capacity
        return (), x, self.reps * jnp.append(has_room, state.store.size > 0)

    def _update(self, state, key):
        losses = jnp.where(state.store.used, state.estimates, jnp.inf)
        row = jnp.argmin(losses).astype(jnp.int32)
        variance = jnp.ones_like(losses[row])
        return (), Verdict(row, losses[row], variance, self.task.level, jnp.array(True))

    def _model(self, state):
        return Constant(state.verdict.loss), self.task.level[None]


def random_search(
    bounds,
    *,
    level,
    budget,
    direction="minimize",
    reps=20,
    capacity=16,
    validation_runs=0,
    on_failure="raise",
):
    task = make_task(
        bounds,
        level=level,
        budget=budget,
        direction=direction,
        validation_runs=validation_runs,
        on_failure=on_failure,
    )
    return RandomSearch(task, reps, capacity)
