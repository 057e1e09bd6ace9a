"""Print the table of the problems with limits, after making any runs that are asked for.

python -m benchmarks.limits                          # from the stored runs
python -m benchmarks.limits --run auto --problems tuning
python -m benchmarks.limits --run cobyla botorch fcsa fcsa-best random random-200

"Called feasible" is the method's own claim. The cost's median is over all runs, feasible or not.
SimOpt's answers are judged on 10,000 fresh runs. Intervals are at 95%: Wilson's for shares, and the
percentile bootstrap's for medians. jaxquant's runs are left out once their code has changed.
"""

import argparse
import itertools

import numpy as np

from benchmarks import records
from benchmarks.limits import methods, outside, suite
from benchmarks.report import estimate, interval
from benchmarks.tables import markdown, share_cell

SHARES = ["runs", "called feasible", "called so, but truly infeasible", "truly feasible"]


def load(method: str, name: str) -> list[dict]:
    return [row for row in records.read(methods.stored_name(method), name) if row["run"] >= 0]


def cells(rows: list[dict]) -> list[str]:
    called, truly, count = _column(rows, "feasible"), _column(rows, "truly_feasible"), len(rows)
    claims = ["", ""]
    if rows[0]["feasible"] is not None:
        claims = [share_cell(called.sum(), count), share_cell((called & ~truly).sum(), count)]
    if "excess" in rows[0]:
        costs = [estimate(100 * _column(rows, "excess"), np.median)]
    else:
        cost, chance = _column(rows, "objective"), _column(rows, "worst_chance")
        low, high = interval(cost, np.median)
        costs = [f"{np.median(cost):.4g} [{low:.4g}, {high:.4g}]", estimate(chance, np.median)]
    return [str(count), *claims, share_cell(truly.sum(), count), *costs]


def tables(names: list[str], stale: bool = False) -> str:
    ours, theirs, origins = [], [], []
    for name, (method, title) in itertools.product(names, methods.TITLES.items()):
        if not (rows := load(method, name)):
            continue
        old = method == "auto" and any(r["source"] != methods.current_source(name) for r in rows)
        title += ", **stale**" * old
        if stale or not old:
            (theirs if name in outside.PROBLEMS else ours).append([name, title, *cells(rows)])
        settings = ", ".join(f"{key} {value}" for key, value in rows[0]["settings"].items())
        origins.append([name, title, settings, records.origin(rows)])
    parts = [
        ("Problems with a known optimum", [*SHARES, "median % above the optimum"], ours),
        ("SimOpt's problems", [*SHARES, "median cost", "median worst chance"], theirs),
        ("Settings and versions", ["settings", "made by"], origins),
    ]
    return "\n\n".join(
        markdown(title, ["problem", "method", *header], *rows)
        for title, header, rows in parts
        if rows
    )


def _column(rows: list[dict], field: str) -> np.ndarray:
    return np.array([row[field] for row in rows])


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("--problems", nargs="+", default=["all"], choices=[*suite.GROUPS, *suite.PROBLEMS])
    add("--run", nargs="+", default=[], choices=methods.TITLES, help="the methods to run first")
    add("--runs", type=int, help="by default 100; 10 for BoTorch, and on SimOpt's problems")
    add("--stale", action="store_true", help="show stale runs too, marked")
    options = parser.parse_args()
    if options.runs is not None and options.runs < 1:
        parser.error(f"--runs must be at least 1, got {options.runs}")
    names = suite.expand(options.problems)
    for name in names:
        methods.current_source(name)  # read now, in case the files change during the runs
    for name, method in itertools.product(names, options.run):
        if methods.applies(method, name):
            methods.measure(method, name, options.runs)
            print(name, method, *cells(load(method, name)), sep=" | ", flush=True)
    print(tables(names, options.stale))


if __name__ == "__main__":
    main()
