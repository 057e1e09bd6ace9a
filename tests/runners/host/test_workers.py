"""Workers that die or are interrupted: only a run's own fault counts as its failure."""

import functools
import itertools
import multiprocessing
import os
import queue
import signal
import subprocess
import time
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

import jaxquant as jq
from jaxquant.runners.host.callers import executors
from jaxquant.runners.host.callers.pool import PoolCaller
from jaxquant.runners.host.callers.serial import SerialCaller
from jaxquant.runners.host.callers.traced import Batch, TracedCaller
from jaxquant.runners.host.record.entries import Entry, Record
from tests import external_simulators as simulators
from tests.external_simulators import one_run
from tests.simulators import BOX, LOSS, TOY, Counted, assert_same, search

WORST = {"on_failure": "worst"}
pytestmark = pytest.mark.filterwarnings("ignore:.*fork")
FORK = multiprocessing.get_context("fork" if os.name == "posix" else "spawn")


def solve(fn, executor=None, **options):
    return jq.minimize(jq.external(fn, executor=executor), BOX, **TOY | options)


class AtOnce(Executor):
    """Its runs end before the thread that sent them can see a signal, as they may on any pool."""

    _max_workers = 2

    def submit(self, function, *arguments):
        (future := Future()).set_result(function(*arguments))
        return future


@pytest.mark.parametrize("killed", [None, 1e6, OSError()], ids=["None", "a penalty", "an error"])
@pytest.mark.parametrize("at", [100, 470])  # in the search, and in validation
def test_runs_that_ctrl_c_cut_short_are_made_again(path, at, killed, monkeypatch):
    class Interrupted(queue.SimpleQueue):
        def get(self, *arguments, **options):
            if counted.runs > at:
                raise KeyboardInterrupt
            return super().get(*arguments, **options)

        def get_nowait(self):
            return self.get(False)

    def program(rng, x):
        if counted.runs > at and isinstance(killed, Exception):
            raise killed
        return killed if counted.runs > at else one_run(rng, x)

    counted, unbroken = Counted(program), solve(one_run, **WORST)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt) as caught:
        patch.setattr(queue, "SimpleQueue", Interrupted)
        solve(counted, AtOnce(), checkpoint=path, **WORST)
    kept = jq.Study.load(path).table()["output"]
    assert (kept < 100).all() and at - 60 < len(kept) == caught.value.result.nfev
    assert_same(solve(one_run, checkpoint=path, **WORST), unbroken)


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
def test_a_real_ctrl_c_for_the_simulators_programs_is_no_failure(path):
    def program(rng, x):
        if next(numbers) == 460:
            child = subprocess.Popen(["sleep", "60"], start_new_session=True)
            os.killpg(child.pid, signal.SIGINT)
            raise subprocess.CalledProcessError(child.wait(), "sleep")
        return one_run(rng, x)

    # A shell's background job ignores the signal, and so would its children.
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for pool in None, ThreadPoolExecutor(2):
            numbers = itertools.count()
            with pytest.raises(KeyboardInterrupt, match="Ctrl-C ended a run"):
                solve(program, pool, checkpoint=path, **WORST)
            assert_same(solve(one_run, checkpoint=path, **WORST), solve(one_run))
            path.unlink()
    finally:
        signal.signal(signal.SIGINT, before)
        pool and pool.shutdown()


@pytest.mark.parametrize("policy", ["raise", "worst"])
@pytest.mark.parametrize("noticed", [True, False])
def test_a_worker_that_is_killed_between_rounds_costs_nothing(policy, noticed):
    def kill(result):
        if result.nit == 2:
            os.kill(pool.submit(os.getpid).result(), signal.SIGTERM)
            while noticed and not pool._broken:
                time.sleep(0.01)

    with ProcessPoolExecutor(2, FORK, simulators.set_licence) as pool:
        result = solve(simulators.needs_licence, pool, callback=kill, on_failure=policy)
    assert_same(result, solve(one_run))


@pytest.fixture(scope="module")
def client():
    import dask
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
    options |= {"scheduler_kwargs": {"dashboard": False, "dashboard_address": "127.0.0.1:0"}}
    # Each death costs a new process, and by default Dask tries a task four times.
    quick = {"scheduler.allowed-failures": 0, "worker.multiprocessing-method": "forkserver"}
    with (
        dask.config.set({f"distributed.{name}": value for name, value in quick.items()}),
        LocalCluster(n_workers=1, silence_logs=50, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


def test_on_dask_only_the_run_that_kills_its_worker_fails(client, path):
    draws = []
    solve(lambda rng, x: draws.append(one_run(rng, x)) or draws[-1], budget=160)
    dies, fails = (
        functools.partial(fn, draws[:1]) for fn in (simulators.dies_at, simulators.fails_at)
    )
    result = solve(dies, client.get_executor(), checkpoint=path, budget=160, **WORST)
    assert_same(result, solve(fails, budget=160, **WORST))
    assert np.isnan(jq.Study.load(path).table()["output"]).sum() == 1


def test_on_dask_a_failure_keeps_the_runs_under_way(client, tmp_path):
    with pytest.raises(jq.SimulationError, match="no licence") as caught:
        solve(functools.partial(simulators.leaves_a_mark, tmp_path), client.get_executor())
    time.sleep(0.3)  # for any run that was cancelled to end
    assert caught.value.result.nfev == len(list(tmp_path.iterdir())) > 0


def test_dask_repeats_a_call_and_reports_a_result_that_is_lost(client, monkeypatch):
    async def lost(*_, **__):
        raise OSError("lost with its worker")

    futures = [executors.submit(client.get_executor(), os.urandom, 16) for _ in range(2)]
    assert futures[0].result(60) != futures[1].result(60)
    monkeypatch.setattr(client, "_gather", lost)
    assert "lost" in str(executors.submit(client.get_executor(), os.getpid).exception(60))


def test_callers_fill_a_record_without_an_optimizer():
    def runs(make):
        record = Record(
            [Entry(np.array([x]), 30, 0, 0, -1, np.zeros(30, bool)) for x in (0.3, 0.5)]
        )
        with make(record) as caller:
            caller.submit(record.entries)
            while caller.busy:
                caller.advance()
        return np.array([entry.column(None) for entry in record.entries])

    task, key, batch = search().task, jq.Study(BOX, **TOY)._experiment.replayer.key, Batch(1, 8, {})
    serial = runs(lambda record: SerialCaller(jq.external(one_run), task, [0, 0], record))
    on_pool = jq.external(one_run, executor=AtOnce())
    assert_same(runs(lambda record: PoolCaller(on_pool, task, [0, 0], record)), serial)
    traced = runs(lambda record: TracedCaller(LOSS, task, key, record, batch))
    for (first, second), gap in (serial, 0.4), (traced, 0.04):  # they share their random numbers
        np.testing.assert_allclose(second - first, gap, atol=1e-5)
        assert len(set(first)) == 30
