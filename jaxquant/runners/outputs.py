"""What a simulator may return, as columns of float64."""

import difflib
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxquant._checks import as_named, is_missing
from jaxquant.task.task import element_name

# Each output by its name, which is None if the simulator returns a bare number. A number
# has the shape [runs], and an array [runs, length].
Columns = dict[str | None, np.ndarray]


class Outputs(NamedTuple):
    """Those of some runs, with the names of the `bools`, whose means are probabilities."""

    columns: Columns
    bools: frozenset[str | None] = frozenset()


class _Ragged(ValueError):
    """Rows of several lengths."""


def as_numbers(name: str, values: Any) -> Float[np.ndarray, "..."]:
    """A float64 copy of `values`, with NaN for None and for all other missing values."""
    return np.array(_as_reals(name, values), float)


def named_parts(
    values: Any, wanted: Sequence[str | None], n: int | None = None
) -> dict[str | None, Any]:
    """The outputs that come with names, or in a list of such runs. Anything else has no name.

    A `wanted` array may come as the columns of a table, with one for each element.
    """
    parts = as_named(values)
    if parts is None and isinstance(values, list | tuple) and any(map(as_named, values)):
        runs = [{} if is_missing(run) else as_named(run) for run in values]
        if any(run is None for run in runs):
            raise ValueError(f"some runs have named outputs and some have not: {values!r:.200}")
        named = [run or {} for run in runs]
        names = dict.fromkeys(name for run in named for name in run)
        parts = {name: [run.get(name) for run in named] for name in names}
    # Where no measure names an output, the labels of a column of n numbers are those of its runs.
    is_column = hasattr(values, "_asdict") or (hasattr(values, "iloc") and values.ndim == 1)
    if parts is None or (None in wanted and is_column and n in (None, len(parts))):
        return {None: values}
    if not parts or not all(isinstance(name, str) for name in parts):
        raise ValueError(f"a dict of outputs must have strings as its keys, got {list(parts)}")
    for name in wanted:
        if name not in parts and element_name(name, 0) in parts:
            parts = _gathered(parts, name, wanted)
    return parts


def converted(parts: Mapping[str | None, Any], wanted: Sequence[str | None]) -> Outputs:
    """The parts as arrays of float64. A note, such as a solver's status, is left out."""
    columns, bools, refusal = {}, set(), None
    for name, part in parts.items():
        try:
            reals = _as_reals(
                "the simulator's outputs" if name is None else f"the output {name!r}", part
            )
        except ValueError as error:
            # Where no measure has a name, any output but text may be the one that is meant.
            is_note = _is_text(part) if None in wanted else not isinstance(error, _Ragged)
            if name in wanted or not is_note:
                raise
            refusal = error
            continue
        columns[name] = np.array(reals, float)
        bools |= {name} if reals.dtype == bool else set()
    if refusal is not None and not columns and None in wanted:
        raise refusal
    return Outputs(columns, frozenset(bools))


def as_outputs(
    values: Any, n: int, wanted: Sequence[str | None], tolerant: bool = False
) -> Outputs:
    """What a simulator returned for `n` runs, as the record keeps it. None or NaN means all failed.

    The `wanted` must be among them, unless `tolerant` lets a failed run leave them out of its dict.
    """
    if is_missing(values) or (tolerant and isinstance(values, Mapping) and not values):
        return Outputs({})
    if isinstance(values, float) and n == 1 and None in wanted:  # the usual case, for every run
        return Outputs({None: np.array([values])})
    arrays, bools = converted(named_parts(values, wanted, n), wanted)
    if not tolerant or None in arrays or None in wanted:
        check_names(arrays, wanted)
    columns = {name: _as_column(name, array, n) for name, array in arrays.items()}
    # One run, copied n times, would pass for n that agree.
    are_single = not any(array.ndim for array in arrays.values())
    if n > 1 and are_single and not failed_runs(columns, n, wanted).any():
        raise ValueError(
            f"expected n={n} runs, got one number for each output, as from a single run: "
            "give a list of n dicts, or a dict with n numbers for each output that varies"
        )
    return Outputs(columns, bools)


def check_names(
    names: Collection[str | None], wanted: Sequence[str | None], advice: str = ""
) -> None:
    """Refuse outputs that lack one that a measure names."""
    for name in wanted:
        if name is None and len(names) > 1:
            raise ValueError(
                f"there are several outputs, {_listed(names)}: say which to optimize, as in "
                f"objective=jaxquant.Quantile({next(iter(names))!r}, 0.95)"
            )
        if name is not None and name not in names:
            close = difflib.get_close_matches(name, [other for other in names if other], n=1)
            hint = f"Did you mean {close[0]!r}?" if close else "Return it in a dict."
            raise ValueError(
                f"the output {name!r} is missing: there is only {_listed(names)}. {hint}{advice}"
            )


def failed_runs(outputs: Columns, n: int, wanted: Sequence[str | None]) -> np.ndarray:
    """Which runs lack a value that a measure needs."""
    needed = [next(iter(outputs), None) if name is None else name for name in wanted]
    if not all(name in outputs for name in needed):
        return np.ones(n, bool)
    return np.isnan(np.column_stack([outputs[name] for name in needed])).any(axis=1)


