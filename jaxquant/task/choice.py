"""A parameter whose values have no order, and those values in a checkpoint."""

import ast
import contextlib
import dataclasses
import functools
import json
import numbers
import re
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import numpy as np

from jaxquant._checks import is_missing


class Choice:
    """One of several values, which have no order.

    Args:
        values: numbers for a JAX simulator, and anything for an external one. A checkpoint holds
            Python's literals, such as strings and tuples. Of other objects it holds only a
            description, so `Study.load` needs `bounds` again.
    """

    def __init__(self, values: Iterable[object]) -> None:
        if isinstance(values, str | bytes | set | frozenset) or not isinstance(values, Iterable):
            raise TypeError(f"Choice takes a list of values, such as ['a', 'b'], got {values!r}")
        self.values = tuple(
            each.item() if isinstance(each, np.generic) else each for each in values
        )
        if not self.values:
            raise ValueError("Choice needs at least one value")
        with contextlib.suppress(TypeError):  # values that have a hash need no more than this
            if len(set(self.values)) == len(self.values):
                return
        for index, value in enumerate(self.values):
            if self._places[_key(value)] != index:
                raise ValueError(f"Choice has the value {value!r} twice")

    @property
    def is_numeric(self) -> bool:
        return all(isinstance(value, numbers.Real) for value in self.values)

    def index(self, value: object) -> int | None:
        """The place of a value, also as a table gives it back: NaN for None, a list for a tuple."""
        place = self._places.get(key := _key(value))
        if place is None and isinstance(key, _Unhashable):
            return next((place for each, place in self._places.items() if key == each), None)
        return self._places.get(None) if place is None and is_missing(value) else place

    @functools.cached_property
    def _places(self) -> dict[Hashable, int]:
        return {_key(value): place for place, value in reversed(list(enumerate(self.values)))}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Choice) or repr(self) != repr(other):
            return False
        return list(map(_key, self.values)) == list(map(_key, other.values))

    def __hash__(self) -> int:
        return len(self.values)

    def __repr__(self) -> str:
        return f"Choice({list(self.values)!r})"


@dataclasses.dataclass(frozen=True, eq=False)
class Described:
    """Stands for an object of which a checkpoint holds only a description."""

    text: str

    def __repr__(self) -> str:
        return self.text


def choice_to_json(choice: Choice) -> dict[str, list[Any]]:
    values = list(choice.values)
    if _survives(values, lambda: json.loads(json.dumps(values))):
        return {"values": values}
    if _survives(values, lambda: ast.literal_eval(repr(values))):
        return {"literals": list(map(repr, values))}
    return {"descriptions": [re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value)) for value in values]}


def choice_from_json(fields: Mapping[str, Any]) -> Choice:
    if "literals" in fields:
        return Choice(map(ast.literal_eval, fields["literals"]))
    return Choice(fields.get("values") or map(Described, fields["descriptions"]))


def _survives(values: list[object], copy: Callable[[], Any]) -> bool:
    try:
        return repr(copy()) == repr(values)
    except (TypeError, ValueError, SyntaxError):
        return False


@dataclasses.dataclass(frozen=True)
class _Unhashable:
    """Objects that are equal nearly always print alike, so that serves as their hash."""

    value: object

    def __hash__(self) -> int:
        return hash(repr(self.value))


def _key(value: Any) -> Hashable:
    """Equal for equal values, so that a dict can find them."""
    if as_list := getattr(value, "tolist", None) or getattr(value, "to_list", None):
        value = value if isinstance(value, type) else as_list()
    if isinstance(value, list | tuple):
        return tuple(map(_key, value))
    if isinstance(value, Mapping):
        return frozenset((name, _key(part)) for name, part in value.items())
    try:
        hash(value)
    except TypeError:
        return _Unhashable(value)
    return value
