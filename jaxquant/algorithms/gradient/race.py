"""Many descents at once, ranked on shared random numbers. Those that trail start afresh."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Key

from jaxquant._pytree import PyTree, select
from jaxquant.algorithms.gradient.batches import Batches
from jaxquant.algorithms.gradient.descent import Descent
from jaxquant.algorithms.gradient.multipliers import Multipliers
from jaxquant.task.task import Task

_FIRST_RATE = 0.1
_GIVEN_RATE = 0.01  # a point of x0 is taken to be good, so its first steps are short
_FORGETTING = 0.4
_SAME_BASIN = 0.02  # racers are in one if no coordinate differs by more
_LEADING = 0.25  # the share that never starts afresh
_TRIAL_STEPS = 10  # that a racer has, to join them
_NEAREST, _FARTHEST = 0.02, 0.5  # the standard deviation of a hop


class Racers(PyTree):
    """A row for each racer, the best first. `standing` is the running mean of its ranks."""

    descent: Descent
    multipliers: Multipliers
    standing: Float[Array, " racers"]

    @staticmethod
    def blank(task: Task, rows: int, given: int) -> "Racers":
        """Before the first round, whose requests say where they start."""
        rates = jnp.where(jnp.arange(rows) < given, _GIVEN_RATE, _FIRST_RATE)
        descent = jax.vmap(Descent.at)(jnp.full((rows, task.dimension), 0.5, task.dtype), rates)
        multipliers = Multipliers(*jnp.zeros((4, rows, len(task.limits)), task.dtype))
        return Racers(descent, multipliers, jnp.zeros(rows, task.dtype))

    def step(
        self, task: Task, seen: Batches, racing: Array, unsettled: Array
    ) -> tuple["Racers", Float[Array, " racers"], Bool[Array, " racers"]]:
        """After a batch at each one's new place; their merits, and which steps overshot."""
        step = jax.vmap(Descent.step, (0, 0, 0, None, None, None))
        renew = unsettled & ~racing
        descent, overshot = step(self.descent, seen.place, seen.gradient, racing, renew, task)
        merit, multipliers = seen.value[:, 0], self.multipliers
        if task.limits:
            multipliers, _, penalty = multipliers.step(task, seen, racing)
            merit += penalty
        merit = jnp.where(seen.usable, merit, jnp.inf)
        return Racers(descent, multipliers, self.standing), merit, overshot

    def ranked(self, merit: Float[Array, " racers"], live: Bool[Array, " racers"]) -> "Racers":
        """In their order after a round, with the best of each basin before all the others."""
        count, age, place = len(merit), self.descent.age, self.descent.place
        rank = jnp.sum(merit[None] < merit[:, None], axis=1).astype(merit.dtype)
        rank = jnp.where(merit < jnp.inf, rank, self.standing + 1)  # it stepped too far
        standing = jnp.where(age == 1, rank, self.standing + _FORGETTING * (rank - self.standing))
        standing = jnp.where(live & (age > 0), standing, 3 * count)
        near = abs(place[None] - place[:, None]).max(axis=-1) < _SAME_BASIN
        follows = jnp.any(near & (standing[None] < standing[:, None]), axis=1)
        order = jnp.argsort(standing + count * follows)
        return jax.tree.map(lambda rows: rows[order], self.replace(standing=standing))

    def restarted(self, live: Array, exploring: Array, key: Key[Array, ""]) -> "Racers":
        """Send those that had their chance, or have had no finite loss, to new places.

        Half hop from a leader, and half from the leaders' centre, which finds the bottom of a
        funnel. Hops have every length, from the next basin to across the box.
        """
        descent, (count, dimension) = self.descent, self.descent.place.shape
        row, leaders = jnp.arange(count), jnp.ceil(_LEADING * live)
        draws = jax.random.uniform(key, (count, 2 + dimension), descent.place.dtype)
        parent = (draws[:, 0] ** 2 * leaders).astype(jnp.int32)
        centre = jnp.mean(descent.place, axis=0, where=(row < leaders)[:, None], keepdims=True)
        origin = jnp.where((row % 2 == 0)[:, None], centre, descent.place[parent])
        length = _NEAREST * (_FARTHEST / _NEAREST) ** draws[:, 1]
        place = origin + length[:, None] * 2**0.5 * jax.lax.erf_inv(1.998 * draws[:, 2:] - 0.999)
        # Reflecting keeps them off the faces of the box, where they would otherwise gather.
        place = jnp.where((origin >= 0) & (origin <= 1), abs((place + 1) % 2 - 1), place)
        fresh = self.replace(
            descent=jax.vmap(Descent.at)(place, jnp.minimum(length / 2, _FIRST_RATE)),
            multipliers=jax.tree.map(lambda rows: rows[parent], self.multipliers),
        )
        trails = exploring & (row >= leaders) & (descent.age >= _TRIAL_STEPS)
        return jax.vmap(select)(trails | (descent.age == 0), fresh, self)
