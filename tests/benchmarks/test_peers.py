import dataclasses

import numpy as np
import pytest
from scipy import stats

import jaxquant as jq
from benchmarks import cases, records
from benchmarks.case import Case
from benchmarks.methods import METHODS, cobyla, direct, planner
from benchmarks.methods.estimates import safe_bound
from benchmarks.methods.objective import Objective


def test_peers_cannot_overspend():
    objective = Objective(cases.load("experiment2"), key=0)
    direct.random_search(objective, replications=30)
    assert objective.remaining == 10
    with pytest.raises(RuntimeError, match="10 left"):
        objective.quantile(np.zeros(1), 30)


@pytest.mark.parametrize("shared", [False, True])
def test_noise_repeats_only_when_shared(shared):
    objective = Objective(cases.load("experiment2"), 0, shared)
    assert (objective.quantile(np.ones(1), 30) == objective.quantile(np.ones(1), 30)) == shared


def test_safe_bounds_are_the_exact_ones():
    # 59 runs are the fewest whose largest bounds the 0.95 quantile with 95% confidence.
    ranks = {"y": np.arange(1.0, 60)}
    assert safe_bound(jq.Quantile("y", 0.95) <= 1, ranks) == 59
    assert safe_bound(jq.Quantile("y", 0.05) >= 1, ranks) == 1
    exact = stats.binomtest(3, 59, alternative="less").proportion_ci().high
    assert safe_bound(jq.Mean("y") <= 1, {"y": 1.0 * (ranks["y"] < 4)}) == pytest.approx(exact)


def test_cobyla_keeps_to_the_budget(monkeypatch):
    spent, sample = [], Case.sample
    monkeypatch.setattr(Case, "sample", lambda *call: spent.append(call[-1]) or sample(*call))
    cobyla.solve(cases.load("column"), key=0, points=5)
    assert sum(spent) == 5_000


@pytest.mark.parametrize(("budget", "expected"), [(2_000, [3, 1, 7]), (400, [3, 1, 5])])
def test_the_planner_adds_one_where_a_limit_fails_while_the_budget_lasts(budget, expected):
    def simulator(rng, x, n):
        return {"wait": np.tile(np.array([3, 1, 7]) / x, (n, 1))}

    changes = {"space": [(1, 9)] * 3, "integer": [True] * 3, "budget": budget, "external": True}
    changes |= {"simulator": simulator, "limits": [jq.Quantile("wait", 0.9) <= 1]}
    case = dataclasses.replace(cases.load("stations"), **changes)
    np.testing.assert_array_equal(planner.solve(case, key=0, runs=100)[0], expected)


@pytest.mark.parametrize("name", ["experiment2", "column"])
def test_stored_settings_are_among_the_choices(name):
    for record in records.read(name):
        if (method := METHODS[record.method]).is_peer:
            choices = method.choices(name, cases.load(name))
            assert all(value in choices[setting] for setting, value in record.settings.items())
