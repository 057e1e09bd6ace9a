"""Draw each kind of picture: python examples/pictures.py [folder]. Needs the `plot` extra."""

import sys
from pathlib import Path

import jax
import jax.numpy as jnp
from matplotlib import pyplot

import jaxquant as jq

folder = Path(sys.argv[1] if len(sys.argv) > 1 else ".")

problem = jq.problems.experiment2()
task = {"bounds": problem.bounds, "level": problem.level, "budget": 2_000}
batches = {
    name: jq.replicate(method(**task), problem.simulator, key=0, runs=20)
    for name, method in {"auto": jq.auto, "eTSSO-Q": jq.etsso_q}.items()
}
first = jax.tree.map(lambda leaf: leaf[0], batches["auto"])

figure, ax = pyplot.subplots(figsize=(7.5, 3.6), layout="constrained")
x = jnp.linspace(0, 1, 2_000)[:, None]
losses = jax.vmap(problem.simulator)(jax.random.split(jax.random.key(1), len(x)), x)
ax.scatter(x, losses, 4, "silver", linewidth=0, label="sample losses")
jq.plot.curves(first, truth=problem.quantile, labels=["fitted 0.95 quantile"], ax=ax)
ax.set_ylabel("loss")
figure.savefig(folder / "quantiles.png", dpi=110)

figure, (left, right) = pyplot.subplots(1, 2, figsize=(9, 3.2), layout="constrained")
jq.plot.progress(batches, problem.regret, ax=left).set_yscale("log")
jq.plot.residuals(first, ax=right)
figure.savefig(folder / "diagnostics.png", dpi=100)


def loss(key: jax.Array, x: jax.Array) -> jax.Array:
    """A curved valley, with noise that falls to the right."""
    valley = (x[0] + 0.3) ** 2 + 4 * (x[1] - x[0] ** 2) ** 2
    return valley + 0.4 * (1.2 - x[0]) * jax.random.normal(key)


result = jq.minimize(loss, [(-1, 1), (-0.5, 1)], level=0.95, budget=5_000, key=0)
figure, (left, *others) = pyplot.subplots(
    1, 3, figsize=(10, 3.2), width_ratios=[1.3, 1, 1], layout="constrained"
)
jq.plot.contours(result, ax=left)
jq.plot.slices(result, axes=others)
figure.savefig(folder / "contours.png", dpi=100)


def beam(key: jax.Array, p: dict[str, jax.Array]) -> dict[str, jax.Array]:
    """The area of a beam's section, and its stress and sway under random loads."""
    down, across = jnp.exp(0.2 * jax.random.normal(key, (2,)))
    width, height = p["width"], p["height"]
    return {
        "area": width * height,
        "stress": 100 * down / (width * height**2),
        "sway": 10 * across / (width**3 * height),
    }


space = {"width": (1, 4), "height": jq.Real(1, 8, log=True)}
limits = [jq.Quantile("stress", 0.95) <= 6, jq.Mean("sway") <= 0.5]
result = jq.minimize(
    beam, space, budget=10_000, key=0, objective=jq.Mean("area"), subject_to=limits
)
figure, (left, *others) = pyplot.subplots(
    1, 3, figsize=(11, 3.6), width_ratios=[1.5, 1, 1], layout="constrained"
)
jq.plot.contours(result, ax=left)
jq.plot.slices(result, axes=others)
figure.savefig(folder / "feasible.png", dpi=100)
print(f"Wrote four pictures in {folder.resolve()}")
