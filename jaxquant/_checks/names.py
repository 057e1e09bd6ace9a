"""The forms in which values come with names."""

import dataclasses
from collections.abc import Mapping
from typing import Any


def as_named(value: object) -> dict[Any, Any] | None:
    """A dict, named tuple, dataclass, data frame or pandas row as a dict; None if it has no names.

    Labels that are not all strings only count rows or columns.
    """
    if isinstance(value, float | int | list):  # spares long lists of numbers the other tests
        return None
    given: Any = value
    if isinstance(value, Mapping):
        return dict(value)
    if isinstance(value, tuple):
        return given._asdict() if hasattr(value, "_asdict") else None
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    labels = getattr(getattr(value, "dtype", None), "names", None)  # NumPy's records have these
    if hasattr(value, "columns"):
        labels = given.columns
    elif hasattr(value, "iloc"):
        labels = given.index
    if labels is None or not len(labels) or not all(isinstance(name, str) for name in labels):
        return None
    return {name: given[name] for name in labels}


def is_missing(value: object) -> bool:
    """Whether a value is None, or what a table puts in its place."""
    is_nan = isinstance(value, float) and value != value
    return value is None or is_nan or type(value).__name__ in ("NAType", "MaskedConstant")
