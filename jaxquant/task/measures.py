"""Measures of a simulator's output across runs, and limits on them. They are plain data."""

import dataclasses
from typing import Any, ClassVar, Literal

import numpy as np

from jaxquant._checks import ArrayLike, as_level

_MOST_SHOWN = 6  # thresholds in a message


@dataclasses.dataclass(frozen=True, repr=False)
class Measure:
    """A number that sums up one output across runs. Compare it with a number to get a `Limit`."""

    output: str | None
    risk: ClassVar[str]

    def __post_init__(self) -> None:
        if self.output is not None and not isinstance(self.output, str):
            raise TypeError(
                f"{type(self).__name__} takes the name of an output first, or None for a "
                f"simulator's only output, got {self.output!r}"
            )

    def __le__(self, threshold: ArrayLike) -> "Limit":
        return Limit(self, "<=", _as_threshold(self, threshold))

    def __ge__(self, threshold: ArrayLike) -> "Limit":
        return Limit(self, ">=", _as_threshold(self, threshold))

    def __lt__(self, threshold: float) -> "Limit":
        raise TypeError(f"a limit includes its end: write {self} <= ... or {self} >= ...")

    __gt__ = __lt__
    __array_ufunc__ = None  # or a NumPy number on the left would turn the limit into a bool

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(map(repr, dataclasses.astuple(self)))})"

    def to_json(self) -> dict[str, Any]:
        return {"risk": self.risk} | dataclasses.asdict(self)

    @staticmethod
    def from_json(data: dict[str, Any]) -> "Measure":
        return measure_of(data["risk"], data["output"], data.get("level"))


@dataclasses.dataclass(frozen=True, repr=False)
class _Tail(Measure):
    level: float

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "level", as_level("level", self.level))


class Quantile(_Tail):
    """The value that an output stays at or below in a share `level` of runs: its value at risk.

    Args:
        output: the output's name, or None if the simulator returns one number.
        level: between 0 and 1, such as 0.95.

    Examples:
        >>> Quantile("wait", 0.95) <= 30
        Quantile('wait', 0.95) <= 30
    """

    risk = "var"


class CVaR(_Tail):
    """The mean of the runs whose output is worse than its `level` quantile.

    Higher is worse in `minimize` and in a limit `<=`. Lower is worse in `maximize` and in a limit
    `>=`, so that `CVaR("profit", 0.05) >= 0` limits the mean of the worst 5% of profits.

    Args:
        output: the output's name, or None if the simulator returns one number.
        level: between 0 and 1, such as 0.95.
    """

    risk = "cvar"


@dataclasses.dataclass(frozen=True, repr=False)
class Mean(Measure):
    """An output's mean across runs. For a bool that is a probability, and for a known cost itself.

    Args:
        output: the output's name, or None if the simulator returns one number.
    """

    output: str | None = None
    risk = "mean"


@dataclasses.dataclass(frozen=True, repr=False)
class Limit:
    """`measure <= threshold` or `measure >= threshold`.

    If the output is an array, the limit holds for each of its elements. The threshold is then one
    number for all, or a sequence with a number for each.

    Examples:
        >>> Quantile("wait", 0.9) <= [20, 20, 30]
        Quantile('wait', 0.9) <= [20, 20, 30]
    """

    measure: Measure
    side: Literal["<=", ">="]
    threshold: float | tuple[float, ...]

    def __post_init__(self) -> None:
        object.__setattr__(self, "threshold", _as_threshold(self.measure, self.threshold))

    def __bool__(self) -> bool:
        raise TypeError(
            f"{self} is a limit for subject_to, and has no truth value. For two sides, list two "
            "limits: [measure >= low, measure <= high]"
        )

    def __repr__(self) -> str:
        return self._text(np.size(self.threshold))

    def __str__(self) -> str:
        return self._text(_MOST_SHOWN)

    def _text(self, most: int) -> str:
        if not isinstance(self.threshold, tuple):
            return f"{self.measure} {self.side} {self.threshold:.12g}"
        numbers = [f"{each:.12g}" for each in self.threshold]
        if len(numbers) > most:
            numbers[most // 2 : -(most // 2)] = ["..."]
        return f"{self.measure} {self.side} [{', '.join(numbers)}]"

    def to_json(self) -> dict[str, Any]:
        threshold = np.asarray(self.threshold).tolist()
        return self.measure.to_json() | {"side": self.side, "threshold": threshold}

    @staticmethod
    def from_json(data: dict[str, Any]) -> "Limit":
        return Limit(Measure.from_json(data), data["side"], data["threshold"])


def _as_threshold(measure: Measure, given: object) -> float | tuple[float, ...]:
    """A sequence of one is a number, as an output of length one is."""
    try:
        array = np.asarray(given)
        numbers = array.astype(float) if array.dtype.kind in "biufO" else np.array(np.nan)
    except (TypeError, ValueError):
        numbers = np.array(np.nan)
    if numbers.ndim > 1 or not numbers.size or not np.isfinite(numbers).all():
        raise ValueError(
            f"{measure} can be compared only with a finite number, or a list with one for each "
            f"element of an array, got {given!r:.200}"
        )
    return numbers.item() if numbers.size == 1 else tuple(numbers.tolist())


def measure_of(risk: str, output: str | None, level: Any) -> Measure:
    if risk == "mean":
        return Mean(output)
    return {"var": Quantile, "cvar": CVaR}[risk](output, level)
