"""BoTorch's side of the speed table: the comparison's qLogNEI, in float64."""

import importlib
from functools import partial

from benchmarks import cases
from benchmarks.methods import METHODS, choices
from benchmarks.timing import CORES, on_every_core, timed

PLAIN = choices.PLAIN_BOTORCH  # more points would only make it slower


def run(name: str, settings: dict, number: int) -> None:
    METHODS["botorch"].solve(cases.load(name), number, **settings)


def measure(name: str, runs: int) -> dict:
    """Time `runs` runs on each core."""
    settings = PLAIN if name == "experiment2" else choices.chosen(name, "botorch")
    seconds, _ = on_every_core(
        partial(run, name, settings), runs * CORES, partial(_warm_up, name, settings)
    )
    return {"settings": settings, "runs": runs * CORES, "run_seconds": seconds}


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
