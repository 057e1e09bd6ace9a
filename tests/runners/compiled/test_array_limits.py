"""Outputs that are arrays, in compiled optimizations."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquant as jq
from jaxquant.algorithms.core.conclusion import conclude
from jaxquant.algorithms.core.result import Surface
from tests.hours import CALM, GOALS, HOURS, SIZES, WAIT, jax_day
from tests.simulators import BOX, assert_close
from tests.toy import Constant, random_search


def search(**changes):
    return random_search(BOX, **GOALS | SIZES | changes)


def evidence(limits):
    values = jnp.concatenate([jnp.atleast_1d(each.value) for each in limits])
    return values, jnp.concatenate([each.interval.reshape(-1, 2) for each in limits])


def test_an_array_is_the_same_as_its_elements_under_names_of_their_own():
    def named(key, x):
        outputs = jax_day(key, x)
        elements = {f"{name}{i}": outputs[name][i] for name in ("wait", "calm") for i in range(3)}
        return elements | {"cost": outputs["cost"]}

    waits = [jq.Quantile(f"wait{i}", 0.9) <= most for i, most in enumerate([30, 30, 0.5])]
    apart = search(subject_to=waits + [jq.Mean(f"calm{i}") >= 0.2 for i in range(3)])
    expected = jq.run(apart, named, jax.random.fold_in(jax.random.key(0), 1))
    results = jq.replicate(search(subject_to=[WAIT <= [30, 30, 0.5], CALM >= 0.2]), jax_day, 0, 2)
    assert results.limits[0].interval.shape == (2, 3, 2) and "met in 0 of 2" in str(results)
    assert all("at wait[2]" in message for message in results.message)
    result = jax.tree.map(lambda leaf: leaf[1], results)
    assert_close(*[(each.x, each.status, evidence(each.limits)) for each in (result, expected)])
    assert [bool(each.met) for each in expected.limits] == [True, True, False, True, True, True]
    guesses = [each.surface.predict(result.x[None])[0] for each in expected.limits[3:]]
    assert_close(result.limits[1].surface.predict(result.x[None])[0], jnp.hstack(guesses))


def test_steps_learn_the_lengths_and_end_as_minimize_does():
    algorithm = search()
    state = algorithm.init(0)
    while not algorithm.done(state):
        state, _ = jq.step(algorithm, jax_day, state)
    assert_close(algorithm.result(state), jq.minimize(jax_day, BOX, **HOURS))


def test_tell_learns_the_lengths_and_holds_later_runs_to_them():
    algorithm = search()
    state, requests = algorithm.ask(algorithm.init(0))
    wait = np.arange(120.0).reshape(40, 3)
    outputs = {"cost": np.arange(40), "wait": wait, "calm": wait < 3}
    state = algorithm.tell(state, requests, outputs)
    assert (state.spent, state.rounds) == (40, 1)
    assert algorithm.result(state).limits[0].value.tolist() == wait[17].tolist()
    with pytest.raises(ValueError, match="'wait' is one number, but was an array of length 3"):
        algorithm.tell(state, requests, outputs | {"wait": wait[:, 0]})


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"cost": np.ones(2)}, "objective must be one scalar"),
        ({"wait": np.ones(2)}, "length 2, but its limit has 3 thresholds"),
        ({"calm": np.ones(198)}, "at most 200"),
        ({"early": np.ones((2, 2))}, r"\(2, 2\) for 'early'"),
    ],
)
def test_a_wrong_shape_is_named(change, complaint):
    algorithm = search(subject_to=[WAIT <= [1, 2, 3], CALM >= 0.2])
    with pytest.raises(ValueError, match=complaint):
        jq.run(algorithm, lambda key, x: jax_day(key, x) | change, 0)


def test_the_gradient_method_refuses_a_limit_on_an_array():
    problem = {"objective": jq.Mean("cost"), "subject_to": [WAIT <= 30], "budget": 5_000}
    with pytest.raises(ValueError, match="'wait' is an array"):
        jq.run(jq.gradient(BOX, **problem), jax_day, 0)
    with pytest.raises(ValueError, match="'wait' is an array"):
        jq.minimize(jax_day, BOX, **problem, key=0, method="gradient")


def test_a_model_with_one_column_stands_for_every_element():
    model = Constant(jnp.array([2.0]), jnp.array([0]))
    surface = Surface(model, jnp.ones(1), jnp.array(BOX), jnp.arange(3.0), -1, length=3)
    assert surface.predict(np.zeros((2, 1)))[0].tolist() == [[-2, -1, 0]] * 2


def test_programs_do_not_grow_with_the_elements():
    def operations(limits):
        algorithm = search(subject_to=limits)
        state = jax.eval_shape(algorithm.init, 0)
        traced = jax.make_jaxpr(conclude)(algorithm, state)
        return str(traced).count(" = "), len(traced.out_avals)

    few, many = (operations([np.arange(count) >= WAIT]) for count in (8, 200))
    assert many[0] <= few[0] + 10 and many[1] == few[1]
    apart = operations([jq.Quantile(f"wait{i}", 0.9) <= 1 for i in range(200)])
    # The toy gives each limit's level an axis, and the levels are stacked.
    assert apart[0] <= few[0] + 3 * 200 and apart[1] == few[1]
