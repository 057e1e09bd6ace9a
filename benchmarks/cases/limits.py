"""Cases with limits whose measures have formulas.

A helper that takes `xp` serves both the simulator, with `jax.numpy`, and the truth, with NumPy.
"""

import functools
from collections.abc import Callable
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize, stats
from scipy.special import logsumexp, ndtr, ndtri

import jaxquant as jq
from benchmarks.case import Case
from benchmarks.cases.optimum import with_optimum

COST = jq.Mean("cost")


def tolerances() -> Case:
    """Two dimensions, made with normal errors; each of three conditions may fail 1 time in 741."""
    deviation, chance = 0.3, 0.00135
    z = np.linspace(-8, 8, 800)
    weights = stats.norm.pdf(z) / stats.norm.pdf(z).sum()

    def simulator(key: jax.Array, x: jax.Array) -> dict:
        u, v = x + deviation * jax.random.normal(key, (2,))
        return {
            "cost": x.sum(),
            "g1": u**2 * v / 20,
            "g2": (u + v - 5) ** 2 / 30 + (u - v - 12) ** 2 / 120,
            "g3": 80 / (u**2 + 8 * v + 5),
        }

    def truth(x: np.ndarray) -> list[float]:
        # Each distribution function is exact in one normal, and a quadrature in the other.
        u, wide = x[0] + deviation * z, np.sqrt(2) * deviation

        def v_below(bound: np.ndarray) -> float:
            return weights @ ndtr((bound - x[1]) / deviation)

        def first(t: float) -> float:
            return v_below(20 * t / u**2)

        def second(t: float) -> float:  # u + v and u - v are independent
            reach = np.sqrt(120 * np.maximum(t - (x.sum() + wide * z - 5) ** 2 / 30, 0))
            centre = x[0] - x[1] - 12
            return weights @ (ndtr((reach - centre) / wide) - ndtr((-reach - centre) / wide))

        def third(t: float) -> float:
            return (t > 0) + v_below((-5 - u**2) / 8) - v_below((80 / t - 5 - u**2) / 8)

        def quantile(cdf: Callable) -> float:
            return optimize.brentq(lambda t: cdf(t) - chance, -1e7, 1e3, xtol=1e-13)

        return [x.sum(), *map(quantile, (first, second, third))]

    limits = [jq.Quantile(name, chance) >= 1 for name in ("g1", "g2", "g3")]
    return Case(simulator, truth, [(0, 10)] * 2, 200_000, COST, limits)


def column() -> Case:
    """The least cross-section b h, with h at most b, of a column that buckles 1 time in 20."""
    means, deviations = np.array([[0.6, 1e4, 3000], [0.06, 500, 30]])
    variances, powers = np.log1p((deviations / means) ** 2), np.array([1, 1, -2])
    centre = powers @ (np.log(means) - variances / 2) + np.log(np.pi**2 / 12)
    spread = np.sqrt(powers**2 @ variances)  # a product of lognormals is lognormal

    def outputs(xp: ModuleType, x: np.ndarray, normal: float) -> dict:
        return {"cost": x[0] * x[1], "load": x[0] * x[1] ** 3 * xp.exp(centre + spread * normal)}

    return Case(
        lambda key, x: outputs(jnp, x, jax.random.normal(key)),
        lambda x: list(outputs(np, x, ndtri(0.05)).values()),
        [(200, 300)] * 2,
        5_000,
        COST,
        [jq.Quantile("load", 0.05) >= 1.4622e6],
        constraint=lambda x: (x[1] - x[0]) / 100,
    )


def spares() -> Case:
    """Whole stocks of three parts against Poisson demand, with a limit on the count of lacks."""
    prices, counts = np.array([7.0, 3.0, 2.0]), np.arange(50)
    chances = stats.poisson.pmf(counts, np.array([[4], [7], [11]]))

    def simulator(key: jax.Array, x: jax.Array) -> dict:
        demands = jnp.sum(jax.random.uniform(key, (3, 1)) > chances.cumsum(axis=1), axis=1)
        return {"cost": prices @ x, "lacking": jnp.maximum(demands - x, 0).sum().astype(int)}

    def truth(x: np.ndarray) -> list[float]:
        lacks = map(np.bincount, np.maximum(counts - x[:, None], 0).astype(int), chances)
        total = functools.reduce(np.convolve, lacks)
        return [prices @ x, np.searchsorted(total.cumsum(), 0.95)]

    limits = [jq.Quantile("lacking", 0.95) <= 2]
    bounds = [(2, 14), (4, 20), (8, 26)]
    return Case(simulator, truth, bounds, 3_000, COST, limits, integer=[True] * 3)


def lending() -> Case:
    """The most noisy profit from six loans, with two limits on their exponential loss."""
    rates, risks = np.array([[3, 2.5, 2, 4, 1.5, 3.5], [1.2, 0.6, 0.8, 2, 0.3, 1]])
    fees = np.array([0.2, 0.9, 0.3, 0.1, 0.8, 0.6])

    def shape(xp: ModuleType, x: np.ndarray) -> tuple:
        return rates @ xp.log1p(2 * x), fees @ x, xp.sqrt(0.01 + xp.sum((risks * x) ** 2))

    def simulator(key: jax.Array, x: jax.Array) -> dict:
        (income, location, scale), keys = shape(jnp, x), jax.random.split(key)
        loss = location + scale * jax.random.exponential(keys[0])
        return {"profit": income - loss + jax.random.normal(keys[1]), "loss": loss}

    def truth(x: np.ndarray) -> list[float]:
        income, location, scale = shape(np, x)
        tails = location + scale * np.array([1 + np.log(5), np.log(100)])
        return [income - location - scale, *tails]

    limits = [
        jq.CVaR("loss", 0.8) <= 3.4,
        jq.Quantile("loss", 0.99) <= 5.0,
    ]
    profit = jq.Mean("profit")
    return Case(simulator, truth, [(0, 1.5)] * 6, 20_000, profit, limits, "maximize")


