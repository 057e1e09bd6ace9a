"""SimOpt's problems with limits on chances, and SimOpt's own solvers. They need `simoptlib`."""

import dataclasses
import random

import numpy as np

import jaxquant as jq
from benchmarks.limits.problem import Problem

JUDGING_RUNS = 10_000


@dataclasses.dataclass(frozen=True)
class OutsideProblem(Problem):
    """Its simulator is `simulator(rng, x, n)`, and its truth is an estimate on fresh runs."""

    name: str = ""

    def judge(self, x: np.ndarray) -> dict:
        """The optimum is unknown, so there is no excess over it."""
        values = self.truth(x)
        return {
            "objective": float(values[0]),
            "worst_chance": float(max(values[1:])),
            "truly_feasible": bool(self.slacks(x, values).min() >= 0),
        }


def facilities() -> OutsideProblem:
    """The least capacity of three facilities that runs short 1 time in 20.

    SimOpt has no upper bounds. The box for jaxquant is centred on SimOpt's starting point.
    """
    return _wrap("FACSIZE-1", (0, 600), 0.05)


def contamination() -> OutsideProblem:
    """The least prevention that leaves each of five stages contaminated 1 time in 5."""
    return _wrap("CONTAM-2", (0, 1), 0.2)


def solve(problem: OutsideProblem, run: int, solver: str, **factors: float) -> tuple:
    """A SimOpt solver's last recommendation, which makes no claim of feasibility.

    In simoptlib 1.2.4, FCSA replaces a feasible recommendation only by a costlier one. So if it
    reports all its iterates, the answer is the cheapest that was feasible on its own sample.
    """
    from simopt.directory import solver_directory
    from simopt.experiment.run_solver import _run_mrep  # the public call cannot resume

    chosen = solver_directory[solver](fixed_factors=factors)
    iterates = chosen.recommended_solns  # the solver fills this list, and then drops it
    history, _ = _run_mrep(chosen, _original(problem.name), run % 2**16)
    if factors.get("report_all_solns"):
        feasible = [each for each in iterates if max(each.stoch_constraints_mean) <= 0]
        return np.array(min(feasible or iterates[:1], key=lambda s: s.objectives_mean[0]).x), None
    return np.array(history["solution"].iloc[-1], float), None


def _original(name: str) -> object:
    from simopt.directory import problem_directory

    return problem_directory[name]()


def _wrap(name: str, span: tuple, chance: float) -> OutsideProblem:
    original = _original(name)
    failures = [f"failure {index}" for index in range(original.n_stochastic_constraints)]

    def simulator(rng: np.random.Generator, x: np.ndarray, n: int) -> dict:
        # The models take any random.Random, and Python's own is quicker than SimOpt's generator.
        seeds, decision = rng.integers(2**62, size=original.model.n_rngs), tuple(map(float, x))
        original.model.factors.update(original.vector_to_factor_dict(decision))
        original.model.before_replicate([random.Random(int(seed)) for seed in seeds])
        runs = [original.replicate(decision) for _ in range(n)]
        failed = np.array([[c.value() > 0 for c in run.stochastic_constraints] for run in runs])
        costs = np.array([run.objectives[0].value() for run in runs])
        return {"cost": costs} | dict(zip(failures, failed.T, strict=True))

    def truth(x: np.ndarray) -> list[float]:
        fresh = simulator(np.random.default_rng(2**63), x, JUDGING_RUNS)
        return [column.mean() for column in fresh.values()]

    limits, budget = [jq.Mean(output) <= chance for output in failures], original.factors["budget"]
    bounds = [span] * original.dim
    return OutsideProblem(simulator, truth, bounds, budget, jq.Mean("cost"), limits, name=name)


PROBLEMS = {"FACSIZE-1": facilities, "CONTAM-2": contamination}
