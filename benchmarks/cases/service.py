"""Staffing: the cheapest whole numbers of servers that keep every wait short."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize
from scipy.special import ndtri

import jaxquant as jq
from benchmarks.case import Case

LEVEL = 0.9


def wait(xp: ModuleType, load: np.ndarray, servers: np.ndarray) -> np.ndarray:
    """Sakasegawa's mean wait. It grows with the load, so its quantile is the wait at the load's."""
    stable = load < servers
    servers = xp.maximum(servers, 1)
    busy = xp.where(stable, load / servers, 0)
    return xp.where(stable, busy ** xp.sqrt(2 * servers + 2) / (servers * (1 - busy)), xp.inf)


def fewest_servers(loads: np.ndarray, longest: float) -> np.ndarray:
    servers = np.arange(1, 500)
    return servers[np.argmax(wait(np, loads[:, None], servers) <= longest, axis=1)]


def stations(longest: float = 0.25) -> Case:
    """Five separate stations, each with its own lognormal load, output and limit."""
    loads, spread, cap = np.array([0.8, 2, 3.5, 5, 7]), 0.2, 50
    space = {f"servers_{index}": jq.Integer(1, 20) for index in range(len(loads))}
    waits = [f"wait_{index}" for index in range(len(loads))]
    high = loads * np.exp(spread * ndtri(LEVEL))

    def simulator(key: jax.Array, plan: dict) -> dict:
        servers = jnp.array([plan[name] for name in space], float)
        today = loads * jnp.exp(spread * jax.random.normal(key, loads.shape))
        capped = jnp.minimum(wait(jnp, today, servers), cap)
        return {"staff": servers.sum()} | dict(zip(waits, capped, strict=True))

    def truth(plan: dict) -> list[float]:
        servers = np.array([plan[name] for name in space])
        return [servers.sum(), *np.minimum(wait(np, high, servers), cap)]

    limits = [jq.Quantile(name, LEVEL) <= longest for name in waits]
    optimum = float(fewest_servers(high, longest).sum())
    return Case(simulator, truth, space, 2_000, jq.Mean("staff"), limits, optimum=optimum)


def shifts() -> Case:
    """People who start eight hours of work in each hour. One array holds the 24 hours' waits."""
    hours, spread, longest, most = np.arange(24), 0.1, 0.1, 40
    loads = 20 + 60 * np.exp(-(((hours - 11) / 3) ** 2)) + 40 * np.exp(-(((hours - 18) / 2.5) ** 2))
    on_duty = 1.0 * (np.subtract.outer(hours, hours) % 24 < 8)  # an hour, then a shift's start
    wages = np.where((hours >= 6) & (hours <= 14), 1, 1.25)
    high = loads * np.exp(np.sqrt(2) * spread * ndtri(LEVEL))

    def simulator(key: jax.Array, starts: jax.Array) -> dict:
        normal = jax.random.normal(key, (25,))  # one for the whole day, and one for each hour
        today = loads * jnp.exp(spread * (normal[0] + normal[1:]))
        return {"wages": wages @ starts, "wait": wait(jnp, today, on_duty @ starts)}

    covered = optimize.LinearConstraint(on_duty, fewest_servers(high, longest))
    best = optimize.milp(wages, constraints=covered, integrality=1, bounds=(0, most))
    return Case(
        simulator,
        lambda starts: [wages @ starts, wait(np, high, on_duty @ starts)],
        [(0, most)] * 24,
        10_000,
        jq.Mean("wages"),
        [jq.Quantile("wait", LEVEL) <= longest],
        integer=[True] * 24,
        optimum=float(wages @ best.x.round()),
    )


CASES = {"stations": stations, "shifts": shifts}
