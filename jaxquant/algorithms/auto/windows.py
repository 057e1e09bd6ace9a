"""The points near the best one that each part of the model learns from."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxquant.algorithms.auto.region import lowest, remoteness
from jaxquant.algorithms.auto.smoother import Probes, Smoother
from jaxquant.algorithms.auto.tail_model import Estimates, TailModel
from jaxquant.algorithms.core.finite import finite_losses
from jaxquant.algorithms.core.store import Store

_CONTRAST = 3.0  # a window widens if its values vary less than so many times their noise
_LEAST_GROWTH, _MOST_GROWTH = 0.35, 1.5
_RUNS_POWERS = 0.25, 0.5  # how far a point's runs offset its remoteness, for the centre and the gap
_GOLDEN_RATIO = 0.618


class Focus(NamedTuple):
    """What a round's windows are centred on."""

    lead: Int[Array, ""]  # the best point's row
    offsets: Float[Array, "points d"]  # from it, in the unit cube
    recent: Bool[Array, " points"]
    first: Bool[Array, ""]  # whether this is the model's first fit
    asked: Bool[Array, ""]


def growth(model: TailModel) -> Float[Array, " parts"]:
    """The factor by which each window should widen: it narrows only while it sees a signal."""
    contrast = jax.vmap(lambda part: part.contrast())(model.parts)
    # On a bowl the contrast grows with the fourth power of the width.
    factor = jnp.nan_to_num((_CONTRAST / contrast) ** 0.25, nan=1)
    return jnp.clip(factor, _LEAST_GROWTH, _MOST_GROWTH)


def choose_rows(
    store: Store,
    rough: Float[Array, " points"],
    focus: Focus,
    widths: Float[Array, "parts d"],
    growth: Float[Array, " parts"],
    size: int,
) -> Int[Array, "parts size"]:
    """For each part, the least remote rows for their runs.

    The answer is sought in the first window, which therefore keeps the best point and favours
    those that had runs in the last round.
    """
    remote = jax.vmap(remoteness, (None, 0, 0))(focus.offsets, widths, growth)
    powers = jnp.array(_RUNS_POWERS[: len(remote)], remote.dtype)
    remote /= jnp.maximum(store.replications[None], 1) ** powers[:, None]
    remote = remote.at[0].multiply(jnp.where(focus.recent, 0.5, 1))

    # The user may bring more points than a window holds: it gets a spread of them, and the best.
    spread = 1 + jnp.arange(store.capacity, dtype=remote.dtype) * _GOLDEN_RATIO % 1
    remote = jnp.where(focus.first, spread[None], remote)
    best = lowest(jnp.where(store.used, rough, jnp.inf), size // 4)
    remote = remote.at[:, best].multiply(focus.asked & ~focus.first).at[0, focus.lead].set(-1)
    return lowest(jnp.where(store.used[None], remote, jnp.inf), size)


def gather(
    store: Store,
    table: Probes,
    unit: Float[Array, "points d"],
    rows: Int[Array, "parts size"],
    smoother: Smoother,
) -> tuple[Estimates, Bool[Array, "parts size"]]:
    """Each part's estimates in its own window, and which points have an infinitely bad loss."""
    counts = store.replications[rows]
    placed, counts = counts > 0, jnp.maximum(counts, 1)
    probes = jax.tree.map(lambda column: column[rows], table)
    values, errors = jax.vmap(jax.vmap(smoother.estimate))(probes, counts)
    finite = jnp.isfinite(values).all(axis=-1)
    extremes = smoother.side * (probes.rough[-1] - values[-1, :, 0])
    values, errors = (jnp.diagonal(each, axis1=0, axis2=2).T for each in (values, errors))

    infinity = jnp.where(probes.rough == -jnp.inf, -jnp.inf, jnp.inf).astype(values.dtype)
    values = jnp.where(finite, values, infinity.at[1:].multiply(smoother.side))
    values = jax.vmap(finite_losses)(values[..., None], placed)[..., 0].at[1:].max(0)
    estimates = Estimates(unit[rows], values, errors, counts.astype(unit.dtype), placed, extremes)
    return estimates, ~finite & (infinity > 0)
