"""The long-only portfolio of 500 assets with the lowest CVaR: the gradient method against CVXPY.

Returns are Student's t with a factor structure. They are elliptical, so a portfolio's true CVaR has
a closed form, and the linear program's optimum on unlimited scenarios is that of a cone program.
"""

import time

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import jaxquant as jq
from benchmarks.experiments import Part
from benchmarks.tables import markdown

ASSETS, FACTORS, FREEDOM, LEVEL = 500, 10, 6, 0.95
BUDGET, SCENARIOS = 100_000, 5_000

_rng = np.random.default_rng(500)
LOADINGS = np.c_[_rng.normal(1, 0.3, ASSETS), _rng.normal(0.1, 0.4, (ASSETS, FACTORS - 1))] / 100
OWN = _rng.uniform(1, 3, ASSETS) / 100
MEANS = 0.05 * LOADINGS[:, 0] + _rng.normal(0, 0.0002, ASSETS)


def returns(key: jax.Array) -> jax.Array:
    own, factors, mixing = jnp.split(
        jax.random.normal(key, (ASSETS + FACTORS + FREEDOM,)), [ASSETS, ASSETS + FACTORS]
    )
    return MEANS + (LOADINGS @ factors + OWN * own) / jnp.sqrt(jnp.mean(mixing**2))


def loss(key: jax.Array, weights: jax.Array) -> jax.Array:
    return -returns(key) @ weights


def unit_cvar() -> float:
    quantile = stats.t.ppf(LEVEL, FREEDOM)
    return stats.t.pdf(quantile, FREEDOM) * (FREEDOM + quantile**2) / (FREEDOM - 1) / (1 - LEVEL)


def true_cvar(weights: np.ndarray) -> float:
    return unit_cvar() * np.linalg.norm(np.r_[weights @ LOADINGS, OWN * weights]) - MEANS @ weights


def optimum() -> float:
    import cvxpy as cp

    weights = cp.Variable(ASSETS, nonneg=True)
    spread = cp.norm(cp.hstack([weights @ LOADINGS, cp.multiply(OWN, weights)]))
    objective = cp.Minimize(unit_cvar() * spread - MEANS @ weights)
    return cp.Problem(objective, [cp.sum(weights) == 1]).solve(cp.CLARABEL)


def judged(weights: np.ndarray, start: float) -> dict:
    seconds = time.process_time() - start
    return {"excess": [true_cvar(weights) / optimum() - 1], "seconds": seconds}


def by_gradient() -> dict:
    """Five optimizations. What the first takes beyond the others is compiling."""
    jax.clear_caches()
    found = [descend(seed) for seed in range(5)]
    first, *later = (each["seconds"] for each in found)
    times = {"seconds": np.median(later), "compiling": first - np.median(later)}
    return {"excess": [each["excess"][0] for each in found]} | times


def descend(seed: int) -> dict:
    start = time.process_time()
    whole = optimize.LinearConstraint(np.ones(ASSETS), 1, 1)
    options = {"risk": "cvar", "level": LEVEL, "budget": BUDGET, "constraint": whole}
    result = jq.run(jq.gradient([(0, 1)] * ASSETS, **options), loss, seed)
    assert result.success, result.message
    return judged(np.asarray(result.x, float), start)


def by_linear_program() -> dict:
    """Rockafellar and Uryasev's program. Drawing the scenarios is not timed."""
    import cvxpy as cp

    keys = jax.random.split(jax.random.key(0), SCENARIOS)
    sample = np.asarray(jax.jit(jax.vmap(returns))(keys), float) * 100
    start = time.process_time()
    weights, threshold = cp.Variable(ASSETS, nonneg=True), cp.Variable()
    excess = cp.sum(cp.pos(-sample @ weights - threshold)) / (SCENARIOS * (1 - LEVEL))
    cp.Problem(cp.Minimize(threshold + excess), [cp.sum(weights) == 1]).solve(cp.CLARABEL)
    return judged(weights.value, start)


PARTS = {"gradient": Part(by_gradient), "cvxpy": Part(by_linear_program, peer=("cvxpy",))}


def report(figures: dict) -> str:
    rows = []
    for name, row in figures.items():
        excess = row["excess"]
        spread = f" ({min(excess):.2%} to {max(excess):.2%})" * (len(excess) > 1)
        times = (f"{row[kind]:.3g}" if kind in row else "" for kind in ("seconds", "compiling"))
        rows.append([name, f"{np.median(excess):.2%}{spread}", *times])
    header = ["method", "true CVaR above the optimum", "CPU seconds", "compiling"]
    return markdown(f"{BUDGET:,} runs, against {SCENARIOS:,} scenarios", header, *rows)
