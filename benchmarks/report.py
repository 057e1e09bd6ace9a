"""Print the comparison's stored runs as Markdown tables, and draw docs/images/comparison.png.

python -m benchmarks.report --cases all

Intervals are at 95%: the percentile bootstrap's for regrets, and Wilson's for shares. A win or a
loss is a two-sided Mann-Whitney test at 5% against the peer with the lowest median regret.
A run of jaxquant is stale if the code that decides its numbers has changed since. Stale runs are
left out and listed; `--stale` shows them, marked.
"""

import argparse
import itertools
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np
from scipy import stats

from benchmarks import held_out, records, scarce, suite, versions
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
SCARCE = INDEPENDENT | {"botorch-mean": "BoTorch on the mean"}
DOUBLED = {"auto": "auto", "botorch": "BoTorch", "botorch-320": "BoTorch, 320 points"}
GRADIENTS = {"gradient": "gradient", "auto": "auto", "adam": "Adam"}
TITLES = SCARCE | SHARED | DOUBLED | GRADIENTS
AUTO = ("auto", "auto-crn")
OURS = (*AUTO, "etsso-qml", "gradient")
# Wang, Ng and Haskell (2019), Table 6: eTSSO-QML's share of runs with G >= 0.99, and their mean S.
TABLE_6 = {"L1": (1.0, 246_824), "L2": (1.0, 137_914), "L3": (0.975, 93_635)}
CLOSE_ENOUGH = 0.99

Rows = list[dict]  # one method's runs on one case
Runs = dict[str, Rows]  # by method


def stored_name(method: str, precision: str) -> str:
    return f"{method}-{precision}" if method in OURS else method


def current_source(method: str, case: str) -> str:
    """The digest of the code that would make one of our methods' runs on this case today."""
    constructor = method.removesuffix("-crn").replace("-", "_")
    return versions.of_source(constructor, "minimize" if case in held_out.SIMOPT else "run")


def is_stale(method: str, row: dict) -> bool:
    return method in OURS and row.get("source") != current_source(method, row["case"])


def load(case: str, precision: str, stale: bool = False) -> Runs:
    """The runs that had no part in choosing settings, each with its regret; stale ones if asked.

    Where the optimum is unknown, the best answer of any of these runs stands in for it.
    """
    runs = {}
    for method in TITLES:
        stored = records.read(stored_name(method, precision), case)
        rows = [row | {"stale": is_stale(method, row)} for row in stored if row["run"] >= 0]
        runs[method] = [row for row in rows if stale or not row["stale"]]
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
    return f"{estimate(regrets(rows), np.median)} {_count(rows)}"


def mean_cell(rows: Rows) -> str:
    return f"{estimate(regrets(rows), np.mean)} {_count(rows)}"


def selection_cell(rows: Rows) -> str:
    """Experiment 2's true selections: answers within 0.035 of 0.765."""
    hits = [abs(row["x"][0] - 0.765) < 0.035 for row in rows]
    low, high = stats.binomtest(sum(hits), len(hits)).proportion_ci(method="wilson")
    return f"{np.mean(hits):.1%} [{low:.0%}, {high:.0%}] {_count(rows)}"


def settings_cell(rows: Rows) -> str:
    settings = rows[0]["settings"]
    words = [f"{settings['replications']:,} runs a point"] if "replications" in settings else []
    words += ["log"] * settings.get("log", False)
    words += [f"population × {times}"] if (times := settings.get("population", 1)) > 1 else []
    return ", ".join([*words, f"{np.median([row['seconds'] for row in rows]):.2f} s"])


def against_best_peer(runs: Runs, methods: Iterable[str]) -> list[str]:
    """The best peer among `methods`, and how the first of them does against it."""
    ours, *others = methods
    peers = [method for method in others if method in runs and method not in OURS]
    if not peers:
        return ["", ""]
    best = min(peers, key=lambda peer: np.median(regrets(runs[peer])))
    if ours not in runs:
        return [TITLES[best], ""]
    return [TITLES[best], outcome(regrets(runs[ours]), regrets(runs[best])) + _mark(runs[ours])]


def outcome(own: np.ndarray, theirs: np.ndarray) -> str:
    test = stats.mannwhitneyu(own, theirs)
    if test.pvalue < 0.05:
        word = "**win**" if test.statistic < len(own) * len(theirs) / 2 else "**loss**"
    else:
        word = "ahead" if np.median(own) < np.median(theirs) else "behind"
    return f"{word} (p = {test.pvalue:.2g})"


def by_method(cases: dict[str, Runs], methods: dict, cell: Callable[[Rows], str]) -> list[list]:
    rows = [
        [case, *(cell(runs[method]) if method in runs else "" for method in methods)]
        for case, runs in cases.items()
        if runs.keys() & methods
    ]
    return [["case", *methods.values()], *rows]


def with_peers(cases: dict[str, Runs], methods: dict) -> list[list]:
    header, *rows = by_method(cases, methods, median_cell)
    header = [header[0], "d", "budget", *header[1:], "best peer", f"{header[1]} against it"]
    return [
        header,
        *(
            [case, *_size(cases[case]), *row, *against_best_peer(cases[case], methods)]
            for case, *row in rows
        ),
    ]


def variants(cases: dict[str, Runs], stale: bool) -> list[list]:
    """auto beside itself in float64, and with common random numbers."""

    def cell(rows: Rows | None, base: Rows) -> str:
        return median_cell(rows) + star(regrets(rows), regrets(base)) if rows else ""

    table = [["case", "auto", "in float64", "with `crn=True`"]]
    for case, runs in cases.items():
        if base := runs.get("auto"):
            others = load(case, "float64", stale).get("auto"), runs.get("auto-crn")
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


