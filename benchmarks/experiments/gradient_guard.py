"""How often the gradient method's check catches a jump, and how often it objects to a kink."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import jaxquant as jq
from benchmarks.experiments import Part
from benchmarks.tables import markdown

BOX, LEVEL, BUDGETS, OPTIMIZATIONS = [(0, 1)] * 3, 0.9, (2_000, 20_000), 20

# Each is added to a bowl with noise. z holds standard normals, and u is uniform.
JUMPS = {
    "a threshold on a noisy demand": lambda x, z, u: jnp.where(0.5 + 0.2 * z[0] > x[0], 1.0, 0),
    "a cliff in x": lambda x, z, u: jnp.where(x.sum() > 1.7, 1.0, 0),
    "a Bernoulli loss, chance up to 30%": lambda x, z, u: 2.0 * (u < 0.3 * (1 - x[0])),
    "a Bernoulli loss, chance up to 2%": lambda x, z, u: 10.0 * (u < 0.02 * (1 - x[0])),
    "a geometric count": lambda x, z, u: 0.2 * jnp.floor(-jnp.log1p(-u) * (5 - 4 * x[0])),
    "a small jump beside a kink": lambda x, z, u: abs(x[1] - z[1] / 3) + 0.1 * (z[0] > x[0]),
    "rounding to thousandths": lambda x, z, u: jnp.round(1_000 * x[0]) / 1_000,
    "a stopped gradient": lambda x, z, u: jax.lax.stop_gradient(x[0]),
}
KINKS = {
    "none": lambda x, z, u: 0 * u,
    "a shortfall": lambda x, z, u: 5 * jnp.maximum(0.5 + 0.2 * z[0] - x[0], 0),
    "the largest of three": lambda x, z, u: jnp.max(3 * x * (1 + z)),
    "absolute values": lambda x, z, u: 2 * abs(x - 0.5).sum(),
    "a continuous where": lambda x, z, u: jnp.where(x[0] > u, 3 * (x[0] - u), u - x[0]),
    "a sigmoid of width 0.001": lambda x, z, u: jax.nn.sigmoid((u - x[0]) / 0.001),
    "ripples": lambda x, z, u: 0.1 * jnp.sin(200 * x + z).sum(),
    "a root at a bound": lambda x, z, u: jnp.sqrt(x[0]),
    "a large offset": lambda x, z, u: 1e4 + x[0] * z[0],
}
TERMS = JUMPS | KINKS


def loss(term: jax.Array, key: jax.Array, x: jax.Array) -> jax.Array:
    """One simulator for all the terms, so that they share a compiled program."""
    draws = jax.random.normal(key, (5,))
    z, u = draws[:3], jax.scipy.special.ndtr(draws[3])
    bowl = 4 * jnp.sum((x - 0.4) ** 2) + 0.3 * (1 + x[1]) * draws[4]
    return bowl + jax.lax.switch(term, list(TERMS.values()), x, z, u)


def measure(budget: int) -> dict:
    """For each term, the optimizations that end without success."""
    algorithm, alarms = jq.gradient(BOX, level=LEVEL, budget=budget), {}
    for index, name in enumerate(TERMS):
        results = jq.replicate(
            algorithm, Partial(loss, jnp.int32(index)), 0, OPTIMIZATIONS, workers=1
        )
        alarms[name] = np.count_nonzero(results.status)
    return alarms


PARTS = {str(budget): Part(partial(measure, budget)) for budget in BUDGETS}


def report(figures: dict) -> str:
    rows = (
        [name, "yes" if name in JUMPS else "no"]
        + [f"{alarms[name]} of {OPTIMIZATIONS}" for alarms in figures.values()]
        for name in TERMS
    )
    header = ["added term", "jumps", *(f"budget {int(budget):,}" for budget in figures)]
    return markdown("Optimizations that end without success", header, *rows)
