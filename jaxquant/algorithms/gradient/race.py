"""Many descents at once, ranked on shared random numbers. Those that trail start afresh."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Key

from jaxquant._pytree import PyTree, select
from jaxquant.algorithms.gradient.descent import Descent
from jaxquant.algorithms.gradient.multipliers import Multipliers

FIRST_RATE = 0.1
_FORGETTING = 0.4
_SAME_BASIN = 0.02  # racers are in one if no coordinate differs by more
_LEADING = 0.25  # the share that never starts afresh
_TRIAL_STEPS = 10  # that a racer has, to join them
_NEAREST, _FARTHEST = 0.02, 0.5  # of a hop


class Racers(PyTree):
    """A row for each racer, the best first. `standing` is the running mean of its ranks."""

    descent: Descent
    multipliers: Multipliers
    standing: Float[Array, " racers"]

    def ranked(self, merit: Float[Array, " racers"], live: Bool[Array, " racers"]) -> "Racers":
        """In their order after a round, with the best of each basin before all the others."""
        count, age = len(merit), self.descent.age
        rank = jnp.sum(merit[None] < merit[:, None], axis=1).astype(merit.dtype)
        rank = jnp.where(merit < jnp.inf, rank, self.standing + 1)  # it stepped too far
        standing = jnp.where(age == 1, rank, self.standing + _FORGETTING * (rank - self.standing))
        standing = jnp.where(live & (age > 0), standing, 3 * count)
        place = self.descent.place
        near = abs(place[None] - place[:, None]).max(axis=-1) < _SAME_BASIN
        follows = jnp.any(near & (standing[None] < standing[:, None]), axis=1)
        order = jnp.argsort(standing + count * follows)
        return jax.tree.map(lambda rows: rows[order], self.replace(standing=standing))

    def restarted(self, live: Array, exploring: Array, key: Key[Array, ""]) -> "Racers":
        """Send those that had their chance, or have no finite loss, to new places.

        Half hop from a leader, and half from the leaders' centre, which finds the bottom of a
        funnel. Hops have every length, from the next basin to across the box.
        """
        descent, row = self.descent, jnp.arange(len(self.standing))
        leaders = jnp.ceil(_LEADING * live)
        trails = exploring & (row >= leaders) & (descent.age >= _TRIAL_STEPS)
        dtype, (count, dimension) = descent.place.dtype, descent.place.shape
        draws = jax.random.uniform(key, (count, dimension + 2), dtype)
        parent = (draws[:, 0] ** 2 * leaders).astype(jnp.int32)
        centre = jnp.mean(descent.place, axis=0, where=(row < leaders)[:, None], keepdims=True)
        origin = jnp.where((row % 2 == 0)[:, None], centre, descent.place[parent])
        length = _NEAREST * (_FARTHEST / _NEAREST) ** draws[:, 1]
        place = (
            origin + length[:, None] * jax.scipy.special.logit(0.001 + 0.998 * draws[:, 2:]) / 1.8
        )
        # Reflecting keeps them off the faces of the box, where they would otherwise gather.
        inside = (origin >= 0) & (origin <= 1)
        place = jnp.where(inside, abs((place + 1) % 2 - 1), place)
        fresh = self.replace(
            descent=jax.vmap(Descent.at)(place, jnp.minimum(length / 2, FIRST_RATE)),
            multipliers=jax.tree.map(lambda rows: rows[parent], self.multipliers),
        )
        return jax.vmap(select)(trails | (descent.age == 0), fresh, self)
