"""BoTorch's side of the speed table: the comparison's qLogNEI, in float64."""

import importlib
from functools import partial

import numpy as np

from benchmarks import cases
from benchmarks.methods import METHODS, choices
from benchmarks.timing import CORES, on_every_core, timed

PLAIN = choices.PLAIN_BOTORCH  # more points would only make it slower


def run(name: str, settings: dict, number: int) -> float:
    """The regret of one run."""
    case = cases.load(name)
    return case.judge(METHODS["botorch"].solve(case, number, **settings)[0])["regret"]


def measure(name: str, runs: int) -> dict:
    """Time `runs` runs on each core."""
    settings = PLAIN if name == "experiment2" else choices.chosen(name, "botorch")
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
    case = cases.load(name)
    case.sample(0, case.bounds[:, 0], settings["replications"])
    case.judge(case.bounds[:, 0])
