import subprocess
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot
from scipy import stats

from benchmarks import compare, records, regressions, report, scarce, suite
from benchmarks.peers import direct
from benchmarks.peers.objective import Objective


def test_mixture_has_the_stated_quantile():
    case = suite.load("outage")
    below = np.sum(case.sample(0, case.problem.minimizer, 2**16) <= float(case.problem.minimum))
    assert stats.binomtest(int(below), 2**16, case.problem.level).pvalue > 1e-4


def test_student_noise_has_the_stated_quantile():
    draw, inverse = scarce.STUDENT_2
    assert float(inverse(0.9)) == pytest.approx(stats.t.ppf(0.9, 2))
    sample = jax.jit(jax.vmap(draw))(jax.random.split(jax.random.key(0), 4_000))
    assert stats.kstest(np.asarray(sample), stats.t(2).cdf).pvalue > 1e-4


def test_peers_cannot_overspend():
    objective = Objective(suite.load("experiment2"), run=0)
    direct.random_search(objective, replications=30)
    assert objective.remaining == 10
    with pytest.raises(RuntimeError, match="10 left"):
        objective.quantile(np.zeros(1), 30)


@pytest.mark.parametrize("shared", [False, True])
def test_noise_repeats_only_when_shared(shared):
    objective = Objective(suite.load("experiment2"), 0, shared)
    assert (objective.quantile(np.ones(1), 30) == objective.quantile(np.ones(1), 30)) == shared


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "FOLDER", tmp_path)
    return tmp_path


def store(method, run, x, source=None):
    source = source or report.current_source("auto", "experiment2")
    records.add(method, "experiment2", run, {}, np.array([x]), 0.0, source=source)


def test_report_judges_against_the_best_peer_and_omits_tuning_runs(folder):
    answers = {"auto-float32": 0.77, "auto-float64": 0.7604, "optuna": 0.765, "random": 0.5}
    for method, x in answers.items():
        for run in range(-1, 6):
            store(method, run, x)

    def verdict(precision):
        return " ".join(
            report.against_best_peer(report.load("experiment2", precision), report.INDEPENDENT)
        )

    assert verdict("float32").startswith("Optuna **loss**")
    assert verdict("float64").startswith("Optuna **win**")
    records.forget("optuna", "experiment2")
    assert verdict("float32").startswith("random search **win**")
    cases = {"experiment2": report.load("experiment2", "float32")}
    assert "| 100.0% [61%, 100%] (6) |  |  |  |  | 0.0% [0%, 39%] (6) |" in report.tables(cases)
    report.draw(cases, folder / "comparison.png")
    assert pyplot.imread(folder / "comparison.png").std() > 0


def test_table_6_averages_over_the_runs_that_end_close():
    ends = [(0.995, 100), (0.999, 300), (0.9, 50), (0.5, None)]
    rows = [{"G": closed, "S": spent, "regret": 1.0} for closed, spent in ends]
    row = report.table_6({"L1": {"auto-crn": rows}})[-1]
    assert row == ["L1", "auto, crn", "50.0%", "200", "75.0%", "1 [1, 1] (4)"]


def test_convergence_is_measured_from_the_best_of_a_latin_hypercube():
    # The best of 20 stratified points in [1, 2] has a regret between 1 and 1.05.
    line = SimpleNamespace(bounds=np.array([[1.0, 2.0]]), regret=lambda x: x[..., 0])
    history = SimpleNamespace(x=np.array([[1], [0.0106], [0.0099], [0.5]]), nfev=[10, 20, 30, 40])
    found = compare.convergence(line, SimpleNamespace(history=history), run=0)
    assert found["S"] == 30
    assert 0.5 < found["G"] < 1 - 0.5 / 1.05


def test_runs_resume_are_replaced_and_keep_precisions_apart(folder, monkeypatch):
    calls = []

    def solve(method, case, run):
        calls.append((run, jnp.result_type(float).name))
        return SimpleNamespace(x=np.array([0.1 * len(calls)]), success=True)

    monkeypatch.setattr(compare, "solve", solve)
    compare.measure("auto", "experiment2", "float32", runs=1, replace=False)
    compare.measure("auto", "experiment2", "float64", runs=1, replace=False)
    compare.measure("auto", "experiment2", "float32", runs=2, replace=False)
    compare.measure("auto", "experiment2", "float64", runs=1, replace=True)
    assert calls == [(0, "float32"), (0, "float64"), (1, "float32"), (0, "float64")]
    assert [row["x"] for row in records.read("auto-float32")] == [[0.1], [0.3]]
    assert [row["x"] for row in records.read("auto-float64")] == [[0.4]]


def test_stale_runs_are_left_out_or_marked_and_then_made_again(folder, monkeypatch):
    store("auto-float32", 0, 0.77, source="other")
    store("random", 0, 0.5)
    current = {"experiment2": report.load("experiment2", "float32")}
    assert list(current["experiment2"]) == ["random"]
    assert "--methods auto --precision float32 --cases experiment2" in report.tables(current)
    every = report.load("experiment2", "float32", stale=True)
    assert "stale" in report.median_cell(every["auto"])
    assert "stale" in report.against_best_peer(every, report.INDEPENDENT)[1]

    answer = SimpleNamespace(x=np.array([0.1]), success=True)
    monkeypatch.setattr(compare, "solve", lambda *_: answer)
    compare.measure("auto", "experiment2", "float32", runs=1, replace=False)
    assert [row["x"] for row in report.load("experiment2", "float32")["auto"]] == [[0.1]]


def test_regressions_are_found_against_a_commit(folder):
    def verdict():
        return regressions.rows(["experiment2", "L1"], "auto", "float32", "HEAD")[-1][-1]

    for run in range(6):
        store("auto-float32", run, 0.77, source="other")
    author = ["-c", "user.name=test", "-c", "user.email=test@example.com"]
    for command in ["init"], ["add", "."], [*author, "commit", "--no-gpg-sign", "-m", "Runs"]:
        subprocess.run(["git", *command], cwd=folder, check=True, capture_output=True)
    assert verdict() == "**no current runs**"
    for run in range(6):
        store("auto-float32", run, 0.5)
    assert verdict().startswith("**loss**")
