"""Print the comparison's stored runs as Markdown tables, and draw docs/images/comparison.png.

python -m benchmarks.report --cases all

Intervals are at 95%: the percentile bootstrap's for regrets, and Wilson's for shares. A win or a
loss is a two-sided Mann-Whitney test at 5% against the peer with the lowest median regret.
"""

import argparse
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from scipy import stats

from benchmarks import records, suite
from benchmarks.tables import markdown, star

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "comparison.png"
PRECISIONS = ("float32", "float64")
INDEPENDENT = {
    "auto": "auto",
    "etsso-qml": "eTSSO-QML",
    "botorch": "BoTorch",
    "optuna": "Optuna",
    "cma-es": "CMA-ES",
    "random": "random search",
}
SHARED = {"auto-crn": "auto, crn", "cma-es-crn": "CMA-ES, crn", "random-crn": "random search, crn"}
TITLES = INDEPENDENT | SHARED
AUTO = ("auto", "auto-crn")
OURS = (*AUTO, "etsso-qml")
# Wang, Ng and Haskell (2019), Table 6: eTSSO-QML's share of runs with G >= 0.99, and their mean S.
TABLE_6 = {"L1": (1.0, 246_824), "L2": (1.0, 137_914), "L3": (0.975, 93_635)}
CLOSE_ENOUGH = 0.99

Rows = list[dict]  # one method's runs on one case
Runs = dict[str, Rows]  # by method


def stored_name(method: str, precision: str) -> str:
    return f"{method}-{precision}" if method in OURS else method


def load(case: str, precision: str) -> Runs:
    """The runs that had no part in choosing settings, each with its regret.

    Where the optimum is unknown, the best answer of any of these runs stands in for it.
    """
    stored = {method: records.read(stored_name(method, precision), case) for method in TITLES}
    runs = {method: [row for row in rows if row["run"] >= 0] for method, rows in stored.items()}
    everyone = [row for rows in runs.values() for row in rows]
    best = min((row["quantile"] for row in everyone), default=0)
    for row in everyone:
        row["regret"] = max(row.get("regret", row["quantile"] - best), 0)  # rounding can pass zero
    return {method: rows for method, rows in runs.items() if rows}


def regrets(rows: Rows) -> np.ndarray:
    return np.array([row["regret"] for row in rows])


def interval(values: np.ndarray, statistic: Callable) -> np.ndarray:
    resamples = np.random.default_rng(0).choice(values, (4_000, len(values)))
    return np.quantile(statistic(resamples, axis=1), [0.025, 0.975])


def median_cell(rows: Rows) -> str:
    return _estimate(regrets(rows), np.median)


def mean_cell(rows: Rows) -> str:
    return _estimate(regrets(rows), np.mean)


def selection_cell(rows: Rows) -> str:
    """Experiment 2's true selections: answers within 0.035 of 0.765."""
    hits = [abs(row["x"][0] - 0.765) < 0.035 for row in rows]
    low, high = stats.binomtest(sum(hits), len(hits)).proportion_ci(method="wilson")
    return f"{np.mean(hits):.1%} [{low:.0%}, {high:.0%}] ({len(hits)})"


def settings_cell(rows: Rows) -> str:
    settings = rows[0]["settings"]
    words = [f"{settings['replications']:,} runs a point"] if settings else []
    words += ["log"] * settings.get("log", False)
    words += [f"population × {times}"] if (times := settings.get("population", 1)) > 1 else []
    return ", ".join([*words, f"{np.median([row['seconds'] for row in rows]):.2f} s"])


def verdict(runs: Runs, methods: Iterable[str]) -> list[str]:
    """The best peer among `methods`, and how the first of them does against it."""
    ours, *others = methods
    peers = [method for method in others if method in runs and method not in OURS]
    if not peers:
        return ["", ""]
    best = min(peers, key=lambda peer: np.median(regrets(runs[peer])))
    if ours not in runs:
        return [TITLES[best], ""]
    own, theirs = regrets(runs[ours]), regrets(runs[best])
    test = stats.mannwhitneyu(own, theirs)
    if test.pvalue < 0.05:
        word = "**win**" if test.statistic < len(own) * len(theirs) / 2 else "**loss**"
    else:
        word = "ahead" if np.median(own) < np.median(theirs) else "behind"
    return [TITLES[best], f"{word} (p = {test.pvalue:.2g})"]


def by_method(cases: dict[str, Runs], methods: dict, cell: Callable[[Rows], str]) -> list[list]:
    rows = [
        [case, *(cell(runs[method]) if method in runs else "" for method in methods)]
        for case, runs in cases.items()
        if runs.keys() & methods
    ]
    return [["case", *methods.values()], *rows]


def contest(cases: dict[str, Runs], methods: dict) -> list[list]:
    header, *rows = by_method(cases, methods, median_cell)
    header = [header[0], "d", "budget", *header[1:], "best peer", "auto against it"]
    return [
        header,
        *([case, *_size(cases[case]), *row, *verdict(cases[case], methods)] for case, *row in rows),
    ]


def variants(cases: dict[str, Runs]) -> list[list]:
    """auto beside itself in float64, and with common random numbers."""

    def cell(rows: Rows | None, base: Rows) -> str:
        return median_cell(rows) + star(regrets(rows), regrets(base)) if rows else ""

    table = [["case", "auto", "in float64", "with `crn=True`"]]
    for case, runs in cases.items():
        if base := runs.get("auto"):
            others = load(case, "float64").get("auto"), runs.get("auto-crn")
            table.append([case, median_cell(base), *(cell(rows, base) for rows in others)])
    return table


