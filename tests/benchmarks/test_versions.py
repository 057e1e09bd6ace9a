import pytest

from benchmarks import versions

SOURCE = {
    "__init__.py": "from jaxquant.method import solve, unused",
    "parts/__init__.py": "from jaxquant.parts.step import step",
    "parts/step.py": "SIZE = 2\ndef step(x):\n    return SIZE * x",
    "runners/__init__.py": "BLOCK = 64",
    "method.py": '''
from jaxquant import parts, runners

def solve(x: float):
    """Take a step."""
    if x < 0:
        raise ValueError("negative")
    return parts.step(x % runners.BLOCK) + 1  # once

def unused():
    return 3
''',
}


def digest(root, old="", new=""):
    assert any(old in text for text in SOURCE.values())
    for name, text in SOURCE.items():
        path = root / "jaxquant" / name
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text.replace(old, new))
    return versions.of_source("solve", root=root)


@pytest.mark.parametrize(
    ("old", "new", "changes"),
    [
        ("+ 1", "+ 2", True),
        ("x < 0", "x < 1", True),
        ("SIZE = 2", "SIZE = 3", True),
        ("Take a step", "Move", False),
        ("# once", "", False),
        ("x: float", "x: int", False),
        ("negative", "below zero", False),
        ("BLOCK = 64", "BLOCK = 32", False),
        ("return 3", "return 4", False),
    ],
)
def test_digest_follows_what_decides_the_numbers(tmp_path, old, new, changes):
    assert (digest(tmp_path / "before") != digest(tmp_path / "after", old, new)) == changes
