"""A compiled call uses the user's functions as they are now, and compiles only what is new."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquant as jq
from jaxquant.algorithms.core.compiling import for_compiling
from jaxquant.runners.compiled.simulation import as_simulator, simulate
from tests.simulators import LOSS, assert_best_tried, search


def by_steps(algorithm, simulator, key):
    state = algorithm.init(key)
    while not algorithm.done(state):
        state, _ = jq.step(algorithm, simulator, state)
    return algorithm.result(state)


@pytest.mark.parametrize("runner", [jq.run, by_steps, lambda *job: jq.replicate(*job, runs=2)])
def test_changed_data_is_seen_and_compiles_nothing(runner, compilations):
    data = types.SimpleNamespace(target=0.2, shift=np.zeros(3, np.float32))

    def loss(key, x):
        return 100 * (x[0] - data.target) ** 2 + jnp.sum(data.shift) + jax.random.normal(key)

    first = runner(search(), loss, 0)
    data.target, data.shift = 0.8, np.full(3, 100, np.float32)
    compilations.clear()
    second = runner(search(), loss, 0)
    assert not compilations
    for result, target, shift in (first, 0.2, 0), (second, 0.8, 300):
        assert_best_tried(result := jax.device_get(result), target)
        truth = 100 * (result.x[..., 0] - target) ** 2 + shift + 1.28
        np.testing.assert_allclose(result.fun, truth, atol=1.2)


def test_a_changed_constraint_is_seen_by_an_algorithm_that_was_built_before():
    caps = [0.8]
    algorithm = jq.auto([(0, 1)], level=0.9, budget=1_000, constraint=lambda x: x[0] - caps[0])

    def highest():
        requests = algorithm.first_requests(0)
        return np.asarray(requests.x)[np.asarray(requests.n) > 0].max()

    assert 0.4 < highest() <= 0.8
    caps[0] = 0.4
    assert highest() <= 0.4


def test_budgets_in_one_bucket_share_their_program(compilations):
    jq.run(search(budget=503), LOSS, 0)
    compilations.clear()
    result = jq.run(search(budget=777, validation_runs=99), LOSS, 0)
    assert not compilations and result.nfev == 777


def test_ten_budgets_make_at_most_three_programs_of_auto():
    budgets = range(2_000, 20_001, 2_000)
    algorithms = [for_compiling(jq.auto([(0, 1)] * 3, level=0.9, budget=each)) for each in budgets]
    assert len({(jax.tree.structure(each), each.sizes) for each in algorithms}) <= 3


def test_a_key_of_another_generator_shares_random_numbers_too():
    requests = jq.Requests(jnp.zeros((2, 1)), jnp.array([5, 5]), *jnp.zeros((2, 2), jnp.int32))
    simulator = as_simulator(LOSS, search().task)
    outputs = [
        simulate(search(), simulator, jax.random.key(seed, impl="rbg"), requests)[:10].tolist()
        for seed in (0, 1)
    ]
    assert outputs[0][:5] == outputs[0][5:] and len(set(outputs[0] + outputs[1])) == 10


def test_a_range_that_float32_cannot_resolve_is_refused():
    algorithm = search([(1_700_000_000, 1_700_000_600)])
    with pytest.raises(ValueError, match="cannot be resolved in float32"):
        jq.run(algorithm, LOSS, 0)
