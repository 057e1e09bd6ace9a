"""Ten ways to estimate a queue's mean loss as a function of its service rate, from 2,000 runs.

python examples/response_surfaces.py [picture.png]      needs the `plot` and `convex` extras
"""

import sys
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
from jax import Array

from jaxquant import kriging, plot, problems, surfaces

POINTS, REPS = 8, 250
RUNS = POINTS * REPS
queue = problems.mm1(bounds=(1.4, 4))  # the loss is the time in the system, plus the rate
lowest, highest = queue.bounds[0]
design = jnp.linspace(lowest, highest, POINTS)[:, None]


def from_independent_runs(key: Array) -> dict[str, Any]:
    y, noise = kriging.gradient_estimates(queue.simulator, design, reps=REPS, key=key)
    means, variances = y[:, :1], noise[:, :1, :1]
    return {
        "Cubic, weighted least squares": surfaces.fit_least_squares(
            design, means, variances, basis=3
        ),
        "Stochastic kriging": kriging.fit_cokriging(design, means, variances),
        "Gradient-enhanced kriging": kriging.fit_gradient_kriging(design, y, noise),
    }


def from_common_random_numbers(key: Array) -> dict[str, Any]:
    sampled = surfaces.sample_surface(queue.simulator, reps=REPS, key=key)
    means, covariance = surfaces.crn_estimates(sampled.samples(design))
    return {
        "1, x and 1 / (x - 1), generalized": surfaces.fit_least_squares(
            design, means, covariance=covariance, basis=lambda x: [1, x[0], 1 / (x[0] - 1)]
        ),
        f"Sample surface, {REPS} runs at every x": sampled,
    }


def from_single_runs(key: Array) -> dict[str, Any]:
    design_key, runs_key = jax.random.split(key)
    x = jax.random.uniform(design_key, (RUNS, 1), minval=lowest, maxval=highest)
    y = jax.vmap(queue.simulator)(jax.random.split(runs_key, RUNS), x)
    cells = jnp.round(x * 20) / 20  # the constrained fits pool equal points, which makes them quick
    return {
        "Legendre series": surfaces.fit_series(x, y, queue.bounds),
        "Convex regression": surfaces.fit_convex(cells, y),
        "Lipschitz regression, slope at most 6": surfaces.fit_lipschitz(cells, y, lipschitz=6),
    }


class Priced(NamedTuple):
    """Adds the server's price, which is not random and so cannot be reweighted."""

    time: Any

    def predict(self, x: Any) -> tuple[Array, Array]:
        mean, variance = self.time.predict(x)
        return mean + x, variance


def from_one_rate(key: Array, rate: float = 1.9) -> dict[str, Any]:
    """A change of measure needs the runs' random inputs, so this opens the simulator up."""
    work, gaps = jax.random.exponential(key, (2, 20, RUNS))
    services = work / rate
    wait = first = jnp.maximum(0, (gaps[0] - jnp.log(rate)) / (rate - 1))  # the steady state's
    for service, gap in zip(services[:-1], gaps[1:], strict=True):
        wait = jnp.maximum(0, wait + service - gap)

    def log_density(run: tuple[Array, Array], x: Array) -> Array:
        (first, total_service), rate = run, x[0]
        of_first_wait = jnp.log1p(-1 / rate) - (rate - 1) * first
        return of_first_wait + 20 * jnp.log(rate) - rate * total_service

    inputs = first, services.sum(axis=0)
    time = surfaces.fit_reweighted(
        [rate], wait + services[-1], inputs=inputs, log_density=log_density
    )
    return {f"Change of measure from x = {rate}": Priced(time)}


def main(path: str = "response_surfaces.png") -> None:
    *keys, search_key = jax.random.split(jax.random.key(0), 5)
    sources = from_independent_runs, from_common_random_numbers, from_single_runs, from_one_rate
    fits = {}
    for source, key in zip(sources, keys, strict=True):
        fits |= source(key)

    figure, axes = plt.subplots(
        2, 5, figsize=(15, 6), sharex=True, sharey=True, layout="constrained"
    )
    for ax, (name, surface) in zip(axes.flat, fits.items(), strict=False):
        squared = surfaces.integrated_squared_error(surface, queue.mean, queue.bounds).item()
        worst = surfaces.worst_case_error(surface, queue.mean, queue.bounds).item()
        print(f"{name:40} integrated squared error {squared:.4f}, worst {worst:.2f}")
        plot.curves(surface, queue.bounds, truth=queue.mean, labels=["estimate"], ax=ax)
        ax.get_legend().remove()
        ax.set_title(f"{name}\nsquared error {squared:.4f}, worst {worst:.2f}", fontsize=10)
        if hasattr(surface, "minimize"):
            best = surface.minimize(queue.bounds)
            ax.plot(best.x, best.fun, "*", color="C1", markersize=13)
        if isinstance(surface, Priced):
            grid = jnp.linspace(lowest, highest, 256)
            thin = surface.time.effective_sample_size(grid[:, None]) < RUNS / 2
            ax.fill_between(grid, 0, 9, where=thin, color="grey", alpha=0.2, linewidth=0)
            ax.text(highest - 0.05, 2.7, "grey: effective sample < 50%", ha="right", fontsize=9)

    found = surfaces.random_search(queue.simulator, queue.bounds, budget=RUNS, key=search_key)
    ax, grid = axes.flat[-1], jnp.linspace(lowest, highest, 256)[:, None]
    ax.plot(grid, queue.mean(grid), "--", color="black", linewidth=1)
    ax.plot(found.design, found.estimates, "o")
    ax.plot(found.x, found.fun, "*", color="C1", markersize=13)
    ax.set_title(f"Random search\n{len(found.design)} points of {found.reps} runs", fontsize=10)
    plt.setp(axes, xlabel="", ylim=(2.6, 4.6))
    figure.supxlabel("service rate x; the truth is dashed, and the 95% bands leave out bias")
    figure.supylabel("mean loss")
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
