"""Train a small neural network to hedge a sold call under CVaR, when trading has a cost.

The delta hedge trades at every date and pays for it. The network sees the delta, its own position
and the time left, and learns how far to follow.

python examples/deep_hedging.py
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.scipy.stats import norm

import jaxquant as jq

LEVEL, FRESH_RUNS = 0.9, 100_000
STRIKE, VOLATILITY, EXPIRY, DATES = 100.0, 0.2, 1 / 12, 20
COST = 0.005  # of the value traded
HIDDEN = 8


def profit_and_loss(policy: Callable, key: jax.Array) -> jax.Array:
    """The cost of the call's payoff and of trading, less the gains of the hedge."""
    spread = VOLATILITY * (EXPIRY / DATES) ** 0.5

    def trade(carry: tuple, date: tuple) -> tuple:
        (spot, held), (shock, left) = carry, date
        width = VOLATILITY * jnp.sqrt(left * EXPIRY)
        wanted = policy(norm.cdf(jnp.log(spot / STRIKE) / width + width / 2), held, left)
        moved = spot * jnp.exp(spread * shock - spread**2 / 2)
        return (moved, wanted), COST * spot * abs(wanted - held) - wanted * (moved - spot)

    dates = jax.random.normal(key, (DATES,)), jnp.arange(DATES, 0, -1) / DATES
    (spot, _), losses = jax.lax.scan(trade, (STRIKE, 0.0), dates)
    return jnp.maximum(spot - STRIKE, 0) + losses.sum()


def delta_hedge(delta: jax.Array, held: jax.Array, left: jax.Array) -> jax.Array:
    return delta


def network(layers: tuple, delta: jax.Array, held: jax.Array, left: jax.Array) -> jax.Array:
    inner, bias, outer = layers
    inputs = jnp.stack([4 * (delta - held), 2 * delta - 1, 2 * left - 1])
    return held + outer @ jnp.tanh(inner @ inputs + bias)


rng = np.random.default_rng(0)
untrained = rng.normal(0, 0.5, (HIDDEN, 3)), np.zeros(HIDDEN), np.zeros(HIDDEN)  # never trades
x0, unflatten = ravel_pytree(untrained)


def loss(key: jax.Array, weights: jax.Array) -> jax.Array:
    return profit_and_loss(partial(network, unflatten(weights)), key)


def report(name: str, policy: Callable) -> float:
    keys = jax.random.split(jax.random.key(1), FRESH_RUNS)
    losses = jax.jit(jax.vmap(partial(profit_and_loss, policy)))(keys)
    cvar = jq.estimators.cvar(losses, LEVEL)
    lower, upper = jq.estimators.cvar_interval(losses, LEVEL)
    print(f"{name}: CVaR {cvar:.3f} [{lower:.3f}, {upper:.3f}] on {FRESH_RUNS:,} fresh runs")
    return cvar


if __name__ == "__main__":
    bounds = [(-np.inf, np.inf)] * len(x0)
    algorithm = jq.gradient(bounds, risk="cvar", level=LEVEL, budget=200_000, x0=x0)
    result = jq.run(algorithm, loss, key=0)
    print(
        f"{len(x0)} weights, {result.nfev:,} runs, {result.njev:,} differentiated.", result.message
    )
    trained = report("network", partial(network, unflatten(result.x)))
    assert result.success and trained < report("delta hedge", delta_hedge)
