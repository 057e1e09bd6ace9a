"""The gradient method against Adam and `auto`: the stored regrets, and the wait for a first answer.

python -m benchmarks.compare --cases smooth --methods gradient
python -m benchmarks.peers --cases smooth --peers adam
python -m benchmarks.gradient_suite
python -m benchmarks.gradient_suite --first-answer
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import report, suite

METHODS = "gradient", "adam", "auto"
# The best of the other basins is worse than the optimum by more than this.
WRONG_BASIN = {"L3": 0.5, "banana": 0.5}
RESULTS = Path(__file__).parent / "results" / "gradient_first_answer.json"

PROGRAM = """
import jax, jax.numpy as jnp, numpy as np
def loss(key, x):
    return jnp.sum((x - 0.3) ** 2) + (1 + x[0]) * jax.random.normal(key)
bounds, options = np.array([(0.0, 1.0)] * 5), dict(level=0.95, budget={budget})
"""
ANSWERS = {
    "Adam": "from benchmarks.peers.adam import descend\n"
    "print(descend(jax.tree_util.Partial(loss), bounds, jax.random.key(0), **options))",
    "run": "import jaxquant as jq\nprint(jq.run(jq.gradient(bounds, **options), loss, 0).x)",
    "minimize": "import jaxquant as jq\n"
    "print(jq.minimize(loss, bounds, key=0, method='gradient', **options).x)",
}


def regrets() -> None:
    print("| case | budget |", " | ".join(METHODS), "|\n" + "| --- " * 5 + "|")
    for name in suite.SMOOTH:
        runs = report.load(name, "float32", stale=True)
        cells = [report.median_cell(runs[each]) if each in runs else "" for each in METHODS]
        print(f"| {name} | {suite.load(name).budget:,} |", " | ".join(cells), "|")
    for name, gap in WRONG_BASIN.items():
        runs = report.load(name, "float32", stale=True)
        for method in filter(runs.get, METHODS):
            wrong = sum(row["regret"] > gap for row in runs[method])
            print(f"{name}, {method}: {wrong} of {len(runs[method])} with a regret above {gap}")


def first_answers() -> None:
    """Wall time of a new process, imports included. The second `minimize` finds its programs."""
    seconds: dict[str, dict[str, float]] = {}
    for budget in 10_000, 100_000:
        row = seconds[f"{budget:,}"] = {}
        with tempfile.TemporaryDirectory() as cache:
            for name in *ANSWERS, "minimize again":
                code = PROGRAM.format(budget=budget) + ANSWERS[name.removesuffix(" again")]
                start, environment = time.perf_counter(), os.environ | {"JAXQUANT_CACHE": cache}
                command = [sys.executable, "-c", code]
                subprocess.run(command, env=environment, check=True, capture_output=True)
                row[name] = float(np.round(time.perf_counter() - start, 1))
    RESULTS.write_text(json.dumps(seconds, indent=1) + "\n")
    print("| budget |", " | ".join(row), "|\n" + "| --- " * 5 + "|")
    for budget, row in seconds.items():
        print(f"| {budget} |", " | ".join(f"{value} s" for value in row.values()), "|")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first-answer", action="store_true", help="time new processes")
    first_answers() if parser.parse_args().first_answer else regrets()
