"""Table 1 of Wang and Ng (2017): a quantile modelled alone, with the mean, or with lower levels."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy import stats

from benchmarks.experiments import Part
from benchmarks.tables import markdown
from jaxquant import estimators, kriging

DESIGN = np.linspace(0, 1, 15)[:, None]
TESTS = (np.arange(50)[:, None] + 0.5) / 50  # the paper does not list its 50 points
LOWER_LEVELS = (0.5, 0.75)
MODELS, DATA_SETS = ("single", "joint", "cokriging"), 100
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


def measure(scenario: str, kernel: str) -> dict[str, Any]:
    level, runs, paper_single, paper_joint = SCENARIOS[scenario]
    keys = jax.random.split(jax.random.key(list(SCENARIOS).index(scenario)), DATA_SETS)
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


PARTS = {
    f"{kernel}-{scenario}": Part(partial(measure, scenario, kernel))
    for kernel in ("gaussian", "matern52")
    for scenario in SCENARIOS
}


def report(figures: dict) -> str:
    rows = (
        [name.partition("-")[0], row["level"], f"{row['runs']:,}"]
        + [f"{row['rmse'][model]:.3f} ± {row['standard_error'][model]:.3f}" for model in MODELS]
        + [f"{error:.3f}" for error in row["paper"].values()]
        + [f"{row['p_joint_beats_single']:.0e}", f"{row['correlation']:.2f}"]
        for name, row in figures.items()
    )
    header = ["kernel", "level", "runs a point", "quantile alone", "joint", "co-kriging"]
    header += ["paper: alone", "paper: joint", "p, joint beats alone", "cross-correlation"]
    return markdown(f"RMSE ± its standard error, over {DATA_SETS} data sets", header, *rows)
