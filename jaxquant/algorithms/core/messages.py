"""A result's message: how the optimization ended, and what to try."""

from typing import TYPE_CHECKING

import numpy as np

from jaxquant.algorithms.core import printing
from jaxquant.algorithms.core.status import CAVEATS, MESSAGES, Caveat, Status

if TYPE_CHECKING:
    from jaxquant.algorithms.core.result import LimitResult, Result

_OUT_OF_TIME = {
    Status.FINISHED: "The time ran out.",
    Status.LIMIT_UNPROVEN: "The time ran out before the fresh runs could tell whether x, the most "
    "promising point, meets {limits}. Go on from this study or its checkpoint with more time. "
    "Starting afresh until the test passes would add up the chances of error.",
}
_IN_CONFLICT = (
    "No point seems to meet {limits} together: on fresh runs even the most promising one, which "
    "is x, falls short. Loosen one of them, or widen the bounds."
)


def message_of(result: "Result") -> str:
    """For one optimization."""
    code, limits = Status(int(result.status)), result.limits
    summaries = [printing.Summary.of(limit) for limit in limits]
    unmet = [index for index, summary in enumerate(summaries) if not summary.met]
    text, named = (MESSAGES | _OUT_OF_TIME if result.timed_out else MESSAGES)[code], unmet
    if code == Status.LIMIT_UNMET:
        named = [index for index in unmet if summaries[index].beyond]
        if len(conflict := _conflict(result, named)) > 1:
            text, named = _IN_CONFLICT, sorted({*conflict, *named})
    names = [printing.limit_name(limits[index], int(summaries[index].element)) for index in named]
    sentences = [text.format(limits=" and ".join(printing.first_few(names, "{} more limits")))]
    if code == Status.FINISHED and not np.isfinite(result.interval).all():
        remedy = "timeout" if result.timed_out else "budget or validation_runs"
        sentences.append(
            f"The runs at x are too few to bound its objective on both sides: raise {remedy}."
        )
    widened = []
    for index in unmet:
        element = int(summaries[index].element)
        if (caveat := Caveat(int(np.ravel(limits[index].caveat)[element]))) in CAVEATS:
            name = printing.limit_name(limits[index], element)
            widened.append(CAVEATS[caveat].format(limit=name))
    return " ".join(sentences + printing.first_few(widened, "So are those on {} more limits."))


def _conflict(result: "Result", broken: list[int]) -> list[int]:
    """The fewest limits that, by their models, no simulated point meets together."""
    if len(result.limits) < 2 or any(limit.surface.model is None for limit in result.limits):
        return []
    design, used = np.asarray(result.design, float), np.asarray(result.replications) > 0
    holds = np.array([_seems_to_hold(limit, design)[used] for limit in result.limits])
    needed = list(range(len(holds)))
    if holds.all(axis=0).any():
        return []
    for index in sorted(needed, key=broken.__contains__):
        others = [each for each in needed if each != index]
        if not holds[others].all(axis=0).any():
            needed = others
    return needed


def _seems_to_hold(limit: "LimitResult", x: np.ndarray) -> np.ndarray:
    mean = np.asarray(limit.surface.predict(x)[0], float)[:, -(limit.surface.length or 1) :]
    return np.all(limit.surface.sign * (mean - np.asarray(limit.threshold)) <= 0, axis=1)
