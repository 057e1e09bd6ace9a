"""Find the optimum of a case with limits from its truth."""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import numpy as np
from scipy import optimize, stats

from benchmarks.case import ROUNDING, Case


def with_optimum(build: Callable[[], Case]) -> Case:
    case = build()
    return dataclasses.replace(case, optimum=float(case.truth(case.params(best_decision(case)))[0]))


def best_decision(case: Case) -> np.ndarray:
    """The best feasible decision: every choice of the integers, and descent in the others."""
    ranges = [np.arange(lower, upper + 1) for lower, upper in case.bounds[case.whole]]
    found = []
    for numbers in itertools.product(*ranges):
        box = case.bounds.copy()
        box[case.whole] = np.reshape(numbers, (-1, 1))
        found += [box[:, 0]] if case.whole.all() else _descents(case, box)
    judged = [(x, case.truth(case.params(x))) for x in found]
    judged.sort(key=lambda pair: case.sign * pair[1][0])
    return next(x for x, values in judged if case.slacks(x, values).min() >= -ROUNDING)


def _descents(case: Case, box: np.ndarray, starts: int = 4) -> list[np.ndarray]:
    def place(point: np.ndarray) -> np.ndarray:
        return box[:, 0] + point * (box[:, 1] - box[:, 0])

    truth = functools.cache(lambda *point: case.truth(case.params(place(np.array(point)))))
    scale = abs(truth(*np.full(len(box), 0.5))[0])
    ends = [
        optimize.minimize(
            lambda point: case.sign * truth(*point)[0] / scale,
            start,
            method="SLSQP",
            bounds=[(0, 1)] * len(box),
            constraints={"type": "ineq", "fun": lambda p: case.slacks(place(p), truth(*p))},
            tol=1e-10,
        )
        for start in 0.25 + stats.qmc.Sobol(len(box), seed=0).random(starts) / 2
    ]
    return [place(end.x) for end in ends]