def length_of(values: np.ndarray) -> int | None:
    return values.shape[1] if values.ndim > 1 else None


def blank(n: int, length: int | None) -> np.ndarray:
    """An output that `n` runs lack."""
    return np.full(n if length is None else (n, length), np.nan)


def is_blank(values: np.ndarray) -> bool:
    """Whether an output has only failed runs, which do not show whether it is an array."""
    return values.ndim == 1 and len(values) > 0 and bool(np.isnan(values).all())


def wrong_shape(name: str | None, shape: tuple[int, ...]) -> ValueError:
    """The error for one run's output."""
    if name is None:
        return ValueError(
            f"the simulator must return one scalar for one run, got shape {shape}: reduce it to "
            "one number, or return a dict, in which an output may be an array"
        )
    return ValueError(
        f"an output must be one scalar or a one-dimensional array for one run, got shape {shape} "
        f"for {name!r}: flatten it, or reduce it"
    )


def _as_reals(name: str, values: Any) -> np.ndarray:
    """An array of floats, or of bools if that is what all the values are."""
    if isinstance(values, float):
        return np.array(values)
    try:
        if np.ma.isMaskedArray(values) and np.ma.is_masked(values):
            return np.where(np.ma.getmaskarray(values), np.nan, as_numbers(name, values.data))
        array = _as_array(name, values)
        if hasattr(values, "isna") and array.dtype == object:
            array = np.where(values.isna(), np.nan, array)
        # NumPy would turn a missing time, NaT, into -9.2e18, and any other into unknown units.
        if array.dtype.kind in "mM" or (array.dtype == object and any(map(_is_time, array.flat))):
            raise TypeError("times have no fixed unit: divide by one, as np.timedelta64(1, 's')")
        if array.dtype.kind == "c":
            raise TypeError("complex numbers have no order")
        if array.dtype == object:
            array = np.where(np.vectorize(is_missing, otypes=[bool])(array), np.nan, array)
        return array if array.dtype == bool else np.asarray(array, float)
    except _Ragged:
        raise
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be real numbers, got {values!r:.200} ({error})") from error


def _as_column(name: str | None, column: np.ndarray, n: int) -> Float[np.ndarray, "n ..."]:
    if name is not None and column.ndim == 0:  # such as a known cost
        return np.full(n, column)
    if column.size == n and column.squeeze().ndim <= 1:
        return column.reshape(n)
    rows = column[None] if n == 1 and column.shape[:-1] != (1,) else column
    if n == 1 or (name is not None and column.ndim > 1 and len(column) == n):
        if name is None or rows.ndim > 2 or not rows.size:
            raise wrong_shape(name, rows.shape[1:])
        return rows
    arrays = f", and an array the shape ({n}, length)" * (name is not None)
    raise ValueError(
        f"expected {n} outputs{'' if name is None else f' in {name!r}'}, one for each of the "
        f"n={n} runs, got shape {column.shape}. Give None for a run that failed{arrays}."
    )


def _as_array(name: str, values: Any) -> np.ndarray:
    """Where the entries are arrays, a missing one becomes a row of NaN."""
    is_list = isinstance(values, list | tuple)
    if not is_list or not any(isinstance(each, np.ma.MaskedArray) for each in values):
        try:
            array = np.asarray(values)
        except ValueError:
            if not is_list:  # a list may have rows of several lengths
                raise
        else:
            if array.dtype != object or array.ndim != 1 or not any(map(np.ndim, array)):
                return array
    rows = [as_numbers(name, each) for each in values]
    present = [row for row in rows if row.ndim or not np.isnan(row)]
    shapes = list(dict.fromkeys(row.shape for row in present)) or [()]
    if len(shapes) > 1:
        raise _Ragged(
            f"{name} must have the same length in every run, got the shapes {shapes[0]} and "
            f"{shapes[1]}"
        )
    array = np.stack([np.broadcast_to(row, shapes[0]) for row in rows])
    whole = len(present) == len(rows) and not np.isnan(array).any()
    are_bools = whole and all(np.asarray(each).dtype == bool for each in values)
    return array.astype(bool) if are_bools else array


def _gathered(
    parts: dict[str | None, Any], name: str | None, wanted: Sequence[str | None]
) -> dict[str | None, Any]:
    """The outputs with an array in the place of its elements' columns."""
    given = [each for each in parts if re.fullmatch(re.escape(f"{name}[") + r"\d+\]", str(each))]
    headings = [element_name(name, index) for index in range(len(given))]
    if missing := [heading for heading in headings if heading not in parts]:
        raise ValueError(f"the elements of {name!r} have a gap: {missing[0]!r} is missing")
    columns = _as_array(f"the output {name!r}", [parts[each] for each in headings])
    order = [name if each in given and each not in wanted else each for each in parts]
    parts = parts | {name: np.moveaxis(columns, 0, -1)}
    return {each: parts[each] for each in (*order, name)}


def _listed(names: Collection[str | None]) -> str:
    return "an output without a name" if None in names else ", ".join(map(repr, names))


def _is_text(values: Any) -> bool:
    return any(isinstance(each, str) for each in np.asarray(values, object).flat)


def _is_time(value: Any) -> bool:
    return isinstance(value, np.timedelta64 | np.datetime64) or hasattr(value, "total_seconds")
