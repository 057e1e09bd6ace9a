"""The checks on a model's arguments: shapes always, and values unless they are traced."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxquant.kriging.kernels import KERNELS


def check_data(
    x: Any, y: Any, noise: Any, observed: Any, bounds: Any, mean: Any, trend: Any
) -> tuple[Any, ...]:
    """Returns the arrays for `standardize`."""
    x, y, noise = as_design(x), as_floats(y), as_floats(noise)
    n, d = x.shape
    if y.ndim != 2 or len(y) != n or y.size == 0:
        raise ValueError(f"y must have shape ({n}, outputs), a row for each point; got {y.shape}")
    m = y.shape[1]
    check_shape("noise", noise, (n, m, m), "a covariance matrix for each point")
    observed = np.ones((n, m), bool) if observed is None else as_array(observed, bool)
    check_shape("observed", observed, (n, m), "like y")
    if not callable(trend) and (not isinstance(trend, str) or trend not in ("constant", "linear")):
        raise ValueError(f"trend must be 'constant', 'linear' or a function; got {trend!r}")
    if mean is not None:
        if trend != "constant":
            raise ValueError(f"a known mean leaves no trend to fit; got mean and trend={trend!r}")
        mean = as_floats(mean)
        mean = mean.reshape(1).repeat(m) if mean.ndim == 0 else mean
        check_shape("mean", mean, (m,), "a value for each output")
        check_finite("mean", mean)
    if isinstance(observed, np.ndarray):
        _check_values(x, y, noise, observed)
    return x, y, noise, observed, None if bounds is None else _check_bounds(bounds, d), mean


def _check_values(x: Any, y: Any, noise: Any, observed: np.ndarray) -> None:
    if not observed.any():
        raise ValueError("observed must be True somewhere; got all False")
    check_finite("x", x, observed.any(axis=1, keepdims=True))
    check_finite("y", y, observed)
    check_finite("noise", noise, observed[:, :, None] & observed[:, None, :])
    if isinstance(noise, np.ndarray):
        variances = np.diagonal(noise, axis1=1, axis2=2)[observed]
        if variances.min() < 0:
            raise ValueError(f"noise must hold variances of at least 0; got {variances.min()}")


def _check_bounds(bounds: Any, dimensions: int) -> Any:
    if hasattr(bounds, "lb"):  # scipy.optimize.Bounds
        bounds = np.column_stack([bounds.lb, bounds.ub])
    bounds = as_floats(bounds)
    bounds = bounds[None] if bounds.shape == (2,) else bounds
    check_shape("bounds", bounds, (dimensions, 2), "a (lower, upper) pair for each dimension")
    check_finite("bounds", bounds)
    if isinstance(bounds, np.ndarray) and np.any(bounds[:, 0] > bounds[:, 1]):
        raise ValueError(f"bounds must have lower <= upper; got {bounds.tolist()}")
    return bounds


def check_shape(name: str, array: Any, shape: tuple[int, ...], meaning: str) -> None:
    if np.shape(array) != shape:
        raise ValueError(f"{name} must have shape {shape}, {meaning}; got {np.shape(array)}")


def check_finite(name: str, array: Any, where: Any = True) -> None:
    if isinstance(array, np.ndarray) and (bad := np.argwhere(~np.isfinite(array) & where)).size:
        index = tuple(bad[0].tolist())
        raise ValueError(f"{name} must be finite; got {array[index]} at index {index}")


def check_positive(name: str, array: Any) -> None:
    check_finite(name, array)
    if isinstance(array, np.ndarray) and array.min() <= 0:
        raise ValueError(f"{name} must be positive; got {array.min()}")


def as_design(x: Any) -> Any:
    x = as_floats(x)
    if x.ndim != 2 or 0 in x.shape:
        raise ValueError(f"x must have shape (points, dimensions), neither 0; got {x.shape}")
    return x


def as_floats(values: Any) -> Any:
    return as_array(values, jnp.result_type(float))


def as_array(values: Any, dtype: Any) -> Any:
    """A NumPy array, whose values can be checked without compiling, unless they are traced."""
    try:
        return np.asarray(values, dtype)
    except jax.errors.TracerArrayConversionError:
        return jnp.asarray(values, dtype)


def check_kernel(kernel: object) -> None:
    if not isinstance(kernel, str) or kernel not in KERNELS:
        raise ValueError(f"kernel must be one of {', '.join(map(repr, KERNELS))}; got {kernel!r}")


def check_count(name: str, count: object, least: int) -> None:
    if not isinstance(count, numbers.Integral) or int(count) < least:
        raise ValueError(f"{name} must be an integer of at least {least}; got {count!r}")


def check_kind(name: str, given: object, kind: type) -> None:
    if not isinstance(given, kind):
        raise TypeError(f"{name} must be {kind.__name__}; got {type(given).__name__}")


def check_replications(name: str, count: int, sections: Any, level: Any) -> None:
    """Each section needs a replication, and so does the tail beyond each level."""
    check_count("sections", sections, 2)
    least = sections
    if isinstance(level, np.ndarray):
        if not np.all((level > 0) & (level < 1)):
            raise ValueError(f"level must lie strictly between 0 and 1; got {level}")
        least = max(sections, round(1 / np.minimum(level, 1 - level).min()))
    if count < least:
        raise ValueError(
            f"{name} must give at least {least} replications a point, for {sections} sections "
            f"at this level; got {count}"
        )
