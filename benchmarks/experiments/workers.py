"""How busy 64 workers are, on a simulator that sleeps for a lognormal time of about a second.

The four optimizations mostly sleep, so they run side by side, each in a process of its own.
It needs Dask.
"""

import math
import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import jaxquant as jq
from benchmarks.experiments import Part
from benchmarks.tables import markdown

WORKERS, BUDGET = 64, 5_000
SIGMA = 0.5  # of the logarithm of a run's time, whose mean is a second


def run_time(rng: np.random.Generator) -> float:
    return rng.lognormal(-(SIGMA**2) / 2, SIGMA)


def loss(pace: float, rng: np.random.Generator, x: np.ndarray) -> dict[str, float]:
    time.sleep(seconds := pace * run_time(rng))
    return {"loss": math.fsum((x - 0.3) ** 2) + (1.2 - x[0]) * rng.normal(), "seconds": seconds}


def threads() -> Executor:
    return ThreadPoolExecutor(WORKERS)


@contextmanager
def dask() -> Iterator[Executor]:
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": WORKERS // 2}
    options |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        executor = client.get_executor()
        client.run(partial(loss, 0, np.random.default_rng(0), np.zeros(2)))  # the workers' imports
        yield executor


def solve(executor: Executor, pace: float, asynchronous: bool, **options: object) -> None:
    jq.minimize(
        jq.external(partial(loss, pace), executor=executor),
        [(0, 1)] * 2,
        objective=jq.Quantile("loss", 0.95),
        budget=BUDGET,
        key=0,
        progress=False,
        asynchronous=asynchronous,
        **options,
    )


def share(kind: str, asynchronous: bool) -> dict[str, object]:
    """The share of the workers' time that they sleep, from the call of `minimize` to its end."""
    with {"threads": threads, "dask": dask}[kind]() as executor, TemporaryDirectory() as folder:
        start, path = time.perf_counter(), Path(folder, "run.npz")
        solve(executor, 1, asynchronous, checkpoint=path)
        seconds = time.perf_counter() - start
        busy = jq.Study.load(path).table()["seconds"].sum() / (WORKERS * seconds)
    figures = {"seconds": round(seconds, 1), "busy": round(busy, 3)}
    return {"executor": kind, "asynchronous": asynchronous} | figures


def measure() -> dict:
    with threads() as quick:  # puts the optimizer's programs into the cache on disk
        solve(quick, 0, asynchronous=True)
    with ProcessPoolExecutor(4, multiprocessing.get_context("spawn")) as pool:
        ways = zip(*product(["threads", "dask"], [False, True]), strict=True)
        return {"rows": list(pool.map(share, *ways))}


PARTS = {"all": Part(measure)}


def report(figures: dict) -> str:
    cells = [f"{row['busy']:.0%} busy, {row['seconds']:.0f} s" for row in figures["all"]["rows"]]
    return markdown(
        f"{BUDGET:,} runs on {WORKERS} workers",
        ["executor", "by default", "`asynchronous=True`"],
        ["`ThreadPoolExecutor`", *cells[:2]],
        ["Dask `LocalCluster`", *cells[2:]],
    )
