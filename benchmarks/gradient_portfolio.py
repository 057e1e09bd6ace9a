"""The long-only portfolio of 500 assets with the lowest CVaR: the gradient method against CVXPY.

python -m benchmarks.gradient_portfolio --scenarios 2500 5000 10000

Returns are Student's t with a factor structure. They are elliptical, so a portfolio's true CVaR has
a closed form, and the linear program's optimum on unlimited scenarios is that of a cone program.
Each run is stored as it finishes; without arguments the stored table is printed.
"""

import argparse
import json
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats

import jaxquant as jq

ASSETS, FACTORS, FREEDOM, LEVEL = 500, 10, 6, 0.95
RESULTS = Path(__file__).parent / "results" / "gradient_portfolio.json"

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


def by_gradient(budget: int, seed: int) -> tuple[np.ndarray, float]:
    start = time.process_time()
    whole = optimize.LinearConstraint(np.ones(ASSETS), 1, 1)
    options = {"risk": "cvar", "level": LEVEL, "budget": budget, "constraint": whole}
    result = jq.run(jq.gradient([(0, 1)] * ASSETS, **options), loss, seed)
    assert result.success, result.message
    return np.asarray(result.x, float), time.process_time() - start


def by_linear_program(scenarios: int, solver: str) -> tuple[np.ndarray, float]:
    """Rockafellar and Uryasev's program. Drawing the scenarios is not timed."""
    import cvxpy as cp

    keys = jax.random.split(jax.random.key(0), scenarios)
    sample = np.asarray(jax.jit(jax.vmap(returns))(keys), float) * 100
    start = time.process_time()
    weights, threshold = cp.Variable(ASSETS, nonneg=True), cp.Variable()
    excess = cp.sum(cp.pos(-sample @ weights - threshold)) / (scenarios * (1 - LEVEL))
    cp.Problem(cp.Minimize(threshold + excess), [cp.sum(weights) == 1]).solve(solver)
    return weights.value, time.process_time() - start


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--budgets", nargs="*", type=int, default=[])
    parser.add_argument("--scenarios", nargs="*", type=int, default=[])
    parser.add_argument("--solver", default="CLARABEL", help="of CVXPY, such as HIGHS")
    options = parser.parse_args()
    rows, best = json.loads(RESULTS.read_text()) if RESULTS.exists() else {}, optimum()

    def store(name: str, answers: tuple, **seconds: float) -> None:
        rows[name] = {"excess": [round(true_cvar(x) / best - 1, 5) for x in answers]}
        rows[name] |= {kind: round(value, 2) for kind, value in seconds.items()}
        RESULTS.write_text(json.dumps(rows, indent=1) + "\n")

    for budget in options.budgets:
        jax.clear_caches()
        answers, seconds = zip(*(by_gradient(budget, seed) for seed in range(5)), strict=True)
        later = np.median(seconds[1:])
        store(f"gradient, {budget:,} runs", answers, seconds=later, compiling=seconds[0] - later)
    for scenarios in options.scenarios:
        answer, spent = by_linear_program(scenarios, options.solver)
        store(f"CVXPY with {options.solver}, {scenarios:,} scenarios", (answer,), seconds=spent)

    print(
        "| method | true CVaR above the optimum | CPU seconds | compiling |\n" + "| --- " * 4 + "|"
    )
    for name, row in rows.items():
        excess = row["excess"]
        spread = f" ({min(excess):.2%} to {max(excess):.2%})" * (len(excess) > 1)
        cells = name, f"{np.median(excess):.2%}{spread}", row["seconds"], row.get("compiling", "")
        print("|", " | ".join(map(str, cells)), "|")


if __name__ == "__main__":
    main()