def window() -> Case:
    """A process in 4-D that fails at most 1 time in 20 only within 0.4% of its box."""
    prices, centre = np.array([3.0, 1.0, 2.0, 1.5]), np.array([0.7, 0.3, 0.6, 0.75])
    axes = np.array([[1.5, 0.5, 0, 0], [0, 1, -0.5, 0], [0, 0, 1, 0.3], [0.2, 0, 0, 0.8]])

    def chance(xp: ModuleType, x: np.ndarray) -> float:
        return -xp.expm1(-0.005 - 1.4 * xp.sum((axes @ (x - centre)) ** 2))

    return Case(
        lambda key, x: {"cost": prices @ x, "failed": jax.random.uniform(key) < chance(jnp, x)},
        lambda x: [prices @ x, chance(np, x)],
        [(0, 1)] * 4,
        10_000,
        COST,
        [jq.Mean("failed") <= 0.05],
    )


def servers() -> Case:
    """The cheapest ten servers whose slowest reply, with Gumbel delays, holds a 0.99 quantile."""
    rng = np.random.default_rng(10)
    work, prices = rng.uniform(8, 30, 10), rng.uniform(0.5, 2, 10)

    def simulator(key: jax.Array, x: jax.Array) -> dict:
        return {"cost": prices @ x, "latency": jnp.max(work / x + jax.random.gumbel(key, (10,)))}

    def truth(x: np.ndarray) -> list[float]:
        return [prices @ x, logsumexp(work / x) - np.log(-np.log(0.99))]

    limits = [jq.Quantile("latency", 0.99) <= 11.5]
    return Case(simulator, truth, [(1, 10)] * 10, 50_000, jq.Mean("cost"), limits)


def reactor() -> Case:
    """The most noisy product in 3-D, with a floor on purity and a limit on a runaway's chance."""

    def shape(xp: ModuleType, x: np.ndarray) -> tuple:
        heat, time, catalyst = x
        product = 20 + 60 * -xp.expm1(-(0.3 + 2 * heat) * (0.2 + time) * (0.5 + catalyst))
        impurity = 1 + 5 * heat * time + 30 * (catalyst - 0.8 + 0.5 * heat) ** 2
        impurity += 25 * (time - 0.7) ** 2
        return product, impurity, 1 / (1 + xp.exp(9 - 7 * heat - 3 * catalyst))

    def simulator(key: jax.Array, x: jax.Array) -> dict:
        (product, impurity, chance), keys = shape(jnp, x), jax.random.split(key, 3)
        return {
            "product": product + 4 * jax.random.normal(keys[0]),
            "purity": 100 - impurity * jax.random.exponential(keys[1]) ** 0.5,
            "runaway": jax.random.uniform(keys[2]) < chance,
        }

    def truth(x: np.ndarray) -> list[float]:
        product, impurity, chance = shape(np, x)
        return [product, 100 - impurity * np.sqrt(np.log(10)), chance]

    limits = [
        jq.Quantile("purity", 0.1) >= 95,
        jq.Mean("runaway") <= 0.02,
    ]
    product = jq.Mean("product")
    return Case(simulator, truth, [(0, 1)] * 3, 8_000, product, limits, "maximize")


def clinic() -> Case:
    """The lowest 0.9 quantile of a bill, over whole nurses and three real settings.

    The wait is lognormal, with limits on its mean and its CVaR, and complaints are a count.
    """
    patients = 30

    def shape(xp: ModuleType, x: np.ndarray) -> tuple:
        nurses, pace, triage, buffer = x
        bill = 10 * nurses + 12 * pace**2 + 15 * triage + 10 * buffer
        median = 90 / (nurses * pace) * (1 - 0.4 * buffer)
        chance = 0.02 + 0.05 * pace**2 * xp.exp(-1.5 * buffer)
        return bill, 2 + 3 * pace, median, 0.3 + 0.6 * xp.exp(-3 * triage), chance

    def simulator(key: jax.Array, x: jax.Array) -> dict:
        (bill, overtime, median, spread, chance), keys = shape(jnp, x), jax.random.split(key, 3)
        return {
            "bill": bill + overtime * jax.random.exponential(keys[0]),
            "wait": median * jnp.exp(spread * jax.random.normal(keys[1])),
            "complaints": jnp.sum(jax.random.uniform(keys[2], (patients,)) < chance),
        }

    def truth(x: np.ndarray) -> list[float]:
        bill, overtime, median, spread, chance = shape(np, x)
        mean = median * np.exp(spread**2 / 2)
        cvar = mean * ndtr(spread - ndtri(0.9)) / 0.1
        return [bill + overtime * np.log(10), mean, cvar, patients * chance]

    limits = [
        jq.Mean("wait") <= 12,
        jq.CVaR("wait", 0.9) <= 27,
        jq.Mean("complaints") <= 1.5,
    ]
    bounds, bill = [(2, 12), (0.5, 2), (0, 1), (0, 1)], jq.Quantile("bill", 0.9)
    return Case(simulator, truth, bounds, 4_000, bill, limits, integer=[True] + [False] * 3)


CASES = {
    build.__name__: functools.partial(with_optimum, build)
    for build in (tolerances, column, spares, lending, window, servers, reactor, clinic)
}
