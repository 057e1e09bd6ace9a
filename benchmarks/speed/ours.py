"""jaxquant's side of the speed table. Each function is meant for a process of its own."""

import collections
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

import jaxquant as jq
from benchmarks import paper, suite
from benchmarks.speed.timing import CORES, peak_megabytes, restart_peak, timed
from jaxquant.algorithms import etsso
from jaxquant.runners.compiled.simulation import simulate

QUICKSTART = Path(__file__).parents[2] / "examples" / "quickstart.py"


def device() -> dict:
    first = jax.devices()[0]
    return {"platform": first.platform, "kind": first.device_kind, "jax": jax.__version__}


def _finish(function: Any, *arguments: Any) -> tuple[float, Any]:
    return timed(lambda: jax.block_until_ready(function(*arguments)))


def _replicate(algorithm: Any, problem: jq.problems.Problem, runs: int) -> dict:
    """Two calls: what the first takes beyond its runs is tracing and compiling."""
    work = partial(jq.replicate, algorithm, problem.simulator, 0, progress=False)
    # An accelerator's batch, and so its program, depends on the number of runs.
    warm_up = CORES if jax.default_backend() == "cpu" else runs
    first = _finish(work, warm_up)[0]
    peak, held = peak_megabytes(), restart_peak()
    seconds, results = _finish(work, runs)
    added = peak_megabytes() - held
    assert results.success.all()
    return {
        "runs": runs,
        "compile_seconds": max(first - seconds * warm_up / runs, 0),
        "run_seconds": seconds / runs,
        "compile_peak_mb": peak,
        "run_peak_mb": held + added,
        "added_mb": added,
        "median_regret": float(np.median(problem.regret(results.x))),
    }


def etsso_experiment2(precision: str, *runs: int) -> list[dict]:
    jax.config.update("jax_enable_x64", precision == "float64")
    algorithm, problem = paper.for_experiment2(), jq.problems.experiment2()
    return [_replicate(algorithm, problem, count) for count in runs]


def auto(name: str, runs: int) -> dict:
    """With independent noise, as BoTorch has."""
    case = suite.load(name)
    problem = case.problem
    algorithm = jq.auto(problem.bounds, level=problem.level, budget=case.budget, crn=False)
    return _replicate(algorithm, problem, runs)


def fixed_points(budget: int, *runs: int) -> list[dict]:
    """Experiment 2 with r0 in proportion to the budget, so that points and iterations stay."""
    settings = {"design": paper.DESIGN, "reps": budget // 50, "capacity": 10}
    algorithm = jq.etsso_qml((0, 1), level=0.95, budget=budget, **settings)
    return [_replicate(algorithm, jq.problems.experiment2(), count * CORES) for count in runs]


def nine_levels() -> dict:
    """One run of L3 as one program."""
    arguments = paper.for_multimodal(), jq.problems.levy().simulator, jax.random.key(0)
    compiling, program = timed(lambda: jax.jit(jq.run).lower(*arguments).compile())
    peak, held = peak_megabytes(), restart_peak()
    seconds, result = _finish(program, *arguments)
    assert result.success
    return {
        "compile_seconds": compiling,
        "run_seconds": seconds,
        "compile_peak_mb": peak,
        "run_peak_mb": peak_megabytes(),
        "added_mb": peak_megabytes() - held,
    }


def nine_levels_by_stage() -> dict[str, float]:
    """The seconds of that run in each stage, with a round split into three programs."""
    algorithm, simulator = paper.for_multimodal(), jq.problems.levy().simulator
    sample, seconds = jax.jit(simulate), collections.Counter()

    def play(state: Any) -> Any:
        asking, (state, requests) = _finish(algorithm.ask, state)
        simulating, outputs = _finish(sample, algorithm, simulator, state.key, requests)
        # After a searching stage, tell estimates and fits nothing.
        unfitted = etsso.remember(state, stage=jax.device_put(etsso.SEARCH))
        estimating, _ = _finish(algorithm.tell, unfitted, requests, outputs)
        telling, state = _finish(algorithm.tell, state, requests, outputs)
        seconds.update(simulation=simulating, estimation=estimating)
        seconds.update(fitting=telling - estimating, search=asking)
        return state

    state = algorithm.init(0)
    play(state)  # compiles
    seconds.clear()
    while not algorithm.done(state):
        state = play(state)
    return dict(seconds)


def quickstart() -> dict:
    """Two new processes: the first finds the compilation cache empty, and fills it."""
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {
            "JAX_ENABLE_COMPILATION_CACHE": "true",
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
            "PYTHONPATH": str(QUICKSTART.parents[1]),
        }
        command = [sys.executable, QUICKSTART]
        start = partial(subprocess.check_output, command, cwd=folder, env=environment)
        return {"cold_seconds": timed(start)[0], "cached_seconds": timed(start)[0]}
