"""What limits add to the first call, which compiles: its time, and the process's peak memory."""

import os
import resource
from functools import partial
from unittest import mock

import numpy as np

import jaxquant as jq
from benchmarks.cases import call_centre
from benchmarks.experiments import Part
from benchmarks.tables import markdown
from benchmarks.timing import CORES, in_new_process, timed

# The limited numbers and the budget. Past eight, the numbers are one array.
CALLS = (0, 4_000), (8, 4_000), (200, 4_000), (1, 100_000)


def calls(limits: int, budget: int) -> dict[str, float]:
    weights = np.random.default_rng(0).uniform(0.5, 1.5, (4, max(limits, 1)))
    names = ["wait"] if limits > 8 else [f"wait_{index}" for index in range(limits)]

    def simulator(rng: np.random.Generator, x: np.ndarray, n: int) -> dict[str, np.ndarray]:
        waits = (1 / x) @ weights * rng.lognormal(0, 0.2, (n, weights.shape[1]))
        outputs = dict(zip(names, [waits] if limits > 8 else waits.T, strict=False))
        return outputs | {"cost": np.full(n, x.sum()), "loss": x.sum() + waits[:, 0]}

    call = partial(
        jq.minimize,
        jq.external(simulator, batched=True),
        [(0.5, 5)] * 4,
        objective=jq.Mean("cost") if limits else jq.Quantile("loss", 0.9),
        subject_to=[jq.Quantile(name, 0.9) <= 3 for name in names],
        budget=budget,
        progress=False,
    )
    first, second = (timed(partial(call, key=key))[0] for key in range(2))
    megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
    return {"first": round(first, 1), "second": round(second, 1), "megabytes": megabytes}


def staffing() -> float:
    """The README's problem, which has an integer parameter."""
    case = call_centre.staffing(5)
    simulator = jq.external(case.simulator, batched=True)
    problem = {"objective": case.objective, "subject_to": case.limits, "budget": case.budget}
    call = partial(jq.minimize, simulator, case.space, **problem, key=0, progress=False)
    return round(timed(call)[0], 1)


def measure() -> dict:
    with mock.patch.dict(os.environ, JAXQUANT_CACHE="off"):
        figures = [in_new_process(partial(calls, *each)) for each in CALLS]
        return {"calls": figures, "staffing": in_new_process(staffing), "cores": CORES}


PARTS = {"all": Part(measure)}


def report(stored: dict) -> str:
    figures, cores = stored["all"]["calls"], stored["all"]["cores"]
    rows = [
        [
            limits,
            f"{budget:,}",
            f"{each['first']} s",
            f"{each['first'] / figures[0]['first']:.1f}",
            f"{each['second']} s",
            f"{each['megabytes']} MB",
        ]
        for (limits, budget), each in zip(CALLS, figures, strict=True)
    ]
    header = ["limited numbers", "budget", "first call", "against none", "second call", "memory"]
    table = markdown(f"Four parameters, on {cores} cores", header, *rows)
    return f"{table}\n\nThe first call for the README's call centre: {stored['all']['staffing']} s."
