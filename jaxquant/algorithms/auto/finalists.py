"""The cheapest points that the models expect to pass the test of the limits.

A limit whose estimate has the standard error e passes half the time if its true value lies z e
within the threshold, with z the normal score of the confidence. A point's slack is its further
distance, in units of what is unknown: e and the model's own error together.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Key

from jaxquant._pytree import PyTree, for_each
from jaxquant.algorithms.auto.boundary import descend_to_boundary, roundings
from jaxquant.algorithms.auto.calibration import Pilots, calibrate
from jaxquant.algorithms.auto.region import Region
from jaxquant.algorithms.auto.tail_model import TailModel
from jaxquant.task.task import Task

# The aims: the safe finalist, the bold one, and three points that only the search tries.
SAFE, BOLD, EVEN = range(3)
SLACKS = 2.8, 1.1, 0.0, -1.0, -2.0
SAFE_SHARE = 0.2  # of the fresh runs; its wide margin needs fewer
_PACES = 1.0, 0.3, 0.0  # of the local search, which starts again from the best points found
_TOLERANCE = 0.2  # of slack: the search aims with the errors of the point where it started


class Outlook(PyTree):
    """The models' view of some points. Row 0 is the objective, and the others are the limits."""

    x: Float[Array, "q d"]
    mean: Float[Array, "goals q"]
    shift: Float[Array, "limits q"]
    variance: Float[Array, "goals q"]

    def take(self, index: Array) -> "Outlook":
        return Outlook(
            self.x[index], *(a[:, index] for a in (self.mean, self.shift, self.variance))
        )

    def margins(self, task: Task, spread: Array, share: Array) -> tuple[Array, Array]:
        """The model's value at which each limit passes half the time, and the unit of slack."""
        error = spread[:, None] / jnp.sqrt(share * task.validation_runs)
        thresholds = jnp.stack([goal.loss_threshold for goal in task.limits])[:, None]
        passing = thresholds - self.shift - ndtri(jnp.asarray(task.confidence)) * error
        return passing, jnp.sqrt(self.variance[1:] + error**2)

    def slack(self, task: Task, spread: Array, share: Array) -> Float[Array, "limits q"]:
        passing, unit = self.margins(task, spread, share)
        return jnp.nan_to_num((passing - self.mean[1:]) / unit)


def aim(
    task: Task,
    models: Sequence[TailModel],
    pilots: Sequence[Pilots],
    trusted: Bool[Array, ""],
    shares: Float[Array, " aims"],
    slacks: Float[Array, " aims"],
    known: Float[Array, "n d"],
    eligible: Bool[Array, " n"],
    before: Float[Array, "aims d"],
    region: Region,
    key: Key[Array, ""],
) -> tuple[Outlook, Outlook, Float[Array, " n"]]:
    """The best point for each of `slacks`, and the outlook and ranks of the `known` points."""
    space, spread = task.space, jnp.stack([each.spread for each in pilots])

    def look(found: Array) -> tuple[Outlook, Array]:
        x = jnp.concatenate([known, found])
        unit, allowed = space.to_unit(x), space.feasible(x).at[: len(known)].min(eligible)
        limits = for_each(lambda *own: calibrate(*own, unit, trusted), models[1:], pilots)  # type: ignore[call-arg]
        mean, shift, variance = map(jnp.stack, zip(*limits, strict=True))
        objective = models[0].predict(unit)
        outlook = Outlook(
            x, jnp.vstack([objective[0], mean]), shift, jnp.vstack([objective[1], variance])
        )

        def ranks(share: Array, wanted: Array) -> Array:
            lack = wanted - _TOLERANCE - outlook.slack(task, spread, share).min(axis=0)
            return _ranks(objective[0], lack, allowed)

        return outlook, jax.vmap(ranks)(shares, slacks)

    def improve(best: Outlook, pace: Array) -> Array:
        passing, unit = best.margins(task, spread, shares[None])
        ceilings = jnp.vstack([jnp.zeros(len(shares)), passing - slacks[None] * unit])

        def from_one(start: Array, ceiling: Array, key: Array) -> Array:
            def excess(unit: Array) -> Array:
                return predict(models, unit[None])[0][:, 0] - ceiling

            return descend_to_boundary(excess, region, space, pace, start, key)

        keys = jax.random.split(key, len(shares))
        found = jax.vmap(from_one)(space.to_unit(best.x), ceilings.T, keys)
        return jnp.vstack([best.x, *found])

    def turn(found: Array, pace: Array) -> tuple[Array, tuple[Outlook, Outlook, Array]]:
        outlook, ranks = look(found)
        best = outlook.take(jnp.argmin(ranks, axis=1))
        found = jax.lax.cond(pace > 0, lambda: improve(best, pace), lambda: found)
        return found, (best, outlook.take(jnp.arange(len(known))), ranks[EVEN, : len(known)])

    start = jnp.tile(before, (1 + roundings(space), 1))
    return jax.tree.map(lambda each: each[-1], jax.lax.scan(turn, start, jnp.array(_PACES))[1])


def predict(models: Sequence[TailModel], unit: Array) -> tuple[Float[Array, "goals q"], Array]:
    mean, variance = zip(*for_each(lambda model: model.predict(unit), models), strict=True)
    return jnp.stack(mean), jnp.stack(variance)


def _ranks(objective: Array, lack: Array, allowed: Array) -> Array:
    """Lowest first: points that lack no slack by their objective, then the others by their lack."""
    least = jnp.min(objective, where=allowed & (lack <= 0), initial=jnp.inf)
    most = jnp.max(objective, where=allowed & (lack <= 0), initial=-jnp.inf)
    cost = (objective - least) / jnp.where(most > least, most - least, 1)
    return jnp.where(allowed, jnp.where(lack <= 0, cost, 2 + jnp.log1p(abs(lack))), jnp.inf)
