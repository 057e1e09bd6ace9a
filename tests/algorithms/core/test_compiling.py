import jax
import numpy as np

from jaxquant.algorithms.core.compiling import SMALL_BUDGET, compiler_options, is_known, program
from tests.toy import random_search


def search(budget):
    return random_search([(0, 2)], level=0.9, budget=budget)


@program
def scaled_width(algorithm, factor):
    lower, upper = algorithm.task.space.bounds[0]
    return factor**2 * (upper - lower)


def test_an_option_that_xla_lacks_is_left_out():
    assert is_known("xla_backend_optimization_level", 1)
    assert not is_known("xla_no_such_option", True)


def test_only_a_small_budget_gets_the_options():
    small, large = search(SMALL_BUDGET), search(SMALL_BUDGET + 1)
    assert "xla_backend_optimization_level" in compiler_options(small)
    assert not compiler_options(large)


def test_a_simulator_and_a_large_budget_keep_their_accurate_sums():
    small, large = search(SMALL_BUDGET), search(SMALL_BUDGET + 1)
    assert "xla_disable_hlo_passes" in compiler_options(small, holds_simulator=False)
    assert not compiler_options(large, holds_simulator=False)
    total = program(lambda algorithm, terms: terms.sum())(small, np.full(10**6, 0.1, np.float32))
    np.testing.assert_allclose(total, 1e5, rtol=1e-5)


def test_a_program_works_alone_and_under_transformations():
    algorithm = search(500)
    assert scaled_width(algorithm, 3.0) == jax.jit(scaled_width)(algorithm, 3.0) == 18
    assert jax.grad(scaled_width, 1)(algorithm, 3.0) == 12
