"""Service levels that judge a finished search. To keep them unseen, neither read nor tune on them.

Their truths are exact.
"""

import functools
from collections.abc import Iterator
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize
from scipy.special import ndtr, ndtri

import jaxquant as jq
from benchmarks.case import Case
from benchmarks.cases.optimum import with_optimum

# A pump runs, and is then stripped, rebuilt and tested. Each time is exponential, with these means.
PUMPS, MEAN_TIMES, HORIZON = 12, (4.0, 0.45, 1.1, 0.3), 30.0
CREWS = "strippers", "rebuilders", "testers"
PRICES = {"spares": 2.0, "strippers": 5.0, "rebuilders": 7.0, "testers": 4.0}


def _places(plan: dict) -> list[int]:
    return [PUMPS, *(int(plan[crew]) for crew in CREWS)]


def _price(plan: dict) -> float:
    return sum(price * plan[name] for name, price in PRICES.items())


def _weights(plan: dict) -> list[np.ndarray]:
    """Each stage's factor in the closed network's product form, by the number of pumps there."""
    counts = np.arange(1, PUMPS + int(plan["spares"]) + 1)
    return [
        np.cumprod(np.r_[1, time / np.minimum(counts, places)])
        for time, places in zip(MEAN_TIMES, _places(plan), strict=True)
    ]


def _chances(weights: list[np.ndarray], stage: int, total: int) -> np.ndarray:
    """The law of one stage's count, if these stages hold `total` pumps between them."""
    others = functools.reduce(np.convolve, weights[:stage] + weights[stage + 1 :])
    joint = weights[stage][: total + 1] * others[total::-1]
    return joint / joint.sum()


def _depot_month(rng: np.random.Generator, plan: dict) -> tuple[float, float]:
    """It starts in the steady state, so that the means of its averages are exact."""
    import simpy

    weights, counts, left = _weights(plan), [], PUMPS + int(plan["spares"])
    for stage in range(len(weights) - 1):
        counts.append(rng.choice(left + 1, p=_chances(weights[stage:], 0, left)))
        left -= counts[-1]
    env = simpy.Environment()
    stages = [simpy.Resource(env, places) for places in _places(plan)]
    totals = {"running": 0.0, "queueing": 0.0}

    def pump(stage: int) -> Iterator:
        while True:
            with stages[stage].request() as turn:
                # A wait is counted up to the horizon, and the rest is taken back when it ends.
                totals["queueing"] += (stage > 0) * (HORIZON - env.now)
                yield turn
                totals["queueing"] -= (stage > 0) * (HORIZON - env.now)
                time = rng.exponential(MEAN_TIMES[stage])
                totals["running"] += (stage == 0) * min(time, HORIZON - env.now)
                yield env.timeout(time)
            stage = (stage + 1) % len(stages)

    for stage in np.repeat(range(len(stages)), [*counts, left]).tolist():
        env.process(pump(stage))
    env.run(HORIZON)
    return max(1 - totals["running"] / (PUMPS * HORIZON), 0), totals["queueing"] / HORIZON


def depot() -> Case:
    """A repair loop in SimPy, in which spare pumps and three crews can stand in for each other."""

    def simulator(rng: np.random.Generator, plan: dict, n: int) -> dict:
        idle, queue = np.transpose([_depot_month(rng, plan) for _ in range(n)])
        return {"cost": np.full(n, _price(plan)), "idle": idle, "queue": queue}

    def truth(plan: dict) -> list[float]:
        weights, total = _weights(plan), PUMPS + plan["spares"]
        beyond = np.arange(total + 1)[None] - np.array(_places(plan))[:, None]
        laws = np.array([_chances(weights, stage, total) for stage in range(len(weights))])
        idle = laws[0] @ np.maximum(-beyond[0], 0) / PUMPS
        return [_price(plan), idle, np.sum(laws[1:] * np.maximum(beyond[1:], 0))]

    space = {"spares": jq.Integer(0, 20), "rebuilders": jq.Integer(1, 10)}
    space |= dict.fromkeys(["strippers", "testers"], jq.Integer(1, 6))
    limits = [jq.Mean("idle") <= 0.03, jq.Mean("queue") <= 2.2]
    return Case(simulator, truth, space, 3_000, jq.Mean("cost"), limits, external=True)


