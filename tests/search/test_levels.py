import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxquant import search


@jax.jit
def rules(variances, tolerance, where):
    sets = search.accurate_sets(variances, tolerance, where)
    guiding = search.guiding_level(sets)
    return sets, guiding, search.modelled_levels(sets, guiding)


@settings(max_examples=100)
@given(st.integers(0, 2**31), st.floats(0, 0.5))
def test_level_rules_match_algorithm_1_written_with_sets(seed, tolerance):
    rng = np.random.default_rng(seed)
    variances, where = rng.random((4, 5)) * np.arange(1, 6) / 2, rng.random(4) < 0.8
    members = [
        {i for i in range(4) if where[i] and (variances[i, j:] <= tolerance).any()}
        for j in range(5)
    ]
    h = max((j for j in range(5) if members[j]), default=0)
    kept = [j for j in range(h + 1) if members[j] not in members[j + 1 : h + 1]]

    sets, guiding, modelled = rules(variances, tolerance, where)
    assert [set(np.flatnonzero(column)) for column in np.asarray(sets).T] == members
    assert guiding == h
    assert np.flatnonzero(modelled).tolist() == kept


def test_effort_forces_the_objective_level_into_the_model():
    sets = np.array([[True, False, False]])
    assert search.guiding_level(sets, spent=99, effort=100) == 0
    assert search.guiding_level(sets, spent=100, effort=100) == 2
    assert search.modelled_levels(sets, 2).tolist() == [True, False, True]


def test_initial_tolerance_skips_padding_and_infinities():
    variances = np.array([[1.0, 50], [3, 4], [np.inf, 1], [7, 7]])
    assert jax.jit(search.initial_tolerance)(variances, np.arange(4) < 3) == 3


@pytest.mark.parametrize(
    ("previous", "variance", "remaining", "expected"),
    [(1.0, 9.0, 600, 3), (4.0, 9.0, 600, 4), (1.0, 9.0, 0, 9), (1.0, np.inf, 600, 1)],
)
def test_raised_tolerance(previous, variance, remaining, expected):
    # 600 runs at 60 an iteration add 10 points to the 5, and each of the 15 gets 40 more runs.
    rule = jax.jit(search.raised_tolerance)
    assert rule(previous, variance, 20, remaining=remaining, points=5, budget=60) == expected


@pytest.mark.parametrize(
    ("level", "expected"),
    [(0.5, (0.5,)), (0.35, (0.35,)), (0.7, (0.6, 0.7)), (0.05, (0.4, 0.05))]
    + [(0.99, (0.6, 0.795, 0.99))],
)
def test_default_levels(level, expected):
    assert search.default_levels(level) == expected


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="level must be .* got 95"):
        search.default_levels(95)
    with pytest.raises(ValueError, match="variances must have shape"):
        search.accurate_sets(np.ones(3), 1.0)
