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


def cost_of_a_day(rng: np.random.Generator, plan: dict) -> float:
    benches, jobs_a_bench_hour = plan["benches"], plan["speed"]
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


def check(plan: dict) -> float:
    rng = np.random.default_rng(1)
    return np.quantile([cost_of_a_day(rng, plan) for _ in range(FRESH_RUNS)], LEVEL)


if __name__ == "__main__":
    start = {"benches": 3, "speed": 1.5}  # just enough for an average day
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        result = jq.minimize(
            jq.external(cost_of_a_day, executor=pool),
            {"benches": jq.Integer(1, 8), "speed": (0.5, 6)},
            level=LEVEL,
            budget=3_000,
            key=0,
            crn=True,  # every decision meets the same days
            x0=start,
        )
    print(result)
    print(f"On {FRESH_RUNS:,} other days: {check(result.params):.0f} at the answer,", end=" ")
    print(f"and {check(start):.0f} at the starting decision {start}")
