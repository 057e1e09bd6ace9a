"""Ten weights that sum to one, with the least CVaR of a heavy-tailed monthly loss.

The optimizer sees only the loss of each run. The linear program of Rockafellar and Uryasev (2000)
sees every asset's return in a large sample, and so gives the optimum to compare with.

python examples/portfolio.py
"""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import jaxquant as jq

LEVEL = 0.95
# In per cent: each asset's mean, its exposures to the market and to rates, and its own spread.
MEAN = np.array([0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.8, 0.9, 1.0, 0.5])
MARKET = np.array([0.2, 0.6, 1.2, 1.8, 2.4, 2.8, 3.0, 3.6, 4.5, -0.4])
RATES = np.array([1.8, 1.2, 0.6, -0.8, 0.4, -1.2, 0.0, 0.8, -0.5, 0.6])
OWN = np.array([1.0, 1.2, 1.6, 1.4, 2.0, 1.8, 2.4, 3.0, 3.5, 3.2])
FULLY_INVESTED = optimize.LinearConstraint(np.ones(10), 1, 1)


def returns(key: jax.Array) -> jax.Array:
    """Student's t with four degrees of freedom in every factor, and a market that can crash."""
    normal_key, spread_key, crash_key = jax.random.split(key, 3)
    spread = jax.random.exponential(spread_key, (2, 12)).mean(axis=0)
    shocks = jax.random.normal(normal_key, (12,)) / jnp.sqrt(spread)
    market = shocks[0] - 4 * jax.random.bernoulli(crash_key, 0.02)
    return MEAN + MARKET * market + RATES * shocks[1] + OWN * shocks[2:]


def loss(key: jax.Array, weights: jax.Array) -> jax.Array:
    return -returns(key) @ weights


def scenarios(count: int) -> np.ndarray:
    return np.asarray(jax.jit(jax.vmap(returns))(jax.random.split(jax.random.key(1), count)), float)


def least_cvar(sample: np.ndarray) -> float:
    """The linear program's dual, which has a row for each asset and not for each scenario.

    It weighs the scenarios, none more than a tail allows, to make the best asset's loss greatest.
    """
    count, assets = sample.shape
    answer = optimize.linprog(
        np.append(np.zeros(count), -1),
        A_ub=np.column_stack([sample.T / count, np.ones(assets)]),
        b_ub=np.zeros(assets),
        A_eq=np.append(np.ones(count), 0)[None],
        b_eq=[count],
        bounds=[(0, 1 / (1 - LEVEL))] * count + [(None, None)],
        method="highs-ipm",
    )
    return -answer.fun


def cvar(sample: np.ndarray, weights: np.ndarray) -> float:
    losses = np.sort(-sample @ weights)
    return losses[round(LEVEL * len(losses)) :].mean()


if __name__ == "__main__":
    result = jq.minimize(
        loss,
        [(0, 1)] * 10,
        constraint=FULLY_INVESTED,
        level=LEVEL,
        risk="cvar",
        budget=100_000,
        key=0,
    )
    print(result)
    sample = scenarios(100_000)
    optimum = least_cvar(sample)
    for name, weights in ("equal weights", np.full(10, 0.1)), ("jaxquant", result.x):
        value = cvar(sample, weights)
        print(
            f"{name}: CVaR {value:.3f}, {value / optimum - 1:.1%} above the optimum {optimum:.3f}"
        )
