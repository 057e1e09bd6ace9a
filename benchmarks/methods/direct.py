"""Peers without a model: random search, CMA-ES and Adam."""

import math
import warnings

import jax
import numpy as np

from benchmarks.methods.adam import descend
from benchmarks.methods.objective import Objective


def random_search(objective: Objective, replications: int) -> np.ndarray:
    """The uniform point with the lowest sample quantile."""
    points = objective.rng.random((objective.remaining // replications, objective.dimension))
    return min(points, key=lambda point: objective.quantile(point, replications))


def cma_es(objective: Objective, replications: int, population: int) -> np.ndarray:
    """IPOP-CMA-ES, from `population` times the default size. It answers with its mean.

    After a restart there are several means, and a tenth of the budget chooses among them.
    """
    size = population * (4 + int(3 * math.log(objective.dimension)))
    reserve, start = objective.remaining // 10, np.full(objective.dimension, 0.5)
    means = [_evolve(objective, start, size, replications, reserve=0)]
    while objective.remaining - reserve >= 10 * (size := 2 * size) * replications:
        start = objective.rng.random(objective.dimension)
        means.append(_evolve(objective, start, size, replications, reserve))
    if len(means) == 1:
        return means[0]
    share = objective.remaining // len(means)
    return min(means, key=lambda mean: objective.quantile(mean, share))


def adam(objective: Objective) -> np.ndarray:
    """It calls the simulator itself, to differentiate it, and keeps its own count of the runs."""
    case, key = objective.case, jax.random.key(objective.seed())
    options = {"level": case.objective.level, "budget": objective.remaining}
    return np.asarray(descend(case.simulator, case.bounds, key, **options), float)


def _evolve(
    objective: Objective, start: np.ndarray, size: int, replications: int, reserve: int
) -> np.ndarray:
    import cma

    options = {"bounds": [0, 1], "popsize": size, "seed": objective.seed(), "tolx": 2e-4}
    if len(start) == 1:
        options["maxstd"] = math.inf  # pycma cannot apply its default limit in one dimension
    with warnings.catch_warnings(action="ignore"):
        strategy = cma.CMAEvolutionStrategy(start, 0.25, options | {"verbose": -9})
        while objective.remaining - reserve >= size * replications and not strategy.stop():
            points = strategy.ask()
            strategy.tell(points, [objective.quantile(point, replications) for point in points])
    return strategy.result.xfavorite
