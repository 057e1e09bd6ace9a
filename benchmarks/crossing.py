"""How far co-kriging's raw predictions cross, with and without the penalty.

python -m benchmarks.crossing [data sets]

The problem is `problems.figure1` with its variance's floor lowered to 1e-4, so that the true
quantile curves nearly touch. Each data set has nine points of 100 runs.
"""

import sys

import numpy as np
from scipy.stats import norm

import jaxquant as jq

LEVELS = [0.5, 0.6, 0.9]
GRID = np.linspace(0, 2, 2_001)[:, None]


def data_set(seed: int, design: str) -> tuple[np.ndarray, ...]:
    rng = np.random.default_rng(seed)
    normal = rng.normal(size=(9, 100))
    x = np.linspace(0, 2, 9) if design == "even" else 2 * (np.arange(9) + rng.random(9)) / 9
    mean, deviation = moments(x[:, None])
    return x[:, None], *jq.estimators.sectioning(mean + deviation * normal, LEVELS)


def moments(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    wave = np.sin(2.5 * x)
    return wave * np.sin(1.5 * x), np.sqrt(1e-4 + 0.25 * (1 - wave) ** 2)


def measure(seeds: range, design: str, penalty: bool | float) -> np.ndarray:
    """Each data set's deepest crossing on a fine grid, and its root mean square error."""
    mean, deviation = moments(GRID)
    truth = mean + deviation * norm.ppf(LEVELS)
    rows = []
    for seed in seeds:
        model = jq.kriging.fit_cokriging(*data_set(seed, design), bounds=(0, 2), penalty=penalty)
        predicted = np.asarray(model.predict_mean(GRID))
        rows.append([max(-np.diff(predicted).min(), 0), np.sqrt(np.mean((predicted - truth) ** 2))])
    return np.array(rows).T


if __name__ == "__main__":
    sets = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    print("| design | penalty | deepest crossing | sets that cross by over 0.001 | error |")
    print("| --- | --- | --- | --- | --- |")
    for design in ("even", "stratified"):
        for penalty in (False, True):
            depths, errors = measure(range(sets), design, penalty)
            error = f"{errors.mean():.4f} ± {errors.std(ddof=1) / sets**0.5:.4f}"
            crossed = f"{np.sum(depths > 1e-3)} of {sets}"
            print(f"| {design} | {penalty} | {depths.max():.4f} | {crossed} | {error} |")
