"""The safe baseline: COBYLA on one shared sample, with each limit's 95% bound as a constraint."""

import contextlib

import numpy as np
from scipy import optimize

from benchmarks.case import Case
from benchmarks.methods.estimates import estimate, safe_bound


def solve(case: Case, key: int, points: int) -> tuple[np.ndarray, dict]:
    """The best point tried whose bounds all hold, or else the nearest miss, and which it is.

    It starts from the box's centre, and splits the budget among `points`.
    """
    tried, dimension = {}, case.dimension

    def measured(point: np.ndarray) -> tuple[float, np.ndarray]:
        x = case.decision(point)
        if tuple(x) not in tried:
            if len(tried) == points:
                raise _Spent
            outputs = case.sample(key % 2**32, x, case.budget // points)
            values = [estimate(case.objective, outputs)[0]]
            values += [safe_bound(limit, outputs) for limit in case.limits]
            tried[tuple(x)] = case.sign * values[0], case.slacks(x, values)
        return tried[tuple(x)]

    start = np.full(dimension, 0.5)
    with contextlib.suppress(_Spent):
        optimize.minimize(
            lambda point: measured(point)[0] / abs(measured(start)[0]),
            start,
            method="COBYLA",
            bounds=[(0, 1)] * dimension,
            # It nears a limit from outside, so it aims a little within.
            constraints={"type": "ineq", "fun": lambda point: measured(point)[1] - 1e-3},
            options={"rhobeg": 0.25, "tol": 1e-3, "maxiter": 3 * points},
        )
    best = min(tried, key=lambda x: (max(-tried[x][1].min(), 0), tried[x][0]))
    return np.array(best), {"feasible": bool(tried[best][1].min() >= 0)}


class _Spent(Exception):
    """The budget has no runs for another point."""
