"""Figures that are kept in a JSON file as they come, and their cells in a Markdown table."""

import json
from pathlib import Path
from typing import Any

import numpy as np
from scipy import stats

RESULTS = Path(__file__).parent / "results"


class Figures(dict):
    """A dict that is read from `path`, and written to it whenever an entry is set."""

    def __init__(self, path: Path) -> None:
        super().__init__(json.loads(path.read_text()) if path.exists() else {})
        self.path = path

    def __setitem__(self, name: str, figures: Any) -> None:
        super().__setitem__(name, figures)
        lines = (f" {json.dumps(key)}: {json.dumps(value)}" for key, value in self.items())
        partial = self.path.with_suffix(".partial")
        partial.write_text("{\n" + ",\n".join(lines) + "\n}\n")
        partial.replace(self.path)


def markdown(title: str, header: list, *rows: list) -> str:
    lines = (f"| {' | '.join(row)} |" for row in [header, ["---"] * len(header), *rows])
    return "\n".join([title, "", *lines])


def share_cell(hits: int, runs: int) -> str:
    """A share, with Wilson's 95% interval."""
    low, high = stats.binomtest(hits, runs).proportion_ci(method="wilson")
    return f"{hits / runs:.1%} [{100 * low:.1f}, {100 * high:.1f}]"


def mean_and_error(values: Any) -> list[float]:
    """The mean and its 95% margin of error."""
    values = np.asarray(values, float)
    return [float(values.mean()), float(stats.t.ppf(0.975, len(values) - 1) * stats.sem(values))]


def mean_cell(mean: float, error: float) -> str:
    decimals = max(1 - int(np.floor(np.log10(error))), 0) if error > 0 else 3
    return f"{mean:,.{decimals}f} ± {error:,.{decimals}f}"


def star(sample: Any, other: Any) -> str:
    """A cell's mark if two samples differ in a Mann-Whitney test at 5%."""
    return " \\*" if stats.mannwhitneyu(sample, other).pvalue < 0.05 else ""
