"""What a reader should know about an answer, beyond its figures."""

from typing import TYPE_CHECKING

import numpy as np

from jaxquant.algorithms.core import printing
from jaxquant.algorithms.core.status import FAILURES, Caveat, Status

if TYPE_CHECKING:
    from jaxquant.algorithms.core.result import Result

_ON_BOUND = 0.002  # of a range: a climb may stop just short of its end
_WIDE = 100  # times the answer
_FEWEST_ITERATIONS = 3  # in a quarter of the search, for a trend to stand out from the noise
_NOTABLE_GAIN = 0.02  # of the objective


def notes_of(result: "Result") -> tuple[str, ...]:
    """For one optimization."""
    if Status(int(result.status)) in FAILURES:
        return ()
    return *_bounds(result), *_near_miss(result), *_improving(result), *_never_varied(result)


def _bounds(result: "Result") -> list[str]:
    labels, x = result.surface.labels, np.asarray(result.x, float)
    design = np.asarray(result.design, float)[np.asarray(result.replications) > 0]
    places: dict[str, list[str]] = {"lower": [], "upper": [], "low": []}
    for index, (lower, upper) in enumerate(np.asarray(result.surface.bounds, float)):
        is_switch = set(design[:, index]) == {lower, upper}
        if lower == upper or is_switch or (labels.names and labels.choices[index]):
            continue
        is_log = labels.names and labels.log[index]
        low, value, high = (np.log if is_log else np.array)([lower, x[index], upper])
        share, name = (value - low) / (high - low), (labels.names or {index: f"x[{index}]"})[index]
        if not is_log and lower >= 0 and lower < x[index] < upper / _WIDE:
            places["low"].append(name)
        elif min(share, 1 - share) <= _ON_BOUND:
            places["lower" if share < 0.5 else "upper"].append(name)
    listed = {side: _listed(names) for side, names in places.items() if names}
    return [
        f"The answer lies in the lowest hundredth of the range of {names}. Narrower bounds or a "
        "logarithmic scale would let the search look more closely."
        if side == "low"
        else f"The answer lies on the {side} bound of {names}. If the bound is not a real "
        "restriction, a wider one may give a better answer."
        for side, names in listed.items()
    ]


def _near_miss(result: "Result") -> list[str]:
    if (tested := result._tested) is None or not (result.limits and result.feasible):
        return []
    gains = result.surface.sign * (np.asarray(result.fun) - np.asarray(tested.fun))
    gains = gains * ((np.asarray(tested.runs) > 0) & tested.within & ~np.asarray(tested.passed))
    if not gains[best := int(np.argmax(np.nan_to_num(gains)))] > _NOTABLE_GAIN * abs(
        float(result.fun)
    ):
        return []
    decision = printing.decision_text(result.surface.labels, np.asarray(tested.x)[best])
    return [
        f"A better decision failed its test narrowly: {decision}, with the objective "
        f"{float(tested.fun[best]):.5g}. Its {int(tested.runs[best]):,} fresh runs seemed to meet "
        "every limit, but were too few to show it."
    ]


def _improving(result: "Result") -> list[str]:
    """Whether all estimates of the search's last quarter beat all of the quarter before."""
    losses = result.surface.sign * np.asarray(result.history.fun, float)[: int(result.nit) + 1]
    if (quarter := len(losses) // 4) < _FEWEST_ITERATIONS or result.status == Status.RUNNING:
        return []
    earlier, latest = losses[-2 * quarter : -quarter], losses[-quarter:]
    if not (np.isfinite(losses[-2 * quarter :]).all() and latest.max() < earlier.min()):
        return []
    scale = min(abs(losses[-1]), np.ptp(losses[np.isfinite(losses)]))
    lower, upper = map(float, np.asarray(result.interval))
    if not earlier.mean() - latest.mean() > max(_NOTABLE_GAIN * scale, (upper - lower) / 2):
        return []
    more = "time" if result.timed_out else "budget"
    return [
        f"The search was still improving when it ended, so more {more} may find a better answer."
    ]


def _never_varied(result: "Result") -> list[str]:
    names = [
        printing.limit_name(limit, int(np.argmax(known)))
        for limit in result.limits
        if limit.met and (known := np.ravel(limit.caveat) == Caveat.NEVER_VARIED).any()
    ]
    if not names:
        return []
    at_x = (np.asarray(result.design) == np.asarray(result.x)[None]).all(axis=1)
    # A loss of this chance shows in so many runs 19 times in 20.
    rarity = max(int(np.asarray(result.replications)[at_x].sum()) // 3, 1)
    return [
        f"The output of {_listed(names)} never varied at any point, so it counts as known: losses "
        f"rarer than 1 in {rarity:,} runs cannot be excluded."
    ]


def _listed(names: list[str]) -> str:
    *others, last = printing.first_few(names, "{} more")
    return f"{', '.join(others)} and {last}" if others else last
