"""Table 1 of Wang and Ng (2017): a quantile modelled alone, with the mean, and with lower levels.

python -m benchmarks.joint_model [macro-replications] [kernel]
"""

import json
import sys
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats

from jaxquant import estimators, kriging

DESIGN = np.linspace(0, 1, 15)[:, None]
TESTS = (np.arange(50)[:, None] + 0.5) / 50  # the paper does not list its 50 points
LOWER_LEVELS = (0.5, 0.75)
MODELS = ("single", "joint", "cokriging")
# Level, runs a point, and the paper's errors for the single and the joint model.
SCENARIOS = {
    "A": (0.9, 500, 0.3712, 0.3254),
    "B": (0.9, 5000, 0.1317, 0.0988),
    "C": (0.95, 500, 0.4432, 0.3622),
    "D": (0.95, 5000, 0.1594, 0.1149),
}


def output(x: Any, normal: Any) -> Any:
    """The simulator's output for a standard normal draw; at its quantile, the true quantile."""
    return (1 + x**2) * jnp.sin(2 * x * (5 * x + 5)) - x + (6 - 5 * (x - 0.75) ** 2) * normal


@partial(jax.jit, static_argnames=("runs", "kernel"))
def replicate(key: jax.Array, level: float, runs: int, kernel: str) -> tuple[jax.Array, jax.Array]:
    """Each model's root mean square error on one data set, and the fitted cross-correlation."""
    samples = output(DESIGN, jax.random.normal(key, (len(DESIGN), runs)))
    y, noise = estimators.sectioning(samples, jnp.array([*LOWER_LEVELS, level]))
    single = kriging.fit_cokriging(DESIGN, y[:, -1:], noise[:, -1:, -1:], kernel=kernel)
    joint = kriging.fit_joint(DESIGN, samples, level, kernel=kernel)
    ladder = kriging.fit_cokriging(DESIGN, y, noise, kernel=kernel)
    means = [
        single.predict_mean(TESTS, 0),
        joint.predict_mean(TESTS, 0),
        ladder.predict_mean(TESTS, -1),
    ]
    errors = jnp.stack(means) - output(TESTS.T, norm.ppf(level))
    return jnp.sqrt(jnp.mean(errors**2, axis=1)), joint.correlation[0, 1]


def measure(scenario: str, count: int, kernel: str) -> dict[str, Any]:
    level, runs, paper_single, paper_joint = SCENARIOS[scenario]
    keys = jax.random.split(jax.random.key(list(SCENARIOS).index(scenario)), count)
    errors, correlations = zip(*(replicate(key, level, runs, kernel) for key in keys), strict=True)
    table = np.array(errors, float)
    return {
        "level": level,
        "runs": runs,
        "rmse": dict(zip(MODELS, table.mean(axis=0).round(4).tolist(), strict=True)),
        "standard_error": dict(zip(MODELS, stats.sem(table).round(4).tolist(), strict=True)),
        "paper": {"single": paper_single, "joint": paper_joint},
        "p_joint_beats_single": stats.ttest_rel(
            table[:, 1], table[:, 0], alternative="less"
        ).pvalue,
        "correlation": round(float(np.mean(correlations)), 3),
    }


def main(count: int = 100, kernel: str = "gaussian") -> None:
    rows = {scenario: measure(scenario, count, kernel) for scenario in SCENARIOS}
    print(f"Mean RMSE ± its standard error; {count} macro-replications, {kernel} kernel")
    for scenario, row in rows.items():
        cells = [f"{m} {row['rmse'][m]:.4f} ± {row['standard_error'][m]:.4f}" for m in MODELS]
        print(scenario, *cells, f"p {row['p_joint_beats_single']:.0e}", sep="   ", end="   ")
        print("paper: single {single}, joint {joint}".format(**row["paper"]))
    path = Path(__file__).parent / "results" / f"joint_model_{kernel}.json"
    path.parent.mkdir(exist_ok=True)
    path.write_text(json.dumps({"macro_replications": count, "scenarios": rows}, indent=1) + "\n")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:2]), *sys.argv[2:3])
