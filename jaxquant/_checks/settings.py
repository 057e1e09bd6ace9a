"""Checks of single settings. All but a key become Python values, so they cannot be traced."""

import functools
import inspect
import math
import numbers
from collections.abc import Callable, Collection
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Key

MAX_BUDGET = 10**8

Function = TypeVar("Function", bound=Callable[..., Any])


def as_count(name: str, value: Any, least: int = 1, most: int = MAX_BUDGET) -> int:
    """A whole number, which may be written as a float such as 1e6."""
    count = _as_whole(name, value)
    if not least <= count <= most:
        raise ValueError(f"{name} must be between {least:,} and {most:,}, got {count:,}")
    return count


def as_length(name: str, value: Any, least: int = 1) -> int:
    """A count with no upper limit: the length of an array or a loop, as `range` takes it."""
    count = int(value) if isinstance(value, int) else _as_whole(name, value)
    if count < least:
        raise ValueError(f"{name} must be an integer of at least {least}, got {count}")
    return count


def as_size(name: str, value: Any) -> float:
    """A finite number that is not negative."""
    size = _as_number(name, value)
    if size is None or not 0 <= size < math.inf:
        raise ValueError(f"{name} must be a finite number of at least 0, got {value!r}")
    return float(size)


def as_level(name: str, value: Any) -> float:
    """A probability strictly between 0 and 1."""
    level = _as_number(name, value)
    if level is None or not 0 < level < 1:
        raise ValueError(
            f"{name} must be a number strictly between 0 and 1, got {value!r}{percent_hint(level)}"
        )
    # The shortest decimal undoes float32's rounding, so that float32(0.95) means 0.95.
    return float(str(np.asarray(value)[()])) if hasattr(value, "dtype") else float(level)


def percent_hint(level: float | None) -> str:
    """The end of an error about a level that looks like a percentage."""
    return f"; for {level:g}% pass {level / 100:g}" if level and 1 < level < 100 else ""


def as_flag(name: str, value: Any) -> bool:
    """True or False. A number counts as in Python, and None as False; the string "no" does not."""
    if value is None or isinstance(value, bool | np.bool_):
        return bool(value)
    is_array = isinstance(value, np.ndarray | jax.Array) and value.shape == ()
    if not (is_array or isinstance(value, numbers.Real)):
        raise ValueError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def as_choice(name: str, value: Any, choices: Collection[str]) -> str:
    """One of a few names."""
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value


def as_key(key: Any) -> Key[Array, ""]:
    """A typed JAX key from a typed key, a raw one or a seed of up to 64 bits."""
    if isinstance(key, np.ndarray) and key.shape == ():
        key = key.item()
    if isinstance(key, numbers.Integral):
        # Both halves by hand, since JAX drops a seed's upper half in float32 mode.
        halves = np.array(divmod(int(key) % 2**64, 2**32), dtype=np.uint32)
        return jax.random.wrap_key_data(jnp.asarray(halves), impl="threefry2x32")
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and shape == ():
        if jnp.issubdtype(dtype, jax.dtypes.prng_key):
            return key
        if jnp.issubdtype(dtype, jnp.integer):
            return jax.random.key(key)
    # The length of a raw key depends on JAX's default generator.
    if dtype == np.uint32 and shape == jax.eval_shape(jax.random.PRNGKey, 0).shape:
        return jax.random.wrap_key_data(jnp.asarray(key))
    raise TypeError(f"key must be an int or one JAX random key, such as key=0, got {key!r}")


def needs_key(function: Function) -> Function:
    """Explain a call that leaves out `key`, which has no default, since that would be shared."""
    names = list(inspect.signature(function).parameters)
    title = function.__qualname__.removesuffix(".__init__")

    @functools.wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if "key" not in keywords and len(arguments) <= names.index("key"):
            raise TypeError(
                f"{title} needs a key for its random numbers: pass any int, such as key=0, or a "
                "JAX key. The same key gives the same result."
            )
        return function(*arguments, **keywords)

    return cast(Function, call)


def check_kind(name: str, value: Any, kind: type) -> None:
    """Refuse a value that is no instance of `kind`."""
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {kind.__name__}, got {type(value).__name__}")


def _as_whole(name: str, value: Any) -> int:
    number = _as_number(name, value)
    if number is None or not (isinstance(number, int) or float(number).is_integer()):
        raise ValueError(f"{name} must be a whole number, got {value!r}")
    return int(number)


def _as_number(name: str, value: Any) -> Any:
    """The real number that the value holds, or None."""
    if isinstance(value, jax.core.Tracer):
        raise ValueError(f"{name} cannot be traced: make it static under jit, or close over it")
    if isinstance(value, np.ndarray | jax.Array) and value.shape == ():
        value = value.item()
    is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
    return value if is_number else None
