"""Kriging with and without the gradients of the same runs, on the M/M/1 queue.

python -m benchmarks.gradient_kriging [macro-replications]
"""

import json
import sys
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

from jaxquant import kriging, problems

QUEUE = problems.mm1()
GRID = np.linspace(*QUEUE.bounds.T, 200)
MODELS = ("plain", "gradient")
REPS = 1000


@jax.jit
def errors(x: jax.Array, y: jax.Array, noise: jax.Array, truth: jax.Array) -> jax.Array:
    """The root mean square error of each model."""
    plain = kriging.fit_cokriging(x, y[:, :1], noise[:, :1, :1])
    enhanced = kriging.fit_gradient_kriging(x, y, noise)
    means = jnp.stack([plain.predict_mean(GRID, 0), enhanced.predict_mean(GRID, 0)])
    return jnp.sqrt(jnp.mean((means - truth[None]) ** 2, axis=1))


def measure(points: int, level: float | None, count: int) -> dict[str, Any]:
    x = np.linspace(*QUEUE.bounds.T, points)
    truth = QUEUE.mean(GRID) if level is None else QUEUE.quantile(GRID, level)
    data = (
        kriging.gradient_estimates(QUEUE.simulator, x, reps=REPS, key=seed, level=level)
        for seed in range(count)
    )
    table = np.array([errors(x, y, noise, truth) for y, noise in data], float)
    return {
        "response": "mean" if level is None else f"{level} quantile",
        "points": points,
        "rmse": dict(zip(MODELS, table.mean(axis=0).round(4).tolist(), strict=True)),
        "standard_error": dict(zip(MODELS, stats.sem(table).round(4).tolist(), strict=True)),
        "gradient_wins": int(np.sum(table[:, 1] < table[:, 0])),
    }


def main(count: int = 100) -> None:
    rows = [measure(points, level, count) for level in (None, 0.95) for points in (5, 10)]
    print(f"Mean RMSE ± its standard error; {count} macro-replications of {REPS} runs a point")
    for row in rows:
        cells = [f"{m} {row['rmse'][m]:.4f} ± {row['standard_error'][m]:.4f}" for m in MODELS]
        case = "{response:13} {points:2} points".format(**row)
        print(case, *cells, f"lower in {row['gradient_wins']}", sep="   ")
    path = Path(__file__).parent / "results" / "gradient_kriging.json"
    path.parent.mkdir(exist_ok=True)
    record = {"macro_replications": count, "reps": REPS, "cases": rows}
    path.write_text(json.dumps(record, indent=1) + "\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]))
