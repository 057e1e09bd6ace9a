"""The comparison's picture."""

from pathlib import Path

import numpy as np

from benchmarks.records import column
from benchmarks.reports.searches import INDEPENDENT, Cases, having
from benchmarks.reports.stored import title
from benchmarks.tables import interval


def draw(cases: Cases, path: Path) -> None:
    """A panel for each case: every run's regret, and the median with its interval."""
    from matplotlib import figure, ticker

    cases = {
        case: runs for case, runs in having(cases, "regret").items() if runs.keys() & INDEPENDENT
    }
    if not cases:
        raise SystemExit("The picture shows regrets, and none of these cases has any stored.")
    columns = min(len(cases), 5)
    lines = -(-len(cases) // columns)
    picture = figure.Figure((1.2 + 2.1 * columns, 0.5 + 1.7 * lines), layout="constrained")
    for index, (case, runs) in enumerate(cases.items()):
        ax = picture.add_subplot(lines, columns, index + 1)
        found = {method: column(runs[method], "regret") for method in INDEPENDENT if method in runs}
        # A log scale has no room for a regret of zero: the smallest ones are drawn at a floor.
        floor = min((m for m in map(np.median, found.values()) if m > 0), default=1) / 30
        for method, values in found.items():
            row, colour = INDEPENDENT.index(method), "C3" if method == "auto" else "C0"
            values = np.maximum(values, floor)
            ax.scatter(values, np.full(len(values), row), 8, colour, alpha=0.3, linewidth=0)
            ax.hlines(row, *interval(values, np.median), colour, linewidth=2)
            ax.scatter(np.median(values), row, 30, colour, edgecolor="black", zorder=3)
        ax.set_yticks(range(len(INDEPENDENT)), list(map(title, INDEPENDENT)))
        ax.set(xscale="log", ylim=(len(INDEPENDENT) - 0.5, -0.5))
        ax.set_title(case, fontsize="medium")
        ax.xaxis.set(
            major_locator=ticker.LogLocator(numticks=5), minor_locator=ticker.NullLocator()
        )
        ax.tick_params(labelleft=index % columns == 0, labelsize="small")
        ax.grid(axis="x", alpha=0.3)
    picture.supxlabel(
        "regret: each optimization, and the median with its interval", fontsize="medium"
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    picture.savefig(path, dpi=100)
