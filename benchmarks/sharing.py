"""Whether `crn=True` does harm when a simulator shares only a part of its noise, or none.

python -m benchmarks.sharing

The simulators are normal, with a case's median and quantile. What they do not share is drawn from a
key that depends on the point, as if they ignored their seed.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.tree_util import Partial

import jaxquant as jq
from benchmarks import suite
from benchmarks.tables import markdown

RUNS = {"experiment2-deviation": 200, "trap": 60}
SHARES = 0.0, 0.5, 0.9, 1.0


def loss(quantile: Partial, level: float, share: float, key: jax.Array, x: jax.Array) -> jax.Array:
    own_key = jax.random.fold_in(key, jax.lax.bitcast_convert_type(x, jnp.uint32).sum())
    noise = share**0.5 * jax.random.normal(key) + (1 - share) ** 0.5 * jax.random.normal(own_key)
    median = quantile(x, 0.5)
    return median + (quantile(x, level) - median) * noise / ndtri(level)


def cell(name: str, crn: bool, share: float) -> str:
    case = suite.load(name)
    problem = case.problem
    algorithm = jq.auto(problem.bounds, level=problem.level, budget=case.budget, crn=crn)
    simulator = Partial(loss, problem.quantile_function, problem.level, share)
    regrets = problem.regret(jq.replicate(algorithm, simulator, key=2, runs=RUNS[name]).x)
    return f"{np.median(regrets):.2g} / {np.mean(regrets):.2g}"


if __name__ == "__main__":
    header = ["case", "`crn=False`", *(f"`crn=True`, {share:.0%} shared" for share in SHARES)]
    rows = [
        [f"{name} ({runs} runs)", cell(name, False, 0.0), *(cell(name, True, s) for s in SHARES)]
        for name, runs in RUNS.items()
    ]
    print(markdown("Median / mean regret", header, *rows))
