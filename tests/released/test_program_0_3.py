"""A program written against release 0.3. It must run unchanged in every later release."""

import numpy as np
import optax
from matplotlib.figure import Figure

import jaxquant as jq

SPACE = {"desks": jq.Integer(2, 20, step=2), "pace": jq.Real(1, 2, step=0.25)}
COST, WAIT = jq.Mean("cost"), jq.Quantile("wait", 0.9)


def day(rng, plan):
    wait = rng.uniform(0, [10, 20, 15]) / (plan["desks"] * plan["pace"])
    return {"cost": plan["desks"] + 4 * plan["pace"], "wait": wait, "longest": wait.max()}


def test_plans_are_compared():
    plans = {"today": {"desks": 4, "pace": 1.0}, "new": {"desks": 8, "pace": 1.5}}
    measures = [COST, jq.Quantile("longest", 0.9) <= 2]
    report = jq.compare(jq.external(day), plans, measures, runs=100, key=1)
    table = report.table()
    assert list(table["decision"]) == ["today", "today", "new", "new"]
    assert list(table["value"][::2]) == [8, 14] and table["difference"][2] == 6
    assert table["lower"][1] < table["value"][1] < table["upper"][1]
    assert table["difference_lower"][3] < table["difference_upper"][3] < 0
    assert [bool(met) for met in table["met"][1::2]] == [False, True]


def test_a_frontier_over_steps_and_an_array():
    targets = [WAIT <= 2, WAIT <= [2, 4, 3]]
    results = jq.frontier(
        jq.external(day), SPACE, objective=COST, targets=targets, budget=1_000, key=0
    )
    assert len(results) == 2 and list(results.table()["fun"]) == [each.fun for each in results]
    for result in results:
        assert result.params["desks"] % 2 == result.params["pace"] % 0.25 == 0
        assert np.shape(result.limits[0].interval) == (3, 2) and not result.timed_out
        assert all(isinstance(note, str) for note in result.notes)
        assert {*SPACE, "runs", "fun", "verdict"} == set(result.candidates)
    assert jq.plot.frontier(results, ax=Figure().subplots()).lines


def test_an_optax_optimizer_builds_an_algorithm():
    algorithm = jq.etsso_qml([(0, 1)], level=0.9, budget=2_000, optimizer=optax.adam(0.1))
    assert isinstance(algorithm, jq.Algorithm)
