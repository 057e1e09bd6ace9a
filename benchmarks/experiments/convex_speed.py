"""Convex regression in three dimensions, against CVXPY's program with all n (n - 1) constraints.

Each side runs in a fresh process, whose peak memory includes its imports. CVXPY gets Clarabel with
QDLDL, which on smaller cases beats OSQP and Clarabel's own choice of factorization. It is stopped
at `PATIENCE` times jaxquant's time.
"""

import importlib
import multiprocessing
import resource
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from benchmarks.experiments import Part
from benchmarks.tables import markdown

POINTS, PATIENCE = 1_000, 6


def in_rounds(x: np.ndarray, y: np.ndarray) -> dict[str, Any]:
    import jax

    from jaxquant.surfaces import fit_convex

    with jax.enable_x64(True):
        return {"values": np.asarray(fit_convex(x, y).predict(x)[0])[:, 0]}


def in_full(x: np.ndarray, y: np.ndarray) -> dict[str, Any]:
    import cvxpy as cp

    values, slopes = cp.Variable(len(x)), cp.Variable(x.shape)
    i, j = np.nonzero(~np.eye(len(x), dtype=bool))
    planes = values[i] + cp.sum(cp.multiply(slopes[i], x[j] - x[i]), axis=1)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(values - y)), [values[j] >= planes])
    with warnings.catch_warnings(action="ignore"):  # the status is reported instead
        problem.solve(solver="CLARABEL", direct_solve_method="qdldl")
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


def measure() -> dict:
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, (POINTS, 3))
    y = np.sum(x**2, axis=1) + 0.3 * rng.normal(size=len(x))
    ours = apart("jaxquant", in_rounds, x, y)
    values, limit = ours.pop("values"), PATIENCE * ours["seconds"]
    try:
        theirs = apart("cvxpy", in_full, x, y, limit=limit)
    except multiprocessing.TimeoutError:
        theirs = {"status": "stopped", "seconds": limit}
    else:
        theirs["largest_difference"] = float(np.abs(theirs.pop("values") - values).max())
    return {"`fit_convex`": ours, "CVXPY and Clarabel": theirs}


PARTS = {"both": Part(measure)}


def report(figures: dict) -> str:
    rows = (
        [name, f"{side['seconds']:.0f} s", side.get("status", ""), side.get("peak_megabytes", "")]
        for name, side in figures["both"].items()
    )
    return markdown(f"One fit to {POINTS:,} points", ["method", "time", "status", "peak MB"], *rows)
