"""Set jaxquant's stored runs beside those of an earlier commit, by default the first release.

python -m benchmarks.regressions --cases all

It fails if a case is significantly worse, in a two-sided Mann-Whitney test at 5%, or if a case
that the commit has runs of has no current ones. `python -m benchmarks.compare` makes those.
"""

import argparse
import sys

from benchmarks import records, report, suite
from benchmarks.tables import markdown

FIRST_RELEASE = "12d1e4c"


def rows(names: list[str], method: str, precision: str, commit: str) -> list[list]:
    stored_as, table = report.stored_name(method, precision), []
    for name in names:
        before = records.read(stored_as, name, commit)
        now = [row for row in records.read(stored_as, name) if not report.is_stale(method, row)]
        if before:
            # Where the optimum is unknown, the best of these answers stands in for it.
            best = min(row["quantile"] for row in before + now)
            for row in before + now:
                row["regret"] = max(row.get("regret", row["quantile"] - best), 0)
            table.append([name, report.median_cell(before), *_change(now, before)])
    return table


def _change(now: report.Rows, before: report.Rows) -> list[str]:
    if not now:
        return ["", "**no current runs**"]
    return [report.median_cell(now), report.outcome(*map(report.regrets, (now, before)))]


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add(
        "--cases", nargs="+", default=["all"], choices=[*suite.GROUPS, *suite.CASES], metavar="CASE"
    )
    add("--method", default="auto", choices=report.OURS)
    add("--precision", default="float32", choices=report.PRECISIONS)
    add("--commit", default=FIRST_RELEASE)
    options = parser.parse_args()
    table = rows(suite.expand(options.cases), options.method, options.precision, options.commit)
    if not table:
        parser.error(f"{options.commit} has no runs of {options.method} on these cases")
    header = ["case", f"at {options.commit}", "current", "current against it"]
    print(markdown("Median regret [95% interval] (runs)", header, *table))
    if failed := [row[0] for row in table if row[-1].startswith(("**loss", "**no"))]:
        sys.exit(f"Worse, or not measured: {', '.join(failed)}")


if __name__ == "__main__":
    main()
