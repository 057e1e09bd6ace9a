"""The results for several targets, of which a tighter one's answer also serves a looser one."""

import dataclasses
from collections.abc import Sequence
from typing import overload

import numpy as np

from jaxquant.algorithms.core import printing
from jaxquant.algorithms.core.candidates import beside
from jaxquant.algorithms.core.result import Result
from jaxquant.algorithms.core.status import Status
from jaxquant.task.measures import Limit

Target = tuple[Limit, ...]

_VERDICTS = {Status.LIMIT_UNMET: "seems out of reach", Status.STOPPED: "stopped"}


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Frontier(Sequence[Result]):
    """A `Result` for each target. Its `limits` are the target's, and then the common ones.

    Attributes:
        targets: The limits of each target.
    """

    targets: tuple[Target, ...]
    _results: tuple[Result, ...]

    @staticmethod
    def of(targets: Sequence[Target], results: Sequence[Result]) -> "Frontier":
        """Each target takes the best answer that was shown to meet it or a tighter one."""
        best = []
        for target, own in zip(targets, results, strict=True):
            pairs = zip(targets, results, strict=True)
            serving = [
                _serving(result, tighter, own, target)
                for tighter, result in pairs
                if result is not own and result.success and implies(tighter, target)
            ]
            serving = [own] * (bool(own.feasible) or not serving) + serving
            best.append(min(serving, key=lambda each: each.surface.sign * float(each.fun)))
        return Frontier(tuple(targets), tuple(best))

    def __len__(self) -> int:
        return len(self._results)

    @overload
    def __getitem__(self, index: int) -> Result: ...
    @overload
    def __getitem__(self, index: slice) -> Sequence[Result]: ...
    def __getitem__(self, index: int | slice) -> Result | Sequence[Result]:
        return self._results[index]

    def table(self) -> dict[str, np.ndarray]:
        """A row for each target, as a dict of columns that pandas and polars accept.

        After the parameters come the `target` as text, `fun` with the `lower` and `upper` end of
        its interval, and `feasible`.
        """
        labels = self[0].surface.labels
        lower, upper = np.array([result.interval for result in self], float).T
        further = {
            "target": np.array([target_text(target) for target in self.targets]),
            "fun": np.array([result.fun for result in self], float),
            "lower": lower,
            "upper": upper,
            "feasible": np.array([result.feasible for result in self], bool),
        }
        return beside(labels.columns(np.array([result.x for result in self], float)), further)

    def __repr__(self) -> str:
        lines = [("target", "fun", "feasible", "decision")]
        for target, result in zip(self.targets, self, strict=True):
            verdict = _VERDICTS.get(Status(int(result.status)), "not shown")
            decision = printing.decision_text(result.surface.labels, np.asarray(result.x))
            fun = printing.estimate_text(result.fun, result.interval)[0]
            lines.append(
                (target_text(target), fun, "yes" if result.feasible else verdict, decision)
            )
        return printing.table_text(lines)


def as_targets(given: object) -> list[Target]:
    listed = list(given) if isinstance(given, list | tuple) else []
    targets = [tuple(each) if isinstance(each, list | tuple) else (each,) for each in listed]
    if not targets or not all(t and all(isinstance(each, Limit) for each in t) for t in targets):
        raise TypeError(
            "targets must be a list in which each is a limit or a list of limits, such as "
            f"[jq.Quantile('wait', 0.95) <= t for t in (10, 20, 30)], got {given!r:.200}"
        )
    return targets


def tightest_first(targets: Sequence[Target]) -> list[int]:
    """Places of the targets, in an order in which no target follows one that it implies."""
    implied = [sum(implies(target, other) for other in targets) for target in targets]
    return sorted(range(len(targets)), key=lambda index: -implied[index])


def target_text(target: Target) -> str:
    return " and ".join(printing.first_few(list(map(str, target)), "{} more"))


def implies(tighter: Target, looser: Target) -> bool:
    return all(_place(tighter, limit) is not None for limit in looser)


def _place(target: Target, limit: Limit) -> int | None:
    """That of a limit of the target which is as tight as this one."""
    sign = 1 if limit.side == "<=" else -1
    for place, own in enumerate(target):
        alike = (own.measure, own.side) == (limit.measure, limit.side)
        if alike and np.all(sign * np.subtract(own.threshold, limit.threshold) <= 0):
            return place
    return None


def _serving(result: Result, tighter: Target, own: Result, target: Target) -> Result:
    """The `result` for a tighter target, with the thresholds and the runs of the `own` one."""
    places = [_place(tighter, limit) or 0 for limit in target]
    places += range(len(tighter), len(result.limits))
    pairs = zip(places, own.limits, strict=True)
    limits = (result.limits[place].replace(threshold=each.threshold) for place, each in pairs)
    return result.replace(limits=tuple(limits), nfev=own.nfev, njev=own.njev)
