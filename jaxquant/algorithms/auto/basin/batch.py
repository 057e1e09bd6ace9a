"""Choose a batch of points whose runs best decide which candidate is the lowest."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


class Posterior(NamedTuple):
    """The objective at the candidates: a sum of independent parts, each with its own `noise`."""

    mean: Float[Array, " q"]
    covariance: Float[Array, "parts q q"]
    noise: Float[Array, "parts q"]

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

    With `lead_first`, the first choice is the lead itself. The last candidates are requests that
    are out, where `pending`.
    """
    first_out = len(allowed) - len(pending)

    def expect(index: Array, posterior: Posterior) -> Posterior:
        return posterior.after_runs_at(first_out + index, pending[index])

    expected = jax.lax.fori_loop(0, len(pending), expect, objective) if len(pending) else objective
    lead = jnp.argmin(jnp.where(allowed, objective.mean, jnp.inf))
    rivals = allowed & ~same[lead]
    shares = jnp.where(rivals, -jnp.log(_twins(objective, lead, rivals)), -jnp.inf)

    def choose(carry: tuple[Posterior, Array], turn: Array) -> tuple[tuple, tuple]:
        posterior, left = carry
        gain = _gain(posterior, lead, shares)
        choice = jnp.where(lead_first & (turn == 0), lead, jnp.argmax(jnp.where(left, gain, -1)))
        return (posterior.after_runs_at(choice), left & ~same[choice]), (choice, left[choice])

    return jax.lax.scan(choose, (expected, allowed), jnp.arange(size))[1]


def _gain(objective: Posterior, lead: Array, shares: Array) -> Float[Array, " q"]:
    """Weights are kept as logarithms until they are compared, since all may be far below one."""
    with_differences, variance, density = _differences(objective, lead)
    logs = jnp.nan_to_num(jnp.where(variance > 0, shares + density, -jnp.inf), nan=-jnp.inf)
    weights = jnp.exp(logs - logs.max()) * (logs > jnp.finfo(logs.dtype).min)
    return objective.gain(weights, with_differences)


def _differences(objective: Posterior, lead: Array) -> tuple[Array, Array, Array]:
    """Of each difference from the lead: its covariances, its variance s², and log(φ(g / s) / s)."""
    covariance = objective.covariance - objective.covariance[:, lead][:, None, :]
    variance = (_diagonal(covariance) - covariance[:, :, lead]).sum(axis=0)
    gap = objective.mean - objective.mean[lead]
    return covariance, variance, -(gap**2 / variance + jnp.log(variance)) / 2


def _twins(objective: Posterior, lead: Array, rivals: Array) -> Float[Array, " q"]:
    """How many rivals, that promise as much, pose nearly the same question as each one.

    They share its weight, or the many candidates beside the lead would outvote a far basin.
    """
    covariance, variance, density = _differences(objective, lead)
    rivals &= variance > 0
    covariance = (covariance - covariance[:, :, lead, None]).sum(axis=0)
    scale = jnp.where(rivals, jax.lax.rsqrt(variance), 0)
    likeness = jnp.minimum((covariance * scale[:, None] * scale[None]) ** 2, 1)
    logs = jnp.where(rivals, density + jnp.log(variance), -jnp.inf)
    improvement = jnp.nan_to_num(jnp.exp(logs - logs.max())) + 1e-30
    return jnp.maximum(
        jnp.sum(likeness * jnp.minimum(improvement[None] / improvement[:, None], 1), 1), 1
    )


def _diagonal(matrices: Array) -> Array:
    return jnp.diagonal(matrices, axis1=1, axis2=2)
