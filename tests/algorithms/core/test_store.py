import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxquant.algorithms.core.store import Store

add = jax.jit(Store.add)
samples = jax.jit(Store.samples, static_argnums=2)
request = st.tuples(st.integers(0, 4), st.integers(0, 50))


@jax.jit
def sums(store, stale):
    return store.summarize(lambda values, where: values[:, 0].sum(where=where), stale, -jnp.ones(5))


def tell(store, points, n, outputs):
    padded = np.pad(np.asarray(outputs, "float32"), (0, 150 - len(outputs)), constant_values=np.nan)
    return add(store, np.array(points, "float32")[:, None], np.array(n, "int32"), padded[:, None])


@given(st.lists(st.tuples(request, request, request), min_size=1, max_size=4))
def test_each_point_reads_back_its_own_outputs_in_order(rounds):
    store, expected, counter = Store.empty(jnp.zeros(1), 5, 600), {}, iter(range(600))
    for requests in rounds:
        outputs = []
        for point, n in requests:
            if n:
                outputs += [next(counter) for _ in range(n)]
                expected.setdefault(point, []).extend(outputs[-n:])
        store, fits = tell(store, *zip(*requests, strict=True), outputs)
        assert fits
    assert store.size == len(expected)
    for row, (point, outputs) in enumerate(expected.items()):
        values, where = map(np.asarray, samples(store, np.int32(row), 600))
        assert store.x[row, 0] == point
        assert values[where, 0].tolist() == outputs
    totals = [sum(outputs) for outputs in expected.values()]
    assert sums(store, store.used)[: len(totals)].tolist() == totals


def test_only_stale_rows_are_summarized():
    store, _ = tell(Store.empty(jnp.zeros(1), 5, 600), [1, 2, 3], [1, 100, 1], np.ones(102))
    assert sums(store, jnp.arange(5) == 1).tolist() == [-1, 100, -1, -1, -1]


def test_equal_points_in_one_round_get_successive_replication_numbers():
    store, _ = tell(Store.empty(jnp.zeros(1), 5, 600), [7, 0, 0], [4, 0, 0], np.ones(4))
    row, start = jax.jit(Store.locate)(
        store, jnp.array([[3.0], [7], [3], [7]]), jnp.array([5, 2, 1, 1])
    )
    assert (row.tolist(), start.tolist()) == ([1, 0, 1, 0], [0, 4, 5, 6])


def test_a_round_without_room_changes_nothing():
    store, _ = tell(Store.empty(jnp.zeros(1), 5, 600), [1, 2, 3], [1, 1, 1], [1, 2, 3])
    after, fits = tell(store, [4, 5, 6], [1, 1, 1], [4, 5, 6])
    assert not fits
    jax.tree.map(np.testing.assert_array_equal, after, store)
