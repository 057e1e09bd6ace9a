"""A small algorithm that compiles fast, for testing what all algorithms share."""

import jax
import jax.numpy as jnp
import numpy as np

from jaxquant import estimators
from jaxquant._pytree import PyTree, static
from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.core.requests import Requests
from jaxquant.algorithms.core.state import Incumbent, Sizes
from jaxquant.task.space import as_space
from jaxquant.task.task import make_task


class Constant(PyTree):
    losses: jax.Array
    rows: jax.Array

    def predict(self, x):
        mean = jnp.tile(self.losses[self.rows], (len(x), 1))
        return mean, jnp.zeros_like(mean)


class RandomSearch(Algorithm):
    """Each round tries two random points and repeats the best one."""

    reps: int = static()
    capacity: int = static()

    @property
    def sizes(self):
        return Sizes(self.capacity, 3, 3 * self.reps, self.task.room // self.reps + 1)

    @property
    def asynchronous(self):
        return True

    def summarize(self, outputs, where):
        objective = measure(self.task.objective, outputs, where)[None]
        if not self.task.limits:
            return objective
        limits = jax.lax.map(lambda each: of_element(each, outputs, where), self.task.elements)
        return jnp.concatenate([objective, limits])

    def initial_design(self, key):
        x = self.task.space.decide(jax.random.uniform(key, (2, self.task.dimension)))
        return Requests(x, jnp.full(2, self.reps))

    def propose(self, state, key):
        x = jnp.concatenate([self.initial_design(key).x, state.incumbent.x[None]])
        out = 0 if state.pending is None else jnp.count_nonzero(state.pending.n)
        has_room = state.store.size + out + jnp.arange(2) < self.capacity
        return Requests(x, self.reps * jnp.append(has_room, True))

    def update(self, state, told, key):
        losses, excess = state.estimates[:, 0], state.estimates[:, 1:]
        score = losses + 100 * jnp.maximum(excess - self.task.elements.threshold[None], 0).sum(1)
        row = jnp.argmin(jnp.where(state.store.used, score, jnp.inf))
        return (), Incumbent(state.store.x[row], losses[row], jnp.ones_like(losses[row]))

    def models(self, state):
        row = jnp.argmax((state.store.x == state.incumbent.x[None]).all(axis=1))
        rows = [np.array([0]), *(1 + np.r_[each] for each in self.task.element_slices)]
        losses, pairs = state.estimates[row], zip(rows, self.task.goals, strict=True)
        return [(Constant(losses, rows), jnp.asarray(goal.level)[None]) for rows, goal in pairs]


def measure(goal, outputs, where):
    if goal.risk == "mean":
        return jnp.mean(goal.losses(outputs), where=where)
    if goal.risk == "cvar":
        return estimators.cvar(goal.losses(outputs), goal.loss_level, where)
    return goal.sign * estimators.quantile(goal.sign * goal.losses(outputs), goal.level, where)


def of_element(element, outputs, where):
    losses, sign, level = element.losses(outputs), element.sign, element.level
    own_level = jnp.where(sign > 0, level, 1 - level)
    measures = {
        "mean": lambda: jnp.mean(losses, where=where),
        "cvar": lambda: estimators.cvar(losses, level, where),
        "var": lambda: sign * estimators.quantile(sign * losses, own_level, where),
    }
    return jax.lax.switch(element.risk, [measures[risk] for risk in element.risks])


def random_search(
    bounds,
    *,
    level=None,
    budget,
    direction="minimize",
    risk="var",
    objective=None,
    subject_to=(),
    confidence=0.95,
    reps=20,
    capacity=16,
    validation_runs=0,
    on_failure="raise",
):
    options = {name: value for name, value in locals().items() if name not in ("reps", "capacity")}
    return RandomSearch(make_task(as_space(options.pop("bounds")), **options), reps, capacity)


class Rungs(Algorithm):
    """Spends its search at the first of the given points, and then has them all tested."""

    x: jax.Array
    n: jax.Array

    @property
    def sizes(self):
        return Sizes(len(self.x) + 1, 1, self.task.room, 1)

    def initial_design(self, key):
        return Requests(jnp.asarray(self.x[:1, None], float), self.task.search_budget[None])

    def propose(self, state, key):
        return self.initial_design(key)

    def update(self, state, told, key):
        return (), Incumbent(state.store.x[0], 0.0, 0.0)

    def finalists(self, state):
        return Requests(self.x[:, None], self.n)
