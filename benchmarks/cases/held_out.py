"""Cases kept out of the tuning of `auto`. To keep them so, tune on the other groups only."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from benchmarks.case import Case
from benchmarks.cases.quantiles import as_case, location_scale, normal_mixture, rotation, solved


def dyke() -> Case:
    """Five heights against one lognormal flood, which costs most where it tops a low one."""
    prices, harms = np.array([[1.0, 2.0, 0.7, 1.5, 3.0], [9.0, 5.0, 12.0, 20.0, 8.0]])
    exposure = np.array([1.0, 0.7, 1.3, 0.9, 1.1])

    def cost(x: jax.Array, normal: jax.Array) -> jax.Array:
        return prices @ x**1.5 + harms @ jax.nn.softplus(exposure * jnp.exp(1 + normal / 3) - x)

    def simulator(key: jax.Array, x: jax.Array) -> jax.Array:
        return cost(x, jax.random.normal(key))

    problem = solved(simulator, lambda x, level: cost(x, ndtri(level)), [(0, 12)] * 5, 0.98, 2)
    return as_case(problem, 15_000, positive=True)


def blend() -> Case:
    """A curved valley in 7-D, where batches fail more often the further one ingredient goes."""
    rng = np.random.default_rng(7)
    axes, bottom = np.geomspace(0.6, 2, 7)[:, None] * rotation(7, rng), rng.uniform(-1, 1, 7)

    def components(x: jax.Array) -> tuple:
        z = axes @ (x - bottom)
        cost = 5 + jnp.sum(jnp.log(jnp.cosh(z - 0.2 * jnp.roll(z, 1) ** 2)))
        chance = 0.3 * jax.nn.sigmoid(2 * (x[0] - bottom[0]))
        return jnp.stack([1 - chance, chance]), cost + np.array([0, 3]), jnp.array([0.5, 1.5])

    return as_case(normal_mixture(components, [(-2.5, 2.5)] * 7, 0.9), 40_000, positive=True)


def antenna() -> Case:
    """A main lobe among side lobes in 3-D, with Laplace noise that grows with the signal."""
    rng = np.random.default_rng(33)
    axes, aim = rotation(3, rng), rng.uniform(-1, 1, 3)

    def shape(x: jax.Array) -> tuple:
        signal = jnp.sum(jnp.sinc(0.7 * axes @ (x - aim)))
        return -3 * signal, 0.4 + 0.1 * signal**2 + 0.1 * (x[0] + 3)

    def inverse(level: jax.Array) -> jax.Array:
        return -jnp.log(2 - 2 * level)

    return as_case(location_scale(shape, jax.random.laplace, inverse, [(-3, 3)] * 3, 0.9), 1_000)


CASES = {build.__name__: build for build in (dyke, blend, antenna)}
