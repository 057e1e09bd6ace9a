"""Limits that contradict each other, against a linear program over quantile functions."""

import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

import jaxquant as jq
from jaxquant.task.space import as_space
from jaxquant.task.task import make_task

TENTHS = np.arange(1, 11) / 10
MEASURES = [jq.Mean("y")] + [kind("y", p) for kind in (jq.Quantile, jq.CVaR) for p in (0.2, 0.8)]


def task(*limits):
    return make_task(as_space([(0, 1)]), budget=99, objective=jq.Mean("cost"), subject_to=limits)


def weights(measure, side):
    """The measure of ten equally likely values, in rising order."""
    if measure.risk == "mean":
        return np.full(10, 0.1)
    if measure.risk == "var":
        return 1.0 * (measure.level == TENTHS)
    tail = (measure.level < TENTHS) == (side == "<=")
    return tail / tail.sum()


@pytest.mark.parametrize(("upper", "lower"), list(itertools.product(MEASURES, repeat=2)), ids=str)
def test_two_limits_are_refused_just_if_no_distribution_meets_them(upper, lower):
    rows = [weights(upper, "<="), -weights(lower, ">="), *-np.diff(np.eye(10), axis=0)]
    if linprog(np.zeros(10), rows, [4, -5] + [0] * 9, bounds=(None, None)).success:
        task(upper <= 4, lower >= 5)
    else:
        with pytest.raises(ValueError, match="contradict") as caught:
            task(lower >= 5, upper <= 4)
        assert f"{upper <= 4} and {lower >= 5}" in str(caught.value)
    task(upper <= 4, lower >= 4)


def test_limits_contradict_only_on_one_output_and_element():
    high, low = jq.Quantile("y", 0.95), jq.Quantile("y", 0.05)
    task(high <= 4, jq.Quantile("z", 0.05) >= 5)
    task(high <= [4, 6], low >= [3, 5])
    with pytest.raises(ValueError, match=r"contradict each other at y\[1\]"):
        task(high <= [6, 4], low >= 5)
    with pytest.raises(ValueError, match="2 and 3 thresholds"):
        task(high <= [4, 6], low >= [1, 2, 3])
