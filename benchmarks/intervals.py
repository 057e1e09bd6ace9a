"""How often the estimators' 95% intervals hold the truth.

python -m benchmarks.intervals
"""

import numpy as np
from scipy import stats

from jaxquant import estimators

LEVEL, TRIALS, COUNTS = 0.95, 4_000, (100, 400, 2_000)
LAWS = {"normal": stats.norm(), "exponential": stats.expon(), "lognormal": stats.lognorm(1)}


def coverage(intervals: np.ndarray, truth: float) -> str:
    lower, upper = np.asarray(intervals).T
    return f"{np.mean((lower <= truth) & (truth <= upper)):.1%}"


if __name__ == "__main__":
    print("| replications | " + " | ".join(LAWS) + " |\n" + "| --- " * (len(LAWS) + 1) + "|")
    rng = np.random.default_rng(0)
    for count in COUNTS:
        cells = []
        for law in LAWS.values():
            samples, value = law.rvs((TRIALS, count), random_state=rng), law.ppf(LEVEL)
            tail = law.expect(lb=value, conditional=True)
            cells.append(
                f"{coverage(estimators.quantile_interval(samples, LEVEL), value)} / "
                f"{coverage(estimators.cvar_interval(samples, LEVEL), tail)}"
            )
        print(f"| {count:,} | {' | '.join(cells)} |")
