"""The portfolio of examples/portfolio.py."""

import jaxquant as jq
from benchmarks.case import Case
from examples import portfolio as example


def portfolio() -> Case:
    """An answer's CVaR is a multiple of the linear program's, on the scenarios of that program."""
    sample = example.scenarios(100_000)
    least = example.least_cvar(sample)
    return Case(
        example.loss,
        lambda weights: [example.cvar(sample, weights) / least],
        [(0, 1)] * 10,
        100_000,
        jq.CVaR(None, example.LEVEL),
        constraint=example.FULLY_INVESTED,
        optimum=1.0,
    )


CASES = {"portfolio": portfolio}
