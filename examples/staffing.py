"""Staff a call centre as cheaply as its service level allows, and check the answer on fresh days.

python examples/staffing.py      needs the `examples` extra
"""

from collections.abc import Iterator

import numpy as np
import simpy

import jaxquant as jq

CALLS_A_MINUTE, TALK_MINUTES, OPEN_MINUTES = 1.0, 4.0, 60


def busy_hour(rng: np.random.Generator, plan: dict) -> dict:
    """One run. Coaching shortens the calls, and makes every agent dearer."""
    world = simpy.Environment()
    agents, waits = simpy.Resource(world, plan["agents"]), [0.0]

    def call() -> Iterator[simpy.Event]:
        arrived = world.now
        with agents.request() as turn:
            yield turn
            waits.append(world.now - arrived)
            yield world.timeout(rng.exponential(TALK_MINUTES * (1 - plan["coaching"])))

    def arrivals() -> Iterator[simpy.Event]:
        while world.now < OPEN_MINUTES:
            world.process(call())
            yield world.timeout(rng.exponential(1 / CALLS_A_MINUTE))

    world.process(arrivals())
    world.run()
    return {"cost": plan["agents"] * (30 + 200 * plan["coaching"] ** 2), "longest_wait": max(waits)}


result = jq.minimize(
    jq.external(busy_hour),
    {"agents": jq.Integer(2, 12), "coaching": (0, 0.4)},
    objective=jq.Mean("cost"),
    subject_to=[jq.Quantile("longest_wait", 0.9) <= 5],  # on nine days in ten, nobody waits longer
    budget=4_000,
    key=0,
)
print(result)

rng = np.random.default_rng(1)
waits = np.array([busy_hour(rng, result.params)["longest_wait"] for _ in range(2_000)])
print(f"   check: nobody waited over 5 minutes on {np.mean(waits <= 5):.1%} of 2,000 other days")
