"""The user's float64 numbers, and the form in which an algorithm can resolve them in float32."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from jaxquant.algorithms.core.result import LimitResult, Result, Surface
from jaxquant.runners.host.record.settings import POINT_OPTIONS, Settings
from jaxquant.task.constraints import polisher
from jaxquant.task.goal import Goal
from jaxquant.task.space import Space
from jaxquant.task.task import Task

# Rounding may blur this share of the outputs' spread.
BLUR = 2.0**-12
# Spreads further from 1 than this power of two are rescaled, since algorithms square variances.
SAFE_EXPONENT = 20
# An offset lies so many spreads from a threshold, lest whole outputs become 0 and 1, as bools are.
_ASIDE = 2.3


class Units(NamedTuple):
    """An algorithm sees `(output - offset) / scale`. Ordinary outputs keep 0 and 1."""

    offset: float = 0.0
    scale: float = 1.0

    def revised(
        self, outputs: Float[np.ndarray, " runs"], sign: int, threshold: float | None, dtype: Any
    ) -> "Units":
        """These units if they resolve the outputs that matter most, and otherwise new ones.

        Those are the quarter of the distinct values that is best, or nearest to a `threshold`.
        """
        values = np.unique(outputs[np.isfinite(outputs)])[::sign]
        if np.isin(values, (0, 1)).all():
            return Units()
        centre = float(values[0]) if threshold is None else threshold
        with np.errstate(over="ignore"):
            spread = float(np.sort(abs(values - centre))[(len(values) + 2) // 4])
        near = centre if threshold is None else centre - _ASIDE * spread
        finest = BLUR * spread / float(np.finfo(dtype).eps)
        offset = next((o for o in (self.offset, 0.0) if abs(centre - o) <= finest), near)
        if not 0 < spread < np.inf or abs(np.log2(spread) - np.log2(self.scale)) < SAFE_EXPONENT:
            return Units(offset, self.scale)
        return Units(offset, 2.0 ** int(np.log2(spread)))

    def encode(self, values: Any, dtype: Any) -> np.ndarray:
        with np.errstate(over="ignore"):
            return np.asarray((values - self.offset) / self.scale).astype(dtype)

    def decode(self, values: Any) -> Any:
        return self.offset + self.scale * np.asarray(values, float)


def freedom(settings: Settings) -> tuple[bool, bool]:
    """Whether the method may be told shifted outputs, and whether it may be told scaled ones."""
    if settings.uses_gradients:  # which are those of the raw outputs
        return False, False
    if settings.options.get("warp") is not None:  # a logarithm turns a scale into a shift
        return False, True
    # A tolerance is a variance in the user's units.
    return True, not isinstance(settings.options.get("tolerance"), float | int)


def units_at(units: Sequence[Units], place: int | slice) -> Units:
    """The units of one column, or those of several as arrays that broadcast along a last axis."""
    return Units(*np.transpose(units[place]))


class Points:
    """Recorded points and an algorithm's. One that comes back is the very point that went in."""

    def __init__(self, settings: Settings, space: Space) -> None:
        self.bounds = bounds = settings.parameters.bounds
        self.polish: Callable[[Any], Any] | None = polisher(
            settings.options.get("constraint"), settings.parameters
        )
        self.space, self.box = space, np.asarray(space.bounds)
        self._known: dict[bytes, np.ndarray] = {}
        for given in map(settings.options.get, POINT_OPTIONS):
            if isinstance(given, list | dict):
                self.note(np.clip(space.labels.encode(given).reshape(-1, len(bounds)), *bounds.T))

    def note(self, x: Float[np.ndarray, "n d"]) -> None:
        for row, exact in zip(self.space.inward(x), x, strict=True):
            self._known.setdefault(row.tobytes(), exact)

    def decode(self, rounded: Any, polish: bool = False) -> Float[np.ndarray, "*points d"]:
        rows = np.asarray(rounded, self.box.dtype).reshape(-1, len(self.box)) + 0
        # Clipping gives a fixed coordinate the very value that the user wrote.
        x = np.clip(self.space.labels.outward(rows.astype(float)), *self.bounds.T)
        x = np.array(self.polish(x)) if polish and self.polish and len(x) else x
        for index, row in enumerate(rows):
            x[index] = self._known.get(row.tobytes(), x[index])
        return x.reshape(np.shape(rounded))


def in_users_units(
    result: Result,
    task: Task,
    units: Sequence[Units],
    thresholds: Sequence[np.ndarray],
    points: Points,
) -> Result:
    """The result in float64. `units` has an entry for each of the task's columns."""
    labels = task.space.labels

    def surface_of(surface: Surface, units: Units) -> Surface:
        if np.any(units.offset != 0) or np.any(units.scale != 1):
            surface = surface.replace(offset=units.offset, scale=units.scale)
        is_moved = labels.origin or any(labels.steps)
        return surface.replace(labels=labels, bounds=points.bounds if is_moved else surface.bounds)

    def limit_of(limit: LimitResult, goal: Goal, threshold: np.ndarray) -> LimitResult:
        own = units_at(units, goal.place)
        return limit.replace(
            value=own.decode(limit.value),
            interval=own.decode(np.asarray(limit.interval).T).T,
            met=np.asarray(limit.met)[()],
            caveat=np.asarray(limit.caveat)[()],
            threshold=threshold.copy()[()],
            surface=surface_of(limit.surface, own),
        )

    limits = tuple(map(limit_of, result.limits, task.limits, thresholds))
    own, surface = units_at(units, task.objective.column), result.surface
    result = jax.tree.map(
        lambda leaf: np.asarray(leaf)[()], result.replace(surface=None, limits=())
    )
    history, tested = result.history, result._tested
    assert tested is not None
    return result.replace(
        x=points.decode(result.x),
        fun=own.decode(result.fun),
        interval=own.decode(result.interval),
        design=points.decode(result.design),
        history=history.replace(x=points.decode(history.x), fun=own.decode(history.fun)),
        surface=surface_of(surface, own),
        limits=limits,
        _tested=tested.replace(x=points.decode(tested.x), fun=own.decode(tested.fun)),
    )
