"""A benchmark case is a problem and a budget; these are the tools to build and sample one."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtr
from jax.tree_util import Partial
from scipy import optimize, stats

from jaxquant.problems import Problem


@dataclasses.dataclass(frozen=True)
class OutsideProblem:
    """A Python simulator, `simulator(rng, x, n)`, whose true quantiles are unknown."""

    simulator: Callable[[np.random.Generator, np.ndarray, int], np.ndarray]
    bounds: np.ndarray
    level: float
    judging_runs: int

    def quantile(self, x: np.ndarray) -> float:
        """Estimate on a sample that no method has seen, and that is the same for every answer."""
        losses = self.simulator(np.random.default_rng(2**63), x, self.judging_runs)
        return np.quantile(losses, self.level, method="inverted_cdf")


@dataclasses.dataclass(frozen=True)
class Case:
    problem: Problem | OutsideProblem
    budget: int
    positive: bool = False  # whether the quantiles have a logarithm

    @property
    def dimension(self) -> int:
        return len(self.problem.bounds)

    def sample(self, seed: int, x: np.ndarray, n: int) -> np.ndarray:
        """Simulate n losses at x. Equal seeds give common random numbers."""
        if isinstance(self.problem, OutsideProblem):
            return self.problem.simulator(np.random.default_rng(seed), x, n)
        padded = 1 << (n - 1).bit_length()  # few sizes, so few compilations
        losses = _sample(self.problem.simulator, np.uint32(seed), x, padded)
        return np.asarray(losses, float)[:n]


@functools.partial(jax.jit, static_argnums=3)
def _sample(simulator: Partial, seed: jax.Array, x: jax.Array, n: int) -> jax.Array:
    return jax.vmap(simulator, (0, None))(jax.random.split(jax.random.key(seed), n), x)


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
