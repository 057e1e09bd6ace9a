"""Cases with 60 to 500 runs. `auto` was tuned on them."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from benchmarks.case import Case
from benchmarks.cases.quantiles import as_case, location_scale, normal_mixture, rotation

MOST_RUNS = 500
# A noise is how to draw it, and its quantile function.
NORMAL = jax.random.normal, ndtri
EXPONENTIAL = jax.random.exponential, lambda level: -jnp.log1p(-level)
GUMBEL = jax.random.gumbel, lambda level: -jnp.log(-jnp.log(level))
LOGNORMAL = jax.random.lognormal, lambda level: jnp.exp(ndtri(level))
STUDENT_2 = (
    lambda key: (
        jax.random.normal(key) / jnp.sqrt(jax.random.exponential(jax.random.fold_in(key, 1)))
    ),
    lambda level: (2 * level - 1) / jnp.sqrt(2 * level * (1 - level)),
)


def dose() -> Case:
    """A bowl in 1-D whose normal noise grows so fast that the lowest mean has a bad tail."""

    def shape(x: jax.Array) -> tuple:
        return 6 * (x[0] - 0.75) ** 2, 0.1 + 2 * jax.nn.sigmoid(10 * (x[0] - 0.65))

    return as_case(location_scale(shape, *NORMAL, [(0, 1)], 0.9), 60)


def branin() -> Case:
    """Branin's function in 2-D with lognormal noise, which differs a little between its minima."""

    def shape(x: jax.Array) -> tuple:
        u, v = x
        trough = v - 5.1 * u**2 / (4 * np.pi**2) + 5 * u / np.pi - 6
        return trough**2 + 10 * (1 - 1 / (8 * np.pi)) * jnp.cos(u) + 10, 0.5 + 0.02 * v

    return as_case(location_scale(shape, *LOGNORMAL, [(-5, 10), (0, 15)], 0.95), 150, positive=True)


def hartmann() -> Case:
    """Hartmann's function in 6-D, with exponential noise that grows along one axis."""
    depths = np.array([1.0, 1.2, 3.0, 3.2])
    steepness = np.array(
        [
            [10, 3, 17, 3.5, 1.7, 8],
            [0.05, 10, 17, 0.1, 8, 14],
            [3, 3.5, 1.7, 10, 17, 8],
            [17, 8, 0.05, 10, 0.1, 14],
        ]
    )
    centres = 1e-4 * np.array(
        [
            [1312, 1696, 5569, 124, 8283, 5886],
            [2329, 4135, 8307, 3736, 1004, 9991],
            [2348, 1451, 3522, 2883, 3047, 6650],
            [4047, 8828, 8732, 5743, 1091, 381],
        ]
    )

    def shape(x: jax.Array) -> tuple:
        nearness = jnp.exp(-jnp.sum(steepness * (x[None] - centres) ** 2, axis=1))
        return -depths @ nearness, 0.1 + 0.1 * x[0]

    return as_case(location_scale(shape, *EXPONENTIAL, [(0, 1)] * 6, 0.9), 300)


def gamble() -> Case:
    """Two basins in 2-D. In the one with the lower mean, a run in five brings a large loss."""
    risky, safe = np.array([0.3, 0.7]), np.array([0.75, 0.3])

    def components(x: jax.Array) -> tuple:
        near_risky, near_safe = (jnp.exp(-jnp.sum((x - c) ** 2) / 0.1) for c in (risky, safe))
        cost, chance = 5 - 4 * near_risky - 2.5 * near_safe, 0.01 + 0.2 * near_risky
        return jnp.stack([1 - chance, chance]), cost + np.array([0, 4]), jnp.array([0.3, 1.0])

    return as_case(normal_mixture(components, [(0, 1)] * 2, 0.95), 250)


def spikes() -> Case:
    """A rotated, rounded cone in 3-D, with Student noise of infinite variance."""
    rng = np.random.default_rng(3)
    axes, bottom = np.array([[1.0], [2.0], [3.0]]) * rotation(3, rng), rng.uniform(-1, 1, 3)

    def shape(x: jax.Array) -> tuple:
        height = jnp.sqrt(1 + jnp.sum((axes @ (x - bottom)) ** 2))
        return 2 * height, 0.3 + 0.1 * height

    return as_case(location_scale(shape, *STUDENT_2, [(-2, 2)] * 3, 0.9), 100)


def tilt() -> Case:
    """A rotated quadratic in 5-D, with Gumbel noise whose spread falls along one direction."""
    rng = np.random.default_rng(5)
    axes = np.geomspace(0.7, 2, 5)[:, None] * rotation(5, rng)
    bottom, calmer = rng.uniform(-0.4, 0.4, 5), rotation(5, rng)[0]

    def shape(x: jax.Array) -> tuple:
        scale = 0.1 + 1.5 * jax.nn.sigmoid(-4 * (x - bottom) @ calmer)
        return jnp.sum((axes @ (x - bottom)) ** 2) - np.euler_gamma * scale, scale

    return as_case(location_scale(shape, *GUMBEL, [(-1.5, 1.5)] * 5, 0.95), 500)


CASES = {build.__name__: build for build in (dose, branin, hartmann, gamble, spikes, tilt)}
