"""A model over two coordinates."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxquant.plot import _figures as figures
from jaxquant.plot._coordinates import Coordinate
from jaxquant.plot._figures import DOTS, DOUBT, HATCH, Axes
from jaxquant.plot._view import Excess, Fitted, Point, View, Window, design_of, in_doubt

_MOST_NAMED = 8  # coordinates whose held values are written under the picture


def contours(
    fitted: Fitted,
    bounds: Window = None,
    *,
    output: int = -1,
    coordinates: Sequence[int | str] | None = None,
    through: Point = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the posterior mean over two coordinates and, for a result, its feasible region.

    The colours cover equal areas, so that a few huge losses do not hide the valleys. A result
    adds its answer and its design points, whose area grows with their runs. Each limit is a line.
    The region where the models are sure that one is broken is hatched, and where they cannot tell
    it is dotted.

    Args:
        fitted: A result, or any surface with `predict`.
        bounds: As in `curves`.
        output: Which column of the prediction to draw.
        coordinates: The two to draw, by name or index; by default the first two that are free.
        through: The point at which other free coordinates are held, as a vector or a dict; by
            default a result's answer. The design is projected on that plane.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    view = View.of(fitted, bounds)
    first, second = pair = _pair(view, coordinates)
    held = [each for each in view.free if each not in pair]
    point, places = view.corner, [first.place, second.place]
    for each in held:
        point[each.place] = view.point(through)[each.place]
    (across, first_values), (up, second_values) = first.grid(64), second.grid(64)
    points = np.tile(point, (len(across) * len(up), 1))
    points[:, places] = np.stack(np.meshgrid(first_values, second_values), -1).reshape(-1, 2)
    mean, grid = view.predict(points)[0], np.meshgrid(across, up)
    (output,) = view.outputs([output], mean.shape[1])

    ax = figures.given_or_new(ax)
    _draw_heights(ax, grid, mean[:, output], view.label(output))
    if (result := view.result) is not None:
        design, replications = design_of(result)
        areas = 6 + 120 * replications / replications.max()
        across, up = design[:, places].T
        ax.scatter(across, up, areas, c="white", edgecolor="black", lw=0.5, zorder=3)
        figures.draw_best(ax, result, *np.asarray(result.x)[places])
        if result.limits:
            _draw_limits(ax, grid, view.excesses(points))
    first.decorate(ax, "x")
    second.decorate(ax, "y")
    if held:
        ax.set_xlabel(f"{first.name}\n{_held_text(held, point)}")
    return ax


def _pair(view: View, coordinates: Any) -> list[Coordinate]:
    if len(view.free) < 2:
        raise view.refuse("contours", 2)
    if coordinates is None:
        return view.free[:2]
    known = {key: each for each in view.free for key in (each.name, each.place)}
    pair = [known[key] for key in coordinates if key in known]
    if len(coordinates) != 2 or len({each.place for each in pair}) != 2:
        raise ValueError(
            f"coordinates must be two of {[each.name for each in view.free]}, by name or index, "
            f"got {coordinates!r}"
        )
    return pair


def _held_text(held: list[Coordinate], point: np.ndarray) -> str:
    values = ", ".join(f"{each.name}={each.text(point[each.place])}" for each in held[:_MOST_NAMED])
    return textwrap.fill(f"(at {values}{', ...' * (len(held) > _MOST_NAMED)})", 56)


def _draw_heights(ax: Axes, grid: Sequence[np.ndarray], mean: np.ndarray, label: str) -> None:
    heights = np.ma.masked_invalid(mean.reshape(grid[0].shape))
    steps = np.unique(np.quantile(heights.compressed(), np.linspace(0, 1, 15)))
    steps = steps if len(steps) > 1 else steps + np.array([-0.5, 0.5]) * max(abs(steps[0]), 1)
    colours = figures.pyplot().get_cmap("viridis")(np.linspace(0, 1, len(steps) - 1))
    filled = ax.contourf(*grid, heights, steps, colors=colours)
    # Enough digits to tell the steps apart, also for outputs such as 1e9 + y.
    whole = len(f"{abs(steps).max():.0f}")
    tried = range(whole if 3 < whole <= 6 else 3, 18)  # thousands are written without an exponent
    digits = next(n for n in tried if len({f"{step:.{n}g}" for step in steps}) == len(steps))
    ax.figure.colorbar(filled, ax=ax, label=label, format=f"%.{digits}g")


def _draw_limits(ax: Axes, grid: Sequence[np.ndarray], excesses: dict[str, Excess]) -> None:
    def cover(where: np.ndarray, opacity: float, hatch: str, label: str) -> None:
        if where.max() > 0:
            veil, ends = (1, 1, 1, opacity), [np.finfo(float).tiny, 2 * where.max()]
            region = ax.contourf(*grid, where.reshape(shape), ends, colors=[veil], hatches=[hatch])
            region.set(edgecolor="grey", linewidth=0, gid=label)
            ax.fill([], [], facecolor=veil, edgecolor="grey", hatch=hatch, label=label)

    shape = grid[0].shape
    for (limit, excess), colour in zip(excesses.items(), figures.LIMIT_COLOURS, strict=False):
        if excess.likely.min() < 0 < excess.likely.max():
            ax.contour(*grid, excess.likely.reshape(shape), [0], colors=colour, linewidths=1.5)
            ax.plot([], [], color=colour, label=limit)
    if excesses:
        cover(Excess.worst(excesses.values()).least, 0.7, HATCH, "breaks a limit")
        cover(in_doubt(excesses), 0.35, DOTS, DOUBT)
    figures.legend_above(ax, 2)
