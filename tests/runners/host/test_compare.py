"""`compare`, against exact answers. All tests take the same measures, and so one program."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxquant as jq
from jaxquant.estimators.differences import quantile_difference_ends

PLANS = {"today": {"mean": 3, "rule": None}, "new": {"mean": 2, "rule": ("a", 1)}}
MEASURES = [
    jq.Mean("wait"),
    jq.Quantile("wait", 0.9) <= 6,
    jq.CVaR("wait", 0.8),
    jq.CVaR("wait", 0.2),
    jq.Mean("quick") >= 0.7,
    jq.Quantile("hours", 0.25) >= [0.1, 9],
]
RUNS, ROWS = 400, 7


def days(rng, plan, n):
    wait = plan["mean"] * rng.exponential(size=n)
    return {"wait": wait, "quick": wait < 3, "hours": wait[:, None] * [1, 2]}


def truth(mean):
    lowest = 1 + 4 * np.log(0.8)
    waits = mean * np.array([1, np.log(10), 1 + np.log(5), lowest])
    return np.array([*waits, 1 - np.exp(-3 / mean), *-mean * np.log(0.75) * np.array([1, 2])])


def compare(function=days, key=0, executor=None, **options):
    simulator = jq.external(function, batched=True, executor=executor)
    return jq.compare(simulator, PLANS, MEASURES, runs=RUNS, key=key, **options)


@pytest.mark.parametrize("shares_numbers", [True, False])
def test_values_and_differences_are_covered(shares_numbers):
    own = np.random.default_rng(0)
    function = days if shares_numbers else lambda rng, plan, n: days(own, plan, n)
    tables = [pd.DataFrame(compare(function, key).table())[ROWS:] for key in range(40)]
    for prefix, exact in ("", truth(2)), ("difference_", truth(2) - truth(3)):
        misses = [(exact < t[f"{prefix}lower"]) | (exact > t[f"{prefix}upper"]) for t in tables]
        assert np.sum(misses, axis=0).max() <= stats.binom.isf(1e-3 / 28, 40, 0.05)
    # In a normal sample, pairing narrows the mean's interval from sqrt(3² + 2²) to 3 - 2.
    widths = [(t.difference_upper - t.difference_lower).iloc[0] for t in tables]
    deviation = 1 if shares_numbers else 13**0.5
    assert np.median(widths) == pytest.approx(2 * 1.96 * deviation / RUNS**0.5, rel=0.1)


def test_pooling_the_far_ranks_leaves_the_bootstrap_as_it_is():
    rng = np.random.default_rng(0)
    first, noise = rng.normal(size=(2, 2_000))
    draws = rng.integers(2_000, size=(2_000, 2_000))
    quantiles = [np.sort(each[draws])[:, 1_799] for each in (first, first + noise / 2)]
    plain = np.quantile(quantiles[1] - quantiles[0], [0.025, 0.975])
    pooled = quantile_difference_ends(first, first + noise / 2, 1_800, 0.025, rng)
    np.testing.assert_allclose(pooled, plain, atol=0.1 * np.ptp(plain))


def test_the_table_has_the_samples_own_measures_in_order():
    seen = {3: [], 2: []}

    def recorded(rng, plan, n):
        assert plan in PLANS.values()
        seen[plan["mean"]].append((outputs := days(rng, plan, n))["wait"])
        plan.clear()
        return outputs | {"wait": 1e9 + outputs["wait"]}

    table = pd.DataFrame(compare(recorded).table())
    today, new = (np.concatenate(each) for each in seen.values())
    np.testing.assert_allclose(today / 3, new / 2)
    assert list(table)[:5] == ["decision", "measure", "value", "lower", "upper"]
    assert list(table.decision) == ["today"] * ROWS + ["new"] * ROWS and len(new) == RUNS
    assert list(table.measure[4:7]) == [
        "Mean('quick') >= 0.7",
        "Quantile('hours', 0.25)[0] >= 0.1",
        "Quantile('hours', 0.25)[1] >= 9",
    ]
    ordered = np.sort(new)
    waits = np.array([new.mean(), ordered[359], ordered[320:].mean(), ordered[:80].mean()])
    expected = [*(1e9 + waits), np.mean(new < 3), ordered[99], 2 * ordered[99]]
    np.testing.assert_allclose(table.value[ROWS:], expected, rtol=0, atol=1e-5)
    np.testing.assert_allclose(table.difference, table.value - np.tile(table.value[:ROWS], 2))
    exact = stats.binomtest(int(np.sum(new < 3)), RUNS).proportion_ci()
    np.testing.assert_allclose(table[["lower", "upper"]].iloc[ROWS + 4], exact, atol=1e-6)
    assert list(table.met[:ROWS]) == [None, False, None, None, False, True, False]


def test_workers_change_nothing_and_the_report_prints_and_draws():
    with ThreadPoolExecutor(2) as executor:
        report = compare(executor=executor)
    assert repr(report) == repr(compare()) != repr(compare(key=1))
    assert "less today" in repr(report) and len(repr(report).splitlines()) == 2 * ROWS + 2
    figure = jq.plot._figures.pyplot().figure()
    panels = jq.plot.comparison(report, axes=figure.subplots(len(MEASURES)))
    jq.plot._figures.pyplot().close(figure)
    marks = [each.get_offsets()[0, 1] for each in panels[1].collections[1::2]]
    np.testing.assert_allclose(marks, report.table()["value"][1::ROWS])


def test_a_jax_simulator_gets_each_decision_with_the_same_keys():
    def day(key, plan):
        wait = plan["mean"] * jax.random.exponential(key)
        return {"wait": wait, "quick": wait < 3, "hours": wait * jnp.array([1, 2])}

    plans = {"today": {"mean": 3}, "new": pd.Series({"mean": 2.0})}
    values = jq.compare(day, plans, MEASURES, runs=RUNS, key=0).table()["value"].reshape(2, ROWS)
    np.testing.assert_allclose(values[0, :4] / 3, values[1, :4] / 2, rtol=1e-5)
    assert values[0, 0] == pytest.approx(3, abs=0.6)
    with pytest.raises(TypeError, match="numbers of the same names and shapes"):
        jq.compare(day, PLANS, MEASURES, runs=RUNS, key=0)


def test_a_failed_run_raises_or_counts_as_the_worst():
    def failing(rng, plan, n):
        outputs = days(rng, plan, n)
        outputs["wait"][0] = np.nan if plan["mean"] == 2 else 1
        return outputs

    with pytest.raises(jq.SimulationError, match="'new'") as raised:
        compare(failing)
    assert raised.value.params == PLANS["new"]
    table = pd.DataFrame(compare(failing, on_failure="worst").table())[ROWS:]
    assert np.isinf(table.value[:4]).tolist() == [True, False, True, True]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"decisions": [[1], [2]]}, "a dict from names to decisions"),
        ({"decisions": {"a": "cheap"}}, "a dict or a vector"),
        ({"measures": ["wait"]}, "a list of measures or limits"),
        ({"measures": [jq.Mean("wiat")]}, "Did you mean 'wait'"),
        ({"measures": [jq.Mean("hours") <= [1, 2, 3]]}, "3 thresholds"),
        ({"measures": [jq.Mean(), jq.Mean("wait")]}, "every measure needs a name"),
        ({"runs": 1}, "runs"),
    ],
)
def test_bad_input(changes, message):
    arguments = {"decisions": PLANS, "measures": MEASURES, "runs": RUNS, "key": 0} | changes
    with pytest.raises((TypeError, ValueError), match=message):
        jq.compare(jq.external(days, batched=True), **arguments)
