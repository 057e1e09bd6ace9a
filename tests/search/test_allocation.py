import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxquant import search

ocba = jax.jit(search.ocba)
ALL = np.ones(4, bool)
TENS = np.full(4, 10)


def test_ocba_reaches_the_totals_worked_by_hand(precision):
    # s = (2, 1, 2, 4) and gaps (1, 2, 2) give N = (N_b, 1, 1, 4), N_b = 2 sqrt(1 + 1/4 + 1) = 3.
    held = np.array([10, 20, 40, 30])
    extra = ocba(np.array([0.0, 1, 2, 2]), np.array([4, 1, 4, 16]) / held, held, 800, ALL)
    assert (held + extra).tolist() == [300, 100, 100, 400]


def test_ocba_skips_points_past_their_target():
    # The targets of 900 runs are again (300, 100, 100, 400): the points lack (200, 0, 0, 200).
    held = np.array([100, 400, 100, 200])
    extra = ocba(np.array([0.0, 1, 2, 2]), np.array([4, 1, 4, 16]) / held, held, 100, ALL)
    assert extra.tolist() == [50, 0, 0, 50]


@pytest.mark.parametrize(
    ("estimates", "variances", "expected"),
    [
        ([1, 1, 5, 9], [1, 1, 1, 1], [20, 20, 0, 0]),
        ([1, 1, 1, 1], [0, 0, 0, 0], [10, 10, 10, 10]),
        ([1, 2, 3, 4], [1, 0, 0, 0], [40, 0, 0, 0]),
        ([1, 1, 3, 4], [0, 0, 1, 0], [0, 0, 40, 0]),
        ([1, 2, np.inf, np.nan], [1, 1, np.nan, 1], [20, 20, 0, 0]),
        ([np.inf] * 4, [np.nan] * 4, [10, 10, 10, 10]),
    ],
)
def test_ocba_with_ties_zeros_and_infinities(estimates, variances, expected):
    extra = ocba(np.array(estimates, float), np.array(variances, float), TENS, 40, ALL)
    assert extra.tolist() == expected


@pytest.mark.parametrize("scale", [1e-12, 1e12])
def test_ocba_ignores_units_and_padding(scale):
    estimates, variances = np.array([0.0, 1, 2]), np.array([0.4, 0.1, 0.9])
    plain = ocba(estimates, variances, TENS[:3], 101)
    padded = np.append(scale * estimates, -np.inf), np.append(scale**2 * variances, np.nan)
    assert ocba(*padded, TENS, 101, np.arange(4) < 3).tolist() == [*plain.tolist(), 0]


def four(elements):
    return st.lists(elements, min_size=4, max_size=4).map(np.array)


@settings(max_examples=200)
@given(
    four(st.floats(-1e9, 1e9)),
    four(st.floats(0, 1e18)),
    four(st.integers(1, 10**7)),
    st.integers(0, 10**9),
    four(st.booleans()).filter(np.any),
)
def test_ocba_hands_out_exactly_the_runs(estimates, variances, held, runs, where):
    extra = np.asarray(ocba(estimates, variances, held, runs, where))
    assert extra.sum() == runs
    assert (extra >= 0).all() and not extra[~where].any()


def test_ocba_names_a_wrong_shape():
    with pytest.raises(ValueError, match=r"where must have shape \(4,\).* got shape \(3,\)"):
        ocba(np.zeros(4), np.ones(4), TENS, 5, ALL[:3])
    with pytest.raises(ValueError, match="estimates must have shape"):
        ocba(np.zeros((2, 2)), 1.0, 1, 5)


def test_minimum_replications_follow_the_power_law(float64):
    k = np.arange(1, 500)
    expected = np.maximum(20, np.ceil(k**2.1))
    np.testing.assert_array_equal(jax.jit(search.minimum_replications)(k, 20), expected)


@pytest.mark.parametrize(
    ("noise", "spatial", "at_least", "expected"),
    [
        (1.0, 2.0, 0, 66),
        (1.0, 2.0, 70, 70),
        (1.0, 0.0, 0, 100),
        (0.0, 0.0, 0, 50),
        (np.inf, 1.0, 0, 100),
    ],
)
def test_iteration_budget(noise, spatial, at_least, expected):
    assert jax.jit(search.iteration_budget)(50, noise, spatial, at_least) == expected


def test_an_infinite_variance_counts_as_the_largest():
    shares = [search.ocba([0, 1, 2], [first, 0.1, 0.3], [20] * 3, 100) for first in (np.inf, 0.3)]
    assert shares[0].tolist() == shares[1].tolist() and shares[0][0] > 0
