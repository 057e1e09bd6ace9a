"""One rule for counts, keys, flags and bounds, whichever entry point takes them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxtyping import TypeCheckError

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


def test_all_64_bits_of_a_seed_count(precision):
    for seed in (2**63 + 5, np.uint64(2**63 + 5), np.array(2**63 + 5, np.uint64)):
        assert jax.random.key_data(as_key(seed)).tolist() == [2**31, 5]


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
