"""Decisions side by side."""

import textwrap
from collections.abc import Sequence

import numpy as np

from jaxquant.plot import _figures as figures
from jaxquant.plot._figures import Axes
from jaxquant.runners.host.comparing.comparison import Comparison


def comparison(
    report: Comparison, *, axes: Sequence[Axes] | np.ndarray | None = None
) -> np.ndarray:
    """Draw a panel for each measure, with every decision's value and interval.

    A limit is a dashed line, and a decision that is not shown to meet it has a hollow mark. For an
    array, the elements run along the horizontal axis.

    Args:
        report: What `compare` returned.
        axes: One axes for each measure; by default new ones.

    Returns:
        An array of the axes.
    """
    if not isinstance(report, Comparison):
        raise TypeError(f"report is a {type(report).__name__}; expected what compare returns")
    table, measures = report.table(), report._measures
    panels = figures.panels(len(measures), axes, "a measure")
    names = list(dict.fromkeys(table["decision"]))
    columns = {name: column.reshape(len(names), -1) for name, column in table.items()}
    begin = 0
    for ax, (measure, elements) in zip(panels, measures, strict=True):
        for index, name in enumerate(names):
            own = {key: each[index, begin : begin + elements] for key, each in columns.items()}
            aside = 0.6 * ((index + 0.5) / len(names) - 0.5)
            at = np.arange(elements) + aside if elements > 1 else np.array([index])
            _draw_estimates(ax, at, own, f"C{index}", name)
        if (threshold := getattr(measure, "threshold", None)) is not None:
            width = elements if elements > 1 else len(names)
            heights, edges = np.broadcast_to(threshold, width), np.arange(width + 1) - 0.5
            ax.stairs(heights, edges, baseline=None, color="crimson", linestyle="--")
        ax.set_title(textwrap.fill(str(measure), 36), fontsize=9)
        if elements > 1:
            ax.set_xlabel("element")
            ax.xaxis.get_major_locator().set_params(integer=True)
            ax.legend(fontsize=8)
        else:
            ax.set(xticks=range(len(names)), xticklabels=names, xlim=(-0.5, len(names) - 0.5))
        begin += elements
    return panels


def _draw_estimates(
    ax: Axes, at: np.ndarray, rows: dict[str, np.ndarray], colour: str, name: str
) -> None:
    value, lower, upper = (np.ma.masked_invalid(rows[key]) for key in ("value", "lower", "upper"))
    ax.vlines(at, lower, upper, colour)
    faces = [colour if met is None or met else "white" for met in rows["met"]]
    ax.scatter(at, value, 36 if len(at) == 1 else 12, faces, edgecolor=colour, zorder=3, label=name)
