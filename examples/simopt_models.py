"""The lowest 0.95 quantile of the cost of two models from the SimOpt library.

SSCONT-1 is an (s, S) inventory policy, over s and S - s. SAN-1 is a project's length and cost,
over the mean durations of its 13 activities. simoptlib pins NumPy, so install it like this:

    pip install --no-deps simoptlib
    pip install boltons mrg32k3a pandas pydantic
    python examples/simopt_models.py
"""

import random
from typing import Any

import numpy as np
from simopt.models.san import SANLongestPath
from simopt.models.sscont import SSContMinCost

import jaxquant as jq

LEVEL, FRESH_RUNS = 0.95, 4_000


def solve(problem: Any, bounds: list[tuple[float, float]], budget: int) -> None:
    def cost(rng: np.random.Generator, x: np.ndarray) -> float:
        seeds = rng.integers(2**62, size=problem.model.n_rngs).tolist()
        problem.model.factors.update(problem.vector_to_factor_dict(tuple(x)))
        problem.model.before_replicate([random.Random(seed) for seed in seeds])
        return problem.replicate(tuple(x)).objectives[0].value()

    def check(x: np.ndarray) -> float:
        rng = np.random.default_rng(1)
        return np.quantile([cost(rng, x) for _ in range(FRESH_RUNS)], LEVEL)

    start = np.array(problem.factors["initial_solution"], float)
    result = jq.minimize(jq.external(cost), bounds, level=LEVEL, budget=budget, key=0, x0=start)
    print(f"{problem.class_name_abbr}\n{result}")
    print(f"On {FRESH_RUNS:,} fresh runs: {check(result.x):.1f} at x,", end=" ")
    print(f"and {check(start):.1f} at SimOpt's starting decision\n")


if __name__ == "__main__":
    solve(SSContMinCost(), [(1, 2_000)] * 2, budget=2_000)
    solve(SANLongestPath(), [(0.1, 10)] * 13, budget=10_000)
