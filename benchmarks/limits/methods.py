"""Run jaxquant or a baseline on a problem with limits, judge its answers and store them."""

import time

import jax
import numpy as np

import jaxquant as jq
from benchmarks import records, versions
from benchmarks.limits import cobyla, outside, suite
from benchmarks.limits.estimates import safe_rank
from benchmarks.limits.problem import Problem

TITLES = {
    "auto": "auto",
    "cobyla": "COBYLA with safe bounds",
    "botorch": "constrained BoTorch",
    "fcsa": "FCSA",
    "fcsa-best": "FCSA, best iterate",
    "random": "random search",
    "random-200": "random search, 200 runs a point",
}
PACKAGES = {"cobyla": ["scipy"], "botorch": ["botorch", "gpytorch", "torch"]}
PILOT_RUNS = range(-10, 0)


def applies(method: str, name: str) -> bool:
    """SimOpt's solvers run on SimOpt's problems, and the other baselines on ours."""
    return method == "auto" or (method in PACKAGES) != (name in outside.PROBLEMS)


def stored_name(method: str) -> str:
    return f"limits-{method}"


def current_source(name: str) -> str:
    runner = "minimize" if name in outside.PROBLEMS else "run"
    return versions.of_source("auto", runner, skipped=versions.NOT_COUNTED_WITH_LIMITS)


def measure(method: str, name: str, runs: int | None = None) -> None:
    """Make the runs that are not stored: by default 100 where they are cheap, and otherwise 10."""
    runs = runs or (10 if method == "botorch" or name in outside.PROBLEMS else 100)
    if method == "auto":
        _measure_auto(name, runs)
        return
    chosen = settings(method, name)
    for run in range(runs):
        stored_run(method, name, run, chosen)


def settings(method: str, name: str) -> dict:
    problem = suite.load(name)
    if method == "cobyla":
        return _best_split(name)
    if method == "botorch":
        return {"points": 30 + 5 * len(problem.bounds)}
    # SimOpt's defaults take no account of a problem's units or of how rare its failures are.
    width = problem.bounds[0][1] - problem.bounds[0][0]
    return {
        "fcsa": {"solver": "FCSA"},
        "fcsa-best": {
            "solver": "FCSA",
            "r": 100,
            "step_mult": width / 50,
            "report_all_solns": True,
        },
        "random": {"solver": "RNDSRCH"},
        "random-200": {"solver": "RNDSRCH", "sample_size": 200},
    }[method]


def stored_run(method: str, name: str, run: int, settings: dict) -> dict:
    """The record of a baseline's run, which is made now unless it is already stored."""
    if row := records.find(stored_name(method), name, run, settings):
        return row
    if method == "botorch":
        from benchmarks.limits.bayesian import solve
    else:
        solve = cobyla.solve if method == "cobyla" else outside.solve
    start = time.process_time()
    x, feasible = solve(suite.load(name), run, **settings)
    version = versions.of_packages(*PACKAGES.get(method, ["simoptlib"]))
    seconds = time.process_time() - start
    return _store(method, name, run, settings, x, seconds, feasible=feasible, version=version)


def _best_split(name: str) -> dict:
    """COBYLA's number of points, by the median cost in pilot runs; an infeasible one is endless."""
    problem = suite.load(name)

    def score(settings: dict) -> float:
        rows = [stored_run("cobyla", name, run, settings) for run in PILOT_RUNS]
        return np.median([row["excess"] if row["truly_feasible"] else np.inf for row in rows])

    counts = [factor * (len(problem.bounds) + 1) for factor in (3, 5, 8, 14)]
    return min(({"points": count} for count in counts if _bounded(problem, count)), key=score)


def _bounded(problem: Problem, points: int) -> bool:
    """Whether this many points leave each enough runs to bound every quantile."""
    n = problem.budget // points
    return all(safe_rank(limit, n) <= n for limit in problem.limits if limit.measure.risk == "var")


def _measure_auto(name: str, runs: int) -> None:
    problem, stored_as = suite.load(name), stored_name("auto")
    made_by = {"source": current_source(name), "version": versions.of_packages("jax")}
    stored = records.read(stored_as, name)
    if len(stored) >= runs and all(row["source"] == made_by["source"] for row in stored):
        return
    start = time.process_time()
    answers = _answers(problem, runs)
    seconds = (time.process_time() - start) / runs
    records.forget(stored_as, name)
    for run, (x, feasible) in enumerate(answers):
        x = np.asarray(x, float)
        _store("auto", name, run, {}, x, seconds, feasible=bool(feasible), **made_by)


def _answers(problem: Problem, runs: int) -> list[tuple]:
    options = problem.options()
    if not isinstance(problem, outside.OutsideProblem):
        results = jq.replicate(jq.auto(problem.bounds, **options), problem.simulator, 0, runs)
        return list(zip(*jax.device_get((results.x, results.feasible)), strict=True))
    simulator, optimize = jq.external(problem.simulator, batched=True), options.pop("direction")
    results = [
        getattr(jq, optimize)(simulator, problem.bounds, key=run, progress=False, **options)
        for run in range(runs)
    ]
    return [(result.x, result.feasible) for result in results]


def _store(
    method: str, name: str, run: int, settings: dict, x: np.ndarray, seconds: float, **facts: object
) -> dict:
    facts |= suite.load(name).judge(x)
    return records.append(stored_name(method), name, run, settings, x, seconds, **facts)
