"""The arguments that all kriging models share, in the user's units."""

from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxquant._checks import (
    ArrayLike,
    as_box,
    as_design,
    as_finite,
    as_floats,
    as_function,
    as_mask,
    as_shaped,
    check_finite,
    is_traced,
)
from jaxquant._pytree import PyTree, static
from jaxquant._tracing import Snapshot

Trend: TypeAlias = Literal["constant", "linear"] | Callable[[Array], ArrayLike]
"""A trend by name, or a function from a point `[d]` to the values `[p]` of its basis."""


class Observations(PyTree):
    """Checked data: `x[n, d]`, `y[n, m]`, `noise[n, m, m]` and the mask `observed[n, m]`."""

    x: Any
    y: Any
    noise: Any
    observed: Any
    bounds: Any
    mean: Any  # None unless it is known
    function: Snapshot | None  # the user's basis
    trend: str = static()  # "constant", "linear", "function", or "known" beside a mean

    @property
    def sizes(self) -> tuple[int, int]:
        """The numbers of outputs and of coordinates."""
        return self.y.shape[1], self.x.shape[1]


def as_observations(
    x: Any, y: Any, noise: Any, observed: Any, bounds: Any, mean: Any, trend: Any
) -> Observations:
    """Check the shapes, and those of the values that are known and in use."""
    x, y = as_design(x), as_floats("y", y)
    n, d = x.shape
    if y.ndim != 2 or len(y) != n or y.size == 0:
        raise ValueError(f"y must have shape ({n}, outputs), a row a point, got shape {y.shape}")
    m = y.shape[1]
    noise = as_shaped("noise", noise, (n, m, m), "a covariance matrix for each point")
    observed = as_mask("observed", observed, (n, m), "like y")
    function, name = _as_trend(trend, x)
    if mean is not None:
        if name != "constant":
            raise ValueError(f"a known mean leaves no trend to fit, got mean and trend={trend!r}")
        mean, name = as_finite("mean", mean), "known"
        mean = mean.reshape(1).repeat(m) if mean.ndim == 0 else mean
        mean = as_shaped("mean", mean, (m,), "a value for each output")
    if not is_traced(observed):
        _check_values(x, y, noise, observed)
    box = None if bounds is None else as_box(bounds, d)
    return Observations(x, y, noise, observed, box, mean, function, name)


def _as_trend(trend: Any, x: Any) -> tuple[Snapshot | None, str]:
    if callable(trend):
        return as_function("trend(x)", trend, _as_vector, x), "function"
    if not isinstance(trend, str) or trend not in ("constant", "linear"):
        raise ValueError(f"trend must be 'constant', 'linear' or a function, got {trend!r}")
    return None, trend


def _as_vector(features: Array) -> Array:
    if features.ndim > 1:
        raise ValueError(f"trend must map a point to a vector, got shape {features.shape}")
    return jnp.atleast_1d(features)


def _check_values(x: Any, y: Any, noise: Any, observed: np.ndarray) -> None:
    if not observed.any():
        raise ValueError("observed must be True somewhere, got all False")
    check_finite("x", x, observed.any(axis=1, keepdims=True))
    check_finite("y", y, observed)
    check_finite("noise", noise, observed[:, :, None] & observed[:, None, :])
    if not is_traced(noise):
        variances = np.diagonal(noise, axis1=1, axis2=2)[observed]
        if variances.min() < 0:
            raise ValueError(f"noise must hold variances of at least 0, got {variances.min()}")
