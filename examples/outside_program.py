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


def simulate(plan: dict, n: int, seed: int) -> list[float]:
    values = plan | {"n": n, "seed": seed}
    options = [word for name, value in values.items() for word in ("-v", f"{name}={value}")]
    printed = subprocess.run(["awk", *options, PROGRAM], capture_output=True, check=True).stdout
    return [float(line) for line in printed.split()]


def check(plan: dict) -> float:
    return np.quantile(simulate(plan, FRESH_RUNS, seed=1), LEVEL)


if __name__ == "__main__":
    path = Path(sys.argv[1]) if sys.argv[1:] else None
    space, start = {"age": (0.5, 8), "quality": (1, 10)}, {"age": 3, "quality": 3}
    if path and path.exists():
        study = jq.Study.load(path)
    else:
        study = jq.Study(space, level=LEVEL, budget=5_000, key=0, x0=start)
    while not study.done:
        for request in study.ask():
            study.tell(request, simulate(request.params, request.n, request.seed))
        if path:
            study.save(path)
    result = study.result()
    print(result)
    print(f"On {FRESH_RUNS:,} fresh runs: {check(result.params):.1f} at the answer,", end=" ")
    print(f"and {check(start):.1f} at the starting decision {start}")