def pharmacies() -> Case:
    """Seven stocks against lognormal demands, which rise together in one week of ten."""
    medians = np.array([12, 20, 28, 35, 50, 64, 90.0])
    spreads = np.array([0.45, 0.2, 0.35, 0.15, 0.3, 0.12, 0.2])
    prices = np.array([3.0, 1.0, 2.2, 4.0, 0.8, 1.6, 1.2])
    weeks, surges = np.array([0.9, 0.1]), np.array([[1.0], [1.35]])

    def cost(stock: np.ndarray) -> float:
        return prices @ stock + 0.0004 * stock.sum() ** 2

    def simulator(key: jax.Array, stock: jax.Array) -> dict:
        keys = jax.random.split(key)
        surge = jnp.where(jax.random.uniform(keys[0]) < weeks[1], surges[1, 0], 1)
        demand = surge * medians * jnp.exp(spreads * jax.random.normal(keys[1], medians.shape))
        short = jnp.maximum(demand - stock, 0)
        return {"cost": cost(stock), "shortage": short.sum(), "worst": short.max()}

    def truth(stock: np.ndarray) -> list[float]:
        def scores(levels: np.ndarray) -> np.ndarray:
            return np.log(levels / (surges * medians)) / spreads

        def missing(shortage: float) -> float:
            return 0.97 - weeks @ ndtr(scores(stock + shortage)).prod(axis=1)

        means = surges * medians * np.exp(spreads**2 / 2)
        short = means * ndtr(spreads - scores(stock)) - stock * ndtr(-scores(stock))
        worst = optimize.brentq(missing, 0, 1e3, xtol=1e-13) if missing(0) > 0 else 0.0
        return [cost(stock), weeks @ short.sum(axis=1), worst]

    limits = [jq.Mean("shortage") <= 0.55, jq.Quantile("worst", 0.97) <= 6]
    bounds = np.column_stack([0.5 * medians, 5 * medians])
    return Case(simulator, truth, bounds, 12_000, jq.Mean("cost"), limits)


def kiln() -> Case:
    """One of four binders, a heat, a time and a dose: strong bricks that seldom crack."""
    binders = np.array(  # price, strength, the heat that suits it, and brittleness
        [[1.0, 30, 1120, 0.6], [2.4, 41, 960, 0.2], [1.6, 38, 1040, 1.5], [4.0, 47, 1180, -0.8]]
    )

    def shape(xp: ModuleType, plan: dict) -> tuple:
        price, strength, suited, brittle = xp.asarray(binders)[plan["binder"]]
        heat, hours, dose = plan["heat"], plan["hours"], plan["dose"]
        fuel = 0.9 * hours * (heat / 1000) ** 4
        cured = -xp.expm1(-hours / 5 * xp.exp((heat - suited) / 150))
        score = -3.4 + brittle + (heat - suited) / 90 + 7 / hours - 0.25 * dose
        scale = strength * cured * dose / (dose + 1.5)
        return 6 + price * dose, fuel, scale, 1 / (1 + xp.exp(-score))

    def simulator(key: jax.Array, plan: dict) -> dict:
        (fixed, fuel, scale, chance), keys = shape(jnp, plan), jax.random.split(key, 3)
        return {
            "cost": fixed + fuel * jnp.exp(0.4 * jax.random.normal(keys[0]) - 0.08),
            "strength": scale * jnp.exp(0.12 * jax.random.normal(keys[1])),
            "cracked": jax.random.uniform(keys[2]) < chance,
        }

    def truth(plan: dict) -> list[float]:
        fixed, fuel, scale, chance = shape(np, plan)
        return [fixed + fuel, scale * np.exp(0.12 * ndtri(0.05)), chance]

    space = {
        "binder": jq.Choice(range(len(binders))),
        "heat": jq.Real(850, 1250),
        "hours": jq.Real(2, 30),
        "dose": jq.Real(0.5, 12),
    }
    limits = [jq.Quantile("strength", 0.05) >= 20, jq.Mean("cracked") <= 0.04]
    return Case(simulator, truth, space, 8_000, jq.Mean("cost"), limits)


CASES = {
    build.__name__: functools.partial(with_optimum, build) for build in (depot, pharmacies, kiln)
}
