import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxquant as jq
from jaxquant.algorithms.methods import METHODS
from jaxquant.runners.host.callers import serial
from jaxquant.runners.host.checkpoint import saving
from jaxquant.runners.host.engine.replay import Replayer
from tests.chance import assert_usually
from tests.clinic import SPACE, days
from tests.external_simulators import many_runs, one_run
from tests.simulators import BOX, LOSS, TOY, Counted, answer, assert_close, assert_same, bowl
from tests.toy import RandomSearch, random_search

VERSION_1 = Path(__file__).with_name("version1.npz")
VERSION_2 = Path(__file__).with_name("version2.npz")
VERSION_3 = Path(__file__).with_name("version3.npz")


def rewrite(path, drop=(), **header):
    with np.load(path) as archive:
        arrays = {name: archive[name] for name in archive.files if name not in drop}
    np.savez(path, **arrays | {"header": json.dumps(json.loads(str(arrays["header"])) | header)})


@pytest.mark.parametrize("cached", [True, False])
@pytest.mark.parametrize(("rounds", "answers"), [(0, None), (4, None), (4, 0), (4, 1), (99, None)])
def test_a_loaded_study_ends_like_an_unbroken_one(path, cached, rounds, answers, monkeypatch):
    def far(rng, x, n):
        return 1e9 + many_runs(rng, x, n)

    study = answer(jq.Study(BOX, **TOY), rounds, far)
    for request in [] if answers is None else study.ask()[:answers]:
        study.tell(request, far(np.random.default_rng(request.seed), request.x, request.n))
    study.save(path)
    rewrite(path, drop=() if cached else ("cache", "cache_state"))

    replayed, tell = [], Replayer._tell
    monkeypatch.setattr(Replayer, "_tell", lambda *a: replayed.append(1) or tell(*a))
    loaded = jq.Study.load(path)
    loaded.result()
    requests = loaded.ask()
    assert len(replayed) <= 1 if cached else len(replayed) >= min(rounds, 4)
    assert requests == study.ask()
    unbroken = answer(jq.Study(BOX, **TOY), simulator=far)
    assert_same(answer(loaded, simulator=far).result(), unbroken.result())


def test_the_file_holds_raw_float64_outputs_and_added_runs(path):
    study = jq.Study(BOX, **TOY)
    study.add([[0.25], [0.75]], [[np.pi] * 10, [np.inf] * 10])
    answer(study, 2).save(path)
    with np.load(path) as archive:
        np.testing.assert_array_equal(archive["outputs"][9:11], [np.pi, np.inf])
        rng = np.random.default_rng(archive["seed"][2])
        assert (archive["outputs"][20:40] == many_runs(rng, archive["x"][2], 20)).all()
    assert_same(answer(jq.Study.load(path)).result(), answer(study).result())


class NextRelease(RandomSearch):
    """Has another memory, asks for other and fewer points, and likes another answer."""

    def start(self, key):
        return {"rounds": jnp.zeros(3)}

    def propose(self, state, key):
        requests = super().propose(state, jax.random.fold_in(key, 7))
        return jq.Requests(requests.x[1:], requests.n[1:])

    def update(self, state, told, key):
        incumbent = super().update(state, told, key)[1]
        newest = state.store.x[state.store.size - 1]
        return {"rounds": state.memory["rounds"] + 1}, incumbent.replace(x=newest)


@pytest.mark.parametrize("rounds", [7, 8])  # the search is under way; only validation is left
def test_the_record_is_enough_for_a_release_that_works_differently(path, rounds, monkeypatch):
    def next_release(bounds, *, level, budget, direction, validation_runs, capacity=4, reps=7):
        algorithm = NextRelease(**vars(random_search(**locals())))
        algorithm.task.require_budget(900, "a larger design")
        return algorithm

    study = answer(jq.Study(BOX, **TOY), rounds)
    pending, before = study.ask(), study.result()
    study.save(path)
    monkeypatch.setitem(METHODS, "toy", next_release)
    loaded, counted = jq.Study.load(path), Counted(many_runs)
    assert loaded.ask() == pending
    result = answer(loaded, simulator=counted).result()
    assert result.success and result.nfev == 503 == before.nfev + counted.runs
    points = np.count_nonzero(before.replications)
    np.testing.assert_array_equal(result.design[:points], before.design[:points])
    assert (result.replications[:points] >= before.replications[:points]).all()
    if rounds == 8:
        assert_same((result.x, result.fun), (before.x, answer(study).result().fun))


