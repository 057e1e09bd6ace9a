"""Which points get the runs of a stage (Wang, Ng and Haskell, 2019, section 4.4)."""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, Int

from jaxquant import search
from jaxquant._checks import MAX_BUDGET
from jaxquant.algorithms.core.requests import Requests
from jaxquant.algorithms.core.state import State
from jaxquant.algorithms.core.store import Store
from jaxquant.search.allocation import apportion


def at_new_point(store: Store, point: Float[Array, " d"], runs: Int[Array, ""]) -> Requests:
    """One request, padded to the shape of an allocation."""
    return Requests(store.x.at[0].set(point), jnp.zeros_like(store.replications).at[0].set(runs))


def shortfalls(store: Store, least: ArrayLike) -> Int[Array, " n"]:
    """What each point lacks of `least` runs."""
    least = jnp.ceil(least).astype(jnp.int32)
    return jnp.where(store.used, jnp.maximum(least - store.replications, 0), 0)


def total(shortfalls: Int[Array, " n"]) -> Int[Array, ""]:
    """The sum, held below integer overflow and above any budget."""
    within = shortfalls.sum(dtype=float) < 2 * MAX_BUDGET
    return jnp.where(within, shortfalls.sum(dtype=jnp.int32), 2 * MAX_BUDGET)


def top_up(shortfalls: Int[Array, " n"], runs: Int[Array, ""]) -> Int[Array, " n"]:
    """The shortfalls, rationed if `runs` cannot meet them."""
    return jnp.where(total(shortfalls) > runs, apportion(shortfalls * 1.0, runs), shortfalls)


def ocba(
    state: State, level: Int[Array, ""], top_up: Int[Array, " n"], runs: Int[Array, ""]
) -> Int[Array, " n"]:
    """Share `runs` by OCBA at a level, with the variances that the top-up will leave."""
    store, estimates = state.store, state.estimates
    held = store.replications + top_up
    variances = estimates.variances[:, level] * (store.replications / jnp.maximum(held, 1))
    return search.ocba(estimates.losses[:, level], variances, held, runs, store.used)
