"""Pictures of results and fitted surfaces. Drawing needs matplotlib, the `plot` extra.

`fitted` is a `Result`, or any surface with `predict(x[q, d]) -> (mean[q, m], variance[q, m])`.
A surface that has no box of its own needs `bounds`. Coordinates that the box fixes are not drawn.
Every function draws on the axes that it is given, or on new ones, and returns them.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxquant._checks import as_bounds
from jaxquant.algorithms.core.result import Result, Surface
from jaxquant.kriging.solver import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:
    Axes = Any

__all__ = ["contours", "curves", "progress", "residuals", "slices"]

_Z95 = 1.96


def curves(
    fitted: Any,
    bounds: Any = None,
    *,
    outputs: Sequence[int] | None = None,
    labels: Sequence[str] | None = None,
    truth: Callable | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Posterior means with 95% bands in one dimension; for a result, its design and best point too.

    Args:
        outputs: which columns of the prediction to draw; by default up to three, evenly spread.
        labels: a name for each of them.
        truth: drawn dashed. `truth(x[q, d], level)` if the surface has levels, such as a problem's
            `quantile`; otherwise `truth(x[q, d])`.
    """
    view = _view(fitted, bounds)
    (axis,) = view.free_axes(1, "curves")
    ax = _axes(ax)
    _draw_section(ax, view, view.bounds[:, 0], axis, outputs, labels, truth)
    if isinstance(fitted, Result):
        design, replications = _design(fitted)
        _draw_replications(ax, design[:, axis], replications)
        predicted = view.predict(np.vstack([design, fitted.x]))[0]
        if outputs is None or {-1, predicted.shape[1] - 1} & set(outputs):
            ax.scatter(design[:, axis], predicted[:-1, -1], 12, "black", zorder=4, label="design")
            _draw_best(ax, np.asarray(fitted.x)[axis], predicted[-1, -1])
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=6, frameon=False, fontsize="small")
    return ax


def contours(fitted: Any, bounds: Any = None, *, output: int = -1, ax: Axes | None = None) -> Axes:
    """The posterior mean in two dimensions; for a result, its design and best point too.

    The colours cover equal areas, so that a few huge losses do not hide the valleys. A design
    point's area grows with its replications.
    """
    view = _view(fitted, bounds)
    first, second = axes = view.free_axes(2, "contours")
    ax = _axes(ax)
    grid = np.meshgrid(view.grid(first, 64), view.grid(second, 64))
    points = np.tile(view.bounds[:, 0], (grid[0].size, 1))
    points[:, axes] = np.stack(grid, axis=-1).reshape(-1, 2)
    mean = view.predict(points)[0]
    (output,) = _outputs(view, [output], mean.shape[1])
    heights = np.ma.masked_invalid(mean[:, output].reshape(grid[0].shape))
    steps = np.unique(np.quantile(heights.compressed(), np.linspace(0, 1, 15)))
    steps = steps if len(steps) > 1 else steps + np.array([-0.5, 0.5]) * max(abs(steps[0]), 1)
    colours = _pyplot().get_cmap("viridis")(np.linspace(0, 1, len(steps) - 1))
    filled = ax.contourf(*grid, heights, steps, colors=colours)
    # Enough digits to tell the steps apart, also for outputs such as 1e9 + y.
    digits = next(n for n in range(3, 18) if len({f"{step:.{n}g}" for step in steps}) == len(steps))
    ax.figure.colorbar(filled, ax=ax, label=view.label(output), format=f"%.{digits}g")
    if isinstance(fitted, Result):
        design, replications = _design(fitted)
        areas = 6 + 120 * replications / replications.max()
        ax.scatter(design[:, first], design[:, second], areas, "white", edgecolor="black", lw=0.5)
        _draw_best(ax, *np.asarray(fitted.x)[axes])
    ax.set(xlim=view.bounds[first], ylim=view.bounds[second])
    ax.set(xlabel=f"x[{first}]", ylabel=f"x[{second}]")
    return ax


def slices(
    fitted: Any,
    bounds: Any = None,
    *,
    through: Any = None,
    outputs: Sequence[int] | None = (-1,),
    truth: Callable | None = None,
    axes: Any = None,
) -> np.ndarray:
    """The posterior along each coordinate, through a result's best point or the point `through`.

    `outputs` and `truth` are as in `curves`. It takes and returns one axes a free coordinate.
    """
    view = _view(fitted, bounds)
    through = fitted.x if through is None and isinstance(fitted, Result) else through
    if np.shape(through) != (len(view.bounds),):
        raise ValueError(f"through is {through}; expected a point of shape ({len(view.bounds)},)")
    point = np.asarray(through, float)
    axes = _panels(len(view.free)) if axes is None else np.ravel(axes)
    if len(axes) != len(view.free):
        raise ValueError(f"got {len(axes)} axes; expected {len(view.free)}, one a free coordinate")
    for ax, axis in zip(axes, view.free, strict=True):
        _draw_section(ax, view, point, axis, outputs, None, truth)
        ax.axvline(point[axis], color="grey", linewidth=0.8)
    axes[0].legend(fontsize="small")
    return axes


