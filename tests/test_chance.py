"""The assertions about many keys fail when they should, and hardly ever by chance."""

import contextlib
from functools import partial

import jax
import numpy as np
import pytest

from jaxquant._checks import as_key
from tests.chance import assert_rate, assert_usually


def share_accepted(assertion, true_rate, trials):
    rng, accepted = np.random.default_rng(0), 0
    for _ in range(trials):
        with contextlib.suppress(AssertionError):
            assertion(lambda key: rng.random() < true_rate)
            accepted += 1
    return accepted / trials


def test_most_keys_must_pass():
    assert share_accepted(assert_usually, 0.91, 20_000) > 0.998
    assert share_accepted(assert_usually, 0.25, 2_000) < 0.06


def test_a_rate_must_be_reached():
    assertion = partial(assert_rate, rate=0.95, keys=50)
    assert share_accepted(assertion, 0.95, 1_000) > 0.994
    assert share_accepted(assertion, 0.7, 200) < 0.1
    with pytest.raises(ValueError, match="too few"):
        assert_rate(bool, rate=0.8, keys=5)


def test_a_rate_near_a_half_is_told_from_a_lower_one():
    assertion = partial(assert_rate, rate=0.55, keys=40, above=0.25)
    assert share_accepted(assertion, 0.55, 1_000) > 0.994
    assert share_accepted(assertion, 0.15, 200) < 0.1


def test_seeds_have_other_keys_exactly_when_those_are_asked_for(set_of_keys):
    assert (jax.random.key_data(as_key(7)).tolist() != [0, 7]) == (set_of_keys > 0)