def finish(file, simulator, key):
    """The result, and the runs that it took. The file fixes the seeds, so `key` stirs them."""
    counted = Counted(lambda rng, *a: simulator(np.random.default_rng([key, *rng.bytes(8)]), *a))
    return answer(jq.Study.load(file), simulator=counted).result(), counted.runs


@pytest.mark.own_keys
def test_the_version_1_file_opens_whole_and_finishes():
    # Never make this file again: it stands for the files that users already have. It holds added
    # runs, failed ones, outputs near 1e9, a round that is partly told, and a stale cache.
    study = jq.Study.load(VERSION_1)
    with np.load(VERSION_1) as archive:
        x, n, seed, finished = (archive[name] for name in ("x", "n", "seed", "finished"))
    told = finished[np.cumsum(n) - 1]
    assert [request.seed for request in study.ask()] == seed[~told].tolist() != []
    early = study.result()
    assert early.nfev == finished.sum() - 40
    for point in x[told]:
        held = early.replications[(early.design == point).all(axis=1)].sum()
        assert held == n[told & (x == point).all(axis=1)].sum()

    def finds_it(key):
        result, runs = finish(VERSION_1, lambda *a: 1e9 + many_runs(*a), key)
        assert result.success and result.nfev == 600 == early.nfev + runs
        return abs(result.x[0] - 0.3) < 0.25 and abs(result.fun - 1e9 - 1.28) < 1

    assert_usually(finds_it)


@pytest.mark.own_keys
def test_the_version_2_file_opens_whole_and_finishes():
    # Never make this file again either. It holds a named space, limits, an output that no measure
    # names, added runs, a raised budget, an abandoned request, and one that is still out.
    study = jq.Study.load(VERSION_2)
    with np.load(VERSION_2) as archive:
        n, seed, finished, outputs = (
            archive[name] for name in ("n", "seed", "finished", "outputs")
        )
        out = ~finished[np.cumsum(n) - 1] & ~archive["abandoned"]
    assert [request.seed for request in study.ask()] == seed[out].tolist() != []
    table = study.table()
    assert list(table) == [*SPACE, "cost", "wait", "late", "twice", "stage"]
    np.testing.assert_array_equal(table["twice"], outputs[finished, 3])

    def finds_it(key):
        result, runs = finish(VERSION_2, days, key)
        assert result.nfev == 1_000 == finished.sum() - 10 + runs
        assert str(result.limits[0].limit) == "Quantile('wait', 0.9) <= 4.2"
        # One nurse cannot meet the limit, and two can only with triage.
        return result.feasible and result.params["nurses"] in (2, 3) and result.fun < 3.5

    assert_usually(finds_it, rate=0.75)


def stepped_frontier(simulator, path):
    """The call that wrote the version 3 file."""

    def with_an_array(rng, plan, n):
        return simulator(rng, plan, n) | {"hours": np.outer(np.ones(n), [plan["nurses"], 7])}

    return jq.frontier(
        jq.external(with_an_array, batched=True),
        SPACE | {"nurses": jq.Integer(1, 7, step=2)},
        objective=jq.Mean("cost"),
        targets=[jq.Quantile("wait", 0.9) <= most for most in (3, 6)],
        budget=1_000,
        key=0,
        checkpoint=path,
    )


@pytest.mark.own_keys
def test_the_version_3_file_opens_whole_and_finishes(path):
    # Never make this file again either. It holds a frontier that was interrupted in its second
    # target, a parameter with a step, a bool and an array.
    table = jq.Study.load(VERSION_3).table()
    assert 667 < (kept := len(table["cost"])) < 1_000
    np.testing.assert_array_equal(table["hours[0]"], table["nurses"])
    assert set(table["nurses"]) == {1, 3, 5, 7}
    path.write_bytes(VERSION_3.read_bytes())
    results = stepped_frontier(counted := Counted(days), path)
    assert kept + counted.runs == 1_000 == sum(result.nfev for result in results)
    assert results[0].feasible and results[1].feasible and results[1].fun <= results[0].fun