def progress(
    results: Any,
    measure: Callable | None = None,
    *,
    ax: Axes | None = None,
) -> Axes:
    """The best point's quality against the runs used: the median and quartiles over a batch.

    Args:
        results: a result, from one run or from `replicate`, or several by name.
        measure: judges points `x[..., d]`, such as a problem's `regret`. By default each run's own
            estimate is drawn, which flatters it.
    """
    named = results if isinstance(results, Mapping) else {None: results}
    for result in named.values():
        if not isinstance(result, Result):
            raise TypeError(f"results holds a {type(result).__name__}; expected a Result")
    ax = _axes(ax)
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


def residuals(fitted: Any, *, ax: Axes | None = None) -> Axes:
    """A kriging model's standardized leave-one-out residuals, against its predictions.

    If the model and the noise estimates are right, about 95% of them lie in the grey band.
    `auto` has a model of the losses' centre, and one of the gap from there to the quantile: each
    is shown near the answer, on its own standardized scale.
    """
    surface = _surface(fitted)
    local = getattr(getattr(surface, "model", None), "local", None)
    series = _by_output(surface) if local is None else _by_part(local.parts)
    ax = _axes(ax)
    ax.axhspan(-_Z95, _Z95, color="grey", alpha=0.15, linewidth=0)
    ax.update_datalim([(0, -3), (0, 3)], updatex=False)
    for label, (predicted, errors) in series.items():
        ax.scatter(predicted, errors, 18, label=label)
    ax.set(xlabel="prediction without the point", ylabel="standardized residual")
    ax.legend()
    return ax


