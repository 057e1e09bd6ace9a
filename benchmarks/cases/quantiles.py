"""Tools to build a case whose one output has an exact quantile."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jax.tree_util import Partial
from scipy import optimize, stats

import jaxquant as jq
from benchmarks.case import Case
from jaxquant.problems import Problem


def as_case(problem: Problem, budget: int, positive: bool = False) -> Case:
    return Case(
        problem.simulator,
        lambda x: [problem.quantile(x)],
        problem.bounds,
        budget,
        jq.Quantile(None, problem.level),
        optimum=float(problem.minimum),
        positive=positive,
    )


def solved(
    simulator: Callable, quantile: Callable, bounds: list, level: float, starts: int = 24
) -> Problem:
    """A smooth problem, its minimizer found by descent from the best of many points."""
    box = np.array(bounds, float)
    points = stats.qmc.scale(stats.qmc.Sobol(len(box), seed=0).random(2048), *box.T)
    with jax.enable_x64(True):
        objective = jax.jit(lambda x: quantile(x, level))
        ranked = sorted(points, key=lambda x: float(objective(x)))
        optima = [
            optimize.minimize(lambda x: float(objective(x)), x, bounds=box, tol=1e-12)
            for x in ranked[:starts]
        ]
    best = min(optima, key=lambda optimum: optimum.fun)
    return Problem(Partial(simulator), Partial(quantile), box, best.x, level)


def location_scale(
    shape: Callable, draw: Callable, inverse: Callable, bounds: list, level: float
) -> Problem:
    """The loss a + b ε, where `a, b = shape(x)`; ε is `draw(key)`, with quantiles `inverse`."""

    def loss(x: jax.Array, noise: jax.Array) -> jax.Array:
        location, scale = shape(x)
        return location + scale * noise

    return solved(
        lambda key, x: loss(x, draw(key)), lambda x, level: loss(x, inverse(level)), bounds, level
    )


def normal_mixture(components: Callable, bounds: list, level: float) -> Problem:
    """A loss that is a mixture of normals: `weights, means, deviations = components(x)`."""

    def simulator(key: jax.Array, x: jax.Array) -> jax.Array:
        weights, means, deviations = components(x)
        choice_key, noise_key = jax.random.split(key)
        chosen = jnp.sum(jax.random.uniform(choice_key) > jnp.cumsum(weights)[:-1])
        return means[chosen] + deviations[chosen] * jax.random.normal(noise_key)

    def quantile(x: jax.Array, level: jax.Array) -> jax.Array:
        weights, means, deviations = components(x)

        def bisect(_: int, ends: jax.Array) -> jax.Array:
            middle = ends.mean()
            below = weights @ ndtr((middle - means) / deviations) < level
            return ends.at[jnp.where(below, 0, 1)].set(middle)

        ends = jnp.stack([jnp.min(means - 8 * deviations), jnp.max(means + 8 * deviations)])
        return jax.lax.fori_loop(0, 60, bisect, ends).mean()

    return solved(simulator, quantile, bounds, level)


def rotation(dimension: int, rng: np.random.Generator) -> np.ndarray:
    return stats.special_ortho_group.rvs(dimension, random_state=rng)
