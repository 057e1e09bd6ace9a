"""A model along one coordinate."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxquant._checks import ArrayLike
from jaxquant.plot import _figures as figures
from jaxquant.plot._coordinates import Coordinate
from jaxquant.plot._figures import DOTS, DOUBT, HATCH, Z95, Axes
from jaxquant.plot._view import Excess, Fitted, Point, View, Window, design_of, in_doubt, levels_of


def curves(
    fitted: Fitted,
    bounds: Window = None,
    *,
    outputs: Sequence[int] | None = None,
    labels: Sequence[str] | None = None,
    truth: Callable[..., ArrayLike] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the posterior means with 95% bands, for a box with one free coordinate.

    For a result, it adds the design points, their runs, the answer and the limits.

    Args:
        fitted: A result, or any surface with `predict`.
        bounds: The box, for a surface that has none or to zoom in. A coordinate with equal bounds
            is held fixed. With names, a dict may hold only those that are to change.
        outputs: Which columns of the prediction to draw; by default up to three, evenly spread.
        labels: A name for each of them.
        truth: Drawn dashed. `truth(x[q, d], level)` if the surface has levels, such as a problem's
            `quantile`; otherwise `truth(x[q, d])`.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    view = View.of(fitted, bounds)
    if len(view.free) != 1:
        raise view.refuse("curves", 1)
    (along,), ax = view.free, figures.given_or_new(ax)
    _draw_section(ax, view, view.corner, along, outputs, labels, truth)
    if (result := view.result) is not None:
        design, replications = design_of(result)
        x = np.vstack([design, result.x])
        _draw_replications(ax, design[:, along.place], replications)
        predicted = view.predict(x)[0]
        if outputs is None or {-1, predicted.shape[1] - 1} & set(outputs):
            ax.scatter(x[:-1, along.place], predicted[:-1, -1], 12, "k", zorder=4, label="design")
            figures.draw_best(ax, result, x[-1, along.place], predicted[-1, -1])
    figures.legend_above(ax, 2 if result is not None and result.limits else 6)
    return ax


def slices(
    fitted: Fitted,
    bounds: Window = None,
    *,
    through: Point = None,
    outputs: Sequence[int] | None = (-1,),
    truth: Callable[..., ArrayLike] | None = None,
    axes: Sequence[Axes] | np.ndarray | None = None,
) -> np.ndarray:
    """Draw the posterior along each free coordinate in turn, with the others held at one point.

    Args:
        fitted: A result, or any surface with `predict`.
        bounds: As in `curves`.
        through: That point, as a vector or a dict; by default a result's answer.
        outputs: As in `curves`; by default the last.
        truth: As in `curves`.
        axes: One axes for each free coordinate; by default new ones.

    Returns:
        An array of the axes.
    """
    view = View.of(fitted, bounds)
    point, panels = view.point(through), figures.panels(len(view.free), axes, "a free coordinate")
    for ax, along in zip(panels, view.free, strict=True):
        _draw_section(ax, view, point, along, outputs, None, truth)
        ax.axvline(point[along.place], color="grey", linewidth=0.8)
    entries: dict[str, Any] = {}
    for ax in panels:  # a limit may be broken along some coordinates only
        handles, names = ax.get_legend_handles_labels()
        entries |= zip(names, handles, strict=True)
    if axes is None:
        columns = panels[0].get_gridspec().ncols
        style: Any = {"loc": "outside upper center", "frameon": False, "fontsize": 8}
        panels[0].figure.legend(entries.values(), entries, ncols=columns, **style)
    else:  # the rest of the figure is the user's
        figures.legend_above(panels[0], 1, entries.values(), entries)
    return panels


def _draw_section(
    ax: Axes,
    view: View,
    through: np.ndarray,
    along: Coordinate,
    outputs: Sequence[int] | None,
    labels: Sequence[str] | None,
    truth: Callable[..., Any] | None,
) -> None:
    grid, values = along.grid(256)
    points = np.tile(through, (len(grid), 1))
    points[:, along.place] = values
    mean, variance = view.predict(points)
    outputs, levels = view.outputs(outputs, mean.shape[1]), levels_of(view.surface)
    labels = [view.label(output) for output in outputs] if labels is None else labels
    if len(labels) != len(outputs):
        raise ValueError(f"labels is {labels!r}; expected {len(outputs)}, one for each output")
    for output, label in zip(outputs, labels, strict=True):
        margin = Z95 * np.sqrt(np.maximum(variance[:, output], 0))
        colour = _draw_band(ax, along, grid, np.ma.masked_invalid(mean[:, output]), margin, label)
        if truth is not None and levels is not None:
            ax.plot(grid, truth(points, float(levels[output])), "--", color=colour, lw=1)
    if truth is not None:
        exact: Any = ([], []) if levels is not None else (grid, truth(points))
        ax.plot(*exact, "--", color="black", lw=1, label="truth")
    _hatch_broken(ax, grid, view.excesses(points))
    along.decorate(ax, "x")
    if view.quantity is not None:
        ax.set_ylabel(view.quantity)


def _draw_band(
    ax: Axes, along: Coordinate, grid: np.ndarray, centre: Any, margin: np.ndarray, label: str
) -> Any:
    """Draw a curve in its band, or a bar for each choice, and return its colour."""
    if along.choice is not None:
        middles = grid[::2].round()
        return ax.errorbar(middles, centre[::2], margin[::2], fmt="o", label=label)[0].get_color()
    colour = ax.plot(grid, centre, label=label)[0].get_color()
    ax.fill_between(grid, centre - margin, centre + margin, color=colour, alpha=0.18, lw=0)
    return colour


def _hatch_broken(ax: Axes, grid: np.ndarray, excesses: dict[str, Excess]) -> None:
    style: Any = {"facecolor": "none", "lw": 0, "alpha": 0.5}
    full_height = ax.get_xaxis_transform()
    looks = zip(figures.LIMIT_COLOURS, itertools.cycle([HATCH, HATCH.replace("/", "\\")]))
    for (limit, excess), (colour, hatch) in zip(excesses.items(), looks, strict=False):
        if (broken := excess.least > 0).any():
            named: dict = {"edgecolor": colour, "hatch": hatch, "label": f"breaks {limit}"}
            ax.fill_between(grid, 0, 1, where=broken, transform=full_height, **named, **style)
    if excesses and (doubtful := in_doubt(excesses) > 0).any():
        named = {"edgecolor": "grey", "hatch": DOTS, "label": DOUBT}
        ax.fill_between(grid, 0, 1, where=doubtful, transform=full_height, **named, **style)


def _draw_replications(ax: Axes, x: np.ndarray, replications: np.ndarray) -> None:
    """Bars in a strip under the curves, with their own scale on the right."""
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom - (top - bottom) / 5, top)
    strip = ax.inset_axes((0, 0, 1, 1 / 6), sharex=ax, frameon=False)
    strip.vlines(x, 0, replications, color="grey", linewidth=2)
    strip.set(ylim=(0, replications.max()), yticks=[0, replications.max()], ylabel="runs")
    strip.xaxis.set_visible(False)
    strip.yaxis.set(ticks_position="right", label_position="right")
