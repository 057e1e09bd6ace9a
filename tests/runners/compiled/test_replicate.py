import importlib
import io
import sys
import threading

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import threadpoolctl
from jax.tree_util import Partial

import jaxquant as jq
from jaxquant.runners.compiled import threads
from jaxquant.runners.progress import Bar
from tests.simulators import LOSS, assert_close, assert_same, bowl, one_by_one, search


def test_run_i_is_the_run_of_its_own_key_on_any_number_of_threads(precision):
    results = jq.replicate(search(), LOSS, 3, runs=21, workers=2)
    assert isinstance(results.fun, jax.Array) and results.fun.dtype == precision
    assert_close(results, one_by_one(3, 21))
    assert_same(jq.replicate(search(), LOSS, 3, runs=21, workers=1), results)


def test_calls_of_several_runs_need_not_divide_the_runs():
    assert_close(jq.replicate(search(), LOSS, 3, runs=67, workers=1), one_by_one(3, 67))


def test_batches_need_not_divide_the_runs():
    assert_close(jq.replicate(search(), LOSS, 3, runs=7, batch_size=3), one_by_one(3, 7))


def test_other_keys_and_numbers_of_runs_compile_nothing(compilations):
    jq.replicate(search(), LOSS, 0, runs=2, workers=1)
    compilations.clear()
    for runs in 1, 5, 20:
        assert jq.replicate(search((0, 2)), LOSS, runs, runs=runs, workers=2).x.shape == (runs, 1)
    assert not compilations


def test_it_works_under_jit_with_a_simulator_that_closes_over_a_tracer():
    algorithm, key = search(), jax.random.key(3)

    @jax.jit
    def study(centre):
        return jq.replicate(algorithm, lambda k, x: bowl(centre, k, x), key, 7, progress=True)

    assert_close(study(0.3), one_by_one(3, 7))


def test_two_batches_are_under_way_at_once(monkeypatch):
    meeting, fetch = threading.Barrier(2, timeout=60), jax.device_get
    monkeypatch.setattr(jax, "device_get", lambda part: (meeting.wait(), fetch(part))[1])
    assert jq.replicate(search(), LOSS, 0, runs=6, workers=2).success.all()


def test_blas_has_one_thread_until_the_runs_are_done(monkeypatch):
    blas, seen = threadpoolctl.ThreadpoolController().select(user_api="blas"), []
    if not blas.info():
        pytest.skip("this BLAS does not say how many threads it has")
    monkeypatch.setattr(Bar, "add", lambda *_: seen.extend(blas.info()))
    with blas.limit(limits=2):
        before = blas.info()
        jq.replicate(search(), LOSS, 0, runs=3)
        assert blas.info() == before
    assert {library["num_threads"] for library in seen} == {1}


@pytest.mark.parametrize(
    ("operation", "shape", "workers"),
    [
        (jnp.linalg.cholesky, (120, 120), 8),
        (jnp.linalg.cholesky, (50, 2, 2), 8),
        (jnp.linalg.cholesky, (16, 120, 120), 4),
        (jnp.linalg.inv, (2, 64, 64), 4),
        (jnp.linalg.eigh, (4, 20, 20), 4),
        (jnp.fft.rfft, (64, 1024), 4),
    ],
)
def test_operations_that_wait_for_threads_are_left_some(operation, shape, workers, monkeypatch):
    monkeypatch.setattr(threads, "cores", lambda: 8)
    assert threads.safe_workers(jax.jit(operation).trace(np.ones(shape)), 8) == workers


def test_a_failure_is_a_status():
    results = jq.replicate(search(), Partial(bowl, np.nan), 0, runs=3)
    assert (results.status == jq.Status.NAN_OUTPUT).all()


def test_the_bar_counts_runs(monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := io.StringIO())
    jq.replicate(search(), LOSS, 0, runs=5)
    assert not screen.getvalue()
    screen.isatty = lambda: True
    jq.replicate(search(), LOSS, 0, runs=5)
    assert all(part in screen.getvalue() for part in ("5/5", "best=", "level=0.9"))


def test_ctrl_c_carries_the_finished_runs(monkeypatch):
    def interrupt(bar, runs, calls=iter(range(4))):  # noqa: B008
        if next(calls) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(Bar, "add", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        jq.replicate(search(), LOSS, 3, runs=130, workers=2)
    assert_close(caught.value.result, one_by_one(3, 4 * 8))  # four calls of eight runs


@pytest.mark.parametrize(
    ("runs", "budget", "batch"), [(7, 503, 7), (300, 503, 150), (100, 2**23, 2)]
)
def test_an_accelerator_gets_equal_batches_that_fit(runs, budget, batch, monkeypatch):
    def record(*arguments, batch_size, **layout):
        raise LookupError(batch_size)

    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(importlib.import_module(jq.replicate.__module__), "_batches", record)
    with pytest.raises(
        LookupError,
    ) as caught:
        jq.replicate(search(budget=budget), LOSS, 0, runs)
    assert caught.value.args == (batch,)


@pytest.mark.parametrize(
    "bad", [{"runs": 0}, {"batch_size": 1.5}, {"workers": 0}, {"mesh": jnp.ones}, {"progress": 1}]
)
def test_bad_arguments_are_named(bad):
    with pytest.raises((TypeError, ValueError), match=f"{next(iter(bad))} must be"):
        jq.replicate(search(), LOSS, 0, **{"runs": 2} | bad)


def test_blas_is_restored_by_the_last_of_two_calls_that_overlap():
    blas = threadpoolctl.ThreadpoolController().select(user_api="blas")
    with blas.limit(limits=2):
        before, first, second = blas.info(), threads.one_blas_thread(), threads.one_blas_thread()
        first.__enter__()
        second.__enter__()
        first.__exit__()
        assert all(library["num_threads"] == 1 for library in blas.info())
        second.__exit__()
        assert blas.info() == before
