import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import jaxquant as jq
from jaxquant.runners.host.callers import pool as pools
from tests.external_simulators import many_runs, one_run, process_id, sometimes_raises
from tests.simulators import BOX, TOY, Counted, assert_same, search


def solve(fn, batched=False, executor=None, bounds=BOX, **options):
    return jq.minimize(jq.external(fn, batched=batched, executor=executor), bounds, **TOY | options)


@pytest.mark.parametrize(("fn", "batched"), [(one_run, False), (many_runs, True)])
def test_the_calls_are_exactly_nfev_and_the_key_repeats_them(fn, batched):
    counted = Counted(fn)
    result = solve(counted, batched)
    assert result.success and counted.runs == result.nfev == result.replications.sum() == 503
    assert_same(solve(fn, batched), result)
    assert solve(fn, batched, key=1).fun != result.fun


def test_each_run_has_its_own_generator_and_its_own_x():
    draws = []

    def vandal(rng, x):
        draws.append(output := one_run(rng, x))
        x[:] = 99
        return output

    assert_same(solve(vandal), solve(one_run))
    assert len(set(draws)) == 503


def test_a_fixed_coordinate_has_the_value_that_was_written():
    seen = set()
    result = solve(lambda rng, x: seen.add(x[0]) or rng.normal(), bounds=[(0.1, 0.1)])
    assert seen == {0.1} and result.x.tolist() == [0.1]


@pytest.mark.parametrize(
    "form",
    [int, bool, np.array, np.float16, lambda y: [y], np.atleast_1d, lambda y: pd.Series([y])],
)
def test_any_form_of_one_number_is_accepted(form):
    assert solve(lambda rng, x: form(1)).fun == 1


@pytest.mark.parametrize("form", [list, tuple, pd.Series, lambda y: y[:, None], pd.DataFrame])
def test_any_form_of_n_numbers_is_accepted(form):
    assert_same(solve(lambda rng, x, n: form(many_runs(rng, x, n)), True), solve(many_runs, True))


@pytest.mark.parametrize(
    ("offset", "scale"), [(1e9, 1), (-1e12, 1), (0, 1e-8), (0, 1e8), (0, 1e200), (1e-20, 1e-30)]
)
def test_float32_resolves_outputs_of_any_offset_and_scale(offset, scale):
    plain, moved = solve(one_run), solve(lambda rng, x: offset + scale * one_run(rng, x))
    np.testing.assert_array_equal(moved.history.x, plain.history.x)
    for field in (
        lambda result: result.fun,
        lambda result: result.interval,
        lambda result: result.history.fun,
    ):
        np.testing.assert_allclose((field(moved) - offset) / scale, field(plain), atol=1e-3)
    with np.errstate(over="ignore"):  # the variance, at a scale of 1e200
        predicted = np.asarray(moved.surface.predict_quantiles(moved.design), float)
    np.testing.assert_allclose((predicted - offset) / scale, plain.history.fun[-1], atol=1e-3)


def test_an_offset_taken_from_a_penalty_is_given_up():
    penalized = solve(one_run).design[:2, 0]
    result = solve(lambda rng, x: 1e9 if x[0] in penalized else one_run(rng, x))
    expected = solve(lambda rng, x: 1e3 if x[0] in penalized else one_run(rng, x))
    assert result.x == expected.x and result.fun == pytest.approx(expected.fun, abs=1e-3)


@pytest.mark.parametrize("bad", [np.nan, None, ZeroDivisionError("no servers")])
def test_a_failed_run_is_named_and_the_finished_runs_are_kept(bad):
    finished = []

    def fragile(rng, x):
        output = one_run(rng, x)
        if rng.random() > 0.03 or len(finished) < 50:
            finished.append(output)
            return output
        if isinstance(bad, Exception):
            raise bad
        return bad

    with pytest.raises(jq.SimulationError, match="on_failure='worst'") as caught:
        solve(fragile)
    error = caught.value
    assert f"x={error.x.tolist()} with seed {error.seed}" in str(error)
    assert error.__cause__ is (bad if isinstance(bad, Exception) else None)
    assert error.result.nfev == error.result.replications.sum() == len(finished) > 0
    assert error.result.status == jq.Status.NAN_OUTPUT and not error.study.done
    with pytest.raises(Exception, match="overflow"):
        sometimes_raises(np.random.default_rng(error.seed), error.x)


