import gc
import random

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxquant as jq
from jaxquant.algorithms.core.requests import FIRST_POINT, VALIDATION, stream_key
from jaxquant.runners.compiled.simulation import as_simulator, simulate
from tests.simulators import LOSS, bowl, search


def draws(key, stream, x, n):
    keys = jax.vmap(jax.random.fold_in, (None, 0))(stream_key(key, stream), jnp.arange(n))
    return np.asarray(jax.vmap(LOSS, (0, None))(keys, x))


def test_a_run_spends_its_budget_and_validates_on_fresh_runs(precision):
    result = jq.run(search(), LOSS, 0)
    assert result.success and result.validated and result.fun.dtype == precision
    assert result.nfev == result.replications.sum() == 503
    fresh = draws(jax.random.key(0), VALIDATION, result.x, 60)
    assert result.fun == pytest.approx(np.quantile(fresh, 0.9, method="inverted_cdf"), rel=1e-6)
    assert result.interval[0] < result.fun < result.interval[1]
    assert result.history.nfev[result.nit] == result.history.nfev[-1] == 443
    assert "exact, from fresh runs" in repr(result)


def test_steps_end_where_the_run_does_and_then_change_nothing():
    algorithm = search()
    state, info = jq.step(algorithm, LOSS, algorithm.init(0))
    assert info.nfev == 40 and algorithm.result(state).status == jq.Status.RUNNING
    while not algorithm.done(state):
        state, info = jq.step(algorithm, LOSS, state)
    chex.assert_trees_all_close(algorithm.result(state), jq.run(algorithm, LOSS, 0), rtol=1e-6)
    again, _ = jq.step(algorithm, LOSS, state)
    jax.tree.map(np.testing.assert_array_equal, again.replace(key=0), state.replace(key=0))

    row = jnp.argmax(state.store.x[:, 0] == info.x[0]).astype(jnp.int32)
    outputs, where = state.store.samples(row, 443)
    expected = draws(state.key, FIRST_POINT + row, info.x, where.sum())
    np.testing.assert_allclose(outputs[where, 0], expected, rtol=1e-5, atol=1e-6)


@pytest.mark.usefixtures("quick_collections")
def test_a_hundred_steps_and_twenty_runs_compile_nothing_and_keep_no_memory(compilations):
    def work(seed):
        algorithm, loss = search((-seed, 2), level=0.8), jax.tree_util.Partial(bowl, seed / 10)
        state = algorithm.init(seed)
        for _ in range(5):
            state, _ = jq.step(algorithm, loss, state)
        jq.run(algorithm, loss, seed).fun.block_until_ready()

    def held():
        gc.collect()
        return sum(array.nbytes for array in jax.live_arrays())

    work(0)
    before = held()
    compilations.clear()
    for seed in range(20):
        work(seed)
    assert not compilations and held() <= before


def test_one_failing_run_under_vmap_leaves_the_others_untouched():
    centres = jnp.full(100, 0.3).at[17].set(jnp.nan)
    batch = jax.vmap(lambda c: jq.run(search(), jax.tree_util.Partial(bowl, c), 0))(centres)
    assert np.flatnonzero(~batch.success).tolist() == [17]
    assert "on_failure" in batch.message[17] and "99 succeeded" in repr(batch)
    np.testing.assert_allclose(np.delete(batch.fun, 17), jq.run(search(), LOSS, 0).fun, rtol=1e-6)


def test_a_jax_simulator_runs_little_more_than_is_charged():
    calls = []

    def observed(key, x):
        jax.debug.callback(lambda _: calls.append(1), jax.random.key_data(key))
        return x[0] > jax.random.uniform(key)

    result = jq.run(search(budget=100, reps=32, validation_runs=0), observed, 0)
    jax.effects_barrier()
    assert result.nfev == 100 <= len(calls) < 100 + 32


def test_tell_takes_unrequested_points_and_refuses_what_has_no_room():
    algorithm = search()
    extra = jq.Requests([[0.5], [0.25], [0.5]], [2, 1, 2])
    state = algorithm.tell(algorithm.init(0), extra, [1, 2, 9, 4, 3])
    result = algorithm.result(state)
    assert (result.x[0], result.fun, result.nfev, result.nit) == (0.5, 4, 5, 0)
    assert result.replications[:3].tolist() == [4, 1, 0]

    refused = algorithm.result(algorithm.tell(state, extra.replace(n=[2, 2, 2]), [0] * 5))
    assert refused.status == jq.Status.NO_ROOM and refused.nfev == 5
    with pytest.raises(ValueError, match=r"x of shape \(requests, 1\)"):
        algorithm.tell(state, jq.Requests([0.5], [1]), [1.0])


@pytest.mark.parametrize(
    ("simulator", "complaint"),
    [
        (lambda rng, x: x[0] + rng.normal(), "jaxquant.external"),
        (lambda key, x: np.sin(x[0]), "jaxquant.external"),
        (lambda key, x: x[0] + random.random(), "without its key"),
        (lambda x, key: x[0] + jax.random.normal(key), "wrong order"),
        (lambda key, x: jax.random.normal(key, (3,)), r"one scalar.*\(3,\)"),
        ([(0, 1)], "must be a function"),
    ],
)
def test_a_bad_simulator_gets_an_error_that_names_the_cause(simulator, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        jq.run(search(), simulator, 0)


@pytest.mark.parametrize("form", [int, bool, np.array, lambda y: [y], np.atleast_1d, pd.Series])
def test_any_form_of_one_number_is_accepted(form):
    requests = jq.Requests(jnp.zeros((1, 1)), *jnp.ones((3, 1), jnp.int32))
    simulator = as_simulator(lambda key, x: form(1), search().task)
    outputs = simulate(search(), simulator, jax.random.key(0), requests)
    assert outputs[0] == 1 and outputs.dtype == (bool if form is bool else "float32")
