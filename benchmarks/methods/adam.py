"""Projected Adam on a smoothed batch quantile: what a JAX user writes in fifteen lines."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
import optax

STEPS = 200
CHARGE = 3  # a differentiated run costs about three plain ones


def rank_weights(runs: int, level: float) -> np.ndarray:
    """A bell over the order statistics, as wide as the standard error of the quantile's rank."""
    width = max(np.sqrt(runs * level * (1 - level)), 0.5)
    weights = np.exp(-0.5 * ((np.arange(runs) + 0.5 - level * runs) / width) ** 2)
    return weights / weights.sum()


@functools.partial(jax.jit, static_argnames=("level", "budget"))
def descend(
    simulator: Callable, bounds: jax.Array, key: jax.Array, *, level: float, budget: int
) -> jax.Array:
    """From a random start, the mean of the last third of the steps, in the unit cube."""
    runs = max(budget // (CHARGE * STEPS), 1)
    optimizer = optax.adam(optax.cosine_decay_schedule(0.1, STEPS))
    lower, upper = bounds.T

    def quantile(point: jax.Array, key: jax.Array) -> jax.Array:
        x = lower + point * (upper - lower)
        losses = jax.vmap(simulator, (0, None))(jax.random.split(key, runs), x)
        return jnp.sort(losses) @ rank_weights(runs, level)

    def step(carry: tuple, key: jax.Array) -> tuple:
        point, state = carry
        change, state = optimizer.update(jax.grad(quantile)(point, key), state)
        point = jnp.clip(point + change, 0, 1)
        return (point, state), point

    keys = jax.random.split(key, STEPS + 1)
    start = jax.random.uniform(keys[0], lower.shape)
    _, path = jax.lax.scan(step, (start, optimizer.init(start)), keys[1:])
    return path[-STEPS // 3 :].mean(axis=0)
