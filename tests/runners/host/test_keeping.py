"""No finished run is lost, whatever happens next."""

import dataclasses
import errno
import functools
import itertools
import multiprocessing
import os
import pickle
import stat
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import loky
import numpy as np
import pytest

import jaxquant as jq
from jaxquant.algorithms.methods import METHODS
from jaxquant.runners.host.checkpoint import saving
from tests.external_simulators import dies_from, fails_from, many_runs, one_run, set_licence
from tests.simulators import BOX, LOSS, TOY, Counted, answer, assert_same
from tests.toy import random_search


def solve(fn, executor=None, **options):
    return jq.minimize(jq.external(fn, executor=executor), BOX, **TOY | options)


def saved_runs(path):
    with np.load(path) as archive:
        return archive["finished"].sum()


def test_runs_that_end_together_are_saved_before_the_next_one_ends(path, monkeypatch):
    numbers, together, saved = itertools.count(), threading.Barrier(16), threading.Event()

    def long_run(rng, x):
        if (number := next(numbers)) < 16:
            together.wait(60)
        elif number == 16:
            for _ in range(600):
                if saved_runs(path) == 16:
                    saved.set()
                    break
                time.sleep(0.1)
        else:
            saved.wait(60)
        return one_run(rng, x) if saved.is_set() or number < 16 else None

    monkeypatch.setattr(saving.Saver, "tick", lambda _: None)  # as while the optimizer compiles
    with ThreadPoolExecutor(16) as pool:
        assert solve(long_run, pool, checkpoint=path).success


def test_a_simulator_may_change_the_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (scratch := tmp_path / "scratch").mkdir()
    solve(lambda rng, x: os.chdir(scratch) or one_run(rng, x), checkpoint="run.npz")
    assert saved_runs(tmp_path / "run.npz") == 503 and not list(scratch.iterdir())


def test_copies_that_each_tell_a_request_keep_all(path):
    study = answer(jq.Study(BOX, **TOY), 2)
    requests = study.ask()
    study.save(path)
    copies = [jq.Study.load(path) for _ in requests]
    for copy, request in zip(copies, requests, strict=True):
        copy.tell(request, many_runs(np.random.default_rng(request.seed), request.x, request.n))
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda copy: copy.save(path), copies))
    assert saved_runs(path) == 160
    assert_same(answer(jq.Study.load(path)).result(), answer(study).result())


def test_a_request_that_minimize_left_half_done_can_be_told_by_one_of_several_copies(path):
    with pytest.raises(jq.SimulationError):
        solve(Counted(one_run, 7, OSError()), checkpoint=path)
    copies = [jq.Study.load(path) for _ in range(2)]
    for number, copy in enumerate(copies):
        copy.tell(copy.ask()[number], np.full(20, number))
        copy.save(path)
    assert jq.Study.load(path).table()["output"].tolist() == [0] * 20 + [1] * 20


def test_copies_that_contradict_each_other_lose_nothing(path):
    study = jq.Study(BOX, **TOY)
    request = study.ask()[0]
    study.save(path)
    other = jq.Study.load(path)
    study.tell(request, np.zeros(20))
    other.tell(request, np.ones(20))
    study.save(path)
    with pytest.raises(RuntimeError, match="another copy"):
        other.save(path)
    assert not jq.Study.load(path).table()["output"].any() and other.table()["output"].sum() == 20


def test_an_error_takes_its_study_to_another_process():
    with pytest.raises(jq.SimulationError) as caught:
        solve(Counted(one_run, 120, OSError()))
    study = pickle.loads(pickle.dumps(caught.value)).study
    assert_same(answer(study).result(), answer(caught.value.study).result())


def test_minimize_moves_aside_for_another_writer(path):
    def meddle(result):
        if result.nit == 2:
            study = jq.Study.load(path)
            study.add([0.5], [123.0])
            study.save(path)

    with pytest.warns(RuntimeWarning, match="now saves to"):
        solve(one_run, checkpoint=path, callback=meddle)
    assert 123 in jq.Study.load(path).table()["output"]
    assert [saved_runs(other) for other in path.parent.glob("study-*.npz")] == [503]


def test_a_request_whose_point_was_changed_is_refused():
    study = jq.Study(BOX, **TOY)
    request = study.ask()[0]
    replaced = dataclasses.replace(request, x=request.x.round(1))
    request.x[:] = request.x.round(1)
    for changed in request, replaced:
        with pytest.raises(ValueError, match="was changed.*add its runs"):
            study.tell(changed, np.zeros(20))
    assert len(study.ask()) == 2

    study = jq.Study({"rate": (0, 1)}, **TOY)
    (request := study.ask()[0]).params["rate"] = 0.5
    with pytest.raises(ValueError, match="was changed"):
        study.tell(request, np.zeros(20))


