import numpy as np
import pytest
from scipy import stats

import jaxquant as jq
from benchmarks import records
from benchmarks.limits import __main__ as table
from benchmarks.limits import cobyla, held_out, methods, suite, tuning
from benchmarks.limits.estimates import estimate, safe_bound
from benchmarks.limits.problem import Problem


@pytest.mark.parametrize(
    ("name", "x", "cost"),
    [("tolerances", [3.4539, 3.275], 6.7289), ("column", [238.45] * 2, 56_860)],
)
def test_optima_are_the_published_ones(name, x, cost):
    problem = suite.load(name)
    np.testing.assert_allclose(problem.optimum, x, rtol=2e-5)
    assert problem.truth(problem.optimum)[0] == pytest.approx(cost, rel=1e-5)
    assert problem.judge(1.001 * problem.optimum)["truly_feasible"]
    assert not problem.judge(0.999 * problem.optimum)["truly_feasible"]


@pytest.mark.parametrize("name", tuning.PROBLEMS | held_out.PROBLEMS)
def test_simulator_agrees_with_the_truth(name):
    problem = suite.load(name)
    x = problem.decision(np.linspace(0.35, 0.45, len(problem.bounds)))
    outputs = problem.sample(0, x, 50_000)
    for measure, truth in zip(problem.measures, problem.truth(x), strict=True):
        value, variance = estimate(measure, outputs)
        assert value == pytest.approx(truth, rel=1e-5, abs=4 * np.sqrt(variance))


def test_safe_bounds_are_the_exact_ones():
    # 59 runs are the fewest whose largest bounds the 0.95 quantile with 95% confidence.
    ranks = {"y": np.arange(1.0, 60)}
    assert safe_bound(jq.Quantile("y", 0.95) <= 1, ranks) == 59
    assert safe_bound(jq.Quantile("y", 0.05) >= 1, ranks) == 1
    exact = stats.binomtest(3, 59, alternative="less").proportion_ci().high
    assert safe_bound(jq.Mean("y") <= 1, {"y": 1.0 * (ranks["y"] < 4)}) == pytest.approx(exact)


def test_cobyla_keeps_to_the_budget(monkeypatch):
    spent, sample = [], Problem.sample
    monkeypatch.setattr(Problem, "sample", lambda *call: spent.append(call[-1]) or sample(*call))
    cobyla.solve(suite.load("column"), run=0, points=5)
    assert sum(spent) == 5_000


def test_table_counts_false_claims_and_leaves_stale_runs_out(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "FOLDER", tmp_path)
    best = suite.load("column").optimum
    answers = [(1.01 * best, True), (1.01 * best, False), (1.01 * best, True), (0.99 * best, True)]
    monkeypatch.setattr(methods, "_answers", lambda *_: answers)
    methods.measure("auto", "column", 4)
    found = [cell.split()[0] for cell in table.cells(table.load("auto", "column"))]
    assert found == ["4", "75.0%", "25.0%", "75.0%", "2"]
    assert "25.0%" in table.tables(["column"])
    monkeypatch.setattr(methods, "current_source", lambda name: "other")
    assert "25.0%" not in table.tables(["column"])
    assert "auto, **stale** | 4 | 75.0%" in table.tables(["column"], stale=True)
