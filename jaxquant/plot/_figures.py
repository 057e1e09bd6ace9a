"""What the pictures share of matplotlib, which is imported only when one is drawn."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxquant.algorithms.core.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

Z95 = 1.96
HATCH, DOTS = "///", ".."  # where a limit is broken, and where the models cannot tell
DOUBT = "the models cannot tell"
LIMIT_COLOURS = ("crimson", "darkorange", "magenta", "black", "sienna", "blue", "teal", "olive")


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jaxquant.plot needs matplotlib: pip install 'jaxquant[plot]'") from error
    return pyplot


def given_or_new(ax: Axes | None) -> Axes:
    return pyplot().subplots(layout="constrained")[1] if ax is None else ax


def panels(count: int, given: Any, each: str) -> np.ndarray:
    if given is not None:
        if len(given := np.ravel(np.array(given, object))) != count:
            raise ValueError(f"got {len(given)} axes; expected {count}, one {each}")
        return given
    rows = -(-count // 4)
    columns = -(-count // rows)
    figure = pyplot().figure(figsize=(3.2 * columns, 2.6 * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, index + 1) for index in range(count)])


def legend_above(ax: Axes, columns: int, *entries: Any) -> None:
    style: Any = {"bbox_to_anchor": (0, 1), "frameon": False, "fontsize": 8}
    ax.legend(*entries, loc="lower left", ncols=columns, **style)


def draw_best(ax: Axes, result: Result, x: Any, y: Any) -> None:
    label = "best" if result.feasible else "best, not shown feasible"
    ax.scatter(x, y, 220, "gold", marker="*", edgecolor="black", zorder=5, label=label)
