"""The README's examples find their optima, and all pages' links lead somewhere."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import jaxquant as jq
from tests.chance import assert_rate, assert_usually

ROOT = Path(__file__).parent.parent
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("benchmarks/*.md")])
README = (ROOT / "README.md").read_text("utf-8")
SAFEST, CHEAPEST, STOCKED = re.findall(r"```python\n(.*?)```", README, re.DOTALL)[:3]
NEEDED = stats.gamma.ppf(0.95, 4, scale=25) / 8  # the workshop's machines times their speed


def result_of(example, key):
    assert example.count("key=0") == 1
    exec(example.replace("key=0", f"key={key}"), names := {"jq": jq})
    return names["result"]


def test_the_first_example_finds_the_optimum_that_it_names(background_compiler):
    best = 0.6 + stats.norm.ppf(0.95) / 8
    assert f"the best x is {best:.2f}" in SAFEST
    # The middle of the box, its edge and the best on average all lie 0.19 or more away.
    assert_usually(lambda key: abs(result_of(SAFEST, key).x[0] - best) < 0.1)


def test_the_second_example_meets_its_limit(background_compiler):
    def meets_it(key):
        return (result := result_of(CHEAPEST, key)).feasible and np.prod(result.x) >= NEEDED

    assert_usually(meets_it)


def test_the_second_example_costs_little_more_than_it_must():
    least = min(machines * (3 + (NEEDED / machines) ** 2) for machines in range(9, 21))
    assert_rate(lambda key: result_of(CHEAPEST, key).fun < 1.15 * least, rate=0.98, keys=30)


def test_the_third_example_nearly_reaches_the_least_waste():
    demand = np.random.default_rng(0).lognormal(np.log(100), 0.3, (4_000, 200))

    def cvar(stock):
        return np.sort(np.maximum(stock - demand, 4 * (demand - stock)).sum(axis=1))[-200:].mean()

    # The products are alike and the CVaR is convex, so the best stock is the same for all.
    least = min(map(cvar, range(120, 150, 2)))
    # One key will do: the excess is under 0.1%, and 8% in the middle of the box.
    result = result_of(STOCKED, 0)
    assert result.success and cvar(np.asarray(result.x)[None]) < 1.01 * least
    assert result.fun == pytest.approx(least, rel=0.02)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
