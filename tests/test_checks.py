import jax
import numpy as np
import pytest

from jaxquant._checks import as_key, as_level


def test_a_float32_level_means_its_decimal():
    assert as_level("level", np.float32(0.95)) == 0.95


def test_ints_and_raw_keys_are_the_typed_keys_of_the_same_seed():
    for key in (7, np.int64(7), jax.random.PRNGKey(7)):
        assert as_key(key) == jax.random.key(7)
    assert as_key(2**32 + 7) != as_key(7)
    with pytest.raises(TypeError, match="key must be an int or one JAX random key"):
        as_key(0.5)
