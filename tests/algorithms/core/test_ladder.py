"""The test of the limits: told by hand, and on problems whose truth is known."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxquant as jq
from jaxquant.algorithms.core.requests import ADDED, RETIRED, VALIDATION
from tests.toy import Rungs, random_search

SPACE = {"staff": jq.Integer(1, 9), "rule": jq.Choice(["fifo", "triage"])}
LIMITS = [jq.Quantile("wait", 0.9) <= 1, jq.Mean("served") >= 0.8, jq.CVaR("wait", 0.5) <= 5]
SAFE, BOLD = [7, 0], [5, 1]
LADDERS_SHARE = 0.8  # of the chance of error; the rest is kept for larger budgets


def algorithm(**options):
    problem = {"objective": jq.Mean("cost"), "subject_to": LIMITS, "validation_runs": 200}
    problem["on_failure"] = "worst"  # one test needs it, and all share its programs
    return random_search(SPACE, budget=300, **problem | options)


def runs(cost, late=0, unserved=0):
    """A hundred runs, so many of which break the first and the second limit."""
    place = np.arange(100)
    wait = np.where(place < late, 2, place / 100)
    return {"cost": np.full(100, cost), "wait": wait, "served": place >= unserved}


def told(search, state, stream, x, *samples):
    n = [100] * len(samples) + [0] * (2 - len(samples))
    padded = [*samples, samples[0]][:2]
    outputs = {name: np.concatenate([each[name] for each in padded]) for name in samples[0]}
    return search.tell(state, jq.Requests(x, n, [0, 0], [stream] * 2), outputs)


def validated(*samples, **options):
    """The result after one round of fresh runs, which are all that there are."""
    search = algorithm(validation_runs=100 * len(samples), **options)
    state = told(search, search.init(0), 2, [BOLD, BOLD], runs(5))
    return search.result(told(search, state, VALIDATION, [SAFE, BOLD], *samples))


@pytest.mark.parametrize("confidence", [0.95, 0.99])
def test_a_limit_is_met_exactly_when_the_binomial_test_is_passed(confidence):
    error = LADDERS_SHARE * (1 - confidence)
    for count in range(20):
        result = validated(runs(7, late=count, unserved=count), confidence=confidence)
        passes = [stats.binom.cdf(count, 100, chance) <= error for chance in (0.1, 0.2)]
        assert [bool(limit.met) for limit in result.limits] == [*passes, True]
        assert result.feasible == result.success == all(passes)
        assert result.limits[1].value == pytest.approx(1 - count / 100)


def test_of_two_rungs_in_one_round_the_second_is_the_answer_only_if_both_pass():
    assert validated(runs(7), runs(5)).params == {"staff": 5, "rule": "triage"}
    result = validated(runs(7), runs(5, late=9))
    assert result.x.tolist() == SAFE and result.feasible and result.fun == 7 and result.nfev == 300
    result = validated(runs(7, late=9), runs(5))
    assert result.x.tolist() == result.history.x[-1].tolist() and not result.feasible


def test_the_message_tells_a_broken_limit_from_too_few_runs():
    doubtful, broken = validated(runs(7, late=9)), validated(runs(7, late=9, unserved=60))
    assert doubtful.status == jq.Status.LIMIT_UNPROVEN and broken.status == jq.Status.LIMIT_UNMET
    assert "too few runs to tell" in doubtful.message and str(LIMITS[0]) in doubtful.message
    assert f"No point seems to meet {LIMITS[1]}:" in broken.message
    batch = jax.tree.map(lambda *rows: np.stack(rows), doubtful, broken)
    assert batch.message.tolist() == [doubtful.message, broken.message]
    assert f"{LIMITS[2]}: met in 2 of 2" in repr(batch)


def test_a_failed_run_counts_against_every_limit():
    sample = runs(7)
    sample["wait"][:5], sample["served"] = np.nan, np.where(np.arange(100) < 15, np.nan, 1)
    result = validated(sample)
    assert not any(limit.met for limit in result.limits)
    assert result.limits[1].value == pytest.approx(0.85)


def test_the_result_prints_and_tabulates_its_limits():
    result = validated(runs(7), runs(5))
    assert [limit.limit for limit in result.limits] == LIMITS
    assert "staff=5, rule='triage'" in repr(result) and "feasible: True" in repr(result)
    assert all(f"limit: {limit}" in repr(result) for limit in LIMITS)
    table = pd.DataFrame(result.table())
    assert table[["staff", "rule", "runs"]].values.tolist() == [
        [5, "triage", 200],
        [7, "fifo", 100],
    ]


def test_nothing_is_feasible_before_fresh_runs_show_it():
    search = algorithm()
    result = search.result(told(search, search.init(0), 2, [BOLD, BOLD], runs(5)))
    assert not result.feasible and not result.limits[0].met and result.limits[0].value < 1


@pytest.mark.parametrize(("stream", "charged"), [(ADDED, 0), (RETIRED, 100)])
def test_only_the_users_own_runs_are_free(stream, charged):
    search = algorithm()
    result = search.result(told(search, search.init(0), stream, [BOLD, BOLD], runs(5)))
    assert result.nfev == charged and result.replications.sum() == 100 and result.nit == 0


def late(key, x):
    """The 0.9 quantile is x, and the limit holds up to x = 0."""
    return {"cost": -x[0], "late": x[0] + jax.random.normal(key) - stats.norm.ppf(0.9)}


def climb(rungs, runs, keys, budget=1_000, has_fallback=False):
    goals = {"objective": jq.Mean("cost"), "subject_to": [jq.Quantile("late", 0.9) <= 0]}
    rungs, runs = (np.resize(np.array(each, float), 4) for each in (rungs, runs))
    ladder = Rungs.create(
        [(-3, 3)], budget=budget, validation_runs=budget - 200, x=rungs, n=runs, **goals
    )
    ladder = ladder.replace(task=ladder.task.replace(has_fallback=np.asarray(has_fallback)))
    return jax.device_get(jq.replicate(ladder, late, 0, keys))


@pytest.mark.usefixtures("shipped_compiler")
def test_a_safe_rung_passes_in_a_few_dozen_runs_and_leaves_the_rest_to_cheaper_ones():
    results = climb([-2.5, -1.2, -0.4, 1], [64, 128, 400, 800], 400)
    assert results.feasible.all() and (results.nfev == 1_000).all()
    assert np.mean(results.x[:, 0] == np.float32(-0.4)) > 0.9
    at_the_safest = results.replications[results.design[..., 0] == -2.5] - 200
    assert np.median(at_the_safest) <= 60


@pytest.mark.usefixtures("shipped_compiler")
def test_a_rung_that_fails_leaves_a_chance_for_a_safer_one():
    results = climb([0.5, -1, -1, -1], [100], 400)
    assert results.feasible.mean() > 0.99 and (results.x[results.feasible] == -1).all()


@pytest.mark.usefixtures("shipped_compiler")
def test_with_a_fallback_a_doubtful_rung_is_given_longer_to_pass():
    without, with_one = (
        climb([-0.2, -1, -1, -1], [100], 400, has_fallback=each).x[:, 0] == np.float32(-0.2)
        for each in (False, True)
    )
    assert with_one.mean() > without.mean() + 0.1


@pytest.mark.parametrize("rungs", [[1e-3] * 4, [1e-3, 2e-3, 3e-3, 4e-3], [-2, -1, 1e-3, 2e-3]])
@pytest.mark.usefixtures("shipped_compiler")
def test_rungs_just_beyond_the_limit_pass_at_most_as_often_as_the_confidence_allows(rungs):
    results = climb(rungs, [100], 2_000)
    assert np.mean(results.feasible & (results.x[:, 0] > 0)) <= 0.05


@pytest.mark.usefixtures("shipped_compiler")
def test_the_bounds_hold_at_the_rung_where_the_ladder_stops():
    results = climb([-1, -0.4, -0.25, -0.1], [64, 200, 300, 800], 2_000)
    lower, upper = results.limits[0].interval.T
    assert len(np.unique(results.x)) >= 3
    assert np.mean(upper < results.x[:, 0]) <= 0.05 and np.mean(lower > results.x[:, 0]) <= 0.05


@pytest.mark.usefixtures("shipped_compiler")
def test_the_fewest_runs_that_could_show_a_limit_still_do():
    assert 0.9**29 < 0.05 < 0.9**28
    assert climb([-3], [29], 400, budget=229).feasible.mean() > 0.99


def test_fresh_runs_that_are_told_twice_are_refused():
    search = algorithm()
    state = told(search, search.init(0), 2, [BOLD, BOLD], runs(5))
    for _ in range(2):
        state = told(search, state, VALIDATION, [SAFE, BOLD], runs(7, late=6))
    assert search.result(state).status == jq.Status.NO_ROOM and search.result(state).nfev == 200
