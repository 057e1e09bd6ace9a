"""Measure the speed tables on the device that JAX finds, and print them as Markdown.

python -m benchmarks.speed              # every measurement; leave the machine idle
python -m benchmarks.speed etsso numpy  # these anew, and the others as stored
python -m benchmarks.speed --stored     # print only

Each is saved in benchmarks/results/speed_<platform>.json as it finishes. A time is that of one
optimization or call, and a speed ratio is the peer's time over jaxquant's.
"""

import argparse
import sys
import traceback
from functools import partial

from benchmarks.speed.rows import MEASUREMENTS, measure, tables
from benchmarks.speed.timing import CORES, timed
from benchmarks.tables import RESULTS, Figures


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    known = ", ".join(MEASUREMENTS)
    parser.add_argument("names", nargs="*", default=list(MEASUREMENTS), help=f"of {known}")
    parser.add_argument("--stored", action="store_true", help="measure nothing")
    options = parser.parse_args()
    if unknown := set(options.names) - MEASUREMENTS.keys():
        parser.error(f"there is no measurement {min(unknown)!r}; there are {known}")

    found = measure("ours.device")  # in a process of its own, so that this one holds no accelerator
    accelerator = "no accelerator" if found["platform"] == "cpu" else found["kind"]
    device = f"{CORES} CPU cores, {accelerator}, JAX {found['jax']}"
    stored, failed = Figures(RESULTS / f"speed_{found['platform']}.json"), []
    for name in [] if options.stored else options.names:
        try:
            seconds, figures = timed(partial(measure, *MEASUREMENTS[name]))
        except Exception:  # a missing peer should not cost the other rows
            traceback.print_exc()
            failed.append(name)
            continue
        stored[name] = {"device": device, "figures": figures}
        print(f"{name}: measured in {seconds:.0f} s", file=sys.stderr)
    shown = {name: entry for name, entry in stored.items() if name not in failed}
    devices = " and ".join(dict.fromkeys(entry["device"] for entry in shown.values()))
    print(f"Measured on {devices}.\n")
    print(tables({name: entry["figures"] for name, entry in shown.items()}))
    if failed:
        sys.exit(f"These measurements failed: {', '.join(failed)}")


if __name__ == "__main__":
    main()
