"""When to replace a part, and how good a part to buy: an awk program, driven through a Study.

python examples/outside_program.py [study.npz]      with a file, stop it and start it again
"""

import subprocess
import sys
from pathlib import Path

import numpy as np

import jaxquant as jq

LEVEL, FRESH_RUNS = 0.95, 20_000

# Prints the cost of each of n spans of 50 years. A part has a Weibull life, and a failure costs 8.
PROGRAM = """BEGIN {
    srand(seed)
    for (run = 0; run < n; run++) {
        cost = 0
        for (time = 0; time < 50; time += (life < age ? life : age)) {
            life = quality * (-log(1 - rand())) ^ (1 / 3)
            cost += 1 + quality ^ 2 / 10 + (life < age ? 8 : 0)
        }
        print cost
    }
}"""


def simulate(x: np.ndarray, n: int, seed: int) -> list[float]:
    values = {"age": x[0], "quality": x[1], "n": n, "seed": seed}
    options = [word for name, value in values.items() for word in ("-v", f"{name}={value}")]
    printed = subprocess.run(["awk", *options, PROGRAM], capture_output=True, check=True).stdout
    return [float(line) for line in printed.split()]


def check(x: np.ndarray) -> float:
    return np.quantile(simulate(x, FRESH_RUNS, seed=1), LEVEL)


if __name__ == "__main__":
    path, start = Path(sys.argv[1]) if sys.argv[1:] else None, np.array([3.0, 3.0])
    if path and path.exists():
        study = jq.Study.load(path)
    else:
        study = jq.Study([(0.5, 8), (1, 10)], level=LEVEL, budget=5_000, key=0, x0=start)
    while not study.done:
        for request in study.ask():
            study.tell(request, simulate(request.x, request.n, request.seed))
        if path:
            study.save(path)
    result = study.result()
    print(result)
    print(f"On {FRESH_RUNS:,} fresh runs: {check(result.x):.1f} at x,", end=" ")
    print(f"and {check(start):.1f} at the starting decision {start}")
