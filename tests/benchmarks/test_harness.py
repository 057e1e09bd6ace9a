"""The command line, with a stand-in for the optimizer."""

import dataclasses
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
from matplotlib import pyplot

from benchmarks import experiments, records, versions
from benchmarks.__main__ import main
from benchmarks.experiments import Part
from benchmarks.methods import METHODS
from benchmarks.records import Record
from benchmarks.reports import changes

RELEASED = versions.RELEASES["0.2"][0]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setattr(records, "FOLDER", tmp_path)
    return tmp_path


@pytest.fixture
def optimizer(folder, monkeypatch):
    """`auto` becomes `answer(key)`, under the digest `code`, and notes its `keys`."""
    stand_in = SimpleNamespace(answer=lambda key: ([0.76], {}), code="first", keys=[])

    def solve(case, key):
        stand_in.keys.append(key)
        x, figures = stand_in.answer(key)
        return np.array(x), figures

    method = dataclasses.replace(METHODS["auto"], solve=solve, code=lambda: stand_in.code)
    monkeypatch.setitem(METHODS, "auto", method)
    return stand_in


@pytest.fixture
def command(capsys):
    def printed(line):
        main(line.split())
        return capsys.readouterr().out

    return printed


def record(key=0, method="auto", code=None, **figures):
    return Record(method, key, {}, code, "", 0.0, figures)


def test_a_rerun_skips_what_the_same_code_stored(optimizer, command):
    command("run experiment2 --keys 2")
    command("run experiment2 --keys 3")
    assert optimizer.keys == [0, 1, 2]
    optimizer.code = "second"
    command("run experiment2 --keys 1")
    assert [each.code for each in records.read("experiment2")] == ["first"] * 3 + ["second"]
    assert "(1), worst" in command("report experiment2")
    assert "(3), worst" in command("report experiment2 --code first")


def test_cases_run_side_by_side():
    """These keys are stored already, so nothing is written."""
    line = "-m benchmarks run stations shifts --methods planner --keys 1 --workers 2"
    root = records.FOLDER.parents[1]
    printed = subprocess.check_output([sys.executable, *line.split()], cwd=root, text=True)
    assert {each.split(",")[0] for each in printed.splitlines()} == {"stations", "shifts"}


def test_replace_spares_releases_and_peers(optimizer, command):
    kept = [record(code=RELEASED), record(method="random")]
    for each in *kept, record(code="other"):
        records.add("experiment2", each)
    for _ in range(2):
        command("run experiment2 --keys 1 --replace")
    assert optimizer.keys == [0, 0]
    assert records.read("experiment2")[:-1] == kept


def test_a_fault_keeps_the_keys_before_it(optimizer, command):
    optimizer.answer = lambda key: ([0.76], {}) if key < 2 else int("a fault")
    with pytest.raises(SystemExit, match="These failed: experiment2"):
        command("run experiment2 --keys 4")
    assert [each.key for each in records.read("experiment2")] == [0, 1]


def test_a_refusal_is_stored_once_and_reported(optimizer, command):
    optimizer.answer = lambda key: int("no arrays")
    for _ in range(2):
        assert "refused: ValueError" in command("run shifts --keys 5")
    assert optimizer.keys == [0]
    assert "no arrays" in command("report shifts")


def test_a_peer_is_tuned_on_pilots_that_no_report_shows(folder, command):
    command("run experiment2 --methods random --keys 2")
    stored = records.read("experiment2")
    pilots = {}
    for each in stored[:-2]:
        assert each.key < 0
        pilots.setdefault(each.settings["replications"], []).append(each.figures["regret"])
    assert len(pilots) == 3
    assert stored[-1].settings["replications"] == min(pilots, key=lambda n: np.mean(pilots[n]))
    assert "(2), worst" in command("report experiment2")


def test_the_report_judges_against_the_best_peer_and_shows_the_worst(folder, command):
    for method, regret in {"auto": 2.0, "optuna": 1.0, "random": 3.0}.items():
        for key in range(7):
            records.add(
                "trap", record(key, method, RELEASED, regret=regret if key else 10 * regret)
            )
    text = command(f"report trap --details --picture {folder / 'regrets.png'}")
    assert "| trap | 2 [2, 2] (7), worst 20 | 1 [1, 1] (7), worst 10 |" in text
    assert "| Optuna | **loss**" in text
    assert "release 0.2" in text
    assert pyplot.imread(folder / "regrets.png").std() > 0