@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_worker_that_dies_is_named_and_can_count_as_a_failure(path):
    edge = solve(one_run).design.max()  # the toy tries the same points whatever they return
    dies, fails = functools.partial(dies_from, edge), functools.partial(fails_from, edge)
    context = multiprocessing.get_context("fork" if os.name == "posix" else "spawn")
    with ProcessPoolExecutor(2, context) as pool, pytest.raises(jq.SimulationError) as caught:
        solve(dies, pool, checkpoint=path)
    assert "ended its worker" in str(caught.value) and caught.value.result.nfev == saved_runs(path)
    with pytest.raises(jq.SimulationError) as serial:
        solve(fails)
    named = caught.value.__notes__[0]
    assert f"x={serial.value.x.tolist()}" in named
    with ProcessPoolExecutor(2, context) as pool:
        result = solve(dies, pool, checkpoint=path, on_failure="worst")
    assert_same(result, solve(fails, on_failure="worst"))


def test_a_loky_pool_is_replaced_when_a_worker_dies(tmp_path):
    def dies_once(rng, x):
        if not (mark := tmp_path / "died").exists():
            mark.touch()
            os._exit(1)
        return x[0] + len(os.environ["SIMULATOR_LICENCE"] + os.environ["SIMULATOR_SEAT"])

    with loky.ProcessPoolExecutor(1, initializer=set_licence, env={"SIMULATOR_SEAT": "1"}) as pool:
        assert solve(dies_once, pool).nfev == 503


@pytest.mark.skipif(os.name != "posix", reason="needs flock")
@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_saves_and_warns(path, code, monkeypatch):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr("fcntl.flock", refuse)
    with pytest.warns(RuntimeWarning, match="has no locks"):
        answer(jq.Study(BOX, **TOY), 1).save(path)
    assert saved_runs(path) == 40
    with pytest.warns(RuntimeWarning, match="has no locks") as warned:
        solve(one_run, checkpoint=path)
    assert saved_runs(path) == 503 and len(warned) == 1


def test_a_reader_that_blocks_the_file_is_waited_for_and_the_mode_is_kept(path, monkeypatch):
    def blocked_once(*paths, replace=os.replace):
        if next(attempts) == 0:
            raise PermissionError("in use")
        replace(*paths)

    (study := jq.Study(BOX, **TOY)).save(path)
    path.chmod(0o640)
    attempts = itertools.count()
    monkeypatch.setattr(os, "replace", blocked_once)
    answer(study, 1).save(path)
    assert saved_runs(path) == 40
    assert os.name != "posix" or stat.S_IMODE(path.stat().st_mode) == 0o640


def test_ctrl_c_in_the_last_save_loses_nothing(path, monkeypatch):
    def struck_once(*paths, replace=os.replace):
        if counted.runs == 503 and next(attempts) == 0:
            raise KeyboardInterrupt
        replace(*paths)

    counted, attempts = Counted(one_run), itertools.count()
    monkeypatch.setattr(saving, "SAVE_SECONDS", 1e6)
    solve(one_run)  # or a program might be stored in between
    monkeypatch.setattr(os, "replace", struck_once)
    with pytest.raises(KeyboardInterrupt) as caught:
        solve(counted, checkpoint=path)
    assert caught.value.result.success and saved_runs(path) == 503


def test_a_failed_save_warns_and_the_optimization_goes_on(path, monkeypatch):
    def full_for_a_while(*paths, replace=os.replace):
        if 50 < counted.runs < 400:
            raise OSError(28, "No space left on device")
        replace(*paths)

    counted = Counted(one_run)
    monkeypatch.setattr(os, "replace", full_for_a_while)
    monkeypatch.setattr(saving, "SAVE_SECONDS", 0)
    monkeypatch.setattr(saving, "SAVE_SHARE", np.inf)
    with pytest.warns(RuntimeWarning, match="could not be saved .No space") as warned:
        assert solve(counted, checkpoint=path).success
    assert len(warned) == 1 and saved_runs(path) == 503


def test_minimize_goes_on_in_a_release_that_wants_more_budget_and_fewer_points(path, monkeypatch):
    def next_release(bounds, *, level, budget, direction, validation_runs, capacity=4):
        algorithm = random_search(**locals())
        algorithm.task.require_budget(900, "a larger design")
        return algorithm

    stopped = solve(one_run, checkpoint=path, callback=lambda result: result.nit == 1)
    monkeypatch.setitem(METHODS, "toy", next_release)
    monkeypatch.setattr("jaxquant.runners.host.engine.planning.SOURCE", "the next release")
    result = solve(one_run, checkpoint=path)
    assert np.count_nonzero(stopped.replications) == 4
    assert result.success and result.nfev == 503 and np.count_nonzero(result.replications) == 16


def test_a_change_of_jaxs_random_numbers_is_named_and_the_optimization_goes_on(path):
    jq.minimize(LOSS, BOX, **TOY, checkpoint=path, callback=lambda result: result.nit == 3)
    flipped = jax.threefry_partitionable(not jax.config.jax_threefry_partitionable)
    with flipped, pytest.warns(RuntimeWarning, match="jax_threefry_partitionable"):
        assert jq.minimize(LOSS, BOX, **TOY, checkpoint=path).nfev == 503
