"""The named problems with limits: `load("column")`."""

import functools

from benchmarks.limits import held_out, outside, tuning
from benchmarks.limits.problem import Problem

PROBLEMS = tuning.PROBLEMS | held_out.PROBLEMS | outside.PROBLEMS
GROUPS = {
    "tuning": tuning.PROBLEMS,
    "held-out": held_out.PROBLEMS,
    "simopt": outside.PROBLEMS,
    "all": PROBLEMS,
}


@functools.cache
def load(name: str) -> Problem:
    return PROBLEMS[name]()


def expand(names: list[str]) -> list[str]:
    """Replace each group's name by the names of its problems."""
    return list(dict.fromkeys(problem for name in names for problem in GROUPS.get(name, [name])))
