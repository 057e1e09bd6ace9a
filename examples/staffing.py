"""Staff a call centre as cheaply as its service level allows, and price other service levels.

python examples/staffing.py [folder]      needs the `examples` extra, and draws staffing.png there
"""

import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import simpy
from matplotlib import pyplot

import jaxquant as jq

CALLS_A_MINUTE, TALK_MINUTES, OPEN_MINUTES = 1, 4, 60


def busy_hour(rng: np.random.Generator, plan: dict) -> dict:
    """One run. Coaching shortens the calls, and makes every agent dearer."""
    clock = simpy.Environment()
    agents, waits = simpy.Resource(clock, plan["agents"]), [0.0]

    def call(arrival: float, talk: float) -> Iterator[simpy.Event]:
        yield clock.timeout(arrival)
        with agents.request() as turn:
            yield turn
            waits.append(clock.now - arrival)
            yield clock.timeout(talk)

    for arrival in sorted(rng.uniform(0, OPEN_MINUTES, rng.poisson(CALLS_A_MINUTE * OPEN_MINUTES))):
        clock.process(call(arrival, rng.exponential(TALK_MINUTES * (1 - plan["coaching"]))))
    clock.run()
    return {"cost": plan["agents"] * (30 + 200 * plan["coaching"] ** 2), "longest_wait": max(waits)}


simulator = jq.external(busy_hour)
space = {"agents": jq.Integer(2, 14), "coaching": (0, 0.4)}
problem = {"objective": jq.Mean("cost"), "budget": 4_000, "key": 0}
longest_wait = jq.Quantile("longest_wait", 0.9)  # on nine days in ten, nobody waits longer

result = jq.minimize(simulator, space, subject_to=[longest_wait <= 5], **problem)
print(result)

rng = np.random.default_rng(1)
waits = np.array([busy_hour(rng, result.params)["longest_wait"] for _ in range(2_000)])
print(f"   check: nobody waited over 5 minutes on {np.mean(waits <= 5):.1%} of 2,000 other days\n")

targets = [longest_wait <= minutes for minutes in (1, 2, 3, 5, 10)]
prices = jq.frontier(simulator, space, targets=targets, **problem | {"budget": 10_000})
print(prices)

figure, ax = pyplot.subplots(figsize=(6, 3), layout="constrained")
jq.plot.frontier(prices, ax=ax)
ax.set(xlabel="the longest wait on nine days in ten, in minutes", ylabel="cost")
figure.savefig(Path(sys.argv[1] if sys.argv[1:] else ".", "staffing.png"), dpi=100)
