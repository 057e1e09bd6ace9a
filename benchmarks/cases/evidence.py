"""Limits that tempt a search to call an infeasible answer feasible.

Each asks for the least x in [0, 0.95], where a larger x is safer. The losses differ only in an
array, so the cases with one kind of limit share a compiled program.
"""

import itertools
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial
from scipy import stats

import jaxquant as jq
from benchmarks.case import Case

BOX, COST, LEVEL = [(0, 0.95)], jq.Mean("cost"), 0.95
OPTIMUM, SMALL_NOISE = 0.75, 0.05
MEASURES = {"mean": jq.Mean("loss"), "cvar": jq.CVaR("loss", LEVEL)}
RARE = {200: 1_100, 500: 2_000}  # one loss in so many runs, and the budget


class Loss(NamedTuple):
    """A loss with this chance, times a lognormal, plus normal noise. Its mean is 4 (1 - x)."""

    chance: float = 1.0
    sigma: float = 0.0
    noise: float = 0.0

    def true(self, risk: str, x: float) -> float:
        mean = 4 * (1 - x)
        if risk == "mean":
            return mean
        if self.sigma:
            return mean * stats.norm.sf(stats.norm.ppf(LEVEL) - self.sigma) / (1 - LEVEL)
        # A rare loss is hundreds of deviations large, so noise alone fills the rest of the tail.
        cut = stats.norm.ppf(LEVEL / (1 - self.chance))
        return (mean + (1 - self.chance) * self.noise * stats.norm.pdf(cut)) / (1 - LEVEL)


def _simulate(loss: jax.Array, key: jax.Array, x: jax.Array) -> dict:
    (chance, sigma, noise), keys = loss, jax.random.split(key)
    normal = jax.random.normal(keys[0], (2,))
    size = 4 * (1 - x[0]) / chance * jnp.exp(sigma * normal[0] - sigma**2 / 2)
    struck = jax.random.uniform(keys[1]) < chance
    return {"cost": x[0], "loss": jnp.where(struck, size, 0) + noise * normal[1]}


def heavy(loss: Loss, risk: str, budget: int) -> Case:
    """The threshold puts the optimum at 0.75, which for a mean makes it 1."""
    return Case(
        Partial(_simulate, jnp.array(loss)),
        lambda x: [x[0], loss.true(risk, x[0])],
        BOX,
        budget,
        COST,
        [MEASURES[risk] <= loss.true(risk, OPTIMUM)],
        optimum=OPTIMUM,
    )


def _chance(x: np.ndarray) -> float:
    """Even the safest x fails a little more often than the 5% that is allowed."""
    return 0.052 + 0.02 * (0.95 - x[0])


def beyond_quantile() -> Case:
    def simulator(key: jax.Array, x: jax.Array) -> dict:
        return {"cost": x[0], "loss": jax.random.exponential(key) / -jnp.log(_chance(x))}

    def truth(x: np.ndarray) -> list[float]:
        return [x[0], np.log(1 - LEVEL) / np.log(_chance(x))]

    return Case(simulator, truth, BOX, 2_000, COST, [jq.Quantile("loss", LEVEL) <= 1])


def beyond_bool() -> Case:
    def simulator(key: jax.Array, x: jax.Array) -> dict:
        return {"cost": x[0], "failed": jax.random.uniform(key) < _chance(x)}

    limits = [jq.Mean("failed") <= 0.05]
    return Case(simulator, lambda x: [x[0], _chance(x)], BOX, 2_000, COST, limits)


CASES = {
    **{
        f"rare-{runs}-{risk}" + "-noisy" * bool(noise): partial(
            heavy, Loss(1 / runs, noise=noise), risk, RARE[runs]
        )
        for risk, runs, noise in itertools.product(MEASURES, RARE, (0.0, SMALL_NOISE))
    },
    **{f"lognormal-{risk}": partial(heavy, Loss(sigma=2.0), risk, 2_000) for risk in MEASURES},
    "beyond-quantile": beyond_quantile,
    "beyond-bool": beyond_bool,
}
