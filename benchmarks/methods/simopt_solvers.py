"""SimOpt's own solvers, on its own problems. They make no claim of feasibility."""

import numpy as np
from simopt.directory import solver_directory
from simopt.experiment.run_solver import _run_mrep  # the public call cannot resume

from benchmarks.case import Case


def solve(case: Case, key: int, solver: str, **factors: float) -> tuple[np.ndarray, dict]:
    """The last recommendation.

    In simoptlib 1.2.4, FCSA replaces a feasible recommendation only by a costlier one. So if it
    reports all its iterates, the answer is the cheapest that was feasible on its own sample.
    """
    chosen = solver_directory[solver](fixed_factors=factors)
    iterates = chosen.recommended_solns  # the solver fills this list, and then drops it
    history, _ = _run_mrep(chosen, case.simulator.original(), key % 2**16)
    if factors.get("report_all_solns"):
        feasible = [each for each in iterates if max(each.stoch_constraints_mean) <= 0]
        return np.array(min(feasible or iterates[:1], key=lambda s: s.objectives_mean[0]).x), {}
    return np.array(history["solution"].iloc[-1], float), {}
