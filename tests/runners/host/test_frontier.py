"""`frontier`, with the toy algorithm. A wait is at most 10 / x, and x is the cost."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxquant as jq
from jaxquant.runners.host.checkpoint.format import read
from jaxquant.runners.host.engine.planning import algorithm_for

THRESHOLDS = 4, 0.1, 2, 8, 4.01
TARGETS = [jq.Quantile("wait", 0.5) <= each for each in THRESHOLDS]
BUDGET = 2_401


class Days:
    def __init__(self, interrupted_after=np.inf):
        self.runs, self.most = 0, interrupted_after

    def __call__(self, rng, x, n):
        if self.runs >= self.most:
            raise KeyboardInterrupt
        self.runs += n
        return {"cost": np.full(n, x[0]), "wait": 10 / x[0] * rng.uniform(0.99, 1, n)}


def frontier(days=None, **options):
    problem = {"objective": jq.Mean("cost"), "targets": TARGETS, "budget": BUDGET, "key": 0}
    problem |= {"method": "toy", "validation_runs": 300}
    return jq.frontier(jq.external(days or Days(), batched=True), [(1, 10)], **problem | options)


def test_each_target_has_its_own_evidence_and_the_curve_never_bends_the_wrong_way():
    for key in range(3):
        results = frontier(days := Days(), key=key)
        assert days.runs == sum(result.nfev for result in results) == BUDGET
        assert [result.limits[0].limit for result in results] == TARGETS
        assert results[1].status == jq.Status.LIMIT_UNMET
        table = pd.DataFrame(results.table()).assign(most=THRESHOLDS).sort_values("most")
        met = table[table.feasible]
        assert met.fun.is_monotonic_decreasing and (9.9 / met.x0 <= met.most).all()
        assert table.feasible.is_monotonic_increasing and len(met) >= 3
        assert all(r.limits[0].interval[1] <= r.limits[0].threshold for r in results if r.feasible)
    assert "seems out of reach" in repr(results).splitlines()[2]
    shown, missed = jq.plot.frontier(results, ax=Figure().subplots()).lines
    np.testing.assert_allclose(shown.get_xydata(), met[["most", "fun"]])
    assert 0.1 in missed.get_xdata()


def test_a_looser_target_takes_a_tighter_ones_answer_if_that_is_better():
    results = frontier()
    dear = results[3].replace(fun=np.float64(99))
    unmet = results[3].replace(feasible=np.False_)
    for own in dear, unmet:
        taken = type(results).of([results.targets[0], results.targets[3]], [results[0], own])[1]
        assert taken.x == results[0].x and taken.feasible and taken.limits[0].limit == TARGETS[3]
    other = (jq.Quantile("wait", 0.6) <= 8,)
    assert type(results).of([results.targets[0], other], [results[0], dear])[1] is dear


def test_the_tightest_target_has_two_shares_and_only_a_met_one_is_a_fallback(path):
    results = frontier(checkpoint=path)
    assert [result.nfev for result in results] == [400, 801, 400, 400, 400]
    latest = read(path)
    met = [bool(results[place].feasible) for place in np.argsort(THRESHOLDS)]
    flags = [each.settings.has_fallback for each in (*latest.earlier, latest)]
    assert flags == [any(met[:turn]) for turn in range(5)] and flags[-1] and not flags[1]
    assert algorithm_for(latest.settings, latest.record, 400).task.has_fallback


@pytest.mark.parametrize("runs", [60, 1_400, BUDGET])
def test_it_resumes_from_one_file_that_holds_every_run(path, runs):
    before, after = Days(runs), Days()
    try:
        frontier(before, checkpoint=path)
    except KeyboardInterrupt:
        assert runs < BUDGET
    assert repr(frontier(after, checkpoint=path)) == repr(frontier())
    assert before.runs + after.runs == len(jq.Study.load(path).table()["cost"]) == BUDGET
    for changes in {"budget": 2 * BUDGET}, {"targets": TARGETS[:4]}:
        with pytest.raises(ValueError, match="another problem"):
            frontier(checkpoint=path, **changes)


def test_a_callback_stops_all_targets():
    results = frontier(days := Days(), callback=lambda result: True)
    assert days.runs < 100 and {int(result.status) for result in results} == {jq.Status.STOPPED}


def test_common_limits_follow_the_targets_and_bad_input_is_refused_before_any_run():
    common = jq.Quantile("wait", 0.9) >= 20
    with pytest.raises(ValueError, match="contradict|cannot"):
        frontier(
            Days(0), targets=[jq.Quantile("wait", 0.95) <= t for t in (30, 10)], subject_to=common
        )
    with pytest.raises(TypeError, match="each is a limit or a list of limits"):
        frontier(Days(0), targets=[10, 20])
    with pytest.raises(ValueError, match="budget=50 is too small for 5 targets") as refusal:
        frontier(Days(0), budget=50, method="auto", validation_runs=None)
    with pytest.raises(KeyboardInterrupt):  # the budget that it names reaches the first run
        frontier(Days(0), budget=refusal.value.smallest, method="auto", validation_runs=None)
