"""The task of the papers' algorithms: one quantile, in a box."""

from typing import Any

from jaxquant.task.space import as_space
from jaxquant.task.task import Task, as_objective, make_task

MOST_DIMENSIONS = 100


def quantile_task(
    bounds: Any, level: Any, objective: Any, *, integers: bool = False, **shared: Any
) -> tuple[Task, float]:
    """The task, and its level in full precision. What only `auto` can search is refused."""
    measure, space = as_objective(objective, level, "var"), as_space(bounds)
    if measure.risk != "var":
        raise ValueError(
            f"the papers' algorithms optimize only a Quantile, got objective={measure!r}: "
            "use method='auto'"
        )
    if space.dimension > MOST_DIMENSIONS:
        raise ValueError(
            f"bounds may have at most {MOST_DIMENSIONS} pairs for the papers' algorithms, "
            f"got {space.dimension}"
        )
    labels = space.labels
    for name, whole, choice in zip(labels.names or (), labels.integer, labels.choices, strict=True):
        if choice is not None or (whole and not integers):
            kind = "an Integer" if choice is None else "a Choice"
            kind = "in steps" if labels.steps[(labels.names or ()).index(name)] else kind
            raise ValueError(
                f"this method searches real parameters, but {name!r} in bounds is {kind}: "
                "use method='auto'"
            )
    return make_task(space, objective=measure, **shared), measure.level  # type: ignore[attr-defined]
