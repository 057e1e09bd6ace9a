"""Four problems in which the best numbers depend on the choice. Their quantiles are exact."""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from scipy import optimize, stats

import jaxquant as jq
from benchmarks.case import Case


def mixed(space: dict, shape: Callable, noise: Callable, level: float, budget: int) -> Case:
    """The loss a + b ε, where `a, b = shape(p)` and ε has the quantile function `noise`."""

    def loss(p: dict, probability: jax.Array) -> jax.Array:
        location, scale = shape(p)
        return location + scale * noise(probability)

    def simulator(key: jax.Array, p: dict) -> jax.Array:
        return loss(p, jax.random.uniform(key, minval=1e-7))

    def truth(p: dict) -> list[float]:
        with jax.enable_x64(True):
            return [float(loss(p, level))]

    optimum = _least(space, lambda p: loss(p, level))
    return Case(simulator, truth, space, budget, jq.Quantile(None, level), optimum=optimum)


def _least(space: dict, objective: Callable) -> float:
    """A descent in the reals from each promising discrete setting."""
    reals = {name: each for name, each in space.items() if isinstance(each, jq.Real)}
    others = {name: _values(each) for name, each in space.items() if name not in reals}
    settings = np.array(list(itertools.product(*others.values())))

    def quantile(unit: jax.Array, setting: jax.Array) -> jax.Array:
        p = {name: _place(reals[name], u) for name, u in zip(reals, unit, strict=True)}
        return objective(p | dict(zip(others, setting, strict=True)))

    with jax.enable_x64(True):
        starts = stats.qmc.Sobol(len(reals), seed=0).random(1024)
        table = jax.jit(jax.vmap(jax.vmap(quantile, (0, None)), (None, 0)))(starts, settings)
        table, slope = np.asarray(table), jax.jit(jax.value_and_grad(quantile))
        descend = functools.partial(
            optimize.minimize, slope, jac=True, bounds=[(0, 1)] * len(reals), tol=1e-13
        )
        promising = np.argsort(table.min(axis=1))[:60]
        return min(float(descend(starts[table[i].argmin()], (settings[i],)).fun) for i in promising)


def _values(parameter: jq.Integer | jq.Choice) -> list[int]:
    if isinstance(parameter, jq.Choice):
        return list(parameter.values)
    return list(range(int(parameter.lower), int(parameter.upper) + 1))


def _place(real: jq.Real, unit: jax.Array) -> jax.Array:
    if real.log:
        return real.lower * (real.upper / real.lower) ** unit
    return real.lower + (real.upper - real.lower) * unit


def _training(p: dict) -> tuple[jax.Array, jax.Array]:
    """Each optimizer has its own best rate and momentum; high rates and depth are erratic."""
    floor, best_rate, best_momentum, erratic = jnp.array(
        [[1.3, -1.2, 0.8, 0.10], [0.9, -3.6, 0.3, 0.45], [1.1, -2.6, 0.55, 0.15]]
    )[p["optimizer"]]
    momentum = p["momentum"] - best_momentum
    rate = jnp.log10(p["rate"]) - best_rate + 1.5 * momentum + 0.1 * (p["layers"] - 4)
    location = floor + jnp.log1p(rate**2) + 2 * momentum**2 + 0.04 * (p["layers"] - 6) ** 2
    return location, erratic * (0.5 + jax.nn.softplus(rate)) * (0.6 + 0.1 * p["layers"])


def _service(p: dict) -> tuple[jax.Array, jax.Array]:
    """Staff and speed cost money, and the delay depends on the load and on the rule's threshold."""
    overhead, delay, best_threshold, efficiency = jnp.array(
        [[0.0, 1.5, 0.5, 1.0], [1.2, 0.6, 0.2, 0.95], [0.4, 1.2, 0.85, 0.8], [0.7, 0.9, 0.65, 1.2]]
    )[p["rule"]]
    spare = 0.15 + jax.nn.softplus(efficiency * p["servers"] * p["speed"] / 3 - 2)
    mistuned = 1 + 8 * (p["threshold"] - best_threshold) ** 2
    return overhead + 0.6 * p["servers"] + 1.1 * p["speed"] ** 2, 2 * delay * mistuned / spare


