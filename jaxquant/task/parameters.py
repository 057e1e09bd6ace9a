"""The parameters of a decision as the user declares them, on the host and in float64."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxquant._checks import BoundsLike, as_bounds, as_flag, as_size
from jaxquant.task.choice import Choice, choice_from_json, choice_to_json
from jaxquant.task.steps import Steps


@dataclasses.dataclass(frozen=True)
class _Range:
    lower: float
    upper: float
    log: bool = False
    step: float | None = None

    def __post_init__(self) -> None:
        ((lower, upper),) = as_bounds([(self.lower, self.upper)], finite=False)
        if as_flag("log", self.log) and not (lower > 0 and upper < math.inf):
            raise ValueError(f"a log scale needs finite bounds above 0, got {self}")
        if self.step is None:
            return
        step = as_size("step", self.step)
        if not step or (isinstance(self, Integer) and step % 1):
            kind = "whole number" if isinstance(self, Integer) else "number"
            raise ValueError(f"step must be a {kind} above 0, got {self}")
        if not math.isfinite(upper - lower):
            raise ValueError(f"a step needs finite bounds, got {self}")
        if 0 < upper - lower < step * (1 - 1e-6):
            raise ValueError(f"step is wider than the range, so only lower is left, in {self}")
        if step < 1e-9 * max(abs(lower), abs(upper)) and (step % 1 or lower % 1):
            raise ValueError(f"step is too fine for numbers of this size, in {self}: leave it out")


class Real(_Range):
    """A real parameter from `lower` to `upper`.

    Args:
        lower: the least value.
        upper: the greatest value.
        log: whether to search its logarithm, for a range of several orders of magnitude.
        step: if given, it takes only the values `lower + k * step` up to `upper`.
    """


class Integer(_Range):
    """A whole number from `lower` to `upper`, both included.

    Args:
        lower: the least value.
        upper: the greatest value.
        log: whether to search its logarithm, for a range of several orders of magnitude.
        step: if given, it takes only the values `lower + k * step` up to `upper`.
    """


SpaceLike = BoundsLike | Mapping[str, Real | Integer | Choice | Sequence[float]]


@dataclasses.dataclass(frozen=True)
class Parameters:
    """The coordinates of a decision. A choice is its index; `names` is None in a plain box.

    A coordinate with `steps` counts as `integer`, since its steps are counted.
    """

    bounds: Float[np.ndarray, "d 2"]
    integer: Bool[np.ndarray, " d"]
    log: Bool[np.ndarray, " d"]
    choices: tuple[Choice | None, ...]
    names: tuple[str, ...] | None
    steps: tuple[Steps | None, ...] = ()

    def counted(self) -> "Parameters":
        """The same with the number of each step in the place of its value."""
        bounds = self.bounds.copy()
        for pair, steps in zip(bounds, self.steps, strict=False):
            pair[:] = np.round(steps.number(pair)) if steps else pair
        return dataclasses.replace(self, bounds=bounds, steps=())

    def to_json(self) -> Any:
        """What `from_json` turns into `bounds` again: pairs, or a dict of parameters."""
        if self.names is None:
            return self.bounds.tolist()
        return {name: self._one_to_json(index) for index, name in enumerate(self.names)}

    def _one_to_json(self, index: int) -> dict[str, Any]:
        if (choice := self.choices[index]) is not None:
            return {"kind": "choice"} | choice_to_json(choice)
        (lower, upper), steps = self.bounds[index].tolist(), self.steps[index]
        kind = "integer" if (steps.whole if steps else self.integer[index]) else "real"
        fields = {"kind": kind, "lower": lower, "upper": upper, "log": bool(self.log[index])}
        return fields | ({"step": steps.size} if steps else {})

    @staticmethod
    def from_json(data: Any) -> SpaceLike:
        if not isinstance(data, dict):
            return data
        return {name: _one_from_json(**fields) for name, fields in data.items()}


def as_parameters(bounds: Any, integer: Any = None, finite: bool = True) -> Parameters:
    """Check a box or a dict of parameters. The bounds of integers are rounded inwards."""
    if not isinstance(bounds, Mapping):
        if isinstance(bounds, list | tuple) and any(isinstance(b, _Range | Choice) for b in bounds):
            raise TypeError("Real, Integer and Choice need names: pass bounds={'name': ..., ...}")
        pairs = as_bounds(bounds, finite=finite)
        flags, none = _integer_flags(integer, len(pairs)), np.zeros(len(pairs), bool)
        return Parameters(_whole(pairs, flags, None), flags, none, (None,) * len(pairs), None)
    if integer is not None:
        raise TypeError("integer= is for a plain box: in a dict of parameters, use jq.Integer")
    if not bounds or not all(isinstance(name, str) for name in bounds):
        raise ValueError(f"bounds must map one or more names to parameters, got {bounds!r:.200}")
    names, kinds = tuple(bounds), list(bounds.values())
    pairs = np.array([_pair(name, kind, finite) for name, kind in bounds.items()])
    flags = np.array([isinstance(kind, Integer | Choice) for kind in kinds])
    log = np.array([isinstance(kind, _Range) and bool(kind.log) for kind in kinds])
    choices = tuple(kind if isinstance(kind, Choice) else None for kind in kinds)
    pairs = _whole(pairs, flags, names)
    steps = tuple(map(_steps, kinds, pairs.tolist()))
    for index, each in enumerate(steps):
        if each is not None:
            pairs[index, 1], flags[index] = each.upper, True
    return Parameters(pairs, flags, log, choices, names, steps)


def _one_from_json(kind: str, **fields: Any) -> Real | Integer | Choice:
    if kind == "choice":
        return choice_from_json(fields)
    return Real(**fields) if kind == "real" else Integer(**fields)


def _steps(parameter: object, pair: list[float]) -> Steps | None:
    whole = isinstance(parameter, Integer)
    if not isinstance(parameter, _Range) or parameter.step is None or whole and parameter.step == 1:
        return None
    # The shortest decimal undoes float32's rounding, so that float32(0.1) means 0.1.
    return Steps.of(pair[0], pair[1], float(str(parameter.step)), whole, bool(parameter.log))


def _pair(name: str, parameter: Any, finite: bool) -> Float[np.ndarray, "2"]:
    if isinstance(parameter, Choice):
        return np.array([0, len(parameter.values) - 1], float)
    pair = (parameter.lower, parameter.upper) if isinstance(parameter, _Range) else parameter
    try:
        return as_bounds([pair], finite=finite)[0]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"parameter {name!r} must be a finite pair (lower, upper) with lower <= upper, a Real, "
            f"an Integer or a Choice, got {parameter!r}"
        ) from error


def _integer_flags(integer: Any, dimension: int) -> Bool[np.ndarray, " d"]:
    flags = np.asarray(False if integer is None else integer)
    if flags.dtype != bool or flags.shape not in {(), (dimension,)}:
        raise ValueError(
            f"integer must be one bool for each of the {dimension} coordinates, got {integer!r}"
        )
    return np.broadcast_to(flags, dimension)


def _whole(pairs: np.ndarray, integer: np.ndarray, names: Sequence[str] | None) -> np.ndarray:
    whole = np.stack([np.ceil(pairs[:, 0]), np.floor(pairs[:, 1])], axis=1)
    for index in np.flatnonzero(integer & (whole[:, 0] > whole[:, 1])).tolist():
        which = f"coordinate {index}" if names is None else f"parameter {names[index]!r}"
        raise ValueError(f"{which} is integer, but {pairs[index].tolist()} holds none")
    return np.where(integer[:, None], whole, pairs)
