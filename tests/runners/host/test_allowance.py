"""The ladder on the host: its rounds, its record, and the chance of error across budgets.

These have the shapes of `test_any_sequence`, which runs next and so finds their programs.
"""

import json

import numpy as np
import pytest
from scipy import stats

import jaxquant as jq

GOALS = {"objective": jq.Mean("cost"), "subject_to": [jq.Mean("late") <= 0.2], "method": "toy"}


def finish(study, late):
    """Every request has this share of late runs. Returns the validation rounds' sizes."""
    rounds = []
    while not study.done:
        before = np.count_nonzero(study.table()["stage"] == "validation")
        for request in study.ask():
            counts = np.floor(late * np.arange(request.n + 1) + 0.5)
            study.tell(request, {"cost": request.x[0], "late": np.diff(counts) > 0})
        rounds.append(np.count_nonzero(study.table()["stage"] == "validation") - before)
    return [runs for runs in rounds if runs]


def header(path):
    with np.load(path) as file:
        return json.loads(str(file["header"]))


def test_raised_budgets_share_one_chance_of_error(tmp_path):
    path, spent = tmp_path / "study.npz", []
    study = jq.Study([(0, 1)], budget=300, validation_runs=100, key=0, **GOALS)
    for budget in 500, 700, 900:
        assert finish(study, late=0.2) == [50, 50] and not study.result().feasible
        study.save(path)
        study = jq.Study.load(path, budget=budget)
        study.save(path)
        spent.append(header(path)["error_spent"])
    assert spent == pytest.approx([0.04, 0.045, 0.0475], rel=1e-4)
    assert header(path)["bools"] == ["late"]


@pytest.mark.parametrize("added", [False, True])
def test_evidence_that_would_do_at_first_is_not_enough_after_a_failed_test(tmp_path, added):
    assert 0.005 < stats.binom.cdf(12, 100, 0.2) < 0.027
    first = jq.Study([(0, 1)], budget=300, validation_runs=100, key=0, **GOALS)
    finish(first, late=0.12)
    assert first.result().feasible
    failed = jq.Study([(0, 1)], budget=300, validation_runs=100, key=0, **GOALS)
    finish(failed, late=0.2)
    failed.save(tmp_path / "study.npz")
    again = jq.Study.load(tmp_path / "study.npz", budget=500)
    if added:
        again.add([[0.5]], {"cost": [0.5], "late": [False]})
    finish(again, late=0.12)
    assert again.result().status == jq.Status.LIMIT_UNPROVEN


def test_a_limit_on_a_mean_is_not_shown_by_a_handful_of_runs():
    """A time limit can leave so few."""
    goals = GOALS | {"subject_to": [jq.Mean("late") <= 5], "validation_runs": 20}
    study = jq.Study([(0, 1)], budget=300, key=0, **goals)
    study._experiment.limit(283, 3)
    while not study.done:
        for request in study.ask():
            study.tell(request, {"cost": request.x[0], "late": np.linspace(0, 0.1, request.n)})
    result = study.result()
    assert result.validated and result.status == jq.Status.LIMIT_UNPROVEN


@pytest.mark.parametrize("as_table", [False, True])
def test_added_bools_count_as_bools(path, as_table):
    def add_to(study):
        outputs = {"cost": np.zeros(3), "late": np.zeros(3, bool)}
        study.add(*([outputs | {"x0": np.full(3, 0.5)}] if as_table else [[0.5], outputs]))

    add_to(study := jq.Study([(0, 1)], budget=300, validation_runs=100, key=0, **GOALS))
    study.save(path)
    assert header(path)["bools"] == ["late"]
    rare = GOALS | {"subject_to": [jq.Mean("late") <= 0.001]}
    study = jq.Study([(0, 1)], budget=300, validation_runs=100, key=0, **rare)
    with pytest.raises(ValueError, match="at least 2995"):
        add_to(study)
    assert not len(study.table()["stage"])


@pytest.mark.parametrize(("most", "is_met"), [(0.19, True), (0.187, False)])
def test_a_file_of_release_0_2_keeps_the_verdict_of_its_whole_chance_of_error(path, most, is_met):
    assert 0.04 < stats.binom.cdf(6, 60, 0.19) < 0.05 < stats.binom.cdf(6, 60, 0.187)
    goals = GOALS | {"subject_to": [jq.Mean("late") <= most]}
    study = jq.Study([(0, 1)], budget=300, validation_runs=60, key=0, **goals)
    assert finish(study, late=0.1) == [60] and not study.result().feasible
    study.save(path)
    with np.load(path) as file:
        arrays = {name: file[name] for name in file.files if "cache" not in name}
    np.savez(path, **arrays | {"header": json.dumps(header(path) | {"version": 2})})
    for _ in range(2):  # the second time from today's format
        study = jq.Study.load(path)
        assert study.done and study.result().feasible == is_met
        study.save(path)
    jq.Study.load(path, budget=500).save(path)
    assert header(path)["error_spent"] == pytest.approx(0.04, rel=1e-4)
    assert not header(path)["whole_error"]
