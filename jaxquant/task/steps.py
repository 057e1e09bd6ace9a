"""A parameter that takes only `lower + k * step`, which algorithms see as a whole number."""

import dataclasses
import math
from decimal import Decimal
from typing import Any

import jax.numpy as jnp
import numpy as np

_SLACK = 1e-6  # of a step: a value so near to one is on it
_MOST_DECIMALS = 9
_ROOM = 8  # the numbers that a precision must hold from one step to the next


@dataclasses.dataclass(frozen=True)
class Steps:
    """The values from `lower` to `upper`, which have the numbers from `first` on.

    They are `whole` if the parameter is an `Integer`.
    """

    lower: float
    upper: float
    size: float
    whole: bool
    first: int = 0

    @staticmethod
    def of(lower: float, upper: float, size: float, whole: bool, log: bool) -> "Steps":
        """On a log scale the numbers are about proportional to the values, and keep that scale."""
        first = max(round(lower / size), 1) if log else 0
        steps = Steps(lower, upper, size, whole, first)
        last = first + math.floor((upper - lower) / size + _SLACK)
        return dataclasses.replace(steps, upper=float(steps.value(np.float64(last))))

    @property
    def resolved(self) -> bool:
        """Whether JAX's precision tells the values apart."""
        rounding = self._rounding(jnp.result_type(float))
        return _ROOM * rounding <= 1 and (not self.whole or rounding * self.size <= 1)

    def value(self, number: Any) -> Any:
        """Counted in the last decimal place, so that three steps of 0.1 are 0.3 exactly."""
        lower, size = Decimal(repr(self.lower)), Decimal(repr(self.size))
        decimals = -min(0, *(int(each.normalize().as_tuple().exponent) for each in (lower, size)))
        unit = 10**decimals if decimals <= _MOST_DECIMALS else 1
        value = (float(lower * unit) + (number - self.first) * float(size * unit)) / unit
        xp = np if isinstance(value, np.ndarray | np.generic) else jnp
        rounded_past = (value > self.upper) & (value < self.upper + _SLACK * self.size)
        return xp.where(rounded_past, self.upper, value)

    def number(self, value: Any) -> Any:
        """Whole for a value that is on a step but for rounding, be it that of float32."""
        xp = np if isinstance(value, np.ndarray | np.generic) else jnp
        count = (value - self.lower) / self.size
        blur = self._rounding(np.float32)
        blur = 0 if self.whole or _ROOM * blur > 1 else 2 * blur
        with np.errstate(over="ignore", invalid="ignore"):
            slack = _SLACK + blur * (value == value.astype(np.float32))
            on_a_step = abs(count - xp.round(count)) <= slack
        return self.first + xp.where(on_a_step, xp.round(count), count)

    def snapped(self, value: np.ndarray) -> np.ndarray:
        """The very value of a step in the place of one that is on it but for rounding."""
        number = self.number(value)
        return np.where(number == np.round(number), self.value(number), value)

    def _rounding(self, dtype: Any) -> float:
        """That of the largest value, in steps."""
        return float(np.finfo(dtype).eps) * max(abs(self.lower), abs(self.upper)) / self.size
