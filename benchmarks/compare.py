"""Run jaxquant's methods on the comparison's cases, and store each run as it finishes.

python -m benchmarks.compare --cases paper tuning
python -m benchmarks.compare --cases L1 --methods auto-crn --precision float64 --runs 5 --replace

Run it again to resume, or to add runs. Runs that other code made are made again.
`python -m benchmarks.peers` runs the peers, `python -m benchmarks.report` prints the tables, and
`python -m benchmarks.regressions` sets the runs beside an earlier commit's.
"""

import argparse
import itertools
import time

import jax
import numpy as np
from scipy import stats

import jaxquant as jq
from benchmarks import records, report, suite, versions
from benchmarks.cases import Case, OutsideProblem

METHODS = {
    "auto": ("auto", {"crn": False}),
    "auto-crn": ("auto", {"crn": True}),
    "etsso-qml": ("etsso-qml", {}),
    "gradient": ("gradient", {}),
}
STARTING_POINTS = 20


def solve(method: str, case: Case, run: int) -> jq.Result:
    """Run number `run` of `jq.replicate(..., key=0)`, taken alone so that it can be stored."""
    key, problem = jax.random.fold_in(jax.random.key(0), run), case.problem
    name, options = METHODS[method]
    options = options | {"level": problem.level, "budget": case.budget}
    if isinstance(problem, OutsideProblem):
        simulator = jq.external(problem.simulator, batched=True)
        return jq.minimize(
            simulator, problem.bounds, key=key, method=name, progress=False, **options
        )
    algorithm = getattr(jq, name.replace("-", "_"))(problem.bounds, **options)
    return jq.run(algorithm, problem.simulator, key)


def convergence(problem: jq.problems.Problem, result: jq.Result, run: int) -> dict:
    """The final G, and the runs S after which it first reached 0.99 (Wang, Ng and Haskell, 2019).

    G is the share of a start's regret that is gone. The start is the truly best point of a Latin
    hypercube, which depends on the run's number and not on the method.
    """
    unit = stats.qmc.LatinHypercube(len(problem.bounds), seed=run).random(STARTING_POINTS)
    start = float(problem.regret(stats.qmc.scale(unit, *problem.bounds.T)).min())
    closed = 1 - np.asarray(problem.regret(np.asarray(result.history.x)), float) / start
    spent = np.asarray(result.history.nfev)[closed >= report.CLOSE_ENOUGH]
    return {"G": float(closed[-1]), "S": int(spent[0]) if len(spent) else None}


def usual_runs(method: str, name: str) -> int:
    case = suite.load(name)
    if case.dimension == 1:
        return 200
    slow = isinstance(case.problem, OutsideProblem) or case.dimension > 8 or name == "ripples"
    return 10 if slow or method == "etsso-qml" else 40


def measure(method: str, name: str, precision: str, runs: int, replace: bool) -> None:
    case, stored_as = suite.load(name), report.stored_name(method, precision)
    made_by = {
        "source": report.current_source(method, name),
        "version": versions.of_packages("jax"),
    }
    if replace or any(
        row.get("source") != made_by["source"] for row in records.read(stored_as, name)
    ):
        records.forget(stored_as, name)
    # JAX can fail on a NumPy constant that it has met in the other precision.
    solved = case if precision == "float32" else suite.CASES[name]()
    missing = range(len(records.read(stored_as, name)), runs)
    for run in missing:
        start = time.process_time()
        with jax.enable_x64(precision == "float64"):
            result = jax.block_until_ready(solve(method, solved, run))
            if not result.success:
                print(f"{name}, {stored_as}, run {run}: {result.message}")
        seconds = time.process_time() - start
        # Answers are judged outside that context, in the same precision as the peers'.
        facts = convergence(case.problem, result, run) if name in report.TABLE_6 else {}
        x = np.asarray(result.x)
        records.add(stored_as, name, run, {}, x, seconds, budget=case.budget, **facts, **made_by)
    rows = report.load(name, precision)[method]
    median, mean = report.median_cell(rows), report.mean_cell(rows)
    print(f"{name}, {stored_as}: median {median}, mean {mean}, {len(missing)} new", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("--cases", nargs="+", required=True, choices=[*suite.GROUPS, *suite.CASES], metavar="CASE")
    add("--methods", nargs="+", default=list(METHODS), choices=METHODS)
    add("--precision", default="float32", choices=report.PRECISIONS)
    add("--runs", type=int, help="by default 40; 200 in 1-D; 10 where runs are slow")
    add("--replace", action="store_true", help="first forget these methods' runs on these cases")
    options = parser.parse_args()
    if options.runs is not None and options.runs < 1:
        parser.error(f"--runs must be at least 1, got {options.runs}")
    jobs = list(itertools.product(suite.expand(options.cases), options.methods))
    for name, method in jobs:
        report.current_source(method, name)  # read now, in case the files change during the runs
    for name, method in jobs:
        if method == "gradient" and name not in suite.SMOOTH:
            continue
        runs = options.runs or usual_runs(method, name)
        measure(method, name, options.precision, runs, options.replace)


if __name__ == "__main__":
    main()
