"""Limits that no distribution can meet together."""

import itertools
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from jaxquant.task.measures import Limit, Measure


def refuse_contradictions(limits: Sequence[Limit]) -> None:
    """Raise if one limit holds a measure above a number that another keeps a larger one below."""
    floors: dict[str | None, list[Limit]] = defaultdict(list)
    ceilings: dict[str | None, list[Limit]] = defaultdict(list)
    for limit in limits:
        (ceilings if limit.side == "<=" else floors)[limit.measure.output].append(limit)
    for output in floors:
        for floor, ceiling in itertools.product(floors[output], ceilings[output]):
            crossed = np.greater(floor.threshold, ceiling.threshold)
            if crossed.any() and _never_exceeds(floor.measure, ceiling.measure):
                where = f" at {output}[{np.argmax(crossed)}]" if crossed.ndim else ""
                raise ValueError(
                    f"the limits {ceiling} and {floor} contradict each other{where}: the measure "
                    "of the second is never above that of the first. Mend a threshold or a side."
                )


def _never_exceeds(of_floor: Measure, of_ceiling: Measure) -> bool:
    """A floor's CVaR averages the quantiles below its level, and a ceiling's those above.

    So the mean lies between the two, and is the first at level 1 and the second at level 0.
    """
    if "var" not in (of_floor.risk, of_ceiling.risk):
        return True
    return getattr(of_floor, "level", 1) <= getattr(of_ceiling, "level", 0)
