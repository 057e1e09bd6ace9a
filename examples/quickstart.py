"""Minimize the 0.95 quantile of a noisy loss, and compare the answer with the truth."""

import jax

import jaxquant as jq


def loss(key: jax.Array, x: jax.Array) -> jax.Array:
    """One run. Its mean is lowest at 0.6, but its noise falls as x grows."""
    return 4 * (x[0] - 0.6) ** 2 + (1.2 - x[0]) * jax.random.normal(key)


result = jq.minimize(loss, bounds=[(0, 1)], level=0.95, budget=2_000, key=0)
print(result)

Z = 1.6449  # the normal 0.95 quantile; the loss's is 4 (x - 0.6)² + (1.2 - x) Z
print(f"   truth: x = {0.6 + Z / 8:.4f}, with a quantile of {0.6 * Z - Z**2 / 16:.4f}")
