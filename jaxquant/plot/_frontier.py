"""The objective against the target."""

import textwrap

import numpy as np

from jaxquant.algorithms.core.targets import Frontier, Target, target_text
from jaxquant.plot._figures import Axes, given_or_new, legend_above
from jaxquant.plot._view import quantity_of


def frontier(results: Frontier, *, ax: Axes | None = None) -> Axes:
    """Draw the best objective that was shown to meet each target, with its interval.

    If the targets differ in one threshold, that is the horizontal axis. A target that no decision
    was shown to meet has a cross on that axis.

    Args:
        results: What `frontier` returned.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    if not isinstance(results, Frontier):
        raise TypeError(f"results is a {type(results).__name__}; expected what frontier returns")
    ax, met = given_or_new(ax), np.array([result.feasible for result in results], bool)
    at = _place_targets(ax, results.targets)
    shown = [index for index in np.argsort(at, kind="stable") if met[index]]
    ends = np.array([results[index].interval for index in shown], float).reshape(-1, 2)
    fun = [float(results[index].fun) for index in shown]
    (line,) = ax.plot(at[shown], fun, "o-", label="shown to be met")
    lower, upper = np.ma.masked_invalid(ends.T)
    ax.vlines(at[shown], lower, upper, color=line.get_color())
    if not met.all():
        on_axis = {"transform": ax.get_xaxis_transform(), "clip_on": False, "color": "crimson"}
        ax.plot(at[~met], 0 * at[~met], "X", label="not shown to be met", **on_axis)  # type: ignore[arg-type]
        legend_above(ax, 2)
    ax.set_ylabel(quantity_of(results[0]))
    return ax


def _place_targets(ax: Axes, targets: tuple[Target, ...]) -> np.ndarray:
    """Each target's place on the horizontal axis, which gets its labels."""
    varying = [[each for each in own if not all(each in t for t in targets)] for own in targets]
    thresholds = [{each.threshold for each in own} for own in varying]
    forms = {tuple((each.measure, each.side) for each in own) for own in varying}
    if len(forms) == 1 and all(len(own) == 1 and np.ndim(min(own)) == 0 for own in thresholds):
        first, *others = varying[0]
        more = f" (and {len(others)} more)" * bool(others)
        ax.set_xlabel(f"{first.measure}{more} is at {'most' if first.side == '<=' else 'least'}")
        return np.array([min(own) for own in thresholds], float)
    texts = [
        target_text(tuple(own) or target) for own, target in zip(varying, targets, strict=True)
    ]
    lines = [textwrap.shorten(text, 60, placeholder=" ...") for text in texts]
    ax.set_xticks(range(len(targets)), lines, rotation=30, ha="right", fontsize=8)
    return np.arange(len(targets), dtype=float)
