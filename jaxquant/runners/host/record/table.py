"""Runs as a table with a row each: out of a study, and into one."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from jaxquant._checks import as_named
from jaxquant.algorithms.core.requests import ADDED
from jaxquant.runners.host.record.catalog import Catalog
from jaxquant.runners.host.record.entries import Entry, Record
from jaxquant.runners.outputs import (
    Columns,
    Outputs,
    as_numbers,
    blank,
    check_names,
    converted,
    is_blank,
    named_parts,
    wrong_shape,
)
from jaxquant.task.labels import Labels
from jaxquant.task.task import Task, element_name

UNNAMED, STAGE = "output", "stage"
Bounds = Float[np.ndarray, "d 2"]  # in the user's units


def table_of(record: Record, task: Task) -> dict[str, np.ndarray]:
    entries = [entry for entry in record.kept() if entry.finished.any()]
    counts = [np.count_nonzero(entry.finished) for entry in entries]
    x = np.array([entry.x for entry in entries]).reshape(-1, task.dimension)
    table = task.space.labels.columns(np.repeat(x, counts, axis=0))
    parameters, catalog = list(table), record.catalog
    lengths = dict(zip(task.outputs, task.lengths, strict=True)) | catalog.lengths_for(task)
    headings: dict[str | None, str] = {name: name for name in (*catalog.names, *lengths) if name}
    if task.outputs == (None,):  # bare numbers and one-entry dicts are the same output
        headings = {None: next(iter(headings.values()), UNNAMED)}
    for name, heading in headings.items():
        length = lengths.get(name)
        values = [entry.column(name, length)[entry.finished] for entry in entries]
        columns = np.atleast_2d(np.concatenate([blank(0, length), *values]).T)
        for index, column in enumerate(columns):
            own = _heading(element_name(heading, index) if length else heading, parameters)
            # The elements of an array that no measure names come back from a table as numbers.
            table[own] = np.fmax(table.get(own, column), column)
    table.setdefault(STAGE, np.repeat(np.array([_stage(e) for e in entries], str), counts))
    return table


def runs_in(table: Any, task: Task, bounds: Bounds) -> tuple[Float[np.ndarray, "runs d"], Outputs]:
    """The points and outputs of the rows that lie in the task's space."""
    if (named := as_named(table)) is None:
        raise TypeError(f"add takes points and their outputs, or one table, got {table!r:.200}")
    columns, labels = named_parts(named, task.outputs), task.space.labels
    parameters = list(labels.columns(np.zeros((0, task.dimension))))
    if missing := [name for name in parameters if name not in columns]:
        raise ValueError(
            f"the table has no column {missing[0]!r}, only {list(columns)}: it needs one for each "
            f"of {parameters}, and the outputs"
        )
    coordinates = [_coordinate(name, columns.pop(name), labels) for name in parameters]
    outputs, bools = _outputs_in(columns, parameters, task.outputs)
    shapes = [*map(np.shape, coordinates), *(values.shape[:1] for values in outputs.values())]
    if len(set(shapes)) > 1:
        raise ValueError("the columns of the table must have one length")
    x = labels.snapped(np.stack([np.atleast_1d(column) for column in coordinates], axis=1))
    if not (inside := _inside(x, task, bounds)).all():
        warnings.warn(
            f"{np.count_nonzero(~inside):,} of the table's {len(x):,} runs lie outside the bounds "
            "or the constraint, or between integers or steps, and are left out",
            stacklevel=3,
        )
    outputs = {name: np.atleast_1d(values)[inside] for name, values in outputs.items()}
    return x[inside], Outputs(outputs, bools)


