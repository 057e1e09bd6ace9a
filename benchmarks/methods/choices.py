"""The values that are tried for each of a peer's settings, in the order of choosing."""

from collections.abc import Callable

from benchmarks import records
from benchmarks.case import Case
from benchmarks.cases import scarce
from benchmarks.methods.estimates import safe_rank

Choices = dict[str, list]
MOST_CHEAP_POINTS = 5_000  # a Gaussian process gets far fewer, since its cost is in its points
PLAIN_BOTORCH = {"replications": 50, "plain": True}  # one point and one fit at a time


def fixed(**settings: object) -> Callable[[str, Case], Choices]:
    return lambda name, case: {setting: [value] for setting, value in settings.items()}


def trials(*counts: int) -> Callable[[str, Case], Choices]:
    """The reactor is slow, so it takes the most trials without pilots."""
    return lambda name, case: {"trials": [max(counts)] if name == "mixed-reactor" else [*counts]}


def random(name: str, case: Case) -> Choices:
    if case.budget <= scarce.MOST_RUNS:
        return {"replications": [3, 5, 10, 1]}
    return {"replications": _replications(case, MOST_CHEAP_POINTS, (3, 9, 1))}


def cma_es(name: str, case: Case) -> Choices:
    return random(name, case) | {"population": [1, 3]}


def optuna(name: str, case: Case, most_points: int = 100) -> Choices:
    few = case.budget <= scarce.MOST_RUNS
    counts = [5, 10] if few else _replications(case, most_points, (2, 1))
    return {"log": [True, False] if case.positive else [False], "replications": counts}


def botorch(name: str, case: Case) -> Choices:
    return optuna(name, case, most_points=160)


def botorch_doubled(name: str, case: Case) -> Choices:
    capped = chosen(name, "botorch")
    return {"log": [capped["log"]], "replications": [capped["replications"] // 2]}


def chosen(name: str, peer: str) -> dict:
    """The settings with which a peer was measured."""
    if measured := [record for record in records.read(name, peer) if record.key >= 0]:
        return measured[-1].settings
    raise RuntimeError(f"first run: python -m benchmarks run {name} --methods {peer}")


def cobyla(name: str, case: Case) -> Choices:
    """Only numbers of points that leave each enough runs to bound every quantile."""
    quantiles = [limit for limit in case.limits if limit.measure.risk == "var"]

    def is_enough(runs: int) -> bool:
        return all(safe_rank(limit, runs) <= runs for limit in quantiles)

    counts = [factor * (case.dimension + 1) for factor in (3, 5, 8, 14)]
    return {"points": [count for count in counts if is_enough(case.budget // count)]}


def constrained(name: str, case: Case) -> Choices:
    return {"points": [30 + 5 * case.dimension]}


def fcsa(name: str, case: Case) -> Choices:
    """SimOpt's defaults take no account of a problem's units or of how rare its failures are."""
    step = float(case.bounds[0, 1] - case.bounds[0, 0]) / 50
    return {"solver": ["FCSA"], "r": [100], "step_mult": [step], "report_all_solns": [True]}


def _replications(case: Case, most_points: int, divisors: tuple[int, ...]) -> list[int]:
    """Enough runs a point to expect one in the tail, unless that would leave too few points."""
    most = min(round(case.budget * (1 - case.objective.level)), most_points)
    divisors = (2, 4, 1) if case.dimension == 1 else divisors
    return [case.budget // (most // divisor) for divisor in divisors]
