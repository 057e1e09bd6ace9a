"""Each truth describes its simulator, and the optima are the known ones."""

import dataclasses
from types import SimpleNamespace

import jax
import numpy as np
import pytest
from scipy import stats

from benchmarks import cases, records
from benchmarks.cases import evidence, limits, paper, scarce, unseen
from benchmarks.cases.optimum import best_decision
from benchmarks.methods.estimates import estimate


@pytest.fixture(autouse=True)
def broadcasting():
    """The cases are users' code, which may broadcast as NumPy does."""
    with jax.numpy_rank_promotion("allow"):
        yield


def assert_agrees(case, x, runs):
    outputs = case.sample(0, x, runs)
    for measure, truth in zip(case.measures, case.truth(case.params(x)), strict=True):
        # An infinite wait, far beyond the quantile, would leave that no variance.
        columns = np.nan_to_num(outputs[measure.output], nan=np.nan, posinf=1e6).reshape(runs, -1).T
        for column, expected in zip(columns, np.atleast_1d(truth), strict=True):
            value, variance = estimate(measure, {measure.output: column})
            assert value == pytest.approx(expected, rel=1e-5, abs=4.5 * np.sqrt(variance))


@pytest.mark.parametrize("name", [*limits.CASES, "depot", "pharmacies", "kiln"])
def test_simulator_agrees_with_the_truth(name):
    case = getattr(limits if name in limits.CASES else unseen, name)()
    x = case.decision(np.linspace(0.35, 0.45, case.dimension))
    assert_agrees(case, x, 300 if case.external else 50_000)


@pytest.mark.parametrize("name", evidence.CASES)
def test_rare_losses_agree_with_the_truth(name):
    assert_agrees(cases.load(name), np.array([0.6]), 2**18)


def test_the_evidence_cases_tempt():
    assert cases.load("rare-500-mean").limits[0].threshold == 1
    for name in evidence.CASES:
        judge = cases.load(name).judge
        assert not judge(np.array([0.749]))["truly_feasible"]
        assert judge(np.array([0.95]))["truly_feasible"] != name.startswith("beyond")


def test_stations_need_32_servers():
    case, best = cases.load("stations"), np.array([2.0, 4, 6, 9, 11])
    assert case.optimum == 32
    assert case.judge(best)["truly_feasible"]
    assert not any(case.judge(best - one)["truly_feasible"] for one in np.eye(5))
    assert_agrees(case, best, 20_000)


def test_shifts_limit_each_hour():
    case, even = cases.load("shifts"), np.full(24, 13.0)
    assert case.optimum == 207.25
    assert case.judge(even)["truly_feasible"]
    assert not case.judge(np.where(np.arange(24) == 8, 0, even))["truly_feasible"]
    assert_agrees(case, even, 2_000)


@pytest.mark.parametrize(
    ("name", "x", "cost"),
    [("tolerances", [3.4539, 3.275], 6.7289), ("column", [238.45] * 2, 56_860)],
)
def test_optima_are_the_published_ones(name, x, cost):
    case = cases.load(name)
    best = best_decision(case)
    np.testing.assert_allclose(best, x, rtol=2e-5)
    assert case.optimum == pytest.approx(cost, rel=1e-5)
    assert case.judge(1.001 * best)["truly_feasible"]
    assert not case.judge(0.999 * best)["truly_feasible"]


def test_a_lower_objective_is_an_excess_when_maximizing():
    case = dataclasses.replace(limits.reactor(), optimum=100.0)
    figures = case.judge(np.full(3, 0.5))
    assert figures["excess"] == pytest.approx(1 - figures["objective"] / 100)


@pytest.mark.parametrize("name", ["experiment2", "clinic", "stations"])
def test_stored_answers_are_judged_as_they_were(name):
    """Or the case has changed, and its stored results are of another problem."""
    for record in (stored := records.read(name))[:: len(stored) // 5]:
        figures = cases.load(name).judge(np.array(record.figures["x"]))
        for figure in figures.keys() & record.figures.keys():
            assert figures[figure] == pytest.approx(record.figures[figure], abs=1e-3)


def test_mixture_has_the_stated_quantile():
    case, x = cases.load("outage"), np.array([0.1, 0.0, 0.1, 0.3])
    below = np.sum(case.sample(0, x, 2**16) <= case.judge(x)["objective"])
    assert stats.binomtest(int(below), 2**16, case.objective.level).pvalue > 1e-4


def test_student_noise_has_the_stated_quantile():
    draw, inverse = scarce.STUDENT_2
    assert float(inverse(0.9)) == pytest.approx(stats.t.ppf(0.9, 2))
    sample = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 4_000))
    assert stats.kstest(np.asarray(sample), stats.t(2).cdf).pvalue > 1e-4


def test_convergence_is_measured_from_the_best_of_a_latin_hypercube():
    # The best of 20 stratified points in [1, 2] has a regret between 1 and 1.05.
    line = SimpleNamespace(bounds=np.array([[1.0, 2.0]]), regret=lambda x: x[..., 0])
    history = SimpleNamespace(x=np.array([[1], [0.0106], [0.0099], [0.5]]), nfev=[10, 20, 30, 40])
    found = paper.convergence(line, SimpleNamespace(history=history), key=0)
    assert found["S"] == 30
    assert 0.5 < found["G"] < 1 - 0.5 / 1.05
