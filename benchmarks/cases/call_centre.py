"""The README's call centre. NumPy simulates many days at once, so that the truth is cheap."""

import functools

import numpy as np
from scipy import optimize

import jaxquant as jq
from benchmarks.case import Case

LEVEL, MOST_CALLS, MOST_COACHING, JUDGING_DAYS = 0.9, 110, 0.4, 100_000


def simulator(rng: np.random.Generator, plan: dict, n: int) -> dict[str, np.ndarray]:
    """Each call goes to the agent who is free first."""
    arrivals, days = rng.exponential(1, (MOST_CALLS, n)).cumsum(axis=0), np.arange(n)
    talks = rng.exponential(4, arrivals.shape) * (1 - plan["coaching"])
    free_at, longest = np.zeros((n, plan["agents"])), np.zeros(n)
    for arrival, talk in zip(arrivals, talks, strict=True):
        agent = free_at.argmin(axis=1)
        start = np.maximum(arrival, free_at[days, agent])
        free_at[days, agent] = start + talk
        longest = np.maximum(longest, (start - arrival) * (arrival < 60))
    return {"cost": np.full(n, _cost(**plan)), "longest_wait": longest}


def _cost(agents: int, coaching: float) -> float:
    return agents * (30 + 200 * coaching**2)


@functools.cache
def _wait(agents: int, coaching: float) -> float:
    plan = {"agents": agents, "coaching": coaching}
    days = simulator(np.random.default_rng(2**63), plan, JUDGING_DAYS)
    return float(np.quantile(days["longest_wait"], LEVEL))


def _least_cost(longest: float) -> float:
    """The wait falls as the coaching rises, so each number of agents has one best plan."""
    least = np.inf
    for agents in range(2, 15):
        if _cost(agents, 0) >= least or _wait(agents, MOST_COACHING) > longest:
            continue

        def excess(coaching: float, agents: int = agents) -> float:
            return _wait(agents, coaching) - longest

        coaching = optimize.brentq(excess, 0, MOST_COACHING, xtol=1e-3) if excess(0) > 0 else 0
        least = min(least, _cost(agents, coaching))
    return least


def staffing(longest: float) -> Case:
    return Case(
        simulator,
        lambda plan: [_cost(**plan), _wait(**plan)],
        {"agents": jq.Integer(2, 14), "coaching": jq.Real(0, MOST_COACHING)},
        4_000,
        jq.Mean("cost"),
        [jq.Quantile("longest_wait", LEVEL) <= longest],
        optimum=_least_cost(longest),
        external=True,
    )
