"""The parameters of a decision as the user declares them, on the host and in float64."""

import dataclasses
import json
import math
import numbers
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from jaxquant._checks import BoundsLike, as_bounds, as_flag


@dataclasses.dataclass(frozen=True)
class _Range:
    lower: float
    upper: float
    log: bool = False

    def __post_init__(self) -> None:
        ((lower, upper),) = as_bounds([(self.lower, self.upper)], finite=False)
        if as_flag("log", self.log) and not (lower > 0 and upper < math.inf):
            raise ValueError(f"a log scale needs finite bounds above 0, got {self}")


class Real(_Range):
    """A real parameter from `lower` to `upper`.

    Args:
        lower: the least value.
        upper: the greatest value.
        log: whether to search its logarithm, for a range of several orders of magnitude.
    """


class Integer(_Range):
    """A whole number from `lower` to `upper`, both included.

    Args:
        lower: the least value.
        upper: the greatest value.
        log: whether to search its logarithm, for a range of several orders of magnitude.
    """


class Choice:
    """One of several values, which have no order.

    Args:
        values: numbers for a JAX simulator, and anything for an external one. A checkpoint holds
            only what JSON does.
    """

    def __init__(self, values: Iterable[object]) -> None:
        if isinstance(values, str | bytes | set | frozenset) or not isinstance(values, Iterable):
            raise TypeError(f"Choice takes a list of values, such as ['a', 'b'], got {values!r}")
        self.values = tuple(
            each.item() if isinstance(each, np.generic) else each for each in values
        )
        if not self.values:
            raise ValueError("Choice needs at least one value")
        for index, value in enumerate(self.values):
            if self.index(value) != index:
                raise ValueError(f"Choice has the value {value!r} twice")

    @property
    def is_numeric(self) -> bool:
        return all(isinstance(value, numbers.Real) for value in self.values)

    def index(self, value: object) -> int | None:
        return next((i for i, each in enumerate(self.values) if _same(each, value)), None)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Choice) or repr(self) != repr(other):
            return False
        return all(map(_same, self.values, other.values))

    def __hash__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"Choice({list(self.values)!r})"


SpaceLike = BoundsLike | Mapping[str, Real | Integer | Choice | Sequence[float]]


@dataclasses.dataclass(frozen=True)
class Parameters:
    """The coordinates of a decision. A choice is its index; `names` is None in a plain box."""

    bounds: Float[np.ndarray, "d 2"]
    integer: Bool[np.ndarray, " d"]
    log: Bool[np.ndarray, " d"]
    choices: tuple[Choice | None, ...]
    names: tuple[str, ...] | None

    def to_json(self) -> Any:
        """What `from_json` turns into `bounds` again: pairs, or a dict of parameters."""
        if self.names is None:
            return self.bounds.tolist()
        return {name: self._one_to_json(name, index) for index, name in enumerate(self.names)}

    def _one_to_json(self, name: str, index: int) -> dict[str, Any]:
        if (choice := self.choices[index]) is None:
            lower, upper = self.bounds[index].tolist()
            kind = "integer" if self.integer[index] else "real"
            return {"kind": kind, "lower": lower, "upper": upper, "log": bool(self.log[index])}
        for value in choice.values:
            if not _survives_json(value):
                raise TypeError(
                    f"a checkpoint cannot hold the value {value!r} of the choice {name!r}: choose "
                    "among strings or numbers, and look the object up in the simulator"
                )
        return {"kind": "choice", "values": list(choice.values)}

    @staticmethod
    def from_json(data: Any) -> SpaceLike:
        if not isinstance(data, dict):
            return data
        kinds = {"real": Real, "integer": Integer, "choice": Choice}
        return {
            name: kinds[fields["kind"]](**{key: fields[key] for key in fields.keys() - {"kind"}})
            for name, fields in data.items()
        }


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
    return Parameters(_whole(pairs, flags, names), flags, log, choices, names)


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


def _same(a: object, b: object) -> bool:
    if isinstance(a, np.ndarray) or isinstance(b, np.ndarray):
        return np.array_equal(a, b)  # type: ignore[arg-type]
    return a is b or bool(a == b)


def _survives_json(value: object) -> bool:
    try:
        return repr(json.loads(json.dumps(value))) == repr(value)
    except (TypeError, ValueError):
        return False