@pytest.mark.parametrize(("optimize", "worst"), [(jq.minimize, np.inf), (jq.maximize, -np.inf)])
def test_failures_can_count_as_the_worst_loss(optimize, worst):
    def outcome(failed):
        def loss(rng, x):  # failures reach the level only on the right
            return failed() if rng.random() < (0.7 if x[0] > 0.6 else 0.01) else rng.normal()

        return optimize(jq.external(loss), BOX, **TOY, on_failure="worst")

    assert_same(outcome(lambda: 1 / 0), outcome(lambda: worst))


def test_a_simulator_that_always_fails_shows_why():
    with pytest.raises(jq.SimulationError, match="infinite") as caught:
        solve(lambda rng, x: 1 / 0, on_failure="worst")
    assert isinstance(caught.value.__cause__, ZeroDivisionError)


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        ((lambda x, rng: 0,), "wrong order"),
        ((lambda point, generator: generator.normal(),), "wrong order"),
        ((many_runs,), "needs batched=True"),
        ((one_run, True), "needs batched=False"),
        ((lambda rng, x: rng.normal(size=3),), r"one scalar.*\(3,\)"),
        ((lambda rng, x, n: 1.0, True), "20 outputs"),
        ((lambda rng, x: {"cost": 1, "wait": 2},), "say which to optimize"),
        ((lambda rng, x: {"cost": "high"},), "'cost' must be real numbers"),
        ((lambda rng, x: np.timedelta64("NaT", "s"),), "times have no fixed unit"),
        ((lambda rng, x, n: pd.to_timedelta([None] * n), True), "times have no fixed unit"),
        ((lambda rng, x, data: 0,), r"functools.partial\(fn, data=...\)"),
        ((lambda x: 0,), "must take a NumPy generator"),
        ((lambda rng, x: 1j,), "real numbers"),
        ((one_run, False, 4), "executor must be"),
        ((3,), "must be a function"),
    ],
)
def test_a_bad_function_gets_an_error_that_names_the_cause(arguments, complaint):
    with pytest.raises((TypeError, ValueError, jq.SimulationError), match=complaint):
        solve(*arguments)


def test_the_compiled_runners_refuse_an_external_simulator():
    algorithm, simulator = search(), jq.external(one_run)
    for runner, rest in (jq.run, [0]), (jq.step, [algorithm.init(0)]), (jq.replicate, [0, 2]):
        with pytest.raises(TypeError, match="call minimize"):
            runner(algorithm, simulator, *rest)


@pytest.mark.parametrize("workers", [1, 3])
@pytest.mark.parametrize(("fn", "batched"), [(one_run, False), (many_runs, True)])
def test_the_result_does_not_depend_on_the_workers(workers, fn, batched):
    with ThreadPoolExecutor(workers) as pool:
        assert_same(solve(fn, batched, pool), solve(fn, batched))


def test_quick_runs_go_to_an_executor_in_chunks_that_shrink_to_one(monkeypatch):
    def submit(call, fn, chunk):
        sizes.append(len(chunk.seeds))
        return ThreadPoolExecutor.submit(pool, call, fn, chunk)

    monkeypatch.setattr(pools, "CHUNK_SECONDS", 1e9)
    with ThreadPoolExecutor(1) as pool:
        sizes, pool.submit = [], submit
        solve(one_run, executor=pool)
    assert sum(sizes) == 503 and sizes[-9:] == [20, 14, 9, 6, 4, 3, 2, 1, 1]


def test_a_failure_on_an_executor_keeps_the_runs_under_way():
    finished = []

    def fragile(rng, x):
        finished.append(sometimes_raises(rng, x))
        return 1.0

    with ThreadPoolExecutor(3) as pool, pytest.raises(jq.SimulationError) as caught:
        solve(fragile, executor=pool)
    assert caught.value.result.nfev == len(finished)


# Forking a process that has threads is warned of by JAX and by Python, and is Linux's default.
@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("start", multiprocessing.get_all_start_methods()[:2])
def test_a_process_pool_started_after_jax_has_run(start):
    expected = solve(one_run)
    with ProcessPoolExecutor(2, multiprocessing.get_context(start)) as pool:
        assert_same(solve(one_run, executor=pool), expected)
        assert solve(process_id, executor=pool).fun != os.getpid()
        with pytest.raises(jq.SimulationError, match="overflow in buffer 7") as caught:
            solve(sometimes_raises, executor=pool)
        assert "in sometimes_raises" in caught.value.__cause__.__notes__[0]
        with pytest.raises(Exception, match="top level of a module"):
            solve(lambda rng, x: 0, executor=pool)
