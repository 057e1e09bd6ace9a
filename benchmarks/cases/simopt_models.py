"""SimOpt's problems. They need `simoptlib`, and have no known optimum."""

import random
from functools import partial
from typing import Any

import numpy as np

import jaxquant as jq
from benchmarks.case import Case

LEVEL, JUDGING_RUNS = 0.95, 10_000
JUDGING_SEED = 2**63  # no method has seen it, and it is the same for every answer


def original(name: str) -> Any:
    from simopt.directory import problem_directory

    return problem_directory[name]()


def _start(problem: Any, x: np.ndarray, streams: list[random.Random]) -> tuple:
    """The models take any random.Random, and Python's own is quicker than SimOpt's generator."""
    decision = tuple(map(float, x))
    problem.model.factors.update(problem.vector_to_factor_dict(decision))
    problem.model.before_replicate(streams)
    return decision


def lowest_quantile(name: str, span: tuple, budget: int, judging_runs: int) -> Case:
    problem = original(name)
    streams = [random.Random() for _ in range(problem.model.n_rngs)]

    def simulator(rng: np.random.Generator, x: np.ndarray, n: int) -> np.ndarray:
        decision, losses = _start(problem, x, streams), []
        for seeds in rng.integers(2**62, size=(n, len(streams))).tolist():
            for stream, seed in zip(streams, seeds, strict=True):
                stream.seed(seed)
            losses.append(problem.replicate(decision).objectives[0].value())
        return np.array(losses)

    def truth(x: np.ndarray) -> list[float]:
        losses = simulator(np.random.default_rng(JUDGING_SEED), x, judging_runs)
        return [np.quantile(losses, LEVEL, method="inverted_cdf")]

    bounds, objective = [span] * problem.dim, jq.Quantile(None, LEVEL)
    return Case(simulator, truth, bounds, budget, objective, external=True, positive=True)


def with_limits(name: str, span: tuple, threshold: float, chances: bool) -> Case:
    """SimOpt gives an output less its threshold. If the limits are on `chances`, that is a bool."""
    problem = original(name)
    limited = [f"limited {index}" for index in range(problem.n_stochastic_constraints)]

    def simulator(rng: np.random.Generator, x: np.ndarray, n: int) -> dict:
        seeds = rng.integers(2**62, size=problem.model.n_rngs).tolist()
        decision = _start(problem, x, [random.Random(seed) for seed in seeds])
        runs = [problem.replicate(decision) for _ in range(n)]
        over = np.array([[each.value() for each in run.stochastic_constraints] for run in runs])
        outputs = over > 0 if chances else over + threshold
        costs = np.array([run.objectives[0].value() for run in runs])
        return {"cost": costs} | dict(zip(limited, outputs.T, strict=True))

    def truth(x: np.ndarray) -> list[float]:
        fresh = simulator(np.random.default_rng(JUDGING_SEED), x, JUDGING_RUNS)
        return [column.mean() for column in fresh.values()]

    simulator.original = partial(original, name)  # for SimOpt's own solvers
    limits = [jq.Mean(output) <= threshold for output in limited]
    bounds, budget = [span] * problem.dim, problem.factors["budget"]
    return Case(simulator, truth, bounds, budget, jq.Mean("cost"), limits, external=True)


QUANTILES = {
    # The cost of an (s, S) inventory policy, over s and S - s.
    "SSCONT-1": partial(lowest_quantile, "SSCONT-1", (1, 2_000), 2_000, JUDGING_RUNS),
    # An activity network's longest path and cost, over 13 mean durations.
    "SAN-1": partial(lowest_quantile, "SAN-1", (0.1, 10), 10_000, 5_000),
}
LIMITS = {
    # Three capacities that run short 1 time in 20. SimOpt has no upper bounds, so the box is
    # centred on its starting point.
    "FACSIZE-1": partial(with_limits, "FACSIZE-1", (0, 600), 0.05, chances=True),
    # The least prevention that leaves each of five stages contaminated 1 time in 5.
    "CONTAM-2": partial(with_limits, "CONTAM-2", (0, 1), 0.2, chances=True),
    # The network again, in SimOpt's own bounds, with limits on the mean time to two nodes.
    "SAN-2": partial(with_limits, "SAN-2", (0.01, 100), 5, chances=False),
}
