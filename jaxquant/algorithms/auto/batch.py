"""Choose a batch of points whose runs best decide which feasible candidate is the lowest."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.special import log_ndtr
from jaxtyping import Array, Bool, Float, Int

from jaxquant.search import log_expected_improvement

_LIKELY, _SAFE = -0.7, -0.03  # logarithms of the chance to meet all limits


class Posterior(NamedTuple):
    """A measure at the candidates: a sum of independent parts, each with its own `noise`.

    A limit's mean is measured from its threshold, so that it holds below zero.
    """

    mean: Float[Array, " q"]
    covariance: Float[Array, "parts q q"]
    noise: Float[Array, "parts q"]

    @property
    def variance(self) -> Float[Array, " q"]:
        total = _diagonal(self.covariance).sum(axis=0)
        return jnp.maximum(total, jnp.finfo(total.dtype).tiny)

    def after_runs_at(self, index: Array, made: Array | bool = True) -> "Posterior":
        column = made * self.covariance[:, index] / jnp.sqrt(self._observed()[:, index, None])
        return self._replace(covariance=self.covariance - column[:, :, None] * column[:, None, :])

    def gain(self, weights: Float[Array, " q"], targets: Float[Array, "parts q q"]) -> Array:
        """The weighted variance that runs at each candidate would take out of some quantities.

        `targets[:, i, j]` is the covariance of quantity i with candidate j.
        """
        taken = jnp.matmul(weights, targets**2, precision="highest") / self._observed()
        return jnp.nan_to_num(taken.sum(axis=0))

    def _observed(self) -> Array:
        return jnp.maximum(_diagonal(self.covariance), 0) + self.noise


def choose_batch(
    objective: Posterior,
    limits: Sequence[Posterior],
    allowed: Bool[Array, " q"],
    same: Bool[Array, "q q"],
    size: int,
    lead_first: Array,
    pending: Bool[Array, " out"],
) -> tuple[Int[Array, " size"], Bool[Array, " size"]]:
    """The indices of `size` different candidates, and which of them are real choices.

    The lowest mean leads. A rival that trails by g, with standard deviation s, has an expected
    improvement whose derivative in s² is φ(g / s) / 2s. Each choice in turn is the candidate whose
    runs would take the most variance out of all those differences, weighted by that derivative.
    Without noise this explores like EI; among a few noisy rivals it allocates like OCBA; and on a
    noisy bowl it steps back from the minimum, to where the runs say most about its place.

    With limits the lead must be likely to meet them, and a rival counts as far as it may. The
    variance of a limit counts too, where a better point is in doubt. With `lead_first`, the first
    choice is the lead itself. The last candidates are requests that are out, where `pending`.
    """
    measures, first_out = [objective, *limits], len(allowed) - len(pending)

    def expect(index: Array, measures: list[Posterior]) -> list[Posterior]:
        return [each.after_runs_at(first_out + index, pending[index]) for each in measures]

    if len(pending):
        measures = jax.lax.fori_loop(0, len(pending), expect, measures)
    lead, stakes = _lead_and_stakes(objective, limits, allowed)
    rivals = allowed & ~same[lead]
    twins = 1 if limits else _twins(objective, lead, rivals)
    shares = jnp.where(rivals, -jnp.log(twins), -jnp.inf)

    def choose(carry: tuple[list[Posterior], Array], turn: Array) -> tuple[tuple, tuple]:
        measures, left = carry
        gain = _gain(measures[0], measures[1:], lead, shares, stakes)
        choice = jnp.where(lead_first & (turn == 0), lead, jnp.argmax(jnp.where(left, gain, -1)))
        measures = [each.after_runs_at(choice) for each in measures]
        return (measures, left & ~same[choice]), (choice, left[choice])

    return jax.lax.scan(choose, (measures, allowed), jnp.arange(size))[1]


def _lead_and_stakes(
    objective: Posterior, limits: Sequence[Posterior], allowed: Array
) -> tuple[Array, Array | None]:
    """The lead, and the logarithm of what each candidate would gain on a safe one if feasible."""
    mean = jnp.where(allowed, objective.mean, jnp.inf)
    if not limits:
        return jnp.argmin(mean), None
    chance = jnp.where(allowed, sum(log_ndtr(_slack(each)) for each in limits), -jnp.inf)
    likely = chance > _LIKELY
    lead = jnp.where(likely.any(), jnp.argmin(jnp.where(likely, mean, jnp.inf)), jnp.argmax(chance))
    deviation = jnp.sqrt(objective.variance)
    worst, best = jnp.max(mean + deviation, where=allowed, initial=-jnp.inf), mean.min()
    safe = jnp.min(mean, where=chance > _SAFE, initial=2 * worst - best)
    return lead, jnp.where(allowed, log_expected_improvement(mean, deviation, safe), -jnp.inf)


def _gain(
    objective: Posterior,
    limits: Sequence[Posterior],
    lead: Array,
    shares: Array,
    stakes: Array | None,
) -> Float[Array, " q"]:
    """Weights are kept as logarithms until they are compared, since all may be far below one."""
    with_differences, variance, density = _differences(objective, lead)
    slacks = list(map(_slack, limits))
    chances = list(map(log_ndtr, slacks))
    weights = [jnp.where(variance > 0, shares + density + sum(chances), -jnp.inf)]
    for limit, slack, chance in zip(limits, slacks, chances, strict=True):
        # The chance Φ(z) to meet a limit moves with its variance s² by about φ(z) / 2s².
        weights.append(stakes + sum(chances) - chance - slack**2 / 2 - jnp.log(limit.variance))  # type: ignore[operator]
    logs = jnp.nan_to_num(jnp.stack(weights), nan=-jnp.inf)
    scaled = jnp.exp(logs - logs.max()) * (logs > jnp.finfo(logs.dtype).min)
    targets = [with_differences, *(limit.covariance for limit in limits)]
    return sum(map(Posterior.gain, [objective, *limits], scaled, targets))  # type: ignore[return-value]


def _differences(objective: Posterior, lead: Array) -> tuple[Array, Array, Array]:
    """Of each difference from the lead: its covariances, its variance s², and log(φ(g / s) / s)."""
    covariance = objective.covariance - objective.covariance[:, lead][:, None, :]
    variance = (_diagonal(covariance) - covariance[:, :, lead]).sum(axis=0)
    gap = objective.mean - objective.mean[lead]
    return covariance, variance, -(gap**2 / variance + jnp.log(variance)) / 2


def _twins(objective: Posterior, lead: Array, rivals: Array) -> Float[Array, " q"]:
    """How many rivals, with as much at stake, pose nearly the same question as each one.

    They share its weight, or the many candidates beside the lead would outvote a far basin.
    """
    covariance, variance, density = _differences(objective, lead)
    rivals &= variance > 0
    covariance = (covariance - covariance[:, :, lead, None]).sum(axis=0)
    scale = jnp.where(rivals, jax.lax.rsqrt(variance), 0)
    likeness = jnp.minimum((covariance * scale[:, None] * scale[None]) ** 2, 1)
    logs = jnp.where(rivals, density + jnp.log(variance), -jnp.inf)
    stakes = jnp.nan_to_num(jnp.exp(logs - logs.max())) + 1e-30
    return jnp.maximum(jnp.sum(likeness * jnp.minimum(stakes[None] / stakes[:, None], 1), 1), 1)


def _slack(limit: Posterior) -> Array:
    return jnp.clip(-limit.mean / jnp.sqrt(limit.variance), -1e3, 1e3)


def _diagonal(matrices: Array) -> Array:
    return jnp.diagonal(matrices, axis1=1, axis2=2)
