"""The shares that give a book of sold calls the lowest 99% value at risk over ten days.

Returns have heavy tails, and volatility rises when prices fall, so the delta hedge is not the best.

python examples/hedging.py
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxquant as jq

LEVEL, FRESH_RUNS = 0.99, 10**6
HORIZON, EXPIRY = 10 / 250, 0.5  # years
SPOT, STRIKES = jnp.full(3, 100.0), jnp.array([95.0, 100.0, 110.0])
VOLATILITY = jnp.array([0.2, 0.3, 0.4])


def calls(spot: jax.Array, volatility: jax.Array, years: float) -> jax.Array:
    """The Black-Scholes value of one call on each stock."""
    spread = volatility * years**0.5
    upper = jnp.log(spot / STRIKES) / spread + spread / 2
    return jnp.sum(spot * norm.cdf(upper) - STRIKES * norm.cdf(upper - spread))


def loss(key: jax.Array, shares: jax.Array) -> jax.Array:
    market, own, mood, turbulence = jnp.split(jax.random.normal(key, (13,)), [1, 4, 7])
    shock = (0.8 * market + 0.6 * own) * jnp.sqrt(4 / jnp.sum(turbulence**2))  # Student's t
    spot = SPOT * jnp.exp(VOLATILITY * HORIZON**0.5 * shock)
    volatility = VOLATILITY * jnp.exp(-0.1 * shock + 0.03 * mood)
    owed = calls(spot, volatility, EXPIRY - HORIZON) - calls(SPOT, VOLATILITY, EXPIRY)
    return owed - jnp.sum(shares * (spot - SPOT))


def check(shares: jax.Array) -> float:
    keys = jax.random.split(jax.random.key(1), FRESH_RUNS)
    return np.quantile(jax.jit(jax.vmap(loss, (0, None)))(keys, shares), LEVEL)


if __name__ == "__main__":
    delta = jax.grad(calls)(SPOT, VOLATILITY, EXPIRY)
    result = jq.minimize(loss, [(0, 1)] * 3, level=LEVEL, budget=300_000, key=0, x0=delta)
    print(result)
    print(f"On {FRESH_RUNS:,} fresh runs: {check(result.x):.2f} at x,", end=" ")
    print(f"and {check(delta):.2f} at the delta hedge {np.array2string(delta, precision=3)}")