def runs_at(
    x: Any, outputs: Any, task: Task, bounds: Bounds, catalog: Catalog
) -> tuple[np.ndarray, Outputs]:
    """A point for each run, from points with an output or a row of outputs each."""
    space = task.space
    # In a plain box, a run between the integers can still inform the model.
    checked = (space if space.labels.names else space.replace(integer=None)).points("x", x)
    rows = np.clip(space.labels.encode(x).reshape(checked.shape), *bounds.T)
    given, bools = converted(named_parts(outputs, task.outputs), task.outputs)
    check_names(given, task.outputs)
    columns = {name: np.atleast_1d(values) for name, values in given.items()}
    arrays = _arrays_among(columns, task, catalog, len(rows))
    shapes = {
        name: (values.shape[:-1] or (1,)) if name in arrays else values.shape
        for name, values in columns.items()
    }
    shape = max(shapes.values(), key=np.prod)
    for name, values in columns.items():
        is_known = shapes[name] == (1,) and name not in arrays
        fits = (shapes[name] == shape or is_known) and len(rows) in (1, shape[0])
        if len(shapes[name]) > 2 or not values.size or not fits:
            raise ValueError(
                f"outputs must have an entry or a row for each of the {len(rows)} points in x, "
                f"got shape {values.shape}"
            )
    columns = {
        name: _by_run(name, values.reshape(-1, values.shape[-1]))
        if name in arrays
        else np.broadcast_to(values, shape).ravel()
        for name, values in columns.items()
    }
    return np.repeat(rows, math.prod(shape) // len(rows), axis=0), Outputs(columns, bools)


def _arrays_among(columns: Columns, task: Task, catalog: Catalog, points: int) -> set[str | None]:
    """The outputs whose last axis counts elements, and not a point's runs.

    Thresholds or earlier runs may tell, or else the objective, which has no such axis.
    """
    if task.outputs == (None,):
        return set()
    known = {goal.output: goal.length for goal in task.limits if goal.length} | catalog.lengths
    objective = columns[task.objective.output]
    given = {name: values for name, values in columns.items() if not is_blank(values)}
    shown = next((values.ndim - 1 for name, values in given.items() if known.get(name)), None)

    def run_axes(name: str | None) -> int:
        if shown is not None:
            return shown
        if objective.size > 1:
            return objective.ndim
        return 1 if points == 1 and len(given[name]) > 1 and name not in known else 2

    return {name for name in given if known.get(name) or given[name].ndim > run_axes(name)}


def _by_run(name: str | None, values: np.ndarray) -> np.ndarray:
    """An array of length one is a number."""
    if values.ndim > 2 or values.shape[1:] == (0,):
        raise wrong_shape(name, values.shape[1:])
    return values[:, 0] if values.shape[1:] == (1,) else values


def _heading(output: str, parameters: Sequence[str]) -> str:
    return f"{output}_output" if output in parameters else output


def _stage(entry: Entry) -> str:
    return "added" if entry.stream == ADDED else "validation" if entry.validates else "search"


def _coordinate(name: str, column: Any, labels: Labels) -> Float[np.ndarray, "..."]:
    """A choice that the space lacks becomes NaN, which lies outside."""
    choice = dict(zip(labels.names or (), labels.choices, strict=True)).get(name)
    if choice is None:
        return as_numbers(f"the column {name!r}", column)
    is_one = isinstance(column, str) or not hasattr(column, "__len__")  # the table is one row
    return np.array(choice.index(column) if is_one else [*map(choice.index, column)], float)


def _outputs_in(
    columns: dict[Any, Any], parameters: Sequence[str], wanted: Sequence[str | None]
) -> Outputs:
    if wanted == (None,) and UNNAMED in columns:
        given, bools = converted({None: columns[UNNAMED]}, wanted)
        return Outputs({None: _by_run(None, given[None])}, bools)
    names = {_heading(name, parameters): name for name in parameters}
    parts = {names.get(heading, heading): values for heading, values in columns.items()}
    given, bools = converted({n: parts[n] for n in parts if n != STAGE or n in wanted}, wanted)
    outputs = {name: _by_run(name, values) for name, values in given.items()}
    if not outputs:
        raise ValueError(f"the table has no column of outputs beside {list(parameters)}")
    check_names(outputs, wanted)
    return Outputs(outputs, bools)


def _inside(
    x: Float[np.ndarray, "runs d"], task: Task, bounds: Bounds
) -> Bool[np.ndarray, " runs"]:
    lower, upper = bounds.T
    inside = (np.isfinite(x) & (lower <= x) & (x <= upper)).all(axis=1)
    if inside.any():
        distinct, row = np.unique(x[inside], axis=0, return_inverse=True)
        feasible = task.space.feasible(jnp.asarray(task.space.inward(distinct)))
        inside[inside] = np.asarray(feasible)[row.ravel()]
    return inside
