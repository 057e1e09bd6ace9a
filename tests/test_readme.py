"""The README's first example finds its optimum, and all pages' links lead somewhere."""

import re
from pathlib import Path

import pytest
from scipy import stats

ROOT = Path(__file__).parent.parent
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md"), *ROOT.glob("benchmarks/*.md")])


def test_the_first_example_finds_the_optimum_that_it_names():
    block = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text("utf-8"), re.DOTALL)[
        0
    ]
    exec(block, names := {})
    assert "the best x is 0.51" in block
    assert names["result"].x[0] == pytest.approx(0.3 + stats.norm.ppf(0.95) / 8, abs=0.15)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.relative_to(ROOT).as_posix())
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []
