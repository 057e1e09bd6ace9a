"""How the budget is shared among the stages, and the size of each round."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxquant._pytree import PyTree
from jaxquant.algorithms.gradient import batches
from jaxquant.task.task import Task

# Each stage numbers its runs from its own multiple of this, so a record shows each round's stage.
STAGE_RUNS = 2**29
EXPLORE, NARROW, DESCEND, GUARD = range(4)

_RACE_SHARE, _SCARCE_SHARE = 0.15, 0.3  # of the search
_EXPLORING, _SCARCE_EXPLORING = 0.55, 0.3  # the share of the race before it narrows
_RESTART_STEPS = 50.0  # of each racer, below which the race narrows sooner
_FEWEST_BATCHES, _MOST_BATCHES = 200, 4_000  # of a race
_AMPLE = 1_500  # batches, beyond which a race takes the smaller share
_SMALLEST_BATCH = 3
_STEPS_A_RACER = 8
_GROWTH = 0.3  # what a step that overshot adds to a batch, in first batches
_MOST_STEPS = 3_000
_COOLING = 0.7  # the share of the step size that the descent loses by its end


def most_runs(task: Task) -> int:
    """The static bound on a round's runs."""
    return max(min(task.room // 8, 4_096), task.room // 128, 256)


def least_runs(task: Task) -> int:
    """The smallest search that has a race, a check of the gradient and a few steps."""
    return 200 + 10 * round(float(batches.resolving_runs(task)))


def _haste(task: Task) -> int:
    """Multipliers need steps of their own, so with limits there are more and smaller batches."""
    return 2 if task.limits else 1


class Pacing(PyTree):
    """The race takes `race` runs, and opens with `racers` batches of `batch` runs.

    It starts to narrow after the share `exploring` of those runs.
    """

    task: Task
    race: Float[Array, ""]
    racers: Float[Array, ""]
    batch: Float[Array, ""]
    exploring: Float[Array, ""]

    @staticmethod
    def of(task: Task, fewest: int, most: int) -> "Pacing":
        """For between `fewest` and `most` racers."""
        resolving, search = batches.resolving_runs(task), task.search_budget
        race = jnp.clip(_AMPLE * resolving, _RACE_SHARE * search, _SCARCE_SHARE * search)
        # A batch too small for the level measures a lower one, which guides until the race narrows.
        batch = jnp.clip(resolving, race / _MOST_BATCHES, race / _FEWEST_BATCHES)
        batch = jnp.maximum(batch / _haste(task), _SMALLEST_BATCH)
        steps = race / (batch + batches.weighted_runs(task, batch))
        racers = steps / _STEPS_A_RACER / jnp.maximum(jnp.log(steps) / 4, 1)
        racers = jnp.clip(jnp.round(racers), fewest, most)
        exploring = jnp.clip(steps / racers / _RESTART_STEPS, _SCARCE_EXPLORING, _EXPLORING)
        return Pacing(task, race, racers, batch, exploring)

    def stage(self, spent: ArrayLike) -> Int[Array, ""]:
        """The stage that the runs `spent` have reached, apart from the guard's rounds."""
        return jnp.int32(spent >= self.exploring * self.race) + (spent >= self.race)

    def progress(self, spent: ArrayLike) -> Float[Array, ""]:
        """The share of the descent that is over."""
        return jnp.maximum(spent - self.race, 0) / (self.task.search_budget - self.race)

    def cooling(self, spent: ArrayLike) -> Float[Array, ""]:
        return 1 - _COOLING * self.progress(spent)

    def race_round(self, spent: ArrayLike) -> tuple[Array, Array]:
        """The racers that are left and the runs of each: at the end two, with large batches."""
        narrowed = jnp.clip((spent / self.race - self.exploring) / (1 - self.exploring), 0, 1)
        racers = jnp.round(self.racers * (2 / self.racers) ** narrowed).astype(jnp.int32)
        resolving = jnp.minimum(batches.resolving_runs(self.task), self.race / 16)
        last = jnp.maximum(self.batch * self.racers / 2, resolving)
        return racers, self._fitted(self.batch * (last / self.batch) ** narrowed, racers, spent)

    def descent_batch(self, spent: ArrayLike, overshoots: Array) -> Int[Array, ""]:
        """Batches stay small while steps go downhill, and grow once noise drives them."""
        first = jnp.maximum(
            batches.resolving_runs(self.task), self.task.search_budget / _MOST_STEPS
        )
        return self._fitted(first / _haste(self.task) * (1 + _GROWTH * overshoots), 1, spent)

    def _fitted(self, n: Array, requests: ArrayLike, spent: ArrayLike) -> Int[Array, ""]:
        """`n`, cut so that the runs and their gradients fit into the round and the budget."""
        left = (self.task.search_budget - spent) / requests
        n = jnp.minimum(n, most_runs(self.task) / requests)
        n = jnp.minimum(n, left / (1 + batches.weighted_runs(self.task, n) / n))
        n = jnp.minimum(n, left - batches.weighted_runs(self.task, n))
        return jnp.maximum(n, 1).astype(jnp.int32)