def _inventory(p: dict) -> tuple[jax.Array, jax.Array]:
    """Orders, stock and shortages, where the supplier and the transport set the lead time."""
    price, setup, lead = jnp.array(
        [[3.0, 20, 1.0], [1.6, 160, 2.6], [3.6, 5, 0.6], [2.0, 45, 1.2], [2.4, 90, 3.0]]
    )[p["supplier"]]
    freight, shipment, pace = jnp.array([[0.9, 10, 1.0], [2.2, 2, 0.4], [0.2, 70, 1.7]])[
        p["transport"]
    ]
    exposure = jnp.sqrt(lead * pace + p["review"])
    ordering = (setup + shipment) / p["quantity"] + 0.012 * p["quantity"] + 0.15 / p["review"]
    location = price + freight + ordering + 0.45 * p["safety"]
    return location, 0.1 + 1.2 * exposure * jnp.exp(-p["safety"] / exposure)


def _reactor(p: dict) -> tuple[jax.Array, jax.Array]:
    """Each catalyst works near its own temperature and acidity; heat makes the yield erratic."""
    cost, best_heat, best_acidity, best_dose = jnp.array(
        [
            [2.0, 340, 4.0, -2.0],
            [1.2, 450, 8.5, -3.0],
            [2.6, 380, 7.0, -1.0],
            [1.0, 400, 5.0, -2.5],
            [1.8, 330, 9.0, -3.2],
            [1.7, 420, 6.5, -1.5],
        ]
    )[p["catalyst"]]
    heat, acidity = (p["temperature"] - best_heat) / 70, (p["acidity"] - best_acidity) / 3
    dose, time = jnp.log10(p["dose"]) - best_dose, jnp.log10(p["minutes"]) - 1.5 + 0.5 * heat
    missed = 1 - jnp.exp(-(heat**2 + acidity**2 + 0.3 * dose**2 + time**2) / 2)
    location = cost + 5 * missed + 1.8 / p["stages"] + 0.2 * p["stages"]
    return location, 0.3 + 0.6 * missed + 0.5 * ((p["temperature"] - 300) / 200) ** 2


CASES = {
    "mixed-training": functools.partial(
        mixed,
        {
            "optimizer": jq.Choice(range(3)),
            "rate": jq.Real(1e-5, 1, log=True),
            "momentum": jq.Real(0, 1),
            "layers": jq.Integer(1, 8),
        },
        _training,
        lambda u: jnp.exp(0.7 * ndtri(u)),
        level=0.9,
        budget=5_000,
    ),
    "mixed-service": functools.partial(
        mixed,
        {
            "rule": jq.Choice(range(4)),
            "servers": jq.Integer(1, 16),
            "speed": jq.Real(0.5, 3),
            "threshold": jq.Real(0, 1),
        },
        _service,
        lambda u: -jnp.log1p(-u),
        level=0.95,
        budget=10_000,
    ),
    "mixed-inventory": functools.partial(
        mixed,
        {
            "supplier": jq.Choice(range(5)),
            "transport": jq.Choice(range(3)),
            "quantity": jq.Integer(5, 500, log=True),
            "safety": jq.Real(0, 10),
            "review": jq.Real(0.05, 10, log=True),
        },
        _inventory,
        lambda u: -jnp.log(-jnp.log(u)),
        level=0.95,
        budget=10_000,
    ),
    "mixed-reactor": functools.partial(
        mixed,
        {
            "catalyst": jq.Choice(range(6)),
            "temperature": jq.Real(300, 500),
            "acidity": jq.Real(3, 11),
            "dose": jq.Real(1e-4, 1, log=True),
            "minutes": jq.Real(1, 1_000, log=True),
            "stages": jq.Integer(1, 6),
        },
        _reactor,
        ndtri,
        level=0.9,
        budget=10_000,
    ),
}
