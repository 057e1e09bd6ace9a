"""What a simulator may return, as columns of float64."""

import contextlib
import difflib
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

# Each output by its name, which is None if the simulator returns a bare number.
Columns = dict[str | None, np.ndarray]


def as_numbers(name: str, values: Any) -> Float[np.ndarray, "..."]:
    """A float64 copy of `values`, with NaN for None and for all other missing values."""
    try:
        if np.ma.isMaskedArray(values):
            return np.where(np.ma.getmaskarray(values), np.nan, as_numbers(name, values.data))
        array = np.asarray(values)
        if hasattr(values, "isna") and array.dtype == object:
            array = np.where(values.isna(), np.nan, array)
        elif isinstance(values, list | tuple) and any(each is np.ma.masked for each in values):
            array = np.array([None if each is np.ma.masked else each for each in values])
        # NumPy would turn a missing time, NaT, into -9.2e18, and any other into unknown units.
        if array.dtype.kind in "mM" or (array.dtype == object and any(map(_is_time, array.flat))):
            raise TypeError("times have no fixed unit: divide by one, as np.timedelta64(1, 's')")
        if array.dtype.kind == "c":
            raise TypeError("complex numbers have no order")
        if array.dtype == object:
            array = np.where(np.vectorize(_is_missing, otypes=[bool])(array), np.nan, array)
        return np.array(array, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be real numbers, got {values!r:.200} ({error})") from error


def named_parts(values: Any) -> dict[str | None, Any]:
    """A dict of outputs, a data frame or a list of dicts, as a dict. Anything else has no name."""
    if isinstance(values, Mapping):
        parts = dict(values)
    elif isinstance(values, list | tuple) and any(isinstance(run, Mapping) for run in values):
        runs: list[Any] = [{} if run is None else run for run in values]
        parts = {name: [run.get(name) for run in runs] for run in runs for name in run}
    elif hasattr(values, "columns") and all(isinstance(name, str) for name in values.columns):
        parts = {name: values[name] for name in values.columns}
    else:
        return {None: values}
    if not parts or not all(isinstance(name, str) for name in parts):
        raise ValueError(f"a dict of outputs must have strings as its keys, got {list(parts)}")
    return parts


def as_outputs(values: Any, n: int, wanted: Sequence[str | None]) -> Columns:
    """The outputs of `n` runs, with the `wanted` among them. None or NaN means that all failed."""
    if values is None or (isinstance(values, float) and np.isnan(values)):
        return {}
    parts = named_parts(values)
    check_names(parts, wanted)
    columns = {name: _as_column(name, part, n) for name, part in parts.items()}
    # One run, copied n times, would pass for n that agree.
    if n > 1 and all(map(_is_single, parts.values())) and not failed_runs(columns, n, wanted).any():
        raise ValueError(
            f"expected n={n} runs, got one number for each output, as from a single run: "
            "give a list of n dicts, or a dict with n numbers for each output that varies"
        )
    return columns


def check_names(names: Collection[str | None], wanted: Sequence[str | None]) -> None:
    """Refuse outputs that lack one that a measure names."""
    listed = "an output without a name" if None in names else ", ".join(map(repr, names))
    for name in wanted:
        if name is None and len(names) > 1:
            raise ValueError(
                f"there are several outputs, {listed}: say which to optimize, as in "
                f"objective=jaxquant.Quantile({next(iter(names))!r}, 0.95)"
            )
        if name is not None and name not in names:
            close = difflib.get_close_matches(name, [other for other in names if other], n=1)
            hint = f"Did you mean {close[0]!r}?" if close else "Return it in a dict."
            raise ValueError(f"the output {name!r} is missing: there is only {listed}. {hint}")


def failed_runs(outputs: Columns, n: int, wanted: Sequence[str | None]) -> np.ndarray:
    """Which runs lack a value that a measure needs."""
    if not outputs:
        return np.ones(n, bool)
    needed = [next(iter(outputs)) if name is None else name for name in wanted]
    return np.logical_or.reduce([np.isnan(outputs[name]) for name in needed])


def bool_outputs(values: Any) -> frozenset[str | None]:
    """The outputs that are bools, whose means are probabilities."""
    found = set()
    for name, part in named_parts(values).items():
        with contextlib.suppress(ValueError):
            found |= {name} if np.asarray(part).dtype == bool else set()
    return frozenset(found)


def _as_column(name: str | None, values: Any, n: int) -> Float[np.ndarray, " n"]:
    if isinstance(values, float) and n == 1:
        return np.array([values])
    what = "the simulator's outputs" if name is None else f"the output {name!r}"
    column = as_numbers(what, values)
    if values is None or (name is not None and column.ndim == 0):  # such as a known cost
        return np.full(n, column)
    if column.size == n and column.squeeze().ndim <= 1:
        return column.reshape(n)
    if n == 1:
        raise ValueError(
            f"{what} must be one scalar for one run, got shape {column.shape}: "
            "reduce it to one number, or return a dict of numbers"
        )
    raise ValueError(
        f"expected {n} outputs{'' if name is None else f' in {name!r}'}, one for each of the "
        f"n={n} runs, got shape {column.shape}. Give None for a run that failed."
    )


def _is_single(values: Any) -> bool:
    return as_numbers("an output", values).ndim == 0


def _is_time(value: Any) -> bool:
    return isinstance(value, np.timedelta64 | np.datetime64) or hasattr(value, "total_seconds")


def _is_missing(value: Any) -> bool:
    return value is np.ma.masked or type(value).__name__ == "NAType"
