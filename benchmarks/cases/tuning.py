"""The cases without limits on which `auto` was tuned."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from scipy import stats

from benchmarks.case import Case
from benchmarks.cases.quantiles import as_case, location_scale, normal_mixture, rotation, solved


def newsvendor() -> Case:
    """An order of x against gamma demand. The quantile has a kink, past which it has no noise."""

    def cost(x: jax.Array, demand: jax.Array) -> jax.Array:
        return x[0] + 5 * jnp.maximum(demand - x[0], 0)

    def simulator(key: jax.Array, x: jax.Array) -> jax.Array:
        return cost(x, 25 * jax.random.exponential(key, (4,)).sum())

    def quantile(x: jax.Array, level: jax.Array) -> jax.Array:
        demands = np.linspace(0, 500, 5_001)
        return cost(x, jnp.interp(level, stats.gamma.cdf(demands, 4, scale=25), demands))

    return as_case(solved(simulator, quantile, [(0, 400)], 0.95), 1_000, positive=True)


def wells() -> Case:
    """Three wells in 3-D with exponential noise, which is largest in the deepest of them."""
    centres = np.array([[0.2, 0.75, 0.3], [0.75, 0.25, 0.7], [0.7, 0.8, 0.15]])

    def shape(x: jax.Array) -> tuple:
        nearness = jnp.exp(-jnp.sum((x[None] - centres) ** 2, axis=1) / 0.15)
        return -nearness @ np.array([4.0, 3.5, 2.5]), 0.5 + nearness[0]

    def inverse(level: jax.Array) -> jax.Array:
        return -jnp.log1p(-level)

    return as_case(location_scale(shape, jax.random.exponential, inverse, [(0, 1)] * 3, 0.9), 2_000)


def trap(budget: int = 5_000) -> Case:
    """A bowl in 2-D whose bottom has the lowest median, and the highest 0.95 quantile."""

    def shape(x: jax.Array) -> tuple:
        distance = jnp.sum((x - np.array([0.35, 0.6])) ** 2)
        calm = jnp.exp(-jnp.sum((x - np.array([0.8, 0.25])) ** 2) / 0.08)
        scale = 1 - 0.7 * calm + 3 * jnp.exp(-distance / 0.05)
        return 4 * distance - scale, scale

    def inverse(level: jax.Array) -> jax.Array:
        return jnp.exp(ndtri(level))

    return as_case(location_scale(shape, jax.random.lognormal, inverse, [(0, 1)] * 2, 0.95), budget)


def outage() -> Case:
    """In 4-D, a rare large loss, whose chance passes 1% on the way to the lowest running cost."""
    cheapest, protection = np.array([-0.4, 0.3, -0.2, 0.5]), np.array([0.7, -0.5, 0.4, -0.3])

    def components(x: jax.Array) -> tuple:
        cost = 10 + 4 * jnp.sum((x - cheapest) ** 2)
        chance = 0.08 * jax.nn.sigmoid(-4 * (x - cheapest) @ protection)
        return jnp.stack([1 - chance, chance]), cost + np.array([0, 40]), jnp.array([1.0, 10.0])

    bounds = [(-1.5, 0.7), (-0.7, 1.5), (-0.6, 1.6), (-1, 1)]
    return as_case(normal_mixture(components, bounds, 0.99), 10**5, positive=True)


def cliff() -> Case:
    """In 2-D, the chance of a large loss passes 5% across a curve; the optimum is at its foot."""

    def components(x: jax.Array) -> tuple:
        cost = 10 + 20 * jnp.sum((x - np.array([0.8, 0.7])) ** 2)
        chance = 0.2 * jax.nn.sigmoid(8 * (x[0] + 0.6 * x[1] ** 2 - 0.8))
        return jnp.stack([1 - chance, chance]), cost + np.array([0, 30]), jnp.array([0.5, 3.0])

    return as_case(normal_mixture(components, [(0, 1)] * 2, 0.95), 10_000, positive=True)


def valley() -> Case:
    """A rotated, shifted quadratic in 8-D, of condition 100, with Gumbel noise that grows aside."""
    rng = np.random.default_rng(8)
    axes = np.logspace(-1, 0, 8)[:, None] * rotation(8, rng)
    bottom, calmest = rng.uniform(-3, 3, (2, 8))

    def shape(x: jax.Array) -> tuple:
        return 5 + jnp.sum((axes @ (x - bottom)) ** 2), 1 + 0.3 * jnp.mean((x - calmest) ** 2)

    def inverse(level: jax.Array) -> jax.Array:
        return -jnp.log(-jnp.log(level))

    problem = location_scale(shape, jax.random.gumbel, inverse, [(-5, 5)] * 8, 0.95)
    return as_case(problem, 50_000, positive=True)


def hedge() -> Case:
    """Twenty costly instruments hedge a book's exposure to thirty normal risk factors."""
    rng = np.random.default_rng(20)
    loadings = rng.normal(size=(30, 20)) * np.geomspace(1, 0.15, 30)[:, None]
    book = loadings @ rng.uniform(-1, 1, 20) + 0.5 * rng.normal(size=30)
    prices = rng.uniform(0.05, 0.3, 20)

    def simulator(key: jax.Array, x: jax.Array) -> jax.Array:
        return prices @ x**2 + (book - loadings @ x) @ jax.random.normal(key, (30,))

    def quantile(x: jax.Array, level: jax.Array) -> jax.Array:
        return prices @ x**2 + jnp.linalg.norm(book - loadings @ x) * ndtri(level)

    return as_case(
        solved(simulator, quantile, [(-2, 2)] * 20, 0.95, starts=2), 10**5, positive=True
    )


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


_CASES = newsvendor, trap, wells, outage, cliff, valley, hedge, banana, makespan, camel, ripples
CASES = {build.__name__: build for build in _CASES}
FOR_STUDIES = {"trap-10000": functools.partial(trap, 10_000)}
