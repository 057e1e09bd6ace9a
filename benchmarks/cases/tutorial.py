"""The tutorial's clinic. NumPy simulates many days at once, so that the truth is cheap."""

import functools

import numpy as np
from scipy import optimize

import jaxquant as jq
from benchmarks.case import Case

LEVEL, MOST_PATIENTS, JUDGING_DAYS = 0.95, 72, 8_000
RULES = "in order", "short first"


def simulator(rng: np.random.Generator, plan: dict, n: int) -> dict[str, np.ndarray]:
    """Whenever a nurse is free, the next of the patients who have come is seen."""
    patients, days = np.minimum(1 + rng.poisson(39, n), MOST_PATIENTS), np.arange(n)
    waiting = np.arange(MOST_PATIENTS)[None] < patients[:, None]
    arrivals = np.where(waiting, rng.uniform(0, 240, waiting.shape), np.inf)
    minutes = rng.gamma(2, 10, waiting.shape) / (1 + plan["support"] / 400)
    priority = minutes if plan["rule"] == "short first" else arrivals
    free, waits = np.zeros((n, plan["nurses"])), np.full(waiting.shape, np.inf)
    for turn in range(patients.max()):
        nurse, coming = free.argmin(axis=1), np.where(waiting, arrivals, np.inf)
        now = np.maximum(free[days, nurse], coming.min(axis=1))
        seen = np.where(waiting & (coming <= now[:, None]), priority, np.inf).argmin(axis=1)
        open_days = days[turn < patients]
        waits[open_days, turn] = now[open_days] - arrivals[days, seen][open_days]
        free[days, nurse], waiting[days, seen] = now + minutes[days, seen], False
    place, waits = 0.9 * (patients - 1), np.sort(waits, axis=1)
    below, above = (waits[days, side(place).astype(int)] for side in (np.floor, np.ceil))
    cost = np.full(n, 200.0 * plan["nurses"] + plan["support"])
    return {"cost": cost, "wait": below + place % 1 * (above - below)}


@functools.cache
def _wait(nurses: int, support: float, rule: str) -> float:
    plan = {"nurses": nurses, "support": support, "rule": rule}
    days = simulator(np.random.default_rng(2**63), plan, JUDGING_DAYS)
    return float(np.quantile(days["wait"], LEVEL))


def _least_cost(longest: float) -> float:
    """Short visits first is the better rule, and the wait falls as the support rises."""
    costs = []
    for nurses in range(2, 8):
        if _wait(nurses, 600, RULES[1]) > longest or 200 * nurses >= min(costs, default=np.inf):
            continue

        def excess(support: float, nurses: int = nurses) -> float:
            return _wait(nurses, support, RULES[1]) - longest

        costs.append(
            200 * nurses + (optimize.brentq(excess, 0, 600, xtol=1) if excess(0) > 0 else 0)
        )
    return min(costs)


def clinic(longest: float) -> Case:
    return Case(
        simulator,
        lambda plan: [200 * plan["nurses"] + plan["support"], _wait(**plan)],
        {"nurses": jq.Integer(2, 8), "support": jq.Real(0, 600), "rule": jq.Choice(RULES)},
        2_000,
        jq.Mean("cost"),
        [jq.Quantile("wait", LEVEL) <= longest],
        optimum=_least_cost(longest),
        external=True,
    )
