"""A result or a surface, as the pictures see it: through its public methods, in NumPy."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxquant._checks import ArrayLike, BoundsLike
from jaxquant.algorithms.core.result import LimitResult, Result, Surface
from jaxquant.plot._coordinates import Coordinate, as_coordinates, labels_of
from jaxquant.plot._figures import LIMIT_COLOURS, Z95
from jaxquant.surfaces.interface import Predictor
from jaxquant.task.labels import by_name
from jaxquant.task.parameters import SpaceLike

Fitted: TypeAlias = Result | Predictor
Window: TypeAlias = BoundsLike | SpaceLike | None
Point: TypeAlias = ArrayLike | Mapping[str, Any] | None

_QUANTITIES = {"var": "quantile", "cvar": "CVaR", "mean": "mean"}


class Excess(NamedTuple):
    """How far a limit's model says that points break it: its guess, and the ends of its band."""

    least: np.ndarray
    likely: np.ndarray
    most: np.ndarray

    @staticmethod
    def of(limit: LimitResult, x: np.ndarray) -> "Excess":
        """An array counts by its worst element."""
        elements = slice(-(limit.surface.length or 1), None)
        mean, variance = (np.asarray(each, float)[:, elements] for each in limit.surface.predict(x))
        excess = (mean - np.asarray(limit.threshold)) * (1 if limit.side == "<=" else -1)
        margin = Z95 * np.sqrt(np.maximum(variance, 0))
        return Excess(*(np.max(excess + side * margin, axis=1) for side in (-1, 0, 1)))

    @staticmethod
    def worst(excesses: Iterable["Excess"]) -> "Excess":
        """Each in its own units, so that no boundary is interpolated on another's scale."""
        scaled = [np.array(each) / (np.median(abs(each.likely)) or 1) for each in excesses]
        return Excess(*np.fmax.reduce(scaled))


def in_doubt(excesses: dict[str, Excess]) -> np.ndarray:
    """Positive where no limit is surely broken, and yet one may be."""
    worst = Excess.worst(excesses.values())
    return np.minimum(-worst.least, worst.most)


class View(NamedTuple):
    surface: Any
    result: Result | None
    coordinates: list[Coordinate]

    @staticmethod
    def of(fitted: Any, bounds: Any) -> Any:
        surface = surface_of(fitted)
        result = fitted if isinstance(fitted, Result) else None
        return View(surface, result, as_coordinates(surface, bounds))

    @property
    def free(self) -> list[Coordinate]:
        return [each for each in self.coordinates if each.lower < each.upper]

    @property
    def corner(self) -> np.ndarray:
        return np.array([each.lower for each in self.coordinates])

    @property
    def quantity(self) -> str | None:
        """What the surface predicts, if that is known."""
        if self.result is not None:
            return quantity_of(self.result)
        return None if levels_of(self.surface) is None else "quantile"

    def refuse(self, picture: str, count: int) -> ValueError:
        return ValueError(
            f"{picture} needs {count} free coordinate{'s' * (count > 1)}, and the box has "
            f"{len(self.free)}; curves draws one, contours two, and slices any number"
        )

    def point(self, through: Any) -> np.ndarray:
        """The point that a cut passes through: the given one, or a result's answer."""
        if through is None and self.result is not None:
            through = self.result.x
        names = [each.name for each in self.coordinates]
        numbered = names == ["x"] or names[0] == "x[0]"  # a plain box has no names of its own
        if isinstance(through := by_name(through, None if numbered else names), Mapping):
            through = labels_of(self.coordinates).encode(through, "through")[0]
        if np.shape(through) != self.corner.shape:
            raise ValueError(f"through is {through}; expected a point of shape {self.corner.shape}")
        return np.array(through, float)

    def predict(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        mean, variance = self.surface.predict(x)
        return np.asarray(mean, float), np.asarray(variance, float)

    def excesses(self, x: np.ndarray) -> dict[str, Excess]:
        """By each limit's text. The limits without a colour count as one."""
        limits = () if self.result is None else self.result.limits
        modelled = [limit for limit in limits if limit.surface.model is not None]
        excesses = {str(limit.limit): Excess.of(limit, x) for limit in modelled}
        if len(excesses) > len(LIMIT_COLOURS):
            rest = [excesses.pop(name) for name in list(excesses)[len(LIMIT_COLOURS) - 1 :]]
            excesses[f"one of {len(rest)} more limits"] = Excess.worst(rest)
        return excesses

    def label(self, output: int) -> str:
        if self.result is not None and self.result.risk == "mean":
            return self.quantity or ""
        return label_of(self.surface, output)

    def outputs(self, outputs: Sequence[int] | None, count: int) -> list[int]:
        if outputs is None:
            # A level that was never modelled repeats a neighbour, and is not drawn twice.
            return list({self.label(index): index for index in (0, count // 2, count - 1)}.values())
        if not all(-count <= output < count for output in outputs):
            raise ValueError(f"outputs is {list(outputs)}; expected indices below {count}")
        return [output % count for output in outputs]


def quantity_of(result: Result) -> str:
    output = result._objective and result._objective.output
    return _QUANTITIES[result.risk] + (f" of {output}" if output else "")


def surface_of(fitted: Any) -> Any:
    surface = fitted.surface if isinstance(fitted, Result) else fitted
    if isinstance(surface, Surface) and np.ndim(surface.bounds) > 2:
        raise ValueError(
            "fitted is a batch of results; expected one, as jax.tree.map(lambda a: a[0], fitted)"
        )
    if not hasattr(surface, "predict"):
        raise TypeError(f"fitted is a {type(fitted).__name__}; expected a Result or a surface")
    return surface


def levels_of(surface: Any) -> np.ndarray | None:
    """The level of each output, unless the surface has none, as that of a mean has not."""
    levels = getattr(surface, "levels", None)
    return None if levels is None or np.isnan(levels).any() else np.asarray(levels)


def label_of(surface: Any, output: int) -> str:
    levels = levels_of(surface)
    return f"output {output}" if levels is None else f"level {float(levels[output]):.6g}"


def design_of(result: Result) -> tuple[np.ndarray, np.ndarray]:
    """The points that were simulated, and their runs."""
    replications = np.asarray(result.replications)
    return np.asarray(result.design)[replications > 0], replications[replications > 0]
