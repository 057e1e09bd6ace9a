import io
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy.optimize import Bounds

import jaxquant as jq
from tests.external_simulators import many_runs, one_run
from tests.simulators import BOX, LOSS, TOY, assert_close, assert_same, bowl, search

either_kind = pytest.mark.parametrize(
    "simulator", [LOSS, jq.external(one_run)], ids=["jax", "external"]
)


def sometimes_nan(spared, key, x):
    normal = jax.random.normal(key)
    return jnp.where((normal > 1.8) & (x[0] != spared).all(), jnp.nan, x[0] + normal)


def test_minimize_gives_what_run_gives():
    result = jq.minimize(LOSS, BOX, **TOY)
    assert result.success and result.nfev == 503
    assert_close(result, jq.run(search(), LOSS, 0))


def test_a_new_simulator_compiles_one_small_program_and_later_calls_none(compilations):
    def loss(key, x):
        return jnp.cbrt(bowl(0.4, key, x))

    configuration = dict(jax.config.values)
    jq.minimize(LOSS, BOX, **TOY)
    compilations.clear()
    jq.minimize(loss, BOX, **TOY)
    assert compilations == ["jit(simulate_runs)"]
    for key, bounds in enumerate([(0, 2), np.array([[-1, 1]]), Bounds([0], [3])]):
        changes = {"key": key, "level": 0.8, "budget": 600.0 + key, "progress": bool(key)}
        jq.minimize(loss, bounds, **TOY | changes, callback=None if key else lambda _: None)
    assert len(compilations) == 1 and dict(jax.config.values) == configuration


def test_an_external_simulator_compiles_nothing_again(compilations):
    jq.minimize(jq.external(one_run), BOX, **TOY)
    compilations.clear()
    jq.minimize(jq.external(many_runs, batched=True), [(1, 2)], **TOY | {"key": 1})
    assert not compilations


@pytest.mark.parametrize(
    "simulator",
    [
        lambda key, x: x[0] + jax.random.uniform(key) / 100,
        jq.external(lambda rng, x: x[0] + rng.random() / 100),
    ],
    ids=["jax", "external"],
)
def test_maximize_keeps_the_sign_of_the_output(simulator):
    result = jq.maximize(simulator, BOX, **TOY, on_failure="worst")
    assert result.x[0] > result.design.max() - 0.01
    assert 0.0065 < result.fun - result.x[0] < 0.01  # the upper tail, whose quantile is 0.009


def test_nan_raises_an_error_whose_key_repeats_it(tmp_path):
    # The first two points never fail, so that there is finished work to keep.
    errors, rarely_nan = [], Partial(sometimes_nan, jq.minimize(LOSS, BOX, **TOY).design[:2, 0])
    for checkpoint in None, tmp_path / "run.npz":
        with pytest.raises(jq.SimulationError, match="NaN at x=.*seed.*on_failure") as caught:
            jq.minimize(rarely_nan, BOX, **TOY, checkpoint=checkpoint)
        error = caught.value
        assert np.isnan(rarely_nan(error.seed, error.x))
        assert str(jax.random.key_data(error.seed).tolist()) in str(error)
        assert error.result.status == jq.Status.NAN_OUTPUT and 0 < error.result.nfev < 503
        errors.append(str(error))
    assert errors[0] == errors[1]


def test_an_answer_that_is_infinite_raises():
    with pytest.raises(jq.SimulationError, match="infinite") as caught:
        jq.minimize(Partial(bowl, np.inf), BOX, **TOY)
    assert caught.value.result.nfev == 503


@either_kind
def test_the_callback_sees_each_iteration_and_can_stop_the_run(simulator):
    seen = []
    whole = jq.minimize(simulator, BOX, **TOY, callback=seen.append)
    assert [int(result.nit) for result in seen] == list(range(whole.nit + 1))
    assert_same(whole, jq.minimize(simulator, BOX, **TOY))

    stopped = jq.minimize(simulator, BOX, **TOY, callback=lambda result: result.nit == 2)
    assert stopped.status == jq.Status.STOPPED and not stopped.success
    assert (stopped.nfev, stopped.fun) == (160, seen[2].fun) and "callback" in stopped.message
    assert jq.minimize(simulator, BOX, **TOY, callback=lambda _: next(iter(()))).nfev == 40


@either_kind
def test_ctrl_c_carries_the_result_so_far(simulator):
    def interrupt(result):
        if result.nit == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        jq.minimize(simulator, BOX, **TOY, callback=interrupt)
    assert caught.value.result.nfev == 160 and caught.value.result.status == jq.Status.RUNNING


@either_kind
@pytest.mark.parametrize(
    ("terminal", "progress", "shown"),
    [(True, None, True), (False, None, False), (True, False, False), (False, True, True)],
)
def test_the_bar_is_on_in_a_terminal(simulator, terminal, progress, shown, monkeypatch):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    jq.minimize(simulator, BOX, **TOY, progress=progress)
    text = screen.getvalue()
    assert all(part in text for part in ("503/503", "best=", "level=0.9")) if shown else not text


@either_kind
@pytest.mark.parametrize(
    ("changes", "complaint"),
    [
        ({"level": 95}, "level.*0.95"),
        ({"budget": 10**12}, "budget must be between"),
        ({"key": None}, "key must be"),
        ({"method": "simplex"}, "method must be one of"),
        ({"capacty": 3}, "Did you mean 'capacity'"),
        ({"direction": "maximize"}, "takes no direction"),
        ({"progress": "yes"}, "progress must be"),
        ({"callback": 3}, "callback must be"),
        ({"checkpoint": True}, "checkpoint must be"),
    ],
)
def test_bad_arguments_are_named(simulator, changes, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        jq.minimize(simulator, BOX, **TOY | changes)


def test_a_numpy_function_is_sent_to_external():
    with pytest.raises(TypeError, match="jaxquant.external"):
        jq.minimize(one_run, BOX, **TOY)
