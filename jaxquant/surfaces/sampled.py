"""The sample surface: the simulator itself, under common random numbers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient
from jaxtyping import Array, Float

from jaxquant._checks import (
    ArrayLike,
    BoundsLike,
    Count,
    JaxSimulator,
    KeyLike,
    Scalar,
    as_box,
    as_key,
    as_length,
    as_queries,
    as_scalar_function,
    as_traced_level,
    check_function,
    needs_key,
    require,
)
from jaxquant._pytree import PyTree, as_argument
from jaxquant._tracing import bounded_jit
from jaxquant.estimators import sectioning, smooth_quantile
from jaxquant.kriging.fitting import descend
from jaxquant.surfaces._box import place, sobol_net
from jaxquant.surfaces.interface import Prediction


class Minimum(PyTree):
    """The best point found.

    Attributes:
        x: The point, `[d]`.
        fun: The estimate there.
    """

    x: Float[Array, " d"]
    fun: Float[Array, ""]


class SampleSurface(PyTree):
    """A simulator and one fixed key a replication; see `sample_surface`."""

    simulator: Callable[..., Any]
    keys: Array
    level: Scalar | None
    bandwidth: Scalar | None

    def samples(self, x: ArrayLike) -> Float[Array, "q r"]:
        """Return every replication's output at `x[q, d]`."""
        return _samples(*self._at(x))

    def predict(self, x: ArrayLike) -> Prediction:
        """Return the estimate and its variance `[q, 1]` at `x[q, d]`, by simulating there."""
        return _predict(*self._at(x))

    def gradient(self, x: ArrayLike) -> Float[Array, "q d"]:
        """Return the estimate's pathwise gradient at `x[q, d]`.

        It converges to the true one if each run's output is Lipschitz in x. Jumps, such as
        those of a count, add nothing to it.
        """
        return _gradient(*self._at(x))

    def minimize(self, bounds: BoundsLike, *, points: Count = 32, steps: Count = 100) -> Minimum:
        """Descend by L-BFGS, for up to `steps` evaluations, from the best of `points` points.

        The search is local, and `fun` is biased low, since the same runs chose `x`.
        """
        box = as_box(bounds)
        surface, net = self._at(sobol_net(len(box), points))
        return checked(_minimize(surface, box, net, steps=as_length("steps", steps)))

    def _at(self, x: Any) -> tuple[Any, Any]:
        """The checked points, and this surface with the simulator as it is now."""
        x = as_queries(x)
        traced = as_scalar_function("simulator(key, x)", self.simulator, self.keys, x)
        return self.replace(simulator=traced), x


@needs_key
def sample_surface(
    simulator: JaxSimulator,
    *,
    reps: Count,
    key: KeyLike,
    level: Scalar | None = None,
    bandwidth: Scalar | None = None,
) -> SampleSurface:
    """Return the mean or quantile of a fixed set of runs, as a function of x.

    Replication i has the same key at every x, so the surface is as smooth as the runs are
    (Glynn, 2012). Each of its methods simulates, with the simulator as it is at that call.

    Args:
        simulator: `simulator(key, x)`, a JAX function that returns one run's output.
        reps: The runs at each point.
        key: A seed or a JAX random key.
        level: The level of `estimators.smooth_quantile`, whose gradient converges and whose
            variance comes from sectioning. None gives the mean.
        bandwidth: That of `estimators.smooth_quantile`.

    Returns:
        The surface, with `predict`, `samples`, `gradient` and `minimize`.

    Examples:
        >>> loss = lambda key, x: (x[0] - 1 - jax.random.normal(key)) ** 2
        >>> surface = sample_surface(loss, reps=10_000, key=0)
        >>> print(f"{surface.minimize([(0, 3)]).x[0]:.1f}")
        1.0
    """
    if level is None and bandwidth is not None:
        raise ValueError(f"got bandwidth={bandwidth} for a mean; expected it only with a level")
    check_function("simulator", simulator)
    keys = jax.random.split(as_key(key), as_length("reps", reps, 2))
    return SampleSurface(as_argument(simulator), keys, as_traced_level(level), bandwidth)


def simulate(simulator: Any, keys: Array, x: Float[Array, " d"]) -> Float[Array, " r"]:
    """Run the simulator at one point, once for each key."""
    return jax.vmap(simulator, (0, None))(keys, x)


def checked(minimum: Minimum) -> Any:
    """Return the minimum, unless the simulator failed."""
    name = "the best estimate from simulator's outputs"
    require(name, minimum.fun, lambda known: abs(known) < jnp.inf, "finite")
    return minimum


def _estimate(surface: SampleSurface, x: Float[Array, " d"]) -> tuple[Array, Array]:
    runs = simulate(surface.simulator, surface.keys, x)
    if surface.level is None:
        return runs.mean(), runs.var(ddof=1) / len(runs)
    value = smooth_quantile(runs, surface.level, bandwidth=surface.bandwidth)
    return value, sectioning(runs, surface.level)[1][0, 0]


@bounded_jit
def _samples(surface: SampleSurface, x: Array) -> Array:
    return jax.lax.map(partial(simulate, surface.simulator, surface.keys), x)


@bounded_jit
def _predict(surface: SampleSurface, x: Array) -> Prediction:
    mean, variance = jax.lax.map(partial(_estimate, surface), x)
    return mean[:, None], variance[:, None]


@bounded_jit
def _gradient(surface: SampleSurface, x: Array) -> Array:
    # Forward mode stores no paths, and passes through a simulator's while loops.
    return jax.lax.map(jax.jacfwd(lambda point: _estimate(surface, point)[0]), x)


@bounded_jit
def _minimize(surface: SampleSurface, box: Array, net: Array, *, steps: int) -> Minimum:
    surface, box = stop_gradient((surface, box))
    values = jax.lax.map(lambda x: _estimate(surface, x)[0], place(box, net))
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
