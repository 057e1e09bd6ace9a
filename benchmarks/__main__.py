"""Measure jaxquant and its peers, or print what is stored. benchmarks/README.md explains more."""

import argparse
import sys
import textwrap
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from benchmarks import cases, experiments, running, versions
from benchmarks.methods import METHODS, PEERS
from benchmarks.reports import changes, picture, searches, stored
from benchmarks.timing import CORES, SPAWN

BASELINE = max(versions.RELEASES)


def run(options: argparse.Namespace) -> list[str]:
    """Return the names that failed."""
    wanted = [peer for name in options.methods for peer in (PEERS if name == "peers" else [name])]
    searching, others, used = {}, {}, set()
    for name in _cases(options):
        if methods := [m for m in wanted or ["auto"] if m in METHODS and name in METHODS[m].cases]:
            keys = options.keys or (cases.QUICK.get(name) if "quick" in options.names else None)
            searching[name] = partial(running.run_case, name, methods, keys, options.replace)
            used.update(methods)
    for name in _experiments(options):
        parts = [part for part in experiments.load(name).PARTS if part in wanted or not wanted]
        others[name] = partial(running.run_experiment, name, parts, options.keys, options.replace)
        used.update(parts)
    if unused := set(options.methods) - used - ({"peers"} if used else set()):
        sys.exit(f"{min(unused)!r} is no method or part of {', '.join(options.names)}")
    if (workers := min(options.workers, len(searching))) > 1:
        # A case is one job, so each file has one writer.
        with ProcessPoolExecutor(workers, SPAWN) as pool:
            passed = list(pool.map(running.passes, searching.values()))
    else:
        passed = list(map(running.passes, searching.values()))
    passed += map(running.passes, others.values())  # one at a time, since some are timings
    return [name for name, good in zip([*searching, *others], passed, strict=True) if not good]


def report(options: argparse.Namespace) -> list[str]:
    """Return the cases that are worse than the baseline, or not measured."""
    names, failed = _cases(options), []
    baseline = options.against or (BASELINE if "quick" in options.names else None)
    if names and baseline:
        text, failed = changes.table(names, options.method, options.code, baseline)
        print(text, end="\n\n")
    elif names:
        shown = {name: stored.of_case(name, options.code) for name in names}
        print(searches.tables(shown, options.details, options.above), end="\n\n")
        if options.picture:
            picture.draw(shown, options.picture)
    for name in _experiments(options):
        print(stored.of_experiment(name), end="\n\n")
    return failed


def _cases(options: argparse.Namespace) -> list[str]:
    return [name for name in cases.expand(*options.names) if name in cases.CASES]


def _experiments(options: argparse.Namespace) -> list[str]:
    return [name for name in options.names if name in experiments.NAMES]


def _count(text: str) -> int:
    if not text.isdigit() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"expected a whole number of at least 1, got {text!r}")
    return int(text)


def _known() -> str:
    lists = {"groups": cases.GROUPS, "cases": cases.CASES, "experiments": experiments.NAMES}
    lines = (
        f"{kind}: {', '.join(names)}" for kind, names in (lists | {"methods": METHODS}).items()
    )
    return "\n\n".join(textwrap.fill(line, 100, break_on_hyphens=False) for line in lines)


def main(arguments: list[str] | None = None) -> None:
    layout = {"epilog": _known(), "formatter_class": argparse.RawDescriptionHelpFormatter}
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__, **layout)
    commands = parser.add_subparsers(dest="command", required=True)

    add = commands.add_parser("run", help="measure what is not stored", **layout).add_argument
    add(
        "names", nargs="*", default=["quick"], help="groups, cases or experiments; by default quick"
    )
    add(
        "--methods",
        nargs="+",
        default=[],
        help="by default auto; or peers; or an experiment's parts",
    )
    add("--keys", type=_count, help="how many optimizations or repetitions of each")
    add("--workers", type=_count, default=CORES, help="cases at once; by default one a core")
    add(
        "--replace",
        action="store_true",
        help="first forget the records, but for releases' and peers'",
    )

    add = commands.add_parser("report", help="print what is stored", **layout).add_argument
    add(
        "names", nargs="*", default=["quick"], help="groups, cases or experiments; by default quick"
    )
    add("--code", help="show this release or digest; by default today's code, or else the last")
    add("--against", metavar="CODE", help=f"compare by key with it; for quick, {BASELINE}")
    add("--method", default="auto", choices=METHODS, metavar="METHOD", help="for --against")
    add("--details", action="store_true", help="add means, settings, times and versions")
    add("--above", type=float, default=0.5, help="the regret above which --details counts answers")
    add("--picture", type=Path, help="draw the regrets into this file")

    options = parser.parse_args(arguments)
    if unknown := set(options.names) - {*cases.GROUPS, *cases.CASES, *experiments.NAMES}:
        parser.error(f"nothing is named {min(unknown)!r}\n\n{_known()}")
    if options.command == "run" and (failed := run(options)):
        sys.exit(f"These failed: {', '.join(failed)}")
    if options.command == "report" and (failed := report(options)):
        sys.exit(f"Worse, or not measured: {', '.join(failed)}")


if __name__ == "__main__":
    main()
