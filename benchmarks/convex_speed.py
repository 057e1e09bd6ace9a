"""Convex regression in three dimensions, against CVXPY's program with all n (n - 1) constraints.

python -m benchmarks.convex_speed [--points 1000] [--solver clarabel-qdldl] [--patience 6]

Each side runs in a fresh process, whose peak memory includes its imports. By default CVXPY gets
Clarabel with QDLDL, which on smaller cases beats OSQP and Clarabel's own choice of factorization.
It is stopped at `patience` times jaxquant's time, and the ratio is then a lower bound.
"""

import argparse
import importlib
import json
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

RESULTS = Path(__file__).parent / "results" / "convex_speed.json"
SOLVERS = {
    "clarabel-qdldl": {"solver": "CLARABEL", "direct_solve_method": "qdldl"},
    "clarabel": {"solver": "CLARABEL"},
    "osqp": {"solver": "OSQP"},
}


def in_rounds(x: np.ndarray, y: np.ndarray) -> dict[str, Any]:
    import jax

    from jaxquant.surfaces import fit_convex

    with jax.enable_x64(True):
        return {"values": np.asarray(fit_convex(x, y).predict(x)[0])[:, 0]}


def in_full(x: np.ndarray, y: np.ndarray, solver: str) -> dict[str, Any]:
    import cvxpy as cp

    values, slopes = cp.Variable(len(x)), cp.Variable(x.shape)
    i, j = np.nonzero(~np.eye(len(x), dtype=bool))
    planes = values[i] + cp.sum(cp.multiply(slopes[i], x[j] - x[i]), axis=1)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(values - y)), [values[j] >= planes])
    with warnings.catch_warnings(action="ignore"):  # the status is reported instead
        problem.solve(**SOLVERS[solver])
    return {"values": values.value, "status": problem.status}


def measured(fit: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    wall, cpu = time.perf_counter(), time.process_time()
    outcome = fit(*arguments)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return outcome | {
        "seconds": round(time.perf_counter() - wall, 2),
        "cpu_seconds": round(time.process_time() - cpu, 2),
        "peak_megabytes": round(peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)),
    }


def load(module: str) -> None:
    importlib.import_module(module)


def apart(module: str, *call: Any, limit: float | None = None) -> dict[str, Any]:
    """Measure a call in a new process. The clock starts once that has imported `module`."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        pool.apply(load, [module])
        return pool.apply_async(measured, call).get(limit)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--points", type=int, default=1000)
    parser.add_argument("--solver", choices=SOLVERS, default="clarabel-qdldl")
    parser.add_argument("--patience", type=float, default=6)
    parser.add_argument("--output", type=Path, default=RESULTS)
    options = parser.parse_args()

    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (options.points, 3))
    y = np.sum(x**2, axis=1) + 0.3 * rng.normal(size=len(x))
    ours = apart("jaxquant", in_rounds, x, y)
    values, limit = ours.pop("values"), round(options.patience * ours["seconds"], 2)
    print("jaxquant:", ours, flush=True)
    try:
        theirs = apart("cvxpy", in_full, x, y, options.solver, limit=limit)
    except multiprocessing.TimeoutError:
        theirs = {"status": "stopped", "seconds": limit, "ratio_above": options.patience}
    else:
        theirs["largest_difference"] = float(np.abs(theirs.pop("values") - values).max())
        theirs["ratio"] = round(theirs["seconds"] / ours["seconds"], 1)
    print("CVXPY:", theirs)
    report = {"points": len(x), "jaxquant": ours, "cvxpy": {"solver": options.solver} | theirs}
    options.output.write_text(json.dumps(report, indent=2) + "\n")


if __name__ == "__main__":
    main()
