"""How often auto's interval holds the truth at its answer, on a bowl and on a flat objective.

python -m benchmarks.coverage
"""

import jax
import numpy as np
from jax.tree_util import Partial
from scipy import stats

import jaxquant as jq

LEVEL, RUNS, BUDGET = 0.9, 1_000, 500
NOISE = stats.expon()
RISKS = {"var": NOISE.ppf(LEVEL), "cvar": NOISE.expect(lb=NOISE.ppf(LEVEL), conditional=True)}


def loss(depth: float, key: jax.Array, x: jax.Array) -> jax.Array:
    return depth * (x[0] - 0.3) ** 2 + jax.random.exponential(key)


if __name__ == "__main__":
    for risk, noise_risk in RISKS.items():
        algorithm = jq.auto((0, 1), level=LEVEL, budget=BUDGET, risk=risk)
        for name, depth in {"bowl": 10.0, "flat": 0.0}.items():
            results = jq.replicate(algorithm, Partial(loss, depth), key=0, runs=RUNS)
            truth = depth * (np.asarray(results.x)[:, 0] - 0.3) ** 2 + noise_risk
            lower, upper = np.asarray(results.interval).T
            held, bounded = (lower <= truth) & (truth <= upper), np.isfinite(upper - lower)
            print(f"{risk}, {name}: {held.mean():.1%} held, {bounded.mean():.1%} bounded")
