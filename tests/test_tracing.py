import functools
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxquant import _tracing
from jaxquant._tracing import bounded_jit, snapshot

X = np.float32([1, 2])
apply = bounded_jit(lambda function, x: function(x))
slopes = bounded_jit(lambda function, x: jax.grad(lambda x: function(x).sum())(x))


def in_a_loop(value):
    return lambda x: jax.lax.fori_loop(0, 2, lambda _, y: y + value, x) - value


def in_an_inner_jit(value):
    table = np.full(2000, 1, np.float32)
    table[1000] = value
    return lambda x: x + jax.jit(lambda index: jnp.asarray(table)[index])(1000)


@pytest.mark.parametrize(
    ("adding", "shared"),
    [
        (lambda value: lambda x: x + value, True),
        (lambda value: lambda x: x + np.full(2, value, np.float32), True),
        (lambda value: lambda x: jax.nn.relu(x) + jnp.float32(value), True),
        (lambda value: jax.tree_util.Partial(jnp.add, value), True),
        (in_a_loop, False),
        (in_an_inner_jit, False),
    ],
)
def test_a_snapshot_holds_the_data_of_its_moment(adding, shared):
    first, second = snapshot(adding(0.25), X), snapshot(adding(0.75), X)
    assert apply(first, X).tolist() == [1.25, 2.25] and apply(second, X).tolist() == [1.75, 2.75]
    assert snapshot(adding(0.25), X).trace == first.trace
    assert first.trace == second.trace or not shared


def looking_up(table, x):
    return jax.pure_callback(functools.partial(np.add, table), x, x)


def with_vjp(slope):
    function = jax.custom_vjp(lambda x: x + 0)
    function.defvjp(lambda x: (x, None), lambda _, change: (slope * change,))
    return function


def with_jvp(slope):
    function = jax.custom_jvp(lambda x: x + 0)
    function.defjvps(lambda change, *_: np.full(2, slope, np.float32) * change)
    return function


def in_a_scan(slope):
    return lambda x: jax.lax.scan(lambda y, _: (with_vjp(slope)(y), None), x, length=1)[0]


def with_gradient(slope):
    return jax.custom_gradient(lambda x: (x + 0, lambda change: slope * change))


def test_ordinary_code_hides_nothing_so_its_programs_can_be_stored():
    def ordinary(x):
        y = jax.nn.softplus(jnp.linalg.norm(x)) + jnp.sort(x).at[0].add(1) + jnp.cumsum(x)
        y = jax.checkpoint(jnp.sin)(y) + jnp.linalg.solve(jnp.eye(2), x) + jnp.quantile(x, 0.5)
        return y + jax.random.gamma(jax.random.key(0), 2.0, (2,))

    first, second = snapshot(ordinary, X), snapshot(ordinary, X)
    assert first.trace.unseen == () and first.trace == second.trace


def test_a_callback_is_reused_only_if_it_is_the_same_function():
    for value in 1, 2:
        traced = snapshot(functools.partial(looking_up, np.float32(value)), X)
        assert apply(traced, X).tolist() == [1 + value, 2 + value]
    first, second = (snapshot(lambda x: jax.pure_callback(np.sqrt, x, x), X) for _ in range(2))
    assert first.trace == second.trace


@pytest.mark.parametrize("ruled", [with_vjp, with_jvp, in_a_scan, with_gradient])
def test_a_changed_derivative_rule_is_seen_and_the_same_one_is_reused(ruled):
    first, second = snapshot(ruled(3.0), X), snapshot(ruled(5.0), X)
    assert slopes(first, X).tolist() == [3, 3] and slopes(second, X).tolist() == [5, 5]
    assert snapshot(ruled(3.0), X).trace == first.trace


def test_a_changed_rule_for_the_second_derivative_is_seen():
    def with_curvature(curvature):
        function = jax.custom_jvp(lambda x: x * x / 2)
        function.defjvps(lambda change, _, x: with_jvp(curvature)(x) * change)
        return function

    def second_derivative(function):
        return jax.hessian(lambda x: apply(function, x).sum())(X)[0, 0]

    first, second = snapshot(with_curvature(3.0), X), snapshot(with_curvature(5.0), X)
    assert (second_derivative(first), second_derivative(second)) == (3, 5)
    assert snapshot(with_curvature(3.0), X).trace == first.trace


def test_a_snapshot_can_be_differentiated_in_its_data():
    assert jax.grad(lambda scale: apply(snapshot(lambda x: scale * x, X), X).sum())(2.0) == 3


@pytest.mark.usefixtures("quick_collections")
def test_old_programs_are_freed():
    traces = []
    for power in range(2, 4 + _tracing.PROGRAMS_KEPT):
        function = snapshot(lambda x, power=power: x**power, X)
        assert apply(function, X)[1] == 2**power
        traces.append(weakref.ref(_tracing.jitted(apply.__wrapped__, (function, X), {})))
    gc.collect()
    assert traces[0]() is None and traces[-1]() is not None
