"""An underscore means private: to the folder that holds the module, and the folders inside it.

The order of the folders is import-linter's to check; see pyproject.toml.
"""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent


def is_private(name):
    return name.startswith("_") and not name.endswith("__")


def imported(source):
    """Each import's dotted path, down to the name."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            module = "." * node.level + (node.module or "")
            yield from (f"{module}.{alias.name}" for alias in node.names)


def trespasses(source, folder):
    """The imports of another folder's private modules and names, and those that hide their path."""
    for path in imported(source):
        parts = path.split(".")
        if path.startswith("."):
            yield path
        for depth, part in enumerate(parts if parts[0] == "jaxquant" else ()):
            owner = parts[:depth] if ROOT.joinpath(*parts[:depth]).is_dir() else parts[: depth - 1]
            if is_private(part) and list(folder[: len(owner)]) != owner:
                yield path


def test_no_folder_imports_what_is_private_to_another():
    found = [
        f"{file.relative_to(ROOT)} imports {path}"
        for top in ("jaxquant", "examples")
        for file in (ROOT / top).rglob("*.py")
        for path in trespasses(file.read_text("utf-8"), file.relative_to(ROOT).parent.parts)
    ]
    assert not found


@pytest.mark.parametrize(
    ("source", "allowed"),
    [
        ("from jaxquant._checks import as_key", True),
        ("from jaxquant.surfaces._box import place", True),
        ("from jaxquant.kriging._data import Data", False),
        ("from jaxquant.kriging import _data", False),
        ("import jaxquant.kriging._data", False),
        ("from jaxquant.kriging.solver import _dot", False),
        ("from ...kriging import _data", False),
    ],
)
def test_what_counts_as_private(source, allowed):
    assert (not list(trespasses(source, ("jaxquant", "surfaces", "emulator")))) == allowed
