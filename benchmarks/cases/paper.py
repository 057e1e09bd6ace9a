"""The problems of Wang, Ng and Haskell (2019), and the figures that their paper reports."""

import dataclasses
from functools import partial

import numpy as np
from scipy import stats

import jaxquant as jq
from benchmarks.case import Case
from benchmarks.cases.quantiles import as_case

MULTIMODAL = {"L1": jq.problems.ackley, "L2": jq.problems.rastrigin, "L3": jq.problems.levy}
# Table 6: eTSSO-QML's share of optimizations that end with G >= 0.99, and their mean S.
TABLE_6 = {"L1": (1.0, 246_824), "L2": (1.0, 137_914), "L3": (0.975, 93_635)}
CLOSE_ENOUGH, STARTING_POINTS = 0.99, 20


def shifted(name: str) -> jq.problems.Problem:
    """L1, L2 or L3, in a box whose centre is moved by 2 to 4 in each coordinate."""
    rng = np.random.default_rng(1 + list(MULTIMODAL).index(name))
    shift = rng.uniform(2, 4, 5) * rng.choice([-1, 1], 5)
    return MULTIMODAL[name](5, shift[:, None] + [-10, 10])


def selects_truly(x: np.ndarray) -> np.ndarray:
    """Experiment 2's criterion for answers `x[..., 1]`."""
    return np.abs(np.asarray(x)[..., 0] - 0.765) < 0.035


def convergence(problem: jq.problems.Problem, result: jq.Result, key: int) -> dict:
    """The final G, and the runs S after which it first reached 0.99.

    G is the share of a start's regret that is gone. The start is the truly best point of a Latin
    hypercube, which depends on the key and not on the method.
    """
    unit = stats.qmc.LatinHypercube(len(problem.bounds), seed=key).random(STARTING_POINTS)
    start = float(problem.regret(stats.qmc.scale(unit, *problem.bounds.T)).min())
    closed = 1 - np.asarray(problem.regret(np.asarray(result.history.x)), float) / start
    spent = np.asarray(result.history.nfev)[closed >= CLOSE_ENOUGH]
    return {"G": float(closed[-1]), "S": int(spent[0]) if len(spent) else None}


def _multimodal(name: str) -> Case:
    problem = shifted(name)
    case = as_case(problem, 10**6, positive=True)
    return dataclasses.replace(case, further=partial(convergence, problem))


CASES = {
    "experiment2": lambda: as_case(jq.problems.experiment2("variance"), 1_000),
    "experiment2-deviation": lambda: as_case(jq.problems.experiment2("deviation"), 1_000),
} | {name: partial(_multimodal, name) for name in MULTIMODAL}
