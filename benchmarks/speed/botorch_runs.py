"""BoTorch's side of the speed table: the comparison's qLogNEI, in float64."""

import importlib
from functools import partial

import numpy as np

from benchmarks import records, suite
from benchmarks.peers.objective import Objective
from benchmarks.speed.timing import CORES, on_every_core, timed

# The ordinary loop, one point and one fit at a time. More points would only make it slower.
PLAIN = {"replications": 50, "plain": True}


def run(name: str, settings: dict, number: int) -> float:
    """The regret of one run."""
    from benchmarks.peers.bayesian import botorch

    objective = Objective(suite.load(name), number)
    return float(objective.case.problem.regret(objective.decision(botorch(objective, **settings))))


def chosen_settings(name: str) -> dict:
    """The capped settings that did best in the comparison."""
    measured = [row for row in records.read("botorch", name) if row["run"] >= 0]
    if not measured:
        raise RuntimeError(f"first run: python -m benchmarks.peers --cases {name} --peers botorch")
    return measured[-1]["settings"]


def measure(name: str, runs: int) -> dict:
    """Time `runs` runs on each core."""
    settings = PLAIN if name == "experiment2" else chosen_settings(name)
    seconds, regrets = on_every_core(
        partial(run, name, settings), runs * CORES, partial(_warm_up, name, settings)
    )
    return {
        "settings": settings,
        "runs": len(regrets),
        "run_seconds": seconds,
        "median_regret": float(np.median(regrets)),
    }


def first_run() -> float:
    """Seconds to import BoTorch and run it, in a new process that has the simulator ready."""
    _compile_simulator("experiment2", PLAIN)
    importlib.import_module("optuna")  # the peers' module needs it, but a BoTorch user does not
    return timed(partial(run, "experiment2", PLAIN, 0))[0]


def _warm_up(name: str, settings: dict) -> None:
    _compile_simulator(name, settings)
    run("experiment2", {"replications": 250}, 0)


def _compile_simulator(name: str, settings: dict) -> None:
    objective = Objective(suite.load(name), 0)
    point = np.zeros(objective.dimension)
    objective.quantile(point, settings["replications"])
    objective.case.problem.regret(objective.decision(point))
