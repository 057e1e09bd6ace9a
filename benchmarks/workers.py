"""Two workers against one, on a simulator that sleeps 10 ms a run.

python -m benchmarks.workers      needs Dask; writes benchmarks/results/workers.json
"""

import json
import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import Executor, ProcessPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path

import numpy as np
from distributed import Client, LocalCluster

import jaxquant as jq

SLEEP, BUDGET = 0.01, 1_500


def loss(sleep: float, rng: np.random.Generator, x: np.ndarray) -> float:
    time.sleep(sleep)
    return (x[0] - 0.3) ** 2 + (1.2 - x[0]) * rng.normal()


def processes(workers: int) -> Executor:
    return ProcessPoolExecutor(workers, multiprocessing.get_context("spawn"))


@contextmanager
def dask(workers: int) -> Iterator[Executor]:
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    with LocalCluster(n_workers=workers, **options) as cluster, Client(cluster) as client:
        yield client.get_executor()


def timed(executor: Executor, sleep: float) -> tuple[float, float]:
    """The seconds that a whole `minimize` takes, and its estimate."""
    simulator, start = jq.external(partial(loss, sleep), executor=executor), time.perf_counter()
    result = jq.minimize(simulator, [(0, 1)], level=0.95, budget=BUDGET, key=0, progress=False)
    return time.perf_counter() - start, float(result.fun)


def measure() -> dict[str, object]:
    report: dict[str, object] = {"sleep_seconds": SLEEP, "budget": BUDGET}
    estimates = set()
    for start_workers in processes, dask:
        seconds = []
        for workers in 1, 2:
            with start_workers(workers) as executor:
                timed(executor, 0)  # compiles, and starts the workers
                took, estimate = timed(executor, SLEEP)
            seconds.append(round(took, 2))
            estimates.add(estimate)
        one, two = seconds
        report[start_workers.__name__] = {"one": one, "two": two, "speedup": round(one / two, 2)}
    return report | {"same_result": len(estimates) == 1}


if __name__ == "__main__":
    text = json.dumps(measure(), indent=2)
    print(text)
    (Path(__file__).parent / "results" / "workers.json").write_text(text + "\n")