def table_6(cases: dict[str, Runs]) -> list[list]:
    """As in the paper, S is averaged over the runs that end with G >= 0.99."""
    table = [["case", "method", "G ≥ 0.99 at the end", "mean S", "ever", "final median regret"]]
    for case in filter(TABLE_6.__contains__, cases):
        share, spent = TABLE_6[case]
        table.append([case, "the paper's eTSSO-QML", f"{share:.1%}", f"{spent:,}", "", ""])
        for method in filter(cases[case].__contains__, OURS):
            rows = cases[case][method]
            needed = [row["S"] for row in rows if row["G"] >= CLOSE_ENOUGH]
            ended, mean = len(needed) / len(rows), f"{np.mean(needed):,.0f}" if needed else ""
            ever = np.mean([row["S"] is not None for row in rows])
            cells = [f"{ended:.1%}", mean, f"{ever:.1%}", median_cell(rows)]
            table.append([case, TITLES[method], *cells])
    return table


def tables(cases: dict[str, Runs]) -> str:
    second = {case: runs for case, runs in cases.items() if case.startswith("experiment2")}
    sharing = {case: runs for case, runs in cases.items() if runs.keys() & SHARED.keys() - {*OURS}}
    selecting, legend = INDEPENDENT | {"auto-crn": TITLES["auto-crn"]}, "[95% interval] (runs)"
    parts = {
        f"Median regret {legend}, independent noise": contest(cases, INDEPENDENT),
        f"Median regret {legend}, common random numbers": contest(sharing, SHARED),
        f"Median regret {legend}; a star marks a difference at 5%": variants(cases),
        f"Experiment 2: mean regret {legend}": by_method(second, selecting, mean_cell),
        f"Experiment 2: true selection {legend}": by_method(second, selecting, selection_cell),
        "Table 6 of the 2019 paper, which used independent noise": table_6(cases),
        "Settings, and median CPU time a run": by_method(cases, TITLES, settings_cell),
    }
    return "\n\n".join(markdown(title, *rows) for title, rows in parts.items() if len(rows) > 1)


def draw(cases: dict[str, Runs], path: Path) -> None:
    """A panel for each case: every run's regret, and the median with its interval."""
    from matplotlib import figure, ticker

    cases = {case: runs for case, runs in cases.items() if runs.keys() & INDEPENDENT}
    columns = min(len(cases), 5)
    lines = -(-len(cases) // columns)
    picture = figure.Figure((1.2 + 2.1 * columns, 0.5 + 1.7 * lines), layout="constrained")
    for index, (case, runs) in enumerate(cases.items()):
        ax = picture.add_subplot(lines, columns, index + 1)
        found = {method: regrets(runs[method]) for method in INDEPENDENT if method in runs}
        # A log scale has no room for a regret of zero: the smallest ones are drawn at a floor.
        floor = min((m for m in map(np.median, found.values()) if m > 0), default=1) / 30
        for method, values in found.items():
            row, colour = list(INDEPENDENT).index(method), "C3" if method in OURS else "C0"
            values = np.maximum(values, floor)
            ax.scatter(values, np.full(len(values), row), 8, colour, alpha=0.3, linewidth=0)
            ax.hlines(row, *interval(values, np.median), colour, linewidth=2)
            ax.scatter(np.median(values), row, 30, colour, edgecolor="black", zorder=3)
        ax.set_yticks(range(len(INDEPENDENT)), INDEPENDENT.values())
        ax.set(xscale="log", ylim=(len(INDEPENDENT) - 0.5, -0.5))
        ax.set_title(case, fontsize="medium")
        ax.xaxis.set(
            major_locator=ticker.LogLocator(numticks=5), minor_locator=ticker.NullLocator()
        )
        ax.tick_params(labelleft=index % columns == 0, labelsize="small")
        ax.grid(axis="x", alpha=0.3)
    picture.supxlabel("regret: each run, and the median with its 95% interval", fontsize="medium")
    path.parent.mkdir(parents=True, exist_ok=True)
    picture.savefig(path, dpi=100)


def _size(runs: Runs) -> list[str]:
    """The dimension and, if a run of ours has recorded it, the budget."""
    row = max((rows[0] for rows in runs.values()), key=lambda row: "budget" in row)
    return [str(len(row["x"])), f"{row['budget']:,}" if "budget" in row else ""]


def _estimate(values: np.ndarray, statistic: Callable) -> str:
    centre, low, high = (
        np.format_float_positional(value, 2, unique=False, fractional=False, trim="-")
        for value in (statistic(values), *interval(values, statistic))
    )
    return f"{centre} [{low}, {high}] ({len(values)})"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("--cases", nargs="+", required=True, choices=[*suite.GROUPS, *suite.CASES], metavar="CASE")
    add("--precision", default="float32", choices=PRECISIONS, help="of jaxquant's runs")
    add("--picture", type=Path, default=PICTURE)
    options = parser.parse_args()
    cases = {case: load(case, options.precision) for case in suite.expand(options.cases)}
    if not any(runs.keys() & INDEPENDENT for runs in cases.values()):
        parser.error(f"{records.FOLDER} has no runs of these cases with independent noise")
    print(tables(cases))
    draw(cases, options.picture)


if __name__ == "__main__":
    main()
