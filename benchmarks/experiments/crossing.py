"""How far co-kriging's raw predictions cross, with and without the penalty.

The problem is `problems.figure1` with its variance's floor lowered to 1e-4, so that the true
quantile curves nearly touch. Each data set has nine points of 100 runs.
"""

from functools import partial

import numpy as np
from scipy.stats import norm, sem

import jaxquant as jq
from benchmarks.experiments import Part
from benchmarks.tables import markdown

LEVELS, SETS = [0.5, 0.6, 0.9], 100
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


def measure(design: str, penalty: bool) -> dict:
    """Each data set's deepest crossing on a fine grid, and its root mean square error."""
    mean, deviation = moments(GRID)
    truth = mean + deviation * norm.ppf(LEVELS)
    rows = []
    for seed in range(SETS):
        model = jq.kriging.fit_cokriging(*data_set(seed, design), bounds=(0, 2), penalty=penalty)
        predicted = np.asarray(model.predict_mean(GRID))
        rows.append([max(-np.diff(predicted).min(), 0), np.sqrt(np.mean((predicted - truth) ** 2))])
    return dict(zip(("depths", "errors"), np.transpose(rows), strict=True))


PARTS = {
    f"{design}-{'penalty' if penalty else 'plain'}": Part(partial(measure, design, penalty))
    for design in ("even", "stratified")
    for penalty in (False, True)
}


def report(figures: dict) -> str:
    rows = []
    for name, found in figures.items():
        depths, errors = np.array(found["depths"]), found["errors"]
        error = f"{np.mean(errors):.3f} ± {sem(errors):.3f}"
        rows.append([*name.split("-"), f"{depths.max():.4f}", np.sum(depths > 1e-3), error])
    header = ["design", "fit", "deepest crossing", "data sets that cross by over 0.001", "error"]
    return markdown(f"Crossings in {SETS} data sets", header, *rows)