def test_functions_are_passed_again(path, monkeypatch):
    def constrained(bounds, *, level, budget, constraint, x0, direction=None, validation_runs=0):
        assert constraint(1) == -1 and np.shape(x0) == (1, 1)
        return random_search(bounds, level=level, budget=budget, validation_runs=60)

    monkeypatch.setitem(METHODS, "toy", constrained)
    options = {"constraint": np.negative, "x0": jnp.array([[0.1]])}
    study = jq.Study(BOX, level=np.float32(0.9), budget=503.0, key=0, method="toy", **options)
    study.save(path)
    with pytest.raises(TypeError, match=r"Study.load\(path, constraint=...\)"):
        jq.Study.load(path)
    with pytest.raises(TypeError, match="without a function 'schedule'"):
        jq.Study.load(path, constraint=np.negative, schedule=min)
    assert jq.Study.load(path, constraint=np.negative).ask() == study.ask()


def test_a_bad_file_gets_an_error_that_says_which(path):
    answer(jq.Study(BOX, **TOY), 2).save(path)
    whole = path.read_bytes()
    for length in 0, 1, 100, len(whole) // 2, len(whole) - 1:
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match="truncated or damaged"):
            jq.Study.load(path)
    path.write_bytes(whole)
    rewrite(path, version=4)
    with pytest.raises(ValueError, match="version 4, newer"):
        jq.Study.load(path)
    for write in (
        lambda: path.write_text("x,loss\n"),
        lambda: np.savez(path, weights=np.ones(3)),
        lambda: np.savez(path, header=np.array([{}])),
    ):
        write()
        foreign = path.read_bytes()
        with pytest.raises(ValueError, match="not a jaxquant checkpoint"):
            jq.minimize(jq.external(one_run), BOX, **TOY, checkpoint=path)
        assert path.read_bytes() == foreign


@pytest.mark.parametrize("error", [KeyboardInterrupt(), OSError("no licence")])
@pytest.mark.parametrize(("fn", "batched"), [(one_run, False), (many_runs, True)])
def test_minimize_resumes_without_repeating_a_run(path, error, fn, batched):
    def solve(simulator, **options):
        return jq.minimize(jq.external(simulator, batched=batched), BOX, **TOY, **options)

    broken, mended = Counted(fn, 171, error), Counted(fn)
    with pytest.raises((KeyboardInterrupt, jq.SimulationError)) as caught:
        solve(broken, checkpoint=path)
    assert caught.value.result.nfev == broken.runs
    for _ in range(2):
        assert_same(solve(mended, checkpoint=path), solve(fn))
        assert broken.runs + mended.runs == 503


def test_a_failed_run_can_go_on_from_its_error_under_another_policy(path):
    simulator = jq.external(lambda rng, x: None if rng.random() < 0.02 else x[0])
    with pytest.raises(jq.SimulationError) as caught:
        jq.minimize(simulator, BOX, **TOY)
    caught.value.study.save(path)
    assert_same(
        jq.minimize(simulator, BOX, **TOY, on_failure="worst", checkpoint=path),
        jq.minimize(simulator, BOX, **TOY, on_failure="worst"),
    )


def test_a_jax_simulator_resumes_and_another_one_is_refused(path):
    jq.minimize(LOSS, BOX, **TOY, checkpoint=path, callback=lambda result: result.nit == 3)
    with pytest.raises(ValueError, match="another problem: this simulator"):
        jq.minimize(Partial(bowl, 0.9), BOX, **TOY, checkpoint=path)
    seen = []
    resumed = jq.minimize(LOSS, BOX, **TOY, checkpoint=path, callback=seen.append)
    assert seen[0].nit == 4
    assert_same(resumed, jq.minimize(LOSS, BOX, **TOY, checkpoint=path.with_name("unbroken")))
    assert_close(resumed, jq.minimize(LOSS, BOX, **TOY))


