"""One rule for counts, keys, flags and bounds, whichever entry point takes them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from jaxtyping import TypeCheckError

from jaxquant import estimators, kriging, problems, search, surfaces
from jaxquant._checks import as_bounds, as_box, as_count, as_flag, as_key, as_length, as_size
from jaxquant.kriging.kernels import correlation


@pytest.mark.parametrize("check", [as_count, as_length])
def test_a_count_in_every_form(check):
    for value in (1000, 1e3, np.int16(1000), np.float32(1e3), np.array(1000), jnp.array(1e3)):
        assert type(check("reps", value)) is int and check("reps", value) == 1000
    for value in (2.5, "3", None, np.nan, np.inf, [3], 0):
        with pytest.raises(ValueError, match="reps must be"):
            check("reps", value)
    with pytest.raises(ValueError, match="reps cannot be traced"):
        jax.eval_shape(lambda value: check("reps", value), 3)


@pytest.mark.own_keys
def test_all_64_bits_of_a_seed_count(precision):
    for seed in (2**63 + 5, np.uint64(2**63 + 5), np.array(2**63 + 5, np.uint64)):
        assert jax.random.key_data(as_key(seed)).tolist() == [2**31, 5]


def shapes_of(call, *arguments):
    return jax.tree.map(np.shape, jax.eval_shape(lambda: call(*arguments)))


def loss(key, x):
    return x[0] + jax.random.normal(key)


X, SAMPLES = np.linspace(0, 1, 5)[:, None], np.arange(100.0).reshape(5, 20)
COUNTED = {
    "sectioning": lambda n, key: estimators.sectioning(SAMPLES, 0.5, n),
    "joint_estimates": lambda n, key: kriging.joint_estimates(SAMPLES, 0.5, sections=n),
    "gradient_estimates": lambda n, key: kriging.gradient_estimates(loss, X, reps=n, key=key),
    "crn_estimates": lambda n, key: surfaces.crn_estimates(SAMPLES, 0.5, n),
    "sample_surface": lambda n, key: surfaces.sample_surface(loss, reps=n, key=key).samples(X),
    "random_search": lambda n, key: surfaces.random_search(loss, (0, 1), budget=n, key=key).x,
    "latin_hypercube": lambda n, key: search.latin_hypercube(key, n, n),
    "ackley": lambda n, key: problems.ackley(n).bounds,
}


@pytest.mark.parametrize("name", COUNTED)
def test_every_entry_point_has_the_same_rule(name):
    assert shapes_of(COUNTED[name], 2e0, 2**64 - 1) == shapes_of(COUNTED[name], 2, 0)
    with pytest.raises(ValueError, match="must be a whole number, got 2.5"):
        COUNTED[name](2.5, 0)


def test_the_upper_half_of_a_seed_reaches_the_runs():
    low, high = (COUNTED["gradient_estimates"](2, seed)[0] for seed in (1, 2**32 + 1))
    assert np.all(np.asarray(low)[:, 0] != np.asarray(high)[:, 0])


def test_data_frames_are_arrays():
    table = pd.DataFrame(SAMPLES)
    assert estimators.quantile(table[0], 0.5) == 40
    assert shapes_of(kriging.joint_estimates, table, 0.5) == ((5, 2), (5, 2, 2))


def test_flags_and_sizes():
    assert [as_flag("crn", value) for value in (np.True_, 1, 0, None)] == [True, True, False, False]
    with pytest.raises(ValueError, match="crn must be True or False, got 'no'"):
        as_flag("crn", "no")
    assert as_size("timeout", np.float32(2.5)) == 2.5 and as_size("timeout", 0) == 0
    for value in (-1, np.inf, np.nan, "1"):
        with pytest.raises(ValueError, match="timeout must be a finite number of at least 0"):
            as_size("timeout", value)


def test_bounds_may_be_many_and_on_request_open():
    assert as_bounds([(0, 1)] * 10_000).shape == (10_000, 2)
    pairs = as_bounds([(None, 1), (0, np.inf)], finite=False)
    assert pairs.tolist() == [[-np.inf, 1], [0, np.inf]]
    for pair in ((np.nan, 1), (np.inf, np.inf)):
        with pytest.raises(ValueError, match="bounds must hold a finite number"):
            as_bounds(pair, finite=False)


def test_a_traced_box_has_its_shape_checked():
    assert jax.eval_shape(lambda upper: as_box((0, upper), 1), 2.0).shape == (1, 2)
    with pytest.raises(ValueError, match=r"bounds must have shape \(2, 2\)"):
        jax.eval_shape(lambda upper: as_box((0, upper), 2), 2.0)


def test_the_tests_check_shapes_but_leave_plain_types_to_the_library():
    with pytest.raises(TypeCheckError):
        correlation("gaussian", jnp.ones((2, 1)), jnp.ones((2, 3)), jnp.ones(1))
    with pytest.raises(KeyError):
        correlation(3, jnp.ones((2, 1)), jnp.ones((2, 1)), jnp.ones(1))
