"""Problems kept out of the tuning of the search under limits. Tune on the others only."""

from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp, ndtr, ndtri

import jaxquant as jq
from benchmarks.limits.problem import Problem


def servers() -> Problem:
    """The cheapest ten servers whose slowest reply, with Gumbel delays, holds a 0.99 quantile."""
    rng = np.random.default_rng(10)
    work, prices = rng.uniform(8, 30, 10), rng.uniform(0.5, 2, 10)

    def simulator(key: jax.Array, x: jax.Array) -> dict:
        return {"cost": prices @ x, "latency": jnp.max(work / x + jax.random.gumbel(key, (10,)))}

    def truth(x: np.ndarray) -> list[float]:
        return [prices @ x, logsumexp(work / x) - np.log(-np.log(0.99))]

    limits = [jq.Quantile("latency", 0.99) <= 11.5]
    return Problem(simulator, truth, [(1, 10)] * 10, 50_000, jq.Mean("cost"), limits)


def reactor() -> Problem:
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
    return Problem(simulator, truth, [(0, 1)] * 3, 8_000, product, limits, "maximize")


def clinic() -> Problem:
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
    return Problem(simulator, truth, bounds, 4_000, bill, limits, integer=[True] + [False] * 3)


PROBLEMS = {build.__name__: build for build in (servers, reactor, clinic)}