@pytest.mark.parametrize(
    "change", [{"bounds": (0, 2)}, {"level": 0.8}, {"budget": 400}, {"key": 1}, {"reps": 5}]
)
def test_a_file_for_another_problem_is_refused(path, change):
    jq.Study(BOX, **TOY).save(path)
    simulator, arguments = jq.external(one_run), TOY | {"bounds": BOX, "checkpoint": path}
    with pytest.raises(ValueError, match=f"another problem: {next(iter(change))} is"):
        jq.minimize(simulator, **arguments | change)
    with pytest.raises(ValueError, match="direction is minimize there"):
        jq.maximize(simulator, **arguments)


def test_a_path_that_cannot_be_written_costs_no_run(path):
    counted = Counted(one_run)
    with pytest.raises(FileNotFoundError, match="folder"):
        jq.minimize(jq.external(counted), BOX, **TOY, checkpoint=path / "run.npz")
    assert counted.runs == 0


def test_saving_takes_a_fixed_share_of_the_time_however_large_the_file(path, monkeypatch):
    clock = {"simulating": 0.0, "saving": 0.0}

    def slow(rng, x):
        clock["simulating"] += 1
        return one_run(rng, x)

    def save(*_, merge):
        clock["saving"] += clock["simulating"] / 500

    monkeypatch.setattr(saving, "save", save)
    monkeypatch.setattr(saving, "monotonic", lambda: sum(clock.values()))
    monkeypatch.setattr(serial, "TURN_SECONDS", 0)
    jq.minimize(jq.external(slow), BOX, **TOY, checkpoint=path)
    assert 0.02 < clock["saving"] / clock["simulating"] < 0.06


KILLED_WHILE_SAVING = """
import io, os, signal, sys
import jax, numpy as np
import jaxquant as jq
from jaxquant.algorithms.core.compiling import CPU_OPTIONS
from jaxquant.algorithms.methods import METHODS
from jaxquant.runners.host.callers import serial
from jaxquant.runners.host.checkpoint import saving
from tests.external_simulators import one_run
from tests.simulators import BOX, TOY, Counted, answer
from tests.toy import random_search

def write_half_and_die(file, savez=np.savez, **arrays):
    if counted.runs < 250:
        return savez(file, **arrays)
    savez(whole := io.BytesIO(), **arrays)
    file.write(whole.getvalue()[: whole.tell() // 2])
    file.flush()
    os.kill(os.getpid(), signal.SIGKILL)

jax.config.update("jax_disable_most_optimizations", True)
CPU_OPTIONS["xla_backend_optimization_level"] = 0
METHODS["toy"] = random_search
study = answer(jq.Study(BOX, **TOY), 5)
study.ask()
study.save(sys.argv[2])

counted, np.savez = Counted(one_run), write_half_and_die
saving.SAVE_SECONDS, saving.SAVE_SHARE, serial.TURN_SECONDS = 0, np.inf, 0
saving.Saver._watch = lambda _: None  # so that every save is this thread's
jq.minimize(jq.external(counted), BOX, **TOY, checkpoint=sys.argv[1])
"""


@pytest.mark.own_keys  # those of the other process
@pytest.mark.skipif(os.name != "posix", reason="needs SIGKILL")
def test_the_work_of_a_process_killed_while_saving_ends_like_unbroken_work(path):
    command = [sys.executable, "-c", KILLED_WHILE_SAVING, path, study := path.with_name("other")]
    assert subprocess.run(command, cwd=Path(__file__).parents[3]).returncode == -signal.SIGKILL
    counted = Counted(one_run)
    resumed = jq.minimize(jq.external(counted), BOX, **TOY, checkpoint=path)
    assert counted.runs == 503 - 249
    assert_same(resumed, jq.minimize(jq.external(one_run), BOX, **TOY))
    assert_same(answer(jq.Study.load(study)).result(), answer(jq.Study(BOX, **TOY)).result())
