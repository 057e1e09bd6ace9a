"""eTSSO-QML in NumPy and SciPy on Experiment 2: the baseline for jaxquant's speed.

It shares no code with jaxquant, so its regret is also a check of the algorithm.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import special

from benchmarks.experiments.speed.numpy_cokriging import Cokriging, descend
from benchmarks.timing import on_every_core

SECTIONS = 10


def experiment2(rng: np.random.Generator, x: np.ndarray, n: int) -> np.ndarray:
    mean = 5 * (0.2 * (x[0] - 0.02) + 1) * np.cos(13 * (x[0] - 0.02))
    return rng.normal(mean, np.sqrt(10 * (2 + np.sin(10 * np.pi * x[0] - 0.5))), n)


def etsso_qml(
    simulator: Callable,
    rng: np.random.Generator,
    design: np.ndarray,
    levels: np.ndarray,
    reps: int,
    total: int,
) -> np.ndarray:
    """Algorithm 1 in the unit cube, with jaxquant's default tolerance and effort rule."""
    x, samples = design, [simulator(rng, point, reps) for point in design]
    estimates = [sectioning(sample, levels) for sample in samples]
    parameters = np.tile([*[np.log(0.15 * x.shape[1] ** 0.5)] * x.shape[1], 0, 1], (len(levels), 1))
    y, noise, variances = tables(estimates)
    tolerance, modelled = variances[:, 0].min(), np.array([0])
    remaining, budget, iteration = total - len(x) * reps, reps, 0
    for_the_objective = remaining - total // 10
    while remaining > 0:
        iteration, guiding, spatial, new_runs = iteration + 1, modelled[-1], 0.0, 0
        if remaining >= reps:
            model = Cokriging(x, y[:, modelled], noise[:, modelled][:, :, modelled])
            parameters[modelled] = model.fit(parameters[modelled])
            point = most_promising(model, rng)
            spatial, new_runs = model.spatial_variance(point[None])[0][0], reps
            x = np.vstack([x, point])
            samples.append(simulator(rng, point, reps))
            estimates.append(sectioning(samples[-1], levels))
            y, noise, variances = tables(estimates)

        held = np.array([len(sample) for sample in samples])
        lacking = np.maximum(max(reps, int(np.ceil(iteration**2.1))) - held, 0)
        largest = variances[:, guiding].max()
        grown = int(budget * (1 + largest / (largest + spatial))) if iteration > 1 else reps
        budget = max(new_runs + lacking.sum(), grown)
        runs = min(budget, remaining) - new_runs
        extra = apportion(lacking, runs) if lacking.sum() > runs else lacking
        extra += ocba(y[:, guiding], variances[:, guiding] * held, held + extra, runs - extra.sum())
        for row in np.flatnonzero(extra):
            samples[row] = np.append(samples[row], simulator(rng, x[row], extra[row]))
            estimates[row] = sectioning(samples[row], levels)
        remaining -= new_runs + runs

        y, noise, variances = tables(estimates)
        sizes = np.logical_or.accumulate(variances[:, ::-1] <= tolerance, axis=1).sum(axis=0)[::-1]
        modelled = np.flatnonzero(np.diff(sizes, append=0))
        if remaining <= for_the_objective:
            modelled = np.union1d(modelled, [len(levels) - 1])
        elif not sizes.any():
            modelled = np.array([0])
    return x[y[:, -1].argmin()]


def sectioning(sample: np.ndarray, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    whole = np.sort(sample)[np.ceil(levels * len(sample) - 1e-9).astype(int) - 1]
    dealt = np.append(sample, np.full(-len(sample) % SECTIONS, np.inf)).reshape(-1, SECTIONS)
    ranks = np.ceil(levels[:, None] * np.isfinite(dealt).sum(axis=0) - 1e-9).astype(int)
    deviations = np.sort(dealt, axis=0)[ranks - 1, np.arange(SECTIONS)] - whole[:, None]
    return whole, deviations @ deviations.T / (SECTIONS * (SECTIONS - 1))


def tables(estimates: list) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    y, noise = map(np.array, zip(*estimates, strict=True))
    return y, noise, np.einsum("nkk->nk", noise)


def most_promising(model: Cokriging, rng: np.random.Generator) -> np.ndarray:
    """Maximize log EI from the best candidate of each of four groups, all in one descent."""
    last, d = np.eye(len(model.scale))[-1], model.x.shape[1]
    means = model.mean(model.x, last)[0]

    def log_improvement(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, mean_slope = model.mean(points, last)
        variance, variance_slope = model.spatial_variance(points)
        std = np.sqrt(variance)
        z = np.clip((means.min() - mean) / std, -1e6, None)
        mills = np.sqrt(np.pi / 2) * special.erfcx(-np.minimum(z, 30) / np.sqrt(2))
        ratio = 1 + z * mills  # EI over std times the normal density
        values = np.log(std * ratio) - np.minimum(z, 30) ** 2 / 2
        slopes = variance_slope / (2 * std[:, None]) - mills[:, None] * mean_slope
        return values, slopes / (std * ratio)[:, None]

    def loss(points: np.ndarray) -> tuple[float, np.ndarray]:
        values, slopes = log_improvement(points)
        return -values.sum(), -slopes

    count = min(48 * d**2, 768)
    spread = (rng.random((count, d)).argsort(axis=0) + rng.random((count, d))) / count
    radii = np.geomspace(0.001, 0.2, count // 2)[:, None]
    nearby = np.clip(model.x[means.argmin()] + radii * (2 * spread[: count // 2] - 1), 0, 1)
    candidates = np.vstack([spread, nearby])
    starts = candidates[log_improvement(candidates)[0].reshape(-1, 4).argmax(0) * 4 + np.arange(4)]
    points = np.vstack([starts, descend(loss, starts, min(4 + 2 * d, 30), box=True)])
    new = np.abs(points[:, None] - model.x).max(axis=2).min(axis=1) >= 1e-6
    return points[np.where(new, log_improvement(points)[0], -np.inf).argmax()]


def ocba(estimates: np.ndarray, spread: np.ndarray, held: np.ndarray, runs: int) -> np.ndarray:
    best = estimates.argmin()
    gaps = np.where(np.arange(len(held)) == best, np.inf, estimates - estimates[best])
    shares = spread / gaps**2
    shares[best] = np.sqrt(spread[best] * np.sum(shares**2 / spread))
    return apportion(np.maximum(shares / shares.sum() * (held.sum() + runs) - held, 1e-12), runs)


def apportion(weights: np.ndarray, runs: int) -> np.ndarray:
    return np.diff(np.round(np.cumsum(weights) / weights.sum() * runs).astype(int), prepend=0)


def run(seed: int) -> float:
    design, levels = np.linspace(0, 1, 6)[:, None], np.array([0.6, 0.95])
    return etsso_qml(experiment2, np.random.default_rng(seed), design, levels, 20, 1_000)[0]


def measure(runs: int) -> dict[str, float]:
    from jaxquant import problems  # judges the answers; the workers need not import it

    seconds, answers = on_every_core(run, runs, partial(run, runs))
    regrets = problems.experiment2().regret(np.array(answers)[:, None])
    return {
        "runs": runs,
        "run_seconds": seconds,
        "median_regret": float(np.median(regrets)),
        "worst_regret": float(np.max(regrets)),
    }
