"""The named cases, and their groups."""

import functools

from benchmarks.case import Case
from benchmarks.cases import (
    evidence,
    held_out,
    limits,
    mixed,
    paper,
    portfolio,
    scarce,
    service,
    simopt_models,
    treatment,
    tuning,
    unseen,
)

_TUNING = tuning.CASES | scarce.CASES
_HELD_OUT = held_out.CASES | simopt_models.QUANTILES
_COMPARISON = paper.CASES | _TUNING | _HELD_OUT
_SERVICE = service.CASES | treatment.CASES
CASES = {
    **_COMPARISON,
    **tuning.FOR_STUDIES,
    **mixed.CASES,
    **portfolio.CASES,
    **limits.CASES,
    **simopt_models.LIMITS,
    **_SERVICE,
    **evidence.CASES,
    **unseen.CASES,
}
# The number of keys of each. The slowest come first, so that the cores finish together.
QUICK = {
    "clinic": 20,
    "servers": 10,
    "reactor": 20,
    "stations": 20,
    "outage": 20,
    "valley": 10,
    "column": 20,
    "banana": 20,
    "cliff": 20,
    "wells": 40,
    "hartmann": 20,
    "gamble": 40,
    "newsvendor": 100,
    "dose": 100,
}
# The cases in JAX whose loss has no jumps, so that a gradient of one run says where to go.
_SMOOTH = "newsvendor", "trap", "wells", "valley", "hedge", "banana", "ripples", "makespan"
GROUPS = {
    "quick": QUICK,
    "comparison": _COMPARISON,
    "paper": paper.CASES,
    "tuning": _TUNING,
    "held-out": _HELD_OUT,
    "scarce": scarce.CASES,
    "smooth": [*paper.CASES, *_SMOOTH],
    "mixed": mixed.CASES,
    "limits": limits.CASES,
    "simopt-limits": simopt_models.LIMITS,
    "service": _SERVICE,
    "evidence": evidence.CASES,
    "unseen": unseen.CASES,
}


@functools.cache
def load(name: str) -> Case:
    return CASES[name]()


def expand(*names: str) -> list[str]:
    """Replace each group's name by the names of its cases."""
    return list(dict.fromkeys(case for name in names for case in GROUPS.get(name, [name])))
