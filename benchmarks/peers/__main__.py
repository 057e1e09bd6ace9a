"""Run the peers and store each run as it finishes. Run it again to resume, or to add runs.

python -m benchmarks.peers --cases paper --runs 5 10
python -m benchmarks.peers --time-botorch L3 --replications 10000
"""

import argparse
import itertools
import time

import torch

from benchmarks import suite
from benchmarks.peers import protocol


def measure(peer: str, name: str, runs: int) -> None:
    if name not in protocol.ONLY_ON.get(peer, suite.CASES):
        return
    settings = protocol.tune(peer, name)
    runs *= 4 if suite.load(name).dimension == 1 else 1
    rows = [protocol.stored_run(peer, name, run, settings) for run in range(runs)]
    seconds = sum(row["seconds"] for row in rows) / runs
    print(f"{name}, {peer}, {settings}: {runs} runs of {seconds:.1f} s", flush=True)


def time_plain_botorch(name: str, replications: int) -> None:
    case = suite.load(name)
    settings = {"replications": replications, "log": case.positive, "plain": True}
    start = time.perf_counter()
    x, seconds = protocol.timed_run("botorch", name, 0, settings)
    print(f"{time.perf_counter() - start:.1f} s, {seconds:.1f} s of CPU time")
    print(f"{case.budget // replications} points, true quantile {case.problem.quantile(x):.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    add = parser.add_argument
    add("--cases", nargs="+", default=["all"], choices=[*suite.GROUPS, *suite.CASES])
    add("--peers", nargs="+", default=list(protocol.PEERS), choices=protocol.PEERS)
    add("--runs", nargs="+", type=int, default=[10], help="a pass for each; four times it in 1-D")
    add("--time-botorch", metavar="CASE", choices=suite.CASES, help="one uncapped run, not stored")
    add("--replications", type=int, default=20, help="a point, for --time-botorch")
    options = parser.parse_args()
    if options.time_botorch:
        time_plain_botorch(options.time_botorch, options.replications)
        return
    torch.set_num_threads(1)
    names = suite.expand(options.cases)
    for runs, name, peer in itertools.product(options.runs, names, options.peers):
        measure(peer, name, runs)


if __name__ == "__main__":
    main()