def origins(cases: dict[str, Runs]) -> list[list]:
    pooled = {m: [row for runs in cases.values() for row in runs.get(m, [])] for m in TITLES}
    rows = [[TITLES[m], records.origin(rows) + _mark(rows)] for m, rows in pooled.items() if rows]
    return [["method", "made by"], *rows]


def left_out(names: Iterable[str]) -> list[list]:
    """The command that makes each method's stale runs again."""
    table = [["method", "command"]]
    for method, precision in itertools.product(OURS, PRECISIONS):
        stored_as = stored_name(method, precision)
        if cases := [
            n for n in names if any(is_stale(method, row) for row in records.read(stored_as, n))
        ]:
            options = f"--methods {method} --precision {precision} --cases {' '.join(cases)}"
            table.append([stored_as, f"`python -m benchmarks.compare {options}`"])
    return table


def tables(cases: dict[str, Runs], stale: bool = False) -> str:
    def having(*methods: str) -> dict[str, Runs]:
        return {case: runs for case, runs in cases.items() if runs.keys() & methods}

    few = {case: runs for case, runs in cases.items() if case in scarce.CASES}
    many = {case: runs for case, runs in cases.items() if case not in few}
    second = {case: runs for case, runs in cases.items() if case.startswith("experiment2")}
    sharing = having("cma-es-crn", "random-crn")
    selecting, legend = INDEPENDENT | {"auto-crn": TITLES["auto-crn"]}, "[95% interval] (runs)"
    parts = {
        f"Median regret {legend}, independent noise": with_peers(many, INDEPENDENT),
        f"Median regret {legend}, few runs": with_peers(few, SCARCE),
        f"Median regret {legend}, twice BoTorch's cap": with_peers(having("botorch-320"), DOUBLED),
        f"Median regret {legend}, gradients": with_peers(having("gradient", "adam"), GRADIENTS),
        f"Median regret {legend}, common random numbers": with_peers(sharing, SHARED),
        f"Median regret {legend}; a star marks a difference at 5%": variants(cases, stale),
        f"Experiment 2: mean regret {legend}": by_method(second, selecting, mean_cell),
        f"Experiment 2: true selection {legend}": by_method(second, selecting, selection_cell),
        "Table 6 of the 2019 paper, which used independent noise": table_6(cases),
        "Settings, and median CPU time a run": by_method(cases, TITLES, settings_cell),
        "The code that made the runs": origins(cases),
        "Stale runs, which other code made": left_out(cases),
    }
    return "\n\n".join(markdown(title, *rows) for title, rows in parts.items() if len(rows) > 1)


def draw(cases: dict[str, Runs], path: Path) -> None:
    """A panel for each case: every run's regret, and the median with its interval."""
    from matplotlib import figure, ticker

    cases = {case: runs for case, runs in cases.items() if runs.keys() & SCARCE}
    columns = min(len(cases), 5)
    lines = -(-len(cases) // columns)
    picture = figure.Figure((1.2 + 2.1 * columns, 0.5 + 1.7 * lines), layout="constrained")
    for index, (case, runs) in enumerate(cases.items()):
        ax = picture.add_subplot(lines, columns, index + 1)
        found = {method: regrets(runs[method]) for method in SCARCE if method in runs}
        # A log scale has no room for a regret of zero: the smallest ones are drawn at a floor.
        floor = min((m for m in map(np.median, found.values()) if m > 0), default=1) / 30
        for method, values in found.items():
            row, colour = list(SCARCE).index(method), "C3" if method in OURS else "C0"
            values = np.maximum(values, floor)
            ax.scatter(values, np.full(len(values), row), 8, colour, alpha=0.3, linewidth=0)
            ax.hlines(row, *interval(values, np.median), colour, linewidth=2)
            ax.scatter(np.median(values), row, 30, colour, edgecolor="black", zorder=3)
        ax.set_yticks(range(len(SCARCE)), SCARCE.values())
        ax.set(xscale="log", ylim=(len(SCARCE) - 0.5, -0.5))
        marked = any(_mark(runs[method]) for method in found)
        ax.set_title(f"{case} (stale)" if marked else case, fontsize="medium")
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


def _size(runs: Runs) -> list[str]:
    """The dimension and, if a run of ours has recorded it, the budget."""
    row = max((rows[0] for rows in runs.values()), key=lambda row: "budget" in row)
    return [str(len(row["x"])), f"{row['budget']:,}" if "budget" in row else ""]


def _count(rows: Rows) -> str:
    return f"({len(rows)}{_mark(rows)})"


def _mark(rows: Rows) -> str:
    return ", **stale**" if any(row.get("stale") for row in rows) else ""


def estimate(values: np.ndarray, statistic: Callable) -> str:
    centre, low, high = (
        np.format_float_positional(value, 2, unique=False, fractional=False, trim="-")
        for value in (statistic(values), *interval(values, statistic))
    )
    return f"{centre} [{low}, {high}]"


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("--cases", nargs="+", required=True, choices=[*suite.GROUPS, *suite.CASES], metavar="CASE")
    add("--precision", default="float32", choices=PRECISIONS, help="of jaxquant's runs")
    add("--picture", type=Path, default=PICTURE)
    add("--stale", action="store_true", help="show stale runs too, marked")
    options = parser.parse_args()
    cases = {
        case: load(case, options.precision, options.stale) for case in suite.expand(options.cases)
    }
    if not any(runs.keys() & INDEPENDENT for runs in cases.values()):
        parser.error(f"{records.FOLDER} has no runs of these cases with independent noise")
    print(tables(cases, options.stale))
    draw(cases, options.picture)


if __name__ == "__main__":
    main()
