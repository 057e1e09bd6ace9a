"""The example of an algorithm written outside the package works as the built-in ones do."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxquant as jq

EXAMPLE = runpy.run_path(str(Path(__file__).parent.parent / "examples" / "own_algorithm.py"))
Search, BOX = EXAMPLE["ShrinkingSearch"], [(0, 10), (-5, 5)]


def test_it_finds_the_optimum_and_inherits_the_budget_and_validation():
    algorithm = Search.create(BOX, level=0.9, budget=4_000, radius=0.4)
    results = jq.replicate(algorithm, EXAMPLE["loss"], key=0, runs=400)
    regret = np.sum((np.asarray(results.x) - [[3, -1]]) ** 2, axis=1)
    truth = regret + 0.2 * stats.norm.ppf(0.9)
    lower, upper = np.asarray(results.interval).T

    assert algorithm.radius == 0.4
    assert results.success.all() and results.validated.all() and (results.nfev == 4_000).all()
    # The nearest of as many uniform points, even if known without noise, has a median of 0.28.
    assert np.median(regret) < 0.15
    assert np.mean((lower <= truth) & (truth <= upper)) >= 0.9


def test_it_refuses_a_measure_that_it_does_not_estimate():
    with pytest.raises(ValueError, match="takes a quantile"):
        Search.create(BOX, risk="mean", budget=4_000).first_requests(0)
