"""Outputs that are arrays, and failed runs that leave outputs out, on the host."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxquant as jq
from tests.hours import CALM, HOURS, LOADS, WAIT, day, days, jax_day
from tests.simulators import BOX, Counted, answer, assert_same

WAITS = ["wait[0]", "wait[1]", "wait[2]"]
WORST = {"on_failure": "worst"}


def solve(fn=days, batched=True, executor=None, **changes):
    return jq.minimize(jq.external(fn, batched=batched, executor=executor), BOX, **HOURS | changes)


def finished(simulator=days, **changes):
    return answer(jq.Study(BOX, **HOURS | changes), simulator=simulator)


def records(rng, x, n):
    columns = days(rng, x, n)
    cost = columns.pop("cost")
    return [{"cost": cost} | {name: each[i] for name, each in columns.items()} for i in range(n)]


def element_columns(rng, x, n):
    columns = days(rng, x, n)
    wait = dict(zip(WAITS, columns["wait"].T, strict=True))
    return wait | {"cost": columns["cost"], "calm": columns["calm"]}


def assert_from_fresh_runs(result, study):
    fresh = pd.DataFrame(study.table()).query("stage == 'validation'")
    fresh = fresh[fresh["x0"] == float(result.x[0])].fillna(np.inf)
    wait = np.quantile(fresh[WAITS], 0.9, axis=0, method="inverted_cdf")
    np.testing.assert_allclose(result.limits[0].value, wait, rtol=1e-6)
    return fresh


def test_each_element_has_its_estimate_and_interval_from_the_fresh_runs():
    study = finished()
    assert_same(result := study.result(), solve())
    wait, calm = result.limits
    fresh = assert_from_fresh_runs(result, study)
    np.testing.assert_allclose(calm.value, fresh.filter(like="calm").mean(), rtol=1e-6)
    assert wait.interval.shape == calm.interval.shape == (3, 2) and wait.met.shape == ()
    truth = np.log(10) * LOADS / (1 + result.x[0])
    assert ((wait.interval[:, 0] < truth) & (truth < wait.interval[:, 1])).all()
    assert (calm.interval[:, 0] < calm.value).all() and (calm.interval[:, 1] <= 1).all()
    assert result.feasible and [each.limit for each in result.limits] == HOURS["subject_to"]
    assert "the worst of 3, wait[1], is" in str(wait) and "calm[1]" in str(calm)


def test_one_element_beyond_its_own_threshold_breaks_the_limit_and_is_named():
    limits = [WAIT <= [30, 30, 0.5], CALM >= 0.2]
    result = solve(subject_to=limits)
    assert result.status == jq.Status.LIMIT_UNMET and result.limits[0].limit == limits[0]
    assert [bool(each.met) for each in result.limits] == [False, True]
    assert "<= [30, 30, 0.5] at wait[2]" in result.message and "calm" not in result.message
    assert "wait[2]" in str(result.limits[0]) and str(result.limits[0]).endswith("seems broken")


@pytest.mark.parametrize(
    "form",
    [
        records,
        element_columns,
        lambda *arguments: pd.DataFrame(records(*arguments)),
        lambda *arguments: pl.DataFrame(element_columns(*arguments)),
        lambda *arguments: {name: each.tolist() for name, each in days(*arguments).items()},
    ],
)
def test_the_forms_of_a_batch_agree(form):
    assert_same(solve(form), solve())


def test_single_runs_give_the_same_result_on_workers():
    with ThreadPoolExecutor(3) as pool:
        assert_same(solve(day, False, pool), result := solve(day, False))
    assert result.feasible and result.limits[0].value.shape == (3,)


def test_a_jax_simulator_is_recorded_and_resumed(path):
    result = jq.minimize(jax_day, BOX, **HOURS, checkpoint=path)
    fresh = assert_from_fresh_runs(result, jq.Study.load(path))
    assert (fresh["early[1]"] == fresh["wait[1]"]).all()
    assert_same(jq.minimize(jax_day, BOX, **HOURS, checkpoint=path), result)


@pytest.mark.parametrize("fail_at", [0, 130])
def test_a_broken_call_resumes_and_a_budget_is_raised(path, fail_at):
    limits = {"subject_to": [WAIT <= [30, 31, 32], CALM >= 0.2]}
    with pytest.raises(jq.SimulationError):
        solve(Counted(day, fail_at, OSError()), False, checkpoint=path, **limits)
    assert_same(solve(day, False, checkpoint=path, **limits), solve(day, False, **limits))
    with np.load(path) as file:
        assert file["outputs"].shape == (503, 1 + 3 + 3 + 2)
    raised = solve(counted := Counted(day), False, checkpoint=path, budget=700, **limits)
    assert counted.runs == 197 and raised.feasible
    assert_from_fresh_runs(raised, jq.Study.load(path))


def test_copies_that_tell_the_first_arrays_are_merged(path):
    study = jq.Study(BOX, **HOURS | WORST)
    requests = study.ask()
    study.save(path)
    for request, copy in zip(requests, [jq.Study.load(path) for _ in requests], strict=True):
        copy.tell(request, days(np.random.default_rng(request.seed), request.x, request.n))
        copy.save(path)
    assert_same(answer(jq.Study.load(path), simulator=days).result(), solve())


def test_each_element_has_its_own_offset_and_scale():
    offset, scale = np.array([1e9, 0, -1e12]), np.array([1, 1e-40, 1e3])

    def moved(*arguments):
        outputs = days(*arguments)
        return outputs | {"wait": offset + scale * outputs["wait"]}

    plain, result = solve(), solve(moved, subject_to=[offset + 30 * scale >= WAIT, CALM >= 0.2])
    wait, expected = result.limits[0], plain.limits[0]
    assert result.feasible and result.x == plain.x
    np.testing.assert_allclose((wait.interval.T - offset) / scale, expected.interval.T, atol=1e-4)
    guess = (wait.surface.predict([result.x])[0] - offset) / scale
    np.testing.assert_allclose(guess, expected.surface.predict([plain.x])[0], atol=1e-4)


def test_before_validation_the_value_is_the_models():
    result = answer(jq.Study(BOX, **HOURS), 2, days).result()
    for limit in result.limits:
        mean = limit.surface.predict([result.x])[0]
        np.testing.assert_allclose(limit.value[None], mean)
        assert np.array_equal(limit.surface.predict_quantiles([result.x]), mean)
        assert len(set(limit.value)) > 1 and not limit.met
    table = result.table()
    assert list(table)[3:] == [*WAITS, "calm[0]", "calm[1]", "calm[2]"]
    assert table["wait[1]"][0] == result.limits[0].value[1]


@pytest.mark.parametrize("form", [dict, pd.DataFrame, pl.DataFrame])
def test_a_table_has_a_column_for_each_element_and_starts_another_study(form):
    table = finished().table()
    assert list(table)[:5] == ["x0", "cost", *WAITS] and list(table)[-2] == "early[1]"
    study = jq.Study(BOX, **HOURS)
    study.add(form(table))
    study.add([0.5], day(np.random.default_rng(0), [0.5]))
    added, expected = (pd.DataFrame(each).drop(columns="stage") for each in (study.table(), table))
    assert sorted(added[:-1].values.tolist()) == sorted(expected.values.tolist())
    assert added.notna().all(axis=None)


@pytest.mark.parametrize(
    ("x", "cost", "shape"),
    [([0.5], 1, (4,)), ([[0.1], [0.2]], [1, 2], (2,)), ([[0.1], [0.2]], np.ones((2, 4)), (2, 4))],
)
def test_added_arrays_have_their_elements_last(x, cost, shape):
    wait = np.arange(3.0 * np.prod(shape)).reshape(*shape, 3)
    study = jq.Study(BOX, **HOURS)
    study.add(x, {"cost": cost, "wait": wait, "calm": wait < 3})
    assert np.array_equal(pd.DataFrame(study.table())[WAITS], wait.reshape(-1, 3))


@pytest.mark.parametrize(
    ("x", "cost", "shape"),
    [
        ([0.5], 1, (4,)),
        ([[0.5]], 1, (1, 4)),
        ([[0.5]], [1], (1, 4)),
        ([[0.1], [0.2]], 1, (2,)),
        ([[0.1], [0.2]], 1, (2, 4)),
        ([[0.1], [0.2]], np.ones((2, 4)), (2, 4)),
    ],
)
def test_the_forms_of_added_numbers_in_release_0_2_are_no_arrays(x, cost, shape):
    wait = np.arange(np.prod(shape)).reshape(shape)
    study = jq.Study(BOX, **HOURS)
    study.add(x, {"cost": cost, "wait": wait, "calm": wait < 3})
    assert study.table()["wait"].tolist() == wait.ravel().tolist()


@pytest.mark.parametrize("missing", [None, np.nan, "left out"])
@pytest.mark.parametrize("batched", [False, True])
def test_a_failed_run_counts_against_every_element(path, missing, batched):
    def failing(rng, x):
        outputs = day(rng, x)
        if rng.random() < 0.7:
            return outputs
        return {"cost": x[0]} if missing == "left out" else outputs | {"wait": missing}

    def fn(rng, x, *n):
        return [failing(rng, x) for _ in range(*n)] if batched else failing(rng, x)

    result = solve(fn, batched, checkpoint=path, **WORST)
    assert result.status == jq.Status.LIMIT_UNMET and np.isposinf(result.limits[0].value).all()
    assert 0.2 < np.isnan(jq.Study.load(path).table()["wait[2]"]).mean() < 0.4


@pytest.mark.parametrize("failed", [{"cost": 9, "wait": None, "calm": None}, None])
def test_the_lengths_are_learnt_after_a_design_that_failed_whole(failed):
    study = jq.Study(BOX, **HOURS | WORST)
    for request in study.ask():
        study.tell(request, failed)
    assert_from_fresh_runs(answer(study, simulator=days).result(), study)


@pytest.mark.parametrize("failed", [{"cost": 9}, {}])
def test_the_first_runs_may_leave_an_output_out(failed):
    def first_fails(how):
        study = jq.Study(BOX, **HOURS | WORST)
        study.tell(study.ask()[0], how)
        return answer(study, simulator=days).result()

    spelt_out = dict.fromkeys(["cost", "wait", "calm"]) | failed
    assert_same(first_fails(failed), first_fails(spelt_out))


@pytest.mark.parametrize(("name", "most_runs"), [("wiat", 1), ("delay", 41)])
def test_a_misspelt_name_is_no_failure(name, most_runs):
    def misspelt(rng, x):
        outputs = day(rng, x)
        return {name: outputs.pop("wait")} | outputs

    with pytest.raises(ValueError, match=f"'wait' is missing.*'{name}'"):
        solve(counted := Counted(misspelt), False, **WORST)
    assert counted.runs == most_runs


def test_one_missing_element_is_a_failure():
    with pytest.raises(jq.SimulationError, match="NaN"):
        solve(lambda rng, x: day(rng, x) | {"wait": np.ma.masked_less(LOADS, 2)}, False)


@pytest.mark.parametrize("workers", [False, True])
def test_a_length_that_changes_is_refused_and_the_earlier_runs_are_kept(workers):
    def growing(rng, x):
        return day(rng, x) | {"wait": np.ones(3 + (rng.random() < 0.05))}

    with (
        ThreadPoolExecutor(2) as pool,
        pytest.raises(ValueError, match="length . in earl") as error,
    ):
        solve(growing, False, pool if workers else None)
    assert set(error.value.study.table()["wait[2]"]) == {1}


@pytest.mark.parametrize(
    ("change", "limit", "complaint"),
    [
        ({"wait": np.ones((20, 2, 2))}, 30, r"one-dimensional.*\(2, 2\) for 'wait'"),
        ({"wait": np.ones((3, 20))}, 30, r"shape \(20, length\)"),
        ({"wait": np.ones((20, 0))}, 30, r"\(0,\) for 'wait'"),
        ({"wait": [[1, 2]] * 19 + [[1, 2, 3]]}, 30, "same length in every run"),
        ({"wait": np.ones((20, 198))}, 30, "at most 200.*got 201"),
        ({"cost": np.ones((20, 2))}, 30, "objective must be one scalar.*'cost'"),
        ({}, [30, 30], "length 3, but its limit has 2 thresholds"),
        ({"wait": np.ones((20, 1))}, [30, 30], "one number, but its limit has 2 thresholds"),
    ],
)
def test_a_bad_tell_is_named_and_changes_nothing(change, limit, complaint):
    study = jq.Study(BOX, **HOURS | {"subject_to": [limit >= WAIT, CALM >= 0.2]})
    request = study.ask()[0]
    good = days(np.random.default_rng(0), request.x, request.n)
    with pytest.raises(ValueError, match=complaint):
        study.tell(request, good | change)
    study.tell(request, good | {"wait": np.ones((20, 3 if limit == 30 else 2)), "early": 1})
    assert len(study.table()["wait[1]"]) == 20
