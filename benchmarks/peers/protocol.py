"""Choose a peer's settings on a few runs of a case, then measure it on others."""

import time

import numpy as np

from benchmarks import records, scarce, suite, versions
from benchmarks.cases import Case
from benchmarks.peers import bayesian, direct
from benchmarks.peers.objective import Objective

PEERS = {
    "random": direct.random_search,
    "cma-es": direct.cma_es,
    "optuna": bayesian.optuna_gp,
    "botorch": bayesian.botorch,
    "botorch-mean": bayesian.botorch_mean,
    "botorch-320": bayesian.botorch,
    "adam": direct.adam,
    "random-crn": direct.random_search,
    "cma-es-crn": direct.cma_es,
}
PACKAGES = {
    direct.random_search: ["numpy"],
    direct.cma_es: ["cma"],
    direct.adam: ["jax", "optax"],
    bayesian.optuna_gp: ["optuna", "botorch", "torch"],
    bayesian.botorch: ["botorch", "gpytorch", "torch"],
    bayesian.botorch_mean: ["botorch", "gpytorch", "torch"],
}
MOST_POINTS = {"optuna": 100, "botorch": 160}  # a Gaussian process's cost is in its points
MOST_CHEAP_POINTS = 5_000
# The peers that are run on some cases only. BoTorch sits at its cap on the three that double it.
ONLY_ON = {
    "botorch-mean": scarce.CASES,
    "botorch-320": ("L3", "valley", "banana"),
    "adam": suite.SMOOTH,
    "random-crn": ("L1", "L2", "L3"),
    "cma-es-crn": ("L1", "L2", "L3"),
}


def choices(peer: str, case: Case) -> dict[str, list]:
    """The values to try for each setting, in the order in which the settings are chosen."""
    if peer == "adam":
        return {}
    if peer == "botorch-mean":
        return {"replications": [3]}
    counts = {"replications": _replications(peer, case)}
    if peer in MOST_POINTS:
        return {"log": [True, False] if case.positive else [False]} | counts
    return counts | {"population": [1, 3]} if PEERS[peer] is direct.cma_es else counts


def _replications(peer: str, case: Case) -> list[int]:
    """Enough runs a point to expect one in the tail, unless that would leave too few points."""
    if case.budget <= scarce.MOST_RUNS:
        return [5, 10] if peer in MOST_POINTS else [3, 5, 10, 1]
    resolvable = round(case.budget * (1 - case.problem.level))
    most = min(resolvable, MOST_POINTS.get(peer, MOST_CHEAP_POINTS))
    if case.dimension == 1:
        points = [most // 2, most // 4, most]
    elif peer in MOST_POINTS:
        points = [most // 2, most]
    else:
        points = [most // 3, most // 9, most]
    return [case.budget // count for count in points]


def tune(peer: str, name: str) -> dict:
    """Choose one setting after another, by the mean true quantile at the answers."""
    if peer == "botorch-320":
        capped = tune("botorch", name)
        return capped | {"replications": capped["replications"] // 2}
    case = suite.load(name)
    runs = range(-6 if case.dimension == 1 else -3, 0)

    def score(settings: dict) -> float:
        return np.mean([stored_run(peer, name, run, settings)["quantile"] for run in runs])

    options = choices(peer, case)
    best = {setting: values[0] for setting, values in options.items()}
    for setting, values in options.items():
        if len(values) > 1:
            best = min((best | {setting: value} for value in values), key=score)
    return best


def stored_run(peer: str, name: str, run: int, settings: dict) -> dict:
    """The record of a run, which is made now unless it is already stored."""
    if row := records.find(peer, name, run, settings):
        return row
    x, seconds = timed_run(peer, name, run, settings)
    version = versions.of_packages(*PACKAGES[PEERS[peer]])
    return records.add(peer, name, run, settings, x, seconds, version=version)


def timed_run(peer: str, name: str, run: int, settings: dict) -> tuple[np.ndarray, float]:
    """The peer's answer and its CPU time."""
    objective = Objective(suite.load(name), run, shared=peer.endswith("-crn"))
    start = time.process_time()
    point = PEERS[peer](objective, **settings)
    return objective.decision(point), time.process_time() - start