def test_the_report_counts_false_claims(optimizer, command):
    answers = [(1.01, True)] * 6 + [(1.01, False), (0.99, True), (1.1, True), (1.2, False)]
    optimizer.answer = lambda key: ([238.45 * answers[key][0]] * 2, {"feasible": answers[key][1]})
    command("run column --keys 10")
    row = next(line for line in command("report column").splitlines() if "| column | auto" in line)
    cells = [cell.split()[0] for cell in row.split(" | ")[2:-1]]
    assert cells == ["10", "80.0%", "10.0%", "90.0%", "2", "21", "44"]


def test_table_6_averages_over_the_optimizations_that_end_close(folder, command):
    for key, (closed, spent) in enumerate([(0.995, 100), (0.999, 300), (0.9, 50), (0.5, None)]):
        records.add("L1", record(key, code=RELEASED, regret=1.0, G=closed, S=spent))
    assert "| L1 | auto | 50.0% | 200 |" in command("report L1")


def test_a_change_is_compared_with_the_baseline(optimizer, command):
    optimizer.answer = lambda key: ([0.77 + key / 1e3], {})
    command("run experiment2 --keys 12")
    optimizer.code = "second"
    with pytest.raises(SystemExit, match="not measured: experiment2"):
        command("report experiment2 --against first")
    optimizer.answer = lambda key: ([0.771 + key / 1e3], {})
    command("run experiment2 --keys 12")
    with pytest.raises(SystemExit, match="Worse"):
        command("report experiment2 --against first")
    assert "better: typical answer" in command("report experiment2 --code first --against second")


def test_a_few_disasters_are_found_though_the_median_improves():
    before = [record(key, regret=1 + key / 100) for key in range(40)]
    after = [record(key, regret=30.0 if key < 8 else 0.9) for key in range(40)]
    assert changes.compare(before, after).startswith("**worse**: worst answers")


def test_rounding_is_no_change():
    before, after = (
        [record(key, regret=size * (1 + key)) for key in range(40)] for size in (1, 1.001)
    )
    assert changes.compare(before, after).startswith("no change")


@pytest.mark.parametrize(
    ("changed", "test"), [("feasible", "called feasible"), ("truly_feasible", "wrongly feasible")]
)
def test_lost_and_false_claims_are_found(changed, test):
    good = {"excess": 0.1, "feasible": True, "truly_feasible": True}
    before = [record(key, **good) for key in range(20)]
    after = [record(key, **good | {changed: key >= 8}) for key in range(20)]
    assert changes.compare(before, after).startswith(f"**worse**: {test}")


def test_an_experiment_resumes_and_is_measured_anew_by_other_code(folder, command, monkeypatch):
    keys = []
    parts = {"part": Part(lambda key: keys.append(key) or {"square": key**2}, keys=3)}
    monkeypatch.setattr(experiments, "load", lambda _: SimpleNamespace(PARTS=parts, report=str))
    records.add("bowls", record(method="part", code="other", square=-1))
    command("run bowls --keys 2")
    command("run bowls")
    assert keys == [0, 1, 2]
    assert "{'part': [{'square': 0}, {'square': 1}, {'square': 4}]}" in command("report bowls")


@pytest.mark.parametrize("name", experiments.NAMES)
def test_every_experiment_reports_its_stored_records(name, command):
    assert {each.method for each in records.read(name)} <= experiments.load(name).PARTS.keys()
    assert "| --- |" in command(f"report {name}")


@pytest.mark.parametrize(
    "line", ["run nothing", "run dose --keys 0", "run dose --methods planner", "report nothing"]
)
def test_mistakes_are_refused(line, folder, command):
    with pytest.raises(SystemExit) as ended:
        command(line)
    assert ended.value.code
    assert not list(folder.iterdir())


SOURCE = 'SIZE = 2\ndef solve(x):\n    """Take a step."""\n    return SIZE * x + 1  # once\n'


@pytest.mark.parametrize(
    ("old", "new", "changes_digest"),
    [
        ("+ 1", "+ 2", True),
        ("SIZE = 2", "SIZE = 3", True),
        ("Take a step", "Move", False),
        ("# once", "", False),
        (" * ", "*", False),
    ],
)
def test_the_digest_follows_code_and_not_prose(old, new, changes_digest):
    assert old in SOURCE
    assert (
        versions.digest([SOURCE]) != versions.digest([SOURCE.replace(old, new)])
    ) == changes_digest
