"""How fast the response surfaces converge, against the rates that theory predicts."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.stats import norm

from benchmarks.experiments import Part
from benchmarks.tables import markdown
from jaxquant import problems, surfaces

RUNS = 200
SIZES = (250, 1_000, 4_000, 16_000)
BUDGETS = (1_000, 10_000, 100_000, 1_000_000)
STEPS = (0.003, 0.01, 0.03, 0.1)
QUEUE = problems.mm1()


def repeat(experiment: Callable[[Array], Any], seed: int = 0) -> Any:
    """Run an experiment on RUNS independent keys."""
    keys = jax.random.split(jax.random.key(seed), RUNS)
    return jax.device_get(jax.jit(partial(jax.lax.map, experiment))(keys))


def rate(error: Callable[..., Array], sizes: tuple[int, ...]) -> dict[str, Any]:
    return slope(sizes, np.array([repeat(partial(error, size), size) for size in sizes]))


def slope(sizes: tuple[float, ...], errors: np.ndarray) -> dict[str, Any]:
    """Regress log mean error on log size; the standard error is the bootstrap's, over runs."""
    resampled = errors[:, np.random.default_rng(0).integers(RUNS, size=(500, RUNS))].mean(axis=2)
    return {
        "measured": round(np.polyfit(np.log(sizes), np.log(errors.mean(axis=1)), 1)[0], 3),
        "standard_error": round(np.polyfit(np.log(sizes), np.log(resampled), 1)[0].std(), 3),
        "sizes": sizes,
        "errors": rounded(errors.mean(axis=1)),
    }


def rounded(values: Any) -> list[float]:
    return [float(f"{value:.3g}") for value in np.ravel(values)]


def minimizer_error(reps: int, key: Array) -> Array:
    """E[exp(x + Z / 2) - e^(1/8) x] is lowest at x = 0, in each coordinate."""

    def loss(key: Array, x: Array) -> Array:
        return jnp.sum(jnp.exp(x + jax.random.normal(key, (2,)) / 2) - np.exp(1 / 8) * x)

    surface = surfaces.sample_surface(loss, reps=reps, key=key)
    return jnp.linalg.norm(surface.minimize([(-1, 2)] * 2, points=4).x)


def gradient_error(bandwidth: float | None, reps: int, key: Array) -> Array:
    """The quantile of x · Z is ‖x‖ times the standard normal's."""
    x = jnp.array([[0.6, 0.8]])
    surface = surfaces.sample_surface(
        lambda key, x: x @ jax.random.normal(key, (2,)),
        reps=reps,
        key=key,
        level=0.9,
        bandwidth=bandwidth,
    )
    return jnp.linalg.norm(surface.gradient(x) - norm.ppf(0.9) * x)


def arrivals(key: Array, x: Array) -> Array:
    """A Poisson process's count by time x; thirty arrivals are more than it needs here."""
    return jnp.sum(jnp.cumsum(jax.random.exponential(key, (30,))) <= x[0])


def difference_variances(simulator: Any, key: Array) -> Array:
    x = 2 + jnp.array([0, *STEPS])[:, None]
    samples = surfaces.sample_surface(simulator, reps=200, key=key).samples(x)
    return jnp.var(samples[1:] - samples[:1], axis=1, ddof=1)


def search_error(dimension: int, budget: int, key: Array) -> Array:
    def bowl(key: Array, x: Array) -> Array:
        return jnp.sum(x**2) + jax.random.normal(key)

    return jnp.abs(surfaces.random_search(bowl, [(-1, 1)] * dimension, budget=budget, key=key).fun)


def series_error(basis: str, truth: Callable, dimension: int, n: int, key: Array) -> Array:
    design_key, noise_key = jax.random.split(key)
    x, box = jax.random.uniform(design_key, (n, dimension), minval=-1), [(-1, 1)] * dimension
    y = jax.vmap(truth)(x) + jax.random.normal(noise_key, (n,))
    surface = surfaces.fit_series(x, y, box, basis=basis)
    return surfaces.integrated_squared_error(surface, truth, box)[0]


def kink(x: Array) -> Array:
    return 4 * jnp.abs(x).sum()


