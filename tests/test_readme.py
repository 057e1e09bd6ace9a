"""The README's code finds the optima, and its links and those of the docs lead somewhere."""

import re
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

ROOT = Path(__file__).parent.parent
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("benchmarks/*.md")])


def test_the_code_finds_the_optima():
    names, results = {}, []
    blocks = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)
    for block in blocks:
        exec(block, names)
        results.append(names["result"])
    safest, cheapest, stocked = results

    assert safest.x[0] == pytest.approx(0.5056, abs=0.15)

    needed = stats.gamma.ppf(0.95, 4, scale=25) / 8  # machines times speed; the best speed is √3
    assert cheapest.feasible and np.prod(cheapest.x) >= needed
    assert cheapest.fun < 1.15 * needed * 2 * np.sqrt(3)

    demand = np.random.default_rng(0).lognormal(np.log(100), 0.3, (4_000, 200))

    def cvar(stock):
        return np.sort(np.maximum(stock - demand, 4 * (demand - stock)).sum(axis=1))[-200:].mean()

    # The products are alike, so the best stock is the same for all.
    assert cvar(np.asarray(stocked.x)[None]) < 1.03 * min(map(cvar, range(120, 150, 2)))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
