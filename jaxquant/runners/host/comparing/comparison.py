"""What `compare` returns."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxquant.algorithms.core.printing import estimate_text, table_text
from jaxquant.task.measures import Limit, Measure


class Row(NamedTuple):
    decision: str
    measure: str
    value: float
    lower: float
    upper: float
    difference: float
    difference_lower: float
    difference_upper: float
    met: bool | None


@dataclasses.dataclass(frozen=True, repr=False)
class Comparison:
    """Some decisions' measures on common random numbers. Print it for a summary."""

    _rows: tuple[Row, ...]
    _measures: tuple[tuple[Measure | Limit, int], ...]  # each with its rows for one decision
    _runs: int
    _confidence: float

    def table(self) -> dict[str, np.ndarray]:
        """A row for each decision and measure, as a dict of columns that pandas and polars accept.

        `value` lies between `lower` and `upper`. `difference` is this decision's value less the
        first's, and lies between `difference_lower` and `difference_upper`. `met` says whether the
        whole interval is within a limit, and is None for a measure. An array has a row for each
        element.
        """
        columns = zip(Row._fields, zip(*self._rows, strict=True), strict=True)
        return {name: np.array(column) for name, column in columns}

    def __repr__(self) -> str:
        first = self._rows[0].decision
        measures = sum(row.decision == first for row in self._rows)
        lines = [("measure", "decision", "value", f"less {first}", "")]
        for index in range(measures):
            lines += [_cells(row, row.decision == first) for row in self._rows[index::measures]]
        method = f"{100 * self._confidence:.6g}% intervals, from {self._runs:,} runs of each"
        return f"{table_text(lines)}\n{method}"


def _cells(row: Row, is_first: bool) -> tuple[str, str, str, str, str]:
    value = _with_interval(row.value, row.lower, row.upper)
    difference = _with_interval(row.difference, row.difference_lower, row.difference_upper)
    verdict = "" if row.met is None else "met" if row.met else "not shown"
    return row.measure * is_first, row.decision, value, difference * (not is_first), verdict


def _with_interval(value: float, lower: float, upper: float) -> str:
    number, interval = estimate_text(value, (lower, upper), least_digits=4)
    return number if lower == upper else f"{number} {interval}"
