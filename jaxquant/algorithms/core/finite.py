"""Finite stand-ins for infinite estimates, which no Gaussian model can take."""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


def finite_losses(losses: Float[Array, "n m"], used: Bool[Array, " n"]) -> Float[Array, "n m"]:
    """Put each infinite loss just beyond the finite ones, so that the search still ranks it."""
    finite = jnp.isfinite(losses) & used[:, None]
    worst = jnp.where(finite.any(), jnp.max(losses, where=finite, initial=-jnp.inf), 0)
    best = jnp.where(finite.any(), jnp.min(losses, where=finite, initial=jnp.inf), 0)
    margin = jnp.where(worst > best, 0.25 * (worst - best), jnp.where(worst == 0, 1, abs(worst)))
    return jnp.where(finite, losses, jnp.where(losses < 0, best - margin, worst + margin))


def finite_noise(noise: Float[Array, "n m m"], used: Bool[Array, " n"]) -> Float[Array, "n m m"]:
    """Give a point whose covariance is not finite each level's largest finite variance."""
    variance = jnp.diagonal(noise, axis1=1, axis2=2)
    finite = jnp.isfinite(variance) & used[:, None]
    largest = jnp.max(variance, axis=0, where=finite, initial=0, keepdims=True)
    diagonal = jnp.where(finite, variance, largest)[:, :, None] * jnp.eye(noise.shape[1])[None]
    return jnp.where(jnp.isfinite(noise).all(axis=(1, 2), keepdims=True), noise, diagonal)
