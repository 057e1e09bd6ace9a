"""One coordinate of a decision, as an axis of a picture."""

from typing import Any, NamedTuple

import numpy as np

from jaxquant._checks import as_bounds
from jaxquant.task.choice import Choice
from jaxquant.task.labels import Labels
from jaxquant.task.parameters import as_parameters
from jaxquant.task.steps import Steps

_MOST_STEPS = 40  # an integer with more values is drawn like a real number


class Coordinate(NamedTuple):
    place: int  # in a point
    name: str
    lower: float
    upper: float
    integer: bool = False
    log: bool = False
    choice: Choice | None = None
    steps: Steps | None = None

    @property
    def stepped(self) -> bool:
        """Whether it has few values, each of which is drawn as a cell."""
        few = self.upper - self.lower < _MOST_STEPS * self._steps.size
        return self.choice is not None or (self.integer and few)

    @property
    def _steps(self) -> Steps:
        return self.steps or Steps(0.0, np.inf, 1.0, whole=True)

    def grid(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        """Positions along the axis, and the coordinate's value at each; a cell has two."""
        steps = self._steps
        if self.stepped:
            first, last = steps.number(np.array([self.lower, self.upper]))
            numbers = np.arange(np.ceil(first), np.floor(last) + 1)
            positions = steps.value(np.add.outer(numbers, [-0.4999, 0.4999]).ravel())
            least = self.lower / 2 if self.log else -np.inf  # a cell may reach below zero
            return np.maximum(positions, least), steps.value(numbers).repeat(2)
        positions = (np.geomspace if self.log else np.linspace)(self.lower, self.upper, count)
        nearest = steps.value(steps.number(positions).round())
        return positions, nearest if self.integer else positions

    def decorate(self, ax: Any, side: str) -> None:
        """Give the axis `side`, "x" or "y", this coordinate's name, scale, range and ticks."""
        if self.log:
            ax.set(**{f"{side}scale": "log"})
        ax.set(**{f"{side}label": self.name, f"{side}lim": self.grid(2)[0][[0, -1]]})
        axis = getattr(ax, f"{side}axis")
        if self.choice is not None:
            indices = self.grid(2)[1][::2]
            axis.set_ticks(indices, [self.text(index) for index in indices])
        elif self.log and self.upper < 100 * self.lower:  # too few powers of ten to label
            axis.get_major_locator().set_params(subs=(1, 2, 5))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("{x:g}" if self.upper < 3 * self.lower else "")
        elif self.integer and self._steps.whole and not self.log:
            axis.get_major_locator().set_params(integer=True)

    def text(self, value: float) -> str:
        if self.choice is not None:
            return f"{self.choice.values[round(value)]!s:.20}"
        return f"{value:.0f}" if self.integer and self._steps.whole else f"{value:.4g}"


def as_coordinates(surface: Any, bounds: Any) -> list[Coordinate]:
    """The surface's coordinates, within `bounds` if given: all of them, or some by name."""
    labels, box = getattr(surface, "labels", None), getattr(surface, "bounds", None)
    labels = labels if isinstance(labels, Labels) else Labels()
    if isinstance(bounds, dict):
        labels, box = _by_name(labels, box, bounds)
    elif bounds is not None:
        box = bounds
    if box is None:
        raise ValueError(f"bounds is needed, since a {type(surface).__name__} has no box")
    pairs = as_bounds(box).tolist()
    if labels.names is None:
        names = ["x"] if len(pairs) == 1 else [f"x[{place}]" for place in range(len(pairs))]
        return [Coordinate(place, names[place], *pair) for place, pair in enumerate(pairs)]
    if len(pairs) != len(labels.names):
        raise ValueError(f"bounds must have a pair for each of {labels.names}, got {len(pairs)}")
    kinds = labels.integer, labels.log, labels.choices, labels.steps
    return [
        Coordinate(place, name, *pairs[place], *kind)
        for place, (name, *kind) in enumerate(zip(labels.names, *kinds, strict=True))
    ]


def labels_of(coordinates: list[Coordinate]) -> Labels:
    """What turns a dict of these coordinates' values into a point."""
    _, names, _, _, integer, log, choices, steps = zip(*coordinates, strict=True)
    return Labels(names, integer, log, choices, steps=steps)


def _by_name(labels: Labels, box: Any, bounds: dict[str, Any]) -> tuple[Labels, np.ndarray]:
    given = as_parameters(bounds)
    if labels.names is None:
        return Labels.of(given, np.zeros(len(bounds))), given.bounds
    box = np.array(box, float)
    for name, pair, choice in zip(bounds, given.bounds, given.choices, strict=True):
        if name not in labels.names:
            raise ValueError(f"bounds must have names among {labels.names}, got {name!r}")
        if choice is None:  # a choice always shows all its values
            box[labels.names.index(name)] = pair
    return labels, box
