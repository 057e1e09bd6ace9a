"""Kriging with and without the gradients of the same runs, on the M/M/1 queue."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from benchmarks.experiments import Part
from benchmarks.tables import markdown
from jaxquant import kriging, problems

QUEUE = problems.mm1()
GRID = np.linspace(*QUEUE.bounds.T, 200)
MODELS = ("plain", "gradient")
REPS, DATA_SETS = 1000, 100


@jax.jit
def errors(x: jax.Array, y: jax.Array, noise: jax.Array, truth: jax.Array) -> jax.Array:
    """The root mean square error of each model."""
    plain = kriging.fit_cokriging(x, y[:, :1], noise[:, :1, :1])
    enhanced = kriging.fit_gradient_kriging(x, y, noise)
    means = jnp.stack([plain.predict_mean(GRID, 0), enhanced.predict_mean(GRID, 0)])
    return jnp.sqrt(jnp.mean((means - truth[None]) ** 2, axis=1))


def measure(points: int, level: float | None) -> dict[str, Any]:
    x = np.linspace(*QUEUE.bounds.T, points)
    truth = QUEUE.mean(GRID) if level is None else QUEUE.quantile(GRID, level)
    data = (
        kriging.gradient_estimates(QUEUE.simulator, x, reps=REPS, key=seed, level=level)
        for seed in range(DATA_SETS)
    )
    table = np.array([errors(x, y, noise, truth) for y, noise in data], float)
    return {
        "response": "mean" if level is None else f"{level} quantile",
        "points": points,
        "rmse": dict(zip(MODELS, table.mean(axis=0).round(4).tolist(), strict=True)),
        "standard_error": dict(zip(MODELS, stats.sem(table).round(4).tolist(), strict=True)),
        "gradient_wins": int(np.sum(table[:, 1] < table[:, 0])),
    }


PARTS = {
    f"{'quantile' if level else 'mean'}-{points}": Part(partial(measure, points, level))
    for level in (None, 0.95)
    for points in (5, 10)
}


def report(figures: dict) -> str:
    rows = (
        [row["response"], row["points"]]
        + [f"{row['rmse'][model]:.3f} ± {row['standard_error'][model]:.3f}" for model in MODELS]
        + [row["gradient_wins"]]
        for row in figures.values()
    )
    header = ["response", "points", "values alone", "with gradients", "gradients win"]
    return markdown(f"RMSE ± its standard error, over {DATA_SETS} data sets", header, *rows)