class _View(NamedTuple):
    """A surface and its box, in NumPy."""

    surface: Any
    bounds: np.ndarray
    levels: np.ndarray | None
    quantity: str

    @property
    def free(self) -> np.ndarray:
        return np.flatnonzero(self.bounds[:, 0] < self.bounds[:, 1])

    def free_axes(self, count: int, picture: str) -> np.ndarray:
        if len(self.free) != count:
            raise ValueError(
                f"{picture} needs {count} free coordinate{'s' * (count > 1)}, and the box has "
                f"{len(self.free)}; curves draws one, contours two, and slices any number"
            )
        return self.free

    def grid(self, axis: Any, count: int) -> np.ndarray:
        lower, upper = self.bounds[axis]
        return np.linspace(lower, upper, count)

    def predict(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self.surface.predict(x)
        return np.asarray(mean, float), np.asarray(variance, float)

    def label(self, output: int) -> str:
        return _label(self.levels, output)


def _surface(fitted: Any) -> Any:
    surface = fitted.surface if isinstance(fitted, Result) else fitted
    if isinstance(surface, Surface) and np.ndim(surface.bounds) > 2:
        raise ValueError(
            "fitted is a batch of runs; expected one, as jax.tree.map(lambda a: a[0], fitted) gives"
        )
    if not hasattr(surface, "predict"):
        raise TypeError(f"fitted is a {type(fitted).__name__}; expected a Result or a surface")
    return surface


def _view(fitted: Any, bounds: Any) -> _View:
    surface = _surface(fitted)
    bounds = getattr(surface, "bounds", None) if bounds is None else bounds
    if bounds is None:
        raise ValueError(f"bounds is needed, since a {type(surface).__name__} has no box")
    levels = getattr(surface, "levels", None)
    levels = None if levels is None else np.asarray(levels)
    is_cvar = isinstance(fitted, Result) and fitted.risk == "cvar"
    return _View(surface, as_bounds(bounds), levels, "CVaR" if is_cvar else "quantile")


def _label(levels: Any, output: int) -> str:
    return f"output {output}" if levels is None else f"level {float(levels[output]):.6g}"


def _outputs(view: _View, outputs: Sequence[int] | None, count: int) -> list[int]:
    if outputs is None:
        # A level that the run never modelled repeats a neighbour, and is not drawn twice.
        return list({view.label(index): index for index in (0, count // 2, count - 1)}.values())
    if not all(-count <= output < count for output in outputs):
        raise ValueError(f"outputs is {list(outputs)}; expected indices below {count}")
    return [output % count for output in outputs]


def _design(result: Result) -> tuple[np.ndarray, np.ndarray]:
    replications = np.asarray(result.replications)
    return np.asarray(result.design)[replications > 0], replications[replications > 0]


def _draw_section(
    ax: Axes,
    view: _View,
    through: np.ndarray,
    axis: Any,
    outputs: Sequence[int] | None,
    labels: Sequence[str] | None,
    truth: Callable | None,
) -> None:
    points = np.tile(through, (256, 1))
    points[:, axis] = grid = view.grid(axis, len(points))
    mean, variance = view.predict(points)
    outputs = _outputs(view, outputs, mean.shape[1])
    labels = [view.label(output) for output in outputs] if labels is None else labels
    if len(labels) != len(outputs):
        raise ValueError(f"labels is {labels!r}; expected {len(outputs)}, one for each output")
    for output, label in zip(outputs, labels, strict=True):
        centre = np.ma.masked_invalid(mean[:, output])
        margin = _Z95 * np.sqrt(np.maximum(variance[:, output], 0))
        colour = ax.plot(grid, centre, label=label)[0].get_color()
        ax.fill_between(grid, centre - margin, centre + margin, color=colour, alpha=0.18, lw=0)
        if truth is not None and view.levels is not None:
            ax.plot(grid, truth(points, float(view.levels[output])), "--", color=colour, lw=1)
    if truth is not None:
        exact: Any = ([], []) if view.levels is not None else (grid, truth(points))
        ax.plot(*exact, "--", color="black", lw=1, label="truth")
    ax.set(xlim=view.bounds[axis], xlabel="x" if len(view.bounds) == 1 else f"x[{axis}]")
    if view.levels is not None:
        ax.set_ylabel(view.quantity)


def _draw_best(ax: Axes, x: Any, y: Any) -> None:
    ax.scatter(x, y, 220, "gold", marker="*", edgecolor="black", zorder=5, label="best")


def _draw_replications(ax: Axes, x: np.ndarray, replications: np.ndarray) -> None:
    """Bars in a strip under the curves, with their own scale on the right."""
    bottom, top = ax.get_ylim()
    ax.set_ylim(bottom - (top - bottom) / 5, top)
    strip = ax.inset_axes((0, 0, 1, 1 / 6), sharex=ax, frameon=False)
    strip.vlines(x, 0, replications, color="grey", linewidth=2)
    strip.set(ylim=(0, replications.max()), yticks=[0, replications.max()], ylabel="runs")
    strip.xaxis.set_visible(False)
    strip.yaxis.set(ticks_position="right", label_position="right")


def _align(spent: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each run's latest value at common budgets, from the first at which all runs have one."""
    spent, values = spent.reshape(-1, spent.shape[-1]), values.reshape(-1, spent.shape[-1])
    budgets = np.unique(spent[spent >= spent[:, 0].max()])
    budgets = budgets[np.unique(np.linspace(0, len(budgets) - 1, 1000).round().astype(int))]
    latest = np.stack([np.searchsorted(run, budgets, side="right") - 1 for run in spent])
    return budgets, np.take_along_axis(values, latest, axis=1)


def _by_output(surface: Any) -> dict[str, np.ndarray]:
    *points, observed = _left_out(surface)
    levels = getattr(surface, "levels", None)
    return {
        _label(levels, output): np.array(points)[:, rows, output]
        for output, rows in enumerate(observed.T)
        if rows.any()
    }


def _by_part(parts: Any) -> dict[str, np.ndarray]:
    """The residuals of a stack of window models."""
    y, used = np.asarray(parts.window.y), np.asarray(parts.window.used)
    alone = jnp.arange(y.shape[1])[:, None]
    left_out = jax.vmap(Solution.leave_out, (0, None))
    errors, variances = np.asarray(jax.jit(left_out)(parts.solution, alone))[..., 0]
    points = np.stack([y - errors, errors / np.sqrt(np.where(used, variances, 1))], axis=1)
    named = zip(("centre", "gap"), points, used, strict=False)
    return {name: part[:, rows] for name, part, rows in named}


def _left_out(model: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The leave-one-out predictions, their standardized errors, and which of them exist."""
    if hasattr(model, "model"):  # a run wraps its kriging model in changes of sign and units
        predicted, errors, observed = _left_out(model.model)
        units = {"sign": 1, "scale": 1, "offset": 0}
        sign, scale, offset = (np.asarray(getattr(model, *unit)) for unit in units.items())
        return sign * scale * predicted + offset, sign * errors, observed
    if not hasattr(model, "leave_one_out"):
        raise TypeError(f"residuals needs a kriging model; got a {type(model).__name__}")
    mean, variance = map(np.asarray, model.leave_one_out())
    data = model._data
    offset, scale = np.asarray(data.offset), np.asarray(data.scale)
    noise = scale**2 * np.diagonal(np.asarray(data.noise), axis1=1, axis2=2)
    deviation = np.sqrt(np.maximum(variance + noise, np.finfo(variance.dtype).tiny))
    return mean, (offset + scale * np.asarray(data.y) - mean) / deviation, np.asarray(data.observed)


def _axes(ax: Axes | None) -> Axes:
    return _pyplot().subplots(layout="constrained")[1] if ax is None else ax


def _panels(count: int) -> np.ndarray:
    rows = -(-count // 4)
    columns = -(-count // rows)
    figure = _pyplot().figure(figsize=(3.2 * columns, 2.6 * rows), layout="constrained")
    return np.array([figure.add_subplot(rows, columns, index + 1) for index in range(count)])


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("jaxquant.plot needs matplotlib: pip install 'jaxquant[plot]'") from error
    return pyplot