def differences(simulator: Any) -> dict[str, Any]:
    return slope(STEPS, repeat(partial(difference_variances, simulator)).T)


def series(basis: str, truth: Callable, dimension: int = 1) -> Callable:
    return partial(rate, partial(series_error, basis, truth, dimension), SIZES)


# Each quantity's predicted exponent, and its measurement.
RATES = {
    "mean's minimizer": (-1 / 2, partial(rate, minimizer_error, SIZES)),
    "smoothed quantile's gradient": (-3 / 8, partial(rate, partial(gradient_error, None), SIZES)),
    "order statistic's gradient": (0, partial(rate, partial(gradient_error, 0.0), SIZES)),
    "variance of a difference, queue": (2, partial(differences, QUEUE.simulator)),
    "variance of a difference, Poisson count": (1, partial(differences, arrivals)),
    **{
        f"random search, d = {d}": (-2 / (d + 4), partial(rate, partial(search_error, d), BUDGETS))
        for d in (1, 2, 4)
    },
    # With s derivatives in mean square, the integrated squared error falls as n^(-2s / (2s + d)).
    "Fourier, a jump": (-1 / 2, series("fourier", jnp.sum)),
    "Fourier, a kink": (-3 / 4, series("fourier", kink)),
    "Legendre, a kink": (-3 / 4, series("legendre", kink)),
    "Legendre, kinks in d = 2": (-3 / 5, series("legendre", kink, 2)),
    "Legendre, analytic": (-1, series("legendre", lambda x: jnp.exp(x[0]))),
}


def least_squares(level: float | None) -> dict[str, list[float]]:
    """Ordinary over generalized variance of the coefficients of 1, x and 1 / (x - 1)."""
    x = jnp.linspace(1.25, 4, 6)[:, None]

    def coefficients(key: Array) -> list[Array]:
        samples = surfaces.sample_surface(QUEUE.simulator, reps=2_000, key=key).samples(x)
        y, covariance = surfaces.crn_estimates(samples, level)
        fit = partial(surfaces.fit_least_squares, x, y, basis=lambda x: [1, x[0], 1 / (x[0] - 1)])
        return [fit().coefficients, fit(covariance=covariance).coefficients]

    ordinary, generalized = np.var(repeat(coefficients), axis=1)
    return {"ordinary_over_generalized_variance": rounded(ordinary / generalized)}


def reweighting() -> dict[str, list[float]]:
    """Reweight 10,000 exponential draws of rate 1; how often does the 95% interval cover?"""
    x = np.array([[0.1], [0.3], [0.5], [0.7], [1], [3], [10]])

    def estimate(key: Array) -> tuple[Array, Array]:
        z = jax.random.exponential(key, (10_000,))
        surface = surfaces.fit_reweighted([1], z, inputs=z, log_density=lambda z, x: -x[0] * z)
        mean, variance = surface.predict(x)
        return surface.effective_sample_size(x), jnp.abs(mean - 1 / x) < 1.96 * jnp.sqrt(variance)

    sizes, covered = repeat(estimate)
    return {
        "rate": rounded(x),
        "median_effective_sample_size": rounded(np.median(sizes, axis=0)),
        "coverage": rounded(covered.mean(axis=0)),
    }


PARTS = {name: Part(measure) for name, (_, measure) in RATES.items()} | {
    "least squares, means": Part(partial(least_squares, None)),
    "least squares, level 0.9": Part(partial(least_squares, 0.9)),
    "change of measure": Part(reweighting),
}


def report(figures: dict) -> str:
    rates, others = [], []
    for name, found in figures.items():
        if name in RATES:
            measured = "{measured:.3f} ± {standard_error:.3f}".format(**found)
            rates.append([name, f"{RATES[name][0]:.3g}", measured])
        else:
            others += (
                [name, figure.replace("_", " "), ", ".join(f"{value:g}" for value in values)]
                for figure, values in found.items()
            )
    exponents = markdown("Exponents", ["error", "predicted", "measured"], *rates)
    return exponents + "\n\n" + markdown("Other figures", ["part", "figure", "values"], *others)
