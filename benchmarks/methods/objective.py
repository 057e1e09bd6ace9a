"""What a peer sees of a case: sample quantiles on the unit cube, charged to the budget."""

import functools
import math
from collections.abc import Callable

import numpy as np
from scipy.special import betainc

from benchmarks.case import Case


class Objective:
    def __init__(self, case: Case, key: int, shared: bool = False) -> None:
        self.case, self.dimension, self.remaining = case, case.dimension, case.budget
        self.rng = np.random.default_rng(key % 2**32)
        self.shared_seed = self.seed() if shared else None

    def seed(self) -> int:
        return int(self.rng.integers(1, 2**31))

    def quantile(self, point: np.ndarray, replications: int, log: bool = False) -> float:
        return float(self._ordered(point, replications, log)[self._rank(replications) - 1])

    def mean(self, point: np.ndarray, replications: int) -> float:
        return float(self._ordered(point, replications, log=False).mean())

    def with_variance(self, point: np.ndarray, replications: int, log: bool) -> tuple[float, float]:
        """The quantile and its exact bootstrap variance; sectioning fails on so few tail runs."""
        ordered, rank = self._ordered(point, replications, log), self._rank(replications)
        weights = bootstrap_weights(replications, rank)
        return ordered[rank - 1], weights @ (ordered - weights @ ordered) ** 2

    def _rank(self, replications: int) -> int:
        return math.ceil(self.case.objective.level * replications - 1e-9)

    def _ordered(self, point: np.ndarray, replications: int, log: bool) -> np.ndarray:
        if replications > self.remaining:
            raise RuntimeError(f"{replications} runs asked for, with {self.remaining} left")
        self.remaining -= replications
        seed = self.shared_seed or self.seed()
        losses = np.sort(self.case.sample(seed, self.case.decision(point), replications))
        # Only the body of the distribution can be negative, and it has next to no weight.
        return np.log(np.maximum(losses, 1e-3)) if log else losses


def solve(
    peer: Callable, shared: bool, case: Case, key: int, **settings: object
) -> tuple[np.ndarray, dict]:
    """The decision of `peer(objective, **settings)`, which answers with a point of the cube."""
    return case.decision(peer(Objective(case, key, shared), **settings)), {}


@functools.cache
def bootstrap_weights(n: int, rank: int) -> np.ndarray:
    """The chance that each order statistic is a resample's quantile."""
    return np.diff(betainc(rank, n - rank + 1, np.linspace(0, 1, n + 1)))
