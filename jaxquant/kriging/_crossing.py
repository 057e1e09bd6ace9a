"""Where predicted quantile curves cross, and the penalized likelihood that parts them."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float

from jaxquant._pytree import select
from jaxquant.kriging._data import Data
from jaxquant.kriging._process import Mixture
from jaxquant.kriging.fitting import descend_keeping

# The default step of the schedule. A penalty on the depth removes a crossing only once it outweighs
# the likelihood's pull, so a small step takes more fits and still leaves some.
PENALTY = 3000.0
_SLABS = 7  # each gives one start, and the design gives another
_DESCENT_STEPS = 12
_MOST_FITS = 6  # with a penalty, whose coefficient is 1, 3, 6, ... times its step
_PATIENCE = 3  # fits from one start
_WATCHED = 4  # how many of the last searches give the places that a fit watches
# Both in units of the outputs' spread. The penalty aims a little past zero, since the narrowest
# place moves when the hyperparameters do; a crossing within the tolerance starts no fit.
_MARGIN = 3e-3
_TOLERANCE = 1e-4

Gap = Callable[[Array], Array]
Predictor = tuple[Array, Array]  # a solution's coefficients and weights


def gap_function(data: Data, process: Mixture, coefficients: Array, weights: Array) -> Gap:
    """The least gap between successive active levels, in user units, at points of the unit cube."""
    active, rank = data.ranked, jnp.cumsum(data.ranked)
    follows = active[:, None] & active[None, :] & (rank[:, None] == rank[None, :] + 1)
    paired = follows.any(axis=1)
    differences = (jnp.eye(len(active), dtype=weights.dtype) - follows)[1:]
    offsets = jnp.where(paired[1:], jnp.sum(differences * data.offset[None], axis=1), jnp.inf)
    differences *= data.scale[None]

    def gap(points: Array) -> Array:
        features = data.features_at(data.from_unit(points))
        mean = jnp.sum(coefficients.reshape(len(active), 1, -1) * features[None], axis=-1)
        mean += process.weighted_sum(points, data.x, weights.reshape(len(active), -1))
        gaps = jnp.sum(differences[:, :, None] * mean[None], axis=1) + offsets[:, None]
        return jnp.min(gaps, axis=0)

    return gap


def narrowest(gap: Gap, data: Data) -> tuple[Float[Array, "starts d"], Float[Array, "starts"]]:
    """Local minima of the gap and its values there, by projected descent from several starts."""
    extent = (data.bounds[None, :, 1] > data.bounds[None, :, 0]).astype(data.x.dtype)

    def step(state: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        points, values, directions, lengths = state
        trials = jnp.clip(points - lengths[:, None] * directions, 0, extent)
        trial_values, pull_back = jax.vjp(gap, trials)
        (slopes,) = pull_back(jnp.ones_like(values))
        blocked = jnp.where(slopes > 0, trials <= 0, trials >= extent)
        slopes = jnp.where(blocked, 0, slopes)
        steepest = jnp.max(jnp.abs(slopes), axis=1, keepdims=True)
        better = trial_values < values
        return (
            jnp.where(better[:, None], trials, points),
            jnp.where(better, trial_values, values),
            jnp.where(better[:, None], slopes / jnp.where(steepest > 0, steepest, 1), directions),
            lengths * jnp.where(better, 1.3, 0.3),
        ), None

    starts = _starts(gap, data, extent)
    values = jnp.full(len(starts), jnp.inf, starts.dtype)
    lengths = jnp.full_like(values, 0.01 if starts.shape[1] == 1 else 0.05)
    state: tuple[Array, ...] = starts, values, jnp.zeros_like(starts), lengths
    (points, values, _, _), _ = jax.lax.scan(step, state, length=_DESCENT_STEPS)
    return points, values


def _starts(gap: Gap, data: Data, extent: Array) -> Array:
    """The best of a lattice's points in each slab of the box, and the best design point."""
    d = data.x.shape[1]
    count = _SLABS * min(10 * d, 40)
    irrationals = np.exp(np.arange(1, d) / d)
    others = np.arange(count)[:, None] * irrationals % 1 * 1.2 - 0.1  # some land on the faces
    lattice = jnp.asarray(np.column_stack([np.linspace(0, 1, count), others]), data.x.dtype)
    points = jnp.clip(jnp.concatenate([lattice, data.x]), 0, extent)
    values = gap(points)
    in_slabs = values[:count].reshape(_SLABS, -1).argmin(axis=1)
    in_slabs += np.arange(0, count, count // _SLABS)
    return points[jnp.append(in_slabs, count + values[count:].argmin())]


def fit_without_crossing(
    process_of: Callable[[Any], Mixture],
    restraint: Callable[[Any], Array],
    start: Any,
    part: Callable[[Any, Array], Any] | None,
    data: Data,
    penalty: Float[Array, ""],
    steps: int,
    optimizer: optax.GradientTransformation | None,
) -> Any:
    """Minimize restraint - log likelihood + μ κ, where κ is the depth of the deepest crossing.

    Algorithm 1 of Wang, Ng and Haskell (2018): μ starts at 0, and grows by n `penalty` after the
    n-th fit that leaves a crossing. The box is searched between fits; during one, κ is taken, and
    differentiated, at the deepest of the minimizers that the last searches found.

    A crossing that outlasts three fits is a local minimum of κ, which no μ removes. If there is a
    `part(parameters, i)`, which parts the i-th closest levels, the next fit starts from that.
    """
    (n, m), p = data.y.shape, data.features.shape[1]
    spread = jnp.mean(data.scale, where=data.active)
    descend = partial(descend_keeping, optimizer=optimizer)

    def unpenalized(parameters: Any) -> tuple[Array, Predictor]:
        solution = data.solve(process_of(parameters).covariance(data.x, data.x))
        predictor = solution.coefficients, solution.weights
        return restraint(parameters) - solution.log_likelihood, predictor

    def penalized(weight: Array, watched: Array, parameters: Any) -> tuple[Array, Predictor]:
        loss, predictor = unpenalized(parameters)
        gap = gap_function(data, process_of(parameters), *predictor)
        depth = jax.nn.relu(_MARGIN - gap(watched.reshape(-1, watched.shape[-1])).min() / spread)
        return loss + weight * depth, predictor

    def search_and_fit(state: tuple[Any, ...]) -> tuple[Any, ...]:
        fits, _, parameters, predictor, watched = state
        points, gaps = narrowest(gap_function(data, process_of(parameters), *predictor), data)
        crossed = gaps.min() < -_TOLERANCE * spread
        stale = (jnp.arange(_WATCHED)[:, None, None] == (fits - 1) % _WATCHED) | (fits == 1)
        watched = jnp.where(stale, points[None], watched)
        if part is not None:
            stuck = crossed & (fits > 1) & (fits % _PATIENCE == 1)
            parameters = select(stuck, part(parameters, fits // _PATIENCE - 1), parameters)
        loss = partial(penalized, penalty * (fits * (fits + 1) // 2).astype(spread.dtype), watched)
        parameters, _, predictor = descend(loss, parameters, blank, crossed * steps)
        return fits + 1, crossed, parameters, predictor, watched

    # Most fits leave no crossing, so the first has a loop of its own, without the penalty's cost.
    blank = jnp.zeros_like(data.features, shape=m * p), jnp.zeros_like(data.y, shape=m * n)
    parameters, _, predictor = descend(unpenalized, start, blank, steps)
    watched = jnp.zeros((_WATCHED, _SLABS + 1, data.x.shape[1]), data.x.dtype)
    state = jnp.asarray(1), jnp.asarray(True), parameters, predictor, watched
    most = _MOST_FITS if part is None else 3 * _PATIENCE
    return jax.lax.while_loop(lambda now: now[1] & (now[0] <= most), search_and_fit, state)[2]
