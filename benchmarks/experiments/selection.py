"""Twenty alternatives, of which the one with the lowest 90% quantile is to be chosen."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import ndtri

import jaxquant as jq
from benchmarks.experiments import Part
from benchmarks.tables import markdown, share_cell

COUNT, LEVEL, BUDGET = 20, 0.9, 4_000
OPTIMIZATIONS, EQUAL_ALLOCATIONS = 80, 2_000
SPACE = {"system": jq.Choice(range(COUNT))}


class Alternatives(NamedTuple):
    """Losses with these quantiles: lognormal, or as good as normal where `skew` is small."""

    quantiles: np.ndarray
    spreads: np.ndarray
    skew: float

    def loss(self, system: jax.Array, normal: jax.Array) -> jax.Array:
        noise = jnp.expm1(self.skew * normal) - np.expm1(self.skew * ndtri(LEVEL))
        scale = jnp.asarray(self.spreads)[system] / self.skew
        return jnp.asarray(self.quantiles)[system] + scale * noise

    def simulator(self, key: jax.Array, p: dict) -> jax.Array:
        return self.loss(p["system"], jax.random.normal(key))

    def is_best(self, systems: np.ndarray) -> np.ndarray:
        return systems == self.quantiles.argmin()

    def equal_allocation(self, budget: int, runs: int) -> np.ndarray:
        """In each of so many `runs`, the system with the lowest sample quantile."""
        normal = np.random.default_rng(0).normal(size=(runs, COUNT, budget // COUNT))
        quantile = np.quantile(normal, LEVEL, axis=-1, method="inverted_cdf")
        return np.argmin(self.loss(np.arange(COUNT), quantile), axis=1)


_rank = np.random.default_rng(0).permutation(COUNT)
_spreads = np.random.default_rng(1).uniform(0.5, 1.5, COUNT)
CONFIGURATIONS = {
    "evenly spaced": Alternatives(0.08 * _rank, np.ones(COUNT), 0.001),
    "skewed, unequal spreads": Alternatives(0.15 * _rank, _spreads, 0.5),
    "three close rivals": Alternatives(
        np.select([_rank == 0, _rank < 4], [0, 0.15], 1), _spreads, 0.001
    ),
    "all others tied": Alternatives(0.2 * (_rank > 0), np.ones(COUNT), 0.001),
}


def measure(each: Alternatives, key: int) -> dict:
    algorithm = jq.auto(SPACE, level=LEVEL, budget=BUDGET)
    chosen = jq.replicate(algorithm, each.simulator, key, OPTIMIZATIONS).params["system"]
    equal = each.equal_allocation(2 * BUDGET, EQUAL_ALLOCATIONS)
    return {"auto": each.is_best(chosen).sum(), "equal": each.is_best(equal).sum()}


PARTS = {
    name: Part(partial(measure, each, key))
    for key, (name, each) in enumerate(CONFIGURATIONS.items(), 100)
}


def report(figures: dict) -> str:
    rows = (
        [
            name,
            share_cell(hits["auto"], OPTIMIZATIONS),
            share_cell(hits["equal"], EQUAL_ALLOCATIONS),
        ]
        for name, hits in figures.items()
    )
    return markdown("The best chosen", ["alternatives", "auto", "equal, twice the budget"], *rows)
