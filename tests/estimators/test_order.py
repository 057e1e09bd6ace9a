from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxquant.estimators._selection import VERY_LONG_SAMPLE
from jaxquant.estimators.order import LARGE_BATCH, LONG_SAMPLE, order_statistics, rank, sort

COUNTS = np.array([*range(1, 202), 999_999, 10**6, 10**6 + 1, 2**24 + 1, 10**9 + 7])


def test_decimal_levels_rank_as_in_exact_arithmetic(precision):
    digits = np.r_[0:100_001:100, 1:100_000:997, 99_999][:, None]
    exact = np.maximum(-(-digits * COUNTS // 100_000), 1)
    np.testing.assert_array_equal(rank(digits / 100_000, COUNTS), exact)
    mirrored = 1 - ((100_000 - digits) / 100_000).astype(precision)
    np.testing.assert_array_equal(rank(mirrored, COUNTS), exact)
    assert rank(0.5, COUNTS).dtype == jnp.int32


def test_fractions_of_the_count_give_their_numerator(precision):
    for count in (3, 7, 59, 101):
        numerators = np.resize(np.arange(1, count + 1), 101)
        np.testing.assert_array_equal(rank(numerators / count, count), numerators)


def test_sort_agrees_with_numpy_on_special_values(precision):
    values = np.array([[3, -np.inf, -np.nan, 0, -1e-30, np.inf, -2, 1e30]] * 2, precision)
    np.testing.assert_array_equal(jax.jit(sort)(jnp.asarray(values)), np.sort(values))


@pytest.mark.parametrize("size", [7_000, LONG_SAMPLE + 5, VERY_LONG_SAMPLE + 5])
def test_selection_agrees_with_sorting(size, precision):
    rng = np.random.default_rng(0)
    normal = rng.normal(size=size)
    samples = np.array(
        [
            normal,
            np.sort(normal),
            np.zeros(size),
            np.round(normal),
            1 + np.finfo(precision).eps * rng.permutation(size),
            normal * 10.0 ** rng.integers(-30, 30, size),
            np.where(abs(normal) > 1, normal * np.inf, normal),
        ],
        precision,
    )
    ranks = np.array([size, 1, 2, 4000, 4000, 4001, 7000])
    select = jax.jit(jax.vmap(partial(order_statistics, batch=LARGE_BATCH), (0, None)))
    np.testing.assert_array_equal(select(samples, ranks), np.sort(samples)[:, ranks - 1])


@pytest.mark.parametrize("size", [50, LONG_SAMPLE, LARGE_BATCH])
def test_the_gradient_is_that_of_the_selected_value(size):
    values = np.random.default_rng(1).permutation(size).astype("float32")
    gradient = jax.jit(jax.grad(lambda values: order_statistics(values, jnp.array([8]))[0]))
    np.testing.assert_array_equal(gradient(values), values == 7)
