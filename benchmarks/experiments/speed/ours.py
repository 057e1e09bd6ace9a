"""jaxquant's side of the speed table. Each function is meant for a process of its own."""

from functools import partial

import jax
import numpy as np

import jaxquant as jq
from benchmarks import cases
from benchmarks.case import Case
from benchmarks.experiments.paper_tables import for_experiment2
from benchmarks.timing import CORES, peak_megabytes, restart_peak, timed


def accelerator() -> str:
    first = jax.devices()[0]
    return "no accelerator" if first.platform == "cpu" else first.device_kind


def etsso_experiment2(runs: int) -> dict:
    return _replicate(for_experiment2(), cases.load("experiment2"), runs)


def auto(name: str, runs: int) -> dict:
    """With independent noise, as BoTorch has."""
    case = cases.load(name)
    return _replicate(jq.auto(case.space, **case.options()), case, runs)


def _replicate(algorithm: jq.Algorithm, case: Case, runs: int) -> dict:
    """Two calls: what the first takes beyond its optimizations is tracing and compiling."""

    def finish(count: int) -> jq.Result:
        results = jq.replicate(algorithm, case.simulator, 0, count, progress=False)
        return jax.block_until_ready(results)

    # An accelerator's batch, and so its program, depends on the number of optimizations.
    warm_up = CORES if jax.default_backend() == "cpu" else runs
    first = timed(partial(finish, warm_up))[0]
    compiling_peak = peak_megabytes()
    restart_peak()
    seconds, results = timed(partial(finish, runs))
    assert results.success.all()
    regrets = [case.judge(x)["regret"] for x in np.asarray(results.x)]
    return {
        "runs": runs,
        "compile_seconds": max(first - seconds * warm_up / runs, 0),
        "run_seconds": seconds / runs,
        "compile_peak_mb": compiling_peak,
        "run_peak_mb": peak_megabytes(),
        "median_regret": np.median(regrets),
        "worst_regret": np.max(regrets),
    }
