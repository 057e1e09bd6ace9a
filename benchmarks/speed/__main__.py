"""Measure the speed table on the device that JAX finds, and print it as Markdown.

python -m benchmarks.speed                  # every row; leave the machine idle
python -m benchmarks.speed numpy quantiles  # these rows anew, and the others as stored
python -m benchmarks.speed --stored         # print only

Each row is saved in benchmarks/results/speed_<platform>.json as it finishes.
"""

import argparse
import sys
import traceback

from benchmarks.speed.rows import ROWS, measure
from benchmarks.speed.timing import CORES, timed
from benchmarks.tables import RESULTS, Figures, markdown

HEADER = ["work", "compiling", "time a run", "against", "result", "target"]


def table(stored: dict) -> str:
    rows = {name: stored[name] for name in ROWS if name in stored}
    devices = " and ".join(dict.fromkeys(row["device"] for row in rows.values()))
    lines = (line for name, row in rows.items() for line in ROWS[name].lines(**row["figures"]))
    return markdown(f"Measured on {devices}.", HEADER, *lines)


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("rows", nargs="*", default=list(ROWS), help=f"of {', '.join(ROWS)}")
    parser.add_argument("--stored", action="store_true", help="measure nothing")
    options = parser.parse_args()
    if unknown := set(options.rows) - ROWS.keys():
        parser.error(f"there is no row {min(unknown)!r}; the rows are {', '.join(ROWS)}")

    found = measure("ours.device")  # in a process of its own, so that this one holds no accelerator
    accelerator = "no accelerator" if found["platform"] == "cpu" else found["kind"]
    device = f"{CORES} CPU cores, {accelerator}, JAX {found['jax']}"
    stored, failed = Figures(RESULTS / f"speed_{found['platform']}.json"), []
    for name in [] if options.stored else options.rows:
        try:
            seconds, figures = timed(ROWS[name].measure)
        except Exception:  # a missing peer should not cost the other rows
            traceback.print_exc()
            failed.append(name)
            continue
        stored[name] = {"device": device, "figures": figures}
        print(f"{name}: measured in {seconds:.0f} s", file=sys.stderr)
    print(table({name: row for name, row in stored.items() if name not in failed}))
    if failed:
        sys.exit(f"These rows failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
