"""Staffing a repair shop so that even a bad day is cheap: a SimPy queue on a pool of processes.

python examples/simpy_queue.py      needs the `examples` extra
"""

import multiprocessing
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import simpy

import jaxquant as jq

LEVEL, FRESH_RUNS = 0.95, 2_000
HOURS, JOBS_AN_HOUR, COST_OF_AN_HOURS_DELAY = 8, 4, 10


def cost_of_a_day(rng: np.random.Generator, x: np.ndarray) -> float:
    benches, jobs_a_bench_hour = int(x[0]), x[1]
    clock = simpy.Environment()
    shop, delays = simpy.Resource(clock, benches), []

    def job(arrival: float, size: float) -> Iterator[simpy.Event]:
        yield clock.timeout(arrival)
        with shop.request() as bench:
            yield bench
            yield clock.timeout(size / jobs_a_bench_hour)
        delays.append(clock.now - arrival)

    for arrival in rng.uniform(0, HOURS, rng.poisson(HOURS * JOBS_AN_HOUR)):
        clock.process(job(arrival, rng.lognormal(-0.5, 1)))
    clock.run()
    return HOURS * benches * (5 + jobs_a_bench_hour**2) + COST_OF_AN_HOURS_DELAY * sum(delays)


def check(x: np.ndarray) -> float:
    rng = np.random.default_rng(1)
    return np.quantile([cost_of_a_day(rng, x) for _ in range(FRESH_RUNS)], LEVEL)


if __name__ == "__main__":
    start = np.array([3, 1.5])  # just enough for an average day
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        result = jq.minimize(
            jq.external(cost_of_a_day, executor=pool),
            [(1, 8), (0.5, 6)],
            level=LEVEL,
            budget=3_000,
            key=0,
            integer=[True, False],
            crn=True,  # every decision meets the same days
            x0=start,
        )
    print(result)
    print(f"On {FRESH_RUNS:,} fresh days: {check(result.x):.0f} at x,", end=" ")
    print(f"and {check(start):.0f} at the starting decision {start}")
