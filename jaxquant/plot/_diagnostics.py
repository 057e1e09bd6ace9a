"""How an optimization went, and how well its model fits."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxquant._checks import ArrayLike
from jaxquant.algorithms.core.result import Result, Surface
from jaxquant.kriging import Residuals
from jaxquant.plot._figures import Z95, Axes, given_or_new
from jaxquant.plot._view import Fitted, label_of, surface_of


def progress(
    results: Result | Mapping[str, Result],
    measure: Callable[[Any], ArrayLike] | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """Draw the best point's quality against the runs used: the median and quartiles of a batch.

    Args:
        results: A result, a batch of them from `replicate`, or a dict of either by name.
        measure: Judges points `x[..., d]`, such as a problem's `regret`. By default each
            optimization's own estimate is drawn, which flatters it.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    named: Mapping[Any, Result] = results if isinstance(results, Mapping) else {None: results}
    for result in named.values():
        if not isinstance(result, Result):
            raise TypeError(f"results holds a {type(result).__name__}; expected a Result")
    ax = given_or_new(ax)
    for name, result in named.items():
        history = result.history
        values = history.fun if measure is None else measure(history.x)
        spent, aligned = _align(np.atleast_2d(history.nfev), np.atleast_2d(values))
        low, median, high = np.quantile(aligned, [0.25, 0.5, 0.75], axis=0, method="inverted_cdf")
        (line,) = ax.step(spent, median, where="post", label=name)
        ax.fill_between(spent, low, high, step="post", color=line.get_color(), alpha=0.2, lw=0)
    quantity = "estimate" if measure is None else getattr(measure, "__name__", "measure")
    ax.set(xlabel="simulator runs", ylabel=f"{quantity.strip('<>')} at the best point")
    if isinstance(results, Mapping):
        ax.legend()
    return ax


def residuals(fitted: Fitted, *, ax: Axes | None = None) -> Axes:
    """Draw a kriging model's standardized leave-one-out residuals against its predictions.

    If the model and the noise estimates are right, about 95% of them lie in the grey band.
    `auto`'s model has parts, such as the losses' centre and the spread towards their tail:
    each is shown near the answer, on its own standardized scale.

    Args:
        fitted: A result, or a model with a `residuals` method, such as any of `kriging`.
        ax: The axes to draw on; by default new ones.

    Returns:
        The axes.
    """
    surface = surface_of(fitted)
    found = _residuals(surface)
    ax = given_or_new(ax)
    ax.axhspan(-Z95, Z95, color="grey", alpha=0.15, linewidth=0)
    ax.update_datalim([(0, -3), (0, 3)], updatex=False)
    points = np.array([found.predicted, found.standardized])
    for column, rows in enumerate(np.asarray(found.observed).T):
        if rows.any():
            label = found.names[column] if found.names else label_of(surface, column)
            ax.scatter(points[0, rows, column], points[1, rows, column], s=18, label=label)
    ax.set(xlabel="prediction without the point", ylabel="standardized residual")
    ax.legend()
    return ax


def _residuals(model: Any) -> Residuals:
    if isinstance(model, Surface):
        return _residuals(model.model).rescaled(model.sign * model.scale, model.offset)
    if not hasattr(model, "residuals"):
        kind = "no model" if model is None else f"a {type(model).__name__}"
        raise TypeError(f"residuals needs a kriging model, got {kind}")
    return model.residuals()


def _align(spent: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's latest value at common budgets, from the first at which all rows have one."""
    spent, values = spent.reshape(-1, spent.shape[-1]), values.reshape(-1, spent.shape[-1])
    budgets = np.unique(spent[spent >= spent[:, 0].max()])
    budgets = budgets[np.unique(np.linspace(0, len(budgets) - 1, 1000).round().astype(int))]
    latest = np.stack([np.searchsorted(row, budgets, side="right") - 1 for row in spent])
    return budgets, np.take_along_axis(values, latest, axis=1)
