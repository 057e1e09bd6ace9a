"""The sample surface: the simulator itself, under common random numbers."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from jaxquant._pytree import PyTree
from jaxquant.estimators import sectioning, smoothed_quantile
from jaxquant.kriging.fitting import descend
from jaxquant.surfaces._arguments import (
    Prediction,
    as_bounds,
    as_count,
    as_key,
    as_level,
    as_pytree,
    as_queries,
    call_scalar,
    require,
)
from jaxquant.surfaces._box import place, sobol_net


class Minimum(PyTree):
    """The best point found, and the estimate there."""

    x: Float[Array, " d"]
    fun: Float[Array, ""]


class SampleSurface(PyTree):
    """A simulator and one fixed key a replication; see `sample_surface`."""

    simulator: Any
    keys: Array
    level: Float[Array, ""] | None
    bandwidth: Any

    def samples(self, x: Any) -> Float[Array, "q r"]:
        """Return every replication's output at `x[q, d]`."""
        return _samples(self, as_queries(x))

    def predict(self, x: Any) -> Prediction:
        """Return the estimate and its variance `[q, 1]` at `x[q, d]`, by simulating there."""
        return _predict(self, as_queries(x))

    def gradient(self, x: Any) -> Float[Array, "q d"]:
        """Return the estimate's pathwise gradient at `x[q, d]`.

        It converges to the true one if each run's output is Lipschitz in x. Jumps, such as
        those of a count, add nothing to it.
        """
        return _gradient(self, as_queries(x))

    def minimize(self, bounds: Any, *, points: Any = 32, steps: Any = 100) -> Minimum:
        """Descend by L-BFGS, for up to `steps` evaluations, from the best of `points` points.

        The search is local, and `fun` is biased low, since the same runs chose `x`.
        """
        box = as_bounds(bounds)
        net = jnp.asarray(sobol_net(len(box), points), box.dtype)
        return checked(_minimize(self, box, net, as_count("steps", steps)))


def sample_surface(
    simulator: Any, *, reps: Any, key: Any, level: Any = None, bandwidth: Any = None
) -> SampleSurface:
    """Return the mean or quantile of `reps` runs of `simulator(key, x)`, as a function of x.

    Replication i has the same key at every x, so the surface is as smooth as the runs are
    (Glynn, 2012). A `level` gives `estimators.smoothed_quantile` with the given `bandwidth`,
    whose gradient converges; its variance comes from sectioning.

    >>> loss = lambda key, x: (x[0] - 1 - jax.random.normal(key)) ** 2
    >>> surface = sample_surface(loss, reps=10_000, key=0)
    >>> print(f"{surface.minimize([(0, 3)]).x[0]:.1f}")
    1.0
    """
    if level is None and bandwidth is not None:
        raise ValueError(f"got bandwidth={bandwidth} for a mean; expected it only with a level")
    keys = jax.random.split(as_key(key), as_count("reps", reps, 2))
    return SampleSurface(as_pytree("simulator", simulator), keys, as_level(level), bandwidth)


def simulate(simulator: Any, keys: Array, x: Float[Array, " d"]) -> Float[Array, " r"]:
    """Run the simulator at one point, once for each key."""
    return jax.vmap(lambda key: call_scalar("simulator(key, x)", simulator, key, x))(keys)


def checked(minimum: Minimum) -> Any:
    """Return the minimum, unless the simulator failed."""
    name = "the best estimate from simulator's outputs"
    require(name, minimum.fun, lambda known: abs(known) < jnp.inf, "finite")
    return minimum


def _estimate(surface: SampleSurface, x: Float[Array, " d"]) -> tuple[Array, Array]:
    runs = simulate(surface.simulator, surface.keys, x)
    if surface.level is None:
        return runs.mean(), runs.var(ddof=1) / len(runs)
    value = smoothed_quantile(runs, surface.level, bandwidth=surface.bandwidth)
    return value, sectioning(runs, surface.level)[1][0, 0]


@jax.jit
def _samples(surface: SampleSurface, x: Array) -> Array:
    return jax.lax.map(partial(simulate, surface.simulator, surface.keys), x)


@jax.jit
def _predict(surface: SampleSurface, x: Array) -> Prediction:
    mean, variance = jax.lax.map(partial(_estimate, surface), x)
    return mean[:, None], variance[:, None]


@jax.jit
def _gradient(surface: SampleSurface, x: Array) -> Array:
    # Forward mode stores no paths, and passes through a simulator's while loops.
    return jax.lax.map(jax.jacfwd(lambda point: _estimate(surface, point)[0]), x)


@partial(jax.jit, static_argnums=3)
def _minimize(surface: SampleSurface, box: Array, net: Array, steps: int) -> Minimum:
    surface, box = stop_gradient((surface, box))
    values = _predict(surface, place(box, net))[0][:, 0]
    lowest = values.min()
    scale = jnp.nanmedian(jnp.where(jnp.isfinite(values), values - lowest, jnp.nan))
    scale = jnp.where(scale > 0, scale, 1)

    def point(angles: Array) -> Array:
        # Under a sine, a minimum on a bound is an ordinary, unconstrained one.
        return place(box, (1 + jnp.sin(angles[None])) / 2)[0]

    def loss(angles: Array) -> Array:
        def height(angles: Array) -> tuple[Array, Array]:
            return ((_estimate(surface, point(angles))[0] - lowest) / scale,) * 2

        fixed = stop_gradient(angles)
        slope, value = jax.jacfwd(height, has_aux=True)(fixed)
        return value + jnp.sum(slope * (angles - fixed))

    start = jnp.arcsin(2 * net[jnp.argmin(values)] - 1)
    tolerance = max(float(jnp.finfo(box.dtype).eps), 1e-12)
    angles, gain = descend(loss, start, steps=steps, tolerance=tolerance)
    return Minimum(point(angles), lowest + scale * jnp.minimum(gain, 0))
