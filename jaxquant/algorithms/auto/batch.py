"""Choose a batch of points whose runs best decide which candidate is the lowest."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int


def choose_batch(
    mean: Float[Array, " q"],
    covariance: Float[Array, "parts q q"],
    noise: Float[Array, "parts q"],
    allowed: Bool[Array, " q"],
    same: Bool[Array, "q q"],
    size: int,
    lead_first: Array,
) -> tuple[Int[Array, " size"], Bool[Array, " size"]]:
    """The indices of `size` different candidates, and which of them are real choices.

    The posterior is a sum of independent parts, each observed with its own `noise`. The lowest
    mean leads. A rival that trails by g, with standard deviation s, has an expected improvement
    whose derivative in s² is φ(g / s) / 2s. Each choice in turn is the candidate whose runs would
    take the most variance out of all those differences, weighted by that derivative. Without
    noise this explores like EI; among a few noisy rivals it allocates like OCBA; and on a noisy
    bowl it steps back from the minimum, to where the runs say most about its place. With
    `lead_first`, the first choice is the lead itself.
    """
    lead = jnp.argmin(jnp.where(allowed, mean, jnp.inf))
    rivals = allowed & ~same[lead]

    def choose(carry: tuple[Array, Array], turn: Array) -> tuple[tuple[Array, Array], tuple]:
        covariance, left = carry
        with_differences = covariance - covariance[:, lead][:, None, :]
        spread = (_diagonal(with_differences) - with_differences[:, :, lead]).sum(axis=0)
        weights = _weights(mean - mean[lead], spread, rivals)
        total = jnp.maximum(_diagonal(covariance), 0) + noise
        gain = jnp.sum(
            jnp.matmul(weights, with_differences**2, precision="highest") / total, axis=0
        )
        choice = jnp.argmax(jnp.where(left, jnp.nan_to_num(gain), -1))
        choice = jnp.where(lead_first & (turn == 0), lead, choice)
        column = covariance[:, choice] / jnp.sqrt(total[:, choice, None])
        covariance -= column[:, :, None] * column[:, None, :]
        return (covariance, left & ~same[choice]), (choice, left[choice])

    return jax.lax.scan(choose, (covariance, allowed), jnp.arange(size))[1]


def _diagonal(matrices: Array) -> Array:
    return jnp.diagonal(matrices, axis1=1, axis2=2)


def _weights(gap: Array, variance: Array, rivals: Array) -> Array:
    """φ(gap / s) / s up to a factor, through logarithms, since all may be far below one."""
    logs = jnp.where(rivals & (variance > 0), -(gap**2 / variance + jnp.log(variance)), -jnp.inf)
    return jnp.nan_to_num(jnp.exp((logs - logs.max()) / 2))
