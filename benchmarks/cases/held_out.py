"""Cases kept out of the tuning of `auto`. To keep them so, tune on the other groups only."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.case import Case
from benchmarks.cases.quantiles import as_case, location_scale, normal_mixture, rotation, solved


def camel() -> Case:
    """The six-hump camel in 2-D. Rare large losses spoil one of its two best basins."""

    def components(x: jax.Array) -> tuple:
        u, v = x
        height = (4 - 2.1 * u**2 + u**4 / 3) * u**2 + u * v + 4 * (v**2 - 1) * v**2
        chance = 0.01 + 0.14 * jax.nn.sigmoid(4 * v + u)
        means = height - 0.2 * v + np.array([0, 6])
        return jnp.stack([1 - chance, chance]), means, jnp.array([0.4, 2.0])

    return as_case(normal_mixture(components, [(-1.6, 2.2), (-1.1, 1.3)], 0.95), 3_000)


def banana() -> Case:
    """A rotated, shifted Rosenbrock valley in 4-D, multiplied by Weibull noise of shape 0.8."""
    rng = np.random.default_rng(4)
    axes, bottom = rotation(4, rng), rng.uniform(-1, 1, 4)

    def shape(x: jax.Array) -> tuple:
        z = axes @ (x - bottom) + 1
        height = jnp.sum(10 * (z[1:] - z[:-1] ** 2) ** 2 + (1 - z[:-1]) ** 2)
        return height, 1 + 0.2 * height + 0.3 * jnp.sum(x**2)

    def draw(key: jax.Array) -> jax.Array:
        return jax.random.exponential(key) ** 1.25

    def inverse(level: jax.Array) -> jax.Array:
        return (-jnp.log1p(-level)) ** 1.25

    return as_case(location_scale(shape, draw, inverse, [(-2, 2)] * 4, 0.95), 20_000, positive=True)


def ripples() -> Case:
    """A rotated, rippled cone in 6-D, with Pareto noise of infinite variance."""
    rng = np.random.default_rng(6)
    axes, bottom = rotation(6, rng), rng.uniform(-3, 3, 6)

    def shape(x: jax.Array) -> tuple:
        z = axes @ (x - bottom)
        height = 3 * jnp.sqrt(1 + z @ z) + 1.5 * jnp.sum(1 - jnp.cos(1.5 * z))
        return height, 1 + 0.05 * jnp.sum((z - 1) ** 2)

    def draw(key: jax.Array) -> jax.Array:
        return jnp.exp(jax.random.exponential(key) / 2)

    problem = location_scale(shape, draw, lambda level: (1 - level) ** -0.5, [(-6, 6)] * 6, 0.99)
    return as_case(problem, 10**6, positive=True)


def makespan() -> Case:
    """The last of 24 parallel jobs with Gumbel durations, sped up by 12 costly resources."""
    rng = np.random.default_rng(12)
    needs = rng.dirichlet(np.full(12, 0.3), 24)
    work, prices = rng.uniform(5, 15, 24), rng.uniform(0.05, 0.25, 12)

    def simulator(key: jax.Array, x: jax.Array) -> jax.Array:
        return prices @ x + jnp.max(work / (needs @ x) + jax.random.gumbel(key, (24,)))

    def quantile(x: jax.Array, level: jax.Array) -> jax.Array:
        return prices @ x + jax.nn.logsumexp(work / (needs @ x)) - jnp.log(-jnp.log(level))

    return as_case(
        solved(simulator, quantile, [(0.5, 10)] * 12, 0.9, starts=2), 20_000, positive=True
    )


CASES = {build.__name__: build for build in (camel, banana, ripples, makespan)}
