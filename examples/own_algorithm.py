"""An algorithm of your own on `jq.Algorithm`: random search in a shrinking neighbourhood.

python examples/own_algorithm.py      docs/own_algorithm.md explains it
"""

from typing import Any

import jax
import jax.numpy as jnp

import jaxquant as jq

POINTS, RUNS = 4, 50  # new points in a round, and runs at each


class ShrinkingSearch(jq.Algorithm):
    """Try points around the best so far, ever closer as the budget is spent."""

    radius: float = 0.5  # at the start, as a share of each side of the box

    @property
    def sizes(self) -> Any:
        points = self.task.room // RUNS + 1
        return self.Sizes(points, POINTS, POINTS * RUNS, iterations=points // POINTS)

    def initial_design(self, key: jax.Array) -> jq.Requests:
        if self.task.objective.risk != "var" or self.task.limits:
            raise ValueError("ShrinkingSearch takes a quantile as its objective, and no limits")
        return self.requests_at(jq.search.latin_hypercube(key, POINTS, self.task.dimension))

    def propose(self, state: Any, key: jax.Array) -> jq.Requests:
        centre = self.task.space.to_unit(state.incumbent.x[None])
        radius = self.radius * (1 - state.spent / self.task.search_budget)
        steps = jax.random.uniform(key, (POINTS, self.task.dimension), minval=-1)
        return self.requests_at(jnp.clip(centre + radius * steps, 0, 1))

    def summarize(self, outputs: jax.Array, where: jax.Array) -> tuple[jax.Array, jax.Array]:
        goal = self.task.objective
        loss, noise = jq.estimators.sectioning(goal.losses(outputs), goal.loss_level, where=where)
        return loss[0], noise[0, 0]

    def update(self, state: Any, told: Any, key: jax.Array) -> tuple[Any, Any]:
        losses, variances = state.estimates
        complete = state.store.replications >= RUNS  # the budget may cut the last point short
        best = jnp.argmin(jnp.where(complete, losses, jnp.inf))
        return (), self.Incumbent(state.store.x[best], losses[best], variances[best])

    def requests_at(self, unit: jax.Array) -> jq.Requests:
        return jq.Requests(self.task.space.decide(unit), jnp.full(POINTS, RUNS))


def loss(key: jax.Array, x: jax.Array) -> jax.Array:
    """Every quantile is lowest at (3, -1)."""
    return (x[0] - 3) ** 2 + (x[1] + 1) ** 2 + 0.2 * jax.random.normal(key)


if __name__ == "__main__":
    algorithm = ShrinkingSearch.create([(0, 10), (-5, 5)], level=0.9, budget=4_000)
    print(jq.replicate(algorithm, loss, key=0, runs=100))
