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


def test_a_snapshot_can_be_differentiated_in_its_data():
    assert jax.grad(lambda scale: apply(snapshot(lambda x: scale * x, X), X).sum())(2.0) == 3


def test_old_programs_are_freed():
    traces = []
    for power in range(2, 4 + _tracing.PROGRAMS_KEPT):
        function = snapshot(lambda x, power=power: x**power, X)
        assert apply(function, X)[1] == 2**power
        traces.append(weakref.ref(_tracing.jitted(apply.__wrapped__, (function, X), {})))
    gc.collect()
    assert traces[0]() is None and traces[-1]() is not None
