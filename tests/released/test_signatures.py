"""Every call that a release accepted is still accepted. A release's list is never edited."""

import functools
import inspect
from pathlib import Path

import pytest

import jaxquant as jq

LINES = [
    line
    for path in sorted(Path(__file__).parent.glob("signatures-*.txt"))
    for line in path.read_text().splitlines()
]


@pytest.mark.parametrize("line", LINES, ids=lambda line: line.partition("(")[0])
def test_a_released_signature_still_binds(line):
    path, _, listed = line.removesuffix(")").partition("(")
    signature = inspect.signature(functools.reduce(getattr, path.split("."), jq))
    released = [name for name in listed.split(", ") if name]
    positional = released[: released.index("*")] if "*" in released else released
    positional = [name.rstrip("=") for name in positional]
    named = [name for name in released if not name.startswith("*")]

    assert list(signature.parameters)[: len(positional)] == positional
    assert {name.rstrip("=") for name in named} <= set(signature.parameters)
    signature.bind_partial(*positional)
    signature.bind(**{name: None for name in named if not name.endswith("=")})
    if any(name.startswith("**") for name in released):
        assert any(each.kind is each.VAR_KEYWORD for each in signature.parameters.values())


def test_the_released_statuses_keep_their_codes():
    names = "FINISHED RUNNING NAN_OUTPUT NOT_FINITE NO_ROOM INFEASIBLE STOPPED"
    assert [jq.Status[name] for name in names.split()] == list(range(7))
