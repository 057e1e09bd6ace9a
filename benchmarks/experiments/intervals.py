"""How often the estimators' 95% intervals hold the truth."""

import itertools

import numpy as np
from scipy import stats

from benchmarks.experiments import Part
from benchmarks.tables import markdown
from jaxquant import estimators

LEVEL, TRIALS, COUNTS = 0.95, 4_000, (100, 400, 2_000)
LAWS = {"normal": stats.norm(), "exponential": stats.expon(), "lognormal": stats.lognorm(1)}


def measure() -> dict:
    """For each interval and number of replications, the share that held under each law."""
    rng, shares = np.random.default_rng(0), {"quantile_interval": {}, "cvar_interval": {}}
    for count, law in itertools.product(COUNTS, LAWS.values()):
        samples, value = law.rvs((TRIALS, count), random_state=rng), law.ppf(LEVEL)
        for name, truth in zip(
            shares, (value, law.expect(lb=value, conditional=True)), strict=True
        ):
            lower, upper = np.asarray(getattr(estimators, name)(samples, LEVEL)).T
            held = np.mean((lower <= truth) & (truth <= upper))
            shares[name].setdefault(f"{count:,}", []).append(held)
    return shares


PARTS = {"coverage": Part(measure)}


def report(figures: dict) -> str:
    rows = (
        [f"`{name}`", count, *(f"{share:.1%}" for share in shares)]
        for name, counts in figures["coverage"].items()
        for count, shares in counts.items()
    )
    return markdown(f"Coverage in {TRIALS:,} trials", ["interval", "replications", *LAWS], *rows)
