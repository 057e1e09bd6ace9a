"""Cases kept out of the tuning of `auto`. To keep them so, tune on the other groups only."""

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.case import Case
from benchmarks.cases.quantiles import as_case, location_scale, normal_mixture, rotation


def camel() -> Case:
    """The six-hump camel in 2-D. Rare large losses spoil one of its two best basins."""

    def components(x: jax.Array) -> tuple:
        u, v = x
        height = (4 - 2.1 * u**2 + u**4 / 3) * u**2 + u * v + 4 * (v**2 - 1) * v**2
        chance = 0.01 + 0.14 * jax.nn.sigmoid(4 * v + u)
        means = height - 0.2 * v + np.array([0, 6])
        return jnp.stack([1 - chance, chance]), means, jnp.array([0.4, 2.0])

    return as_case(normal_mixture(components, [(-1.6, 2.2), (-1.1, 1.3)], 0.95), 3_000)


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


CASES = {build.__name__: build for build in (camel, ripples)}
