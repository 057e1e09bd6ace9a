"""The README's examples find their optima, and all pages' links lead somewhere."""

import functools
import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxquant as jq
from benchmarks.cases import call_centre
from tests.chance import assert_usually

ROOT = Path(__file__).parent.parent
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("benchmarks/*.md")])
README = (ROOT / "README.md").read_text("utf-8")
STAFFING, QUANTILE, STEPS = re.findall(r"```python\n(.*?)```", README, re.DOTALL)
BEST_X = 0.6 + stats.norm.ppf(0.95) / 8
# The middle of the box, its edge and the best on average all lie 0.19 or more from the best x.
NEAR = 0.1
DAYS, MOST_CALLS = 20_000, 100


def names_after(example, key):
    assert example.count("key=0") == 1
    exec(example.replace("key=0", f"key={key}"), names := {"jq": jq})
    return names


@functools.cache
def days():
    """The arrivals and uncoached talks, as [call, day]. A call after the hour takes no time."""
    rng = np.random.default_rng(0)
    arrivals = rng.exponential(1, (MOST_CALLS, DAYS)).cumsum(axis=0)
    talks = rng.exponential(4, arrivals.shape)
    return np.where(arrivals < 60, arrivals, 1e6), np.where(arrivals < 60, talks, 0)


def share_of_good_days(agents, coaching):
    """Those on which nobody waits over five minutes, by a queue of this file's own."""
    free_at, good, each = np.zeros((DAYS, agents)), np.ones(DAYS, bool), np.arange(DAYS)
    for arrival, talk in zip(*days(), strict=True):
        first = free_at.argmin(axis=1)
        start = np.maximum(arrival, free_at[each, first])
        free_at[each, first] = start + talk * (1 - coaching)
        good &= start - arrival <= 5
    return good.mean()


def cost(agents, coaching):
    return agents * (30 + 200 * coaching**2)


def affordable_coaching(agents, money):
    return min(np.sqrt((money / agents - 30) / 200), 0.4)


def test_no_plan_that_keeps_the_promise_costs_less_than_180():
    # Six agents cost that much. Fewer fail even with all the coaching that 180 pays for.
    for agents in range(2, 6):
        assert share_of_good_days(agents, affordable_coaching(agents, 180)) < 0.89


def test_the_staffing_example_keeps_its_promise_at_nearly_the_least_cost(background_compiler):
    def is_good(agents, coaching):
        # The share of good days has a standard error of 0.002.
        return cost(agents, coaching) < 1.1 * 180 and share_of_good_days(agents, coaching) > 0.895

    def finds_it(key):
        result = names_after(STAFFING, key)["result"]
        assert result.fun == pytest.approx(cost(**result.params))
        return result.feasible and is_good(**result.params)

    assert '{"agents": jq.Integer(2, 14), "coaching": (0, 0.4)}' in STAFFING
    assert not is_good(agents=8, coaching=0.2)  # the middle of that box
    assert_usually(finds_it, rate=0.8)  # 36 of 40 keys do


def test_the_benchmarks_call_centre_is_this_one():
    case = call_centre.staffing(5)
    exec(STAFFING[: STAFFING.index("result =")], names := {})
    rng, plan = np.random.default_rng(0), {"agents": 5, "coaching": 0.2}
    runs = [names["busy_hour"](rng, plan) for _ in range(4_000)]
    true_cost, true_wait = case.truth(plan)
    assert true_cost == runs[0]["cost"]
    # That share has a standard error of 0.005.
    assert np.mean([run["longest_wait"] <= true_wait for run in runs]) == pytest.approx(
        0.9, abs=0.02
    )
    coaching = affordable_coaching(6, case.optimum)
    assert share_of_good_days(6, coaching) == pytest.approx(0.9, abs=0.01)


def test_the_quantile_example_finds_the_optimum_that_it_names():
    assert f"the best x is {BEST_X:.2f}" in QUANTILE
    assert_usually(lambda key: abs(names_after(QUANTILE, key)["result"].x[0] - BEST_X) < NEAR)


def test_the_steps_end_near_the_same_optimum():
    assert f"near {BEST_X:.2f}" in STEPS
    exec(QUANTILE[: QUANTILE.index("result =")] + STEPS, names := {"jq": jq})
    info = names["info"]
    assert info.x.shape == (32, 1) and (info.nfev == 1_000).all()
    assert abs(info.x.mean() - BEST_X) < NEAR


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
