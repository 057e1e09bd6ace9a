"""What made a record: a digest of the code, and the packages' versions."""

import ast
import functools
import hashlib
from collections.abc import Iterable
from importlib import metadata
from pathlib import Path

import jaxquant as jq

# The digests under which a release's results are stored. They stay, as baselines.
RELEASES = {
    "0.2": ("e78363dc64", "552b984f6d", "df5d3868c9"),
    "0.3": ("3554af7deb", "be816d526c", "4cfc6db384"),
}


def _sources(folder: Path) -> dict[str, str]:
    paths = sorted(folder.rglob("*.py"))
    return {path.relative_to(folder).as_posix(): path.read_text("utf-8") for path in paths}


# Read on import, so that an edit during a long run does not relabel its records.
_LIBRARY = _sources(Path(jq.__file__).parent)
_PEERS = _sources(Path(__file__).parent / "methods")


def of_packages(*names: str) -> str:
    versions = (jq.__version__ if name == "jaxquant" else metadata.version(name) for name in names)
    return ", ".join(map("{} {}".format, names, versions))


@functools.cache
def of_library(*unused_algorithms: str) -> str:
    """The top `__init__.py` is left out, so that a new version number keeps the results."""
    skipped = "__init__.py", "plot/", *(f"algorithms/{name}/" for name in unused_algorithms)
    return digest(text for path, text in _LIBRARY.items() if not path.startswith(skipped))


@functools.cache
def of_peers() -> str:
    return digest(_PEERS.values())


def digest(sources: Iterable[str]) -> str:
    """Comments, docstrings and layout do not count."""
    return hashlib.sha256("\n".join(map(_without_prose, sources)).encode()).hexdigest()[:10]


def label(code: str | None) -> str:
    """A release's number in place of its digests."""
    return next((name for name, codes in RELEASES.items() if code in codes), code or "unrecorded")


@functools.cache
def _without_prose(source: str) -> str:
    tree = ast.parse(source)
    for node in ast.walk(tree):
        documented = isinstance(node, ast.Module | ast.ClassDef | ast.FunctionDef)
        if documented and ast.get_docstring(node) is not None:
            del node.body[0]
    return ast.unparse(tree)
