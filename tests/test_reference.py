"""The reference has every public name and every status, and nothing that is gone."""

import dataclasses
import inspect
import re
from pathlib import Path

import pytest

import jaxquant as jq
from jaxquant.algorithms.core.status import FAILURES

REFERENCE = Path(__file__).parent.parent / "docs" / "reference"
MODULES = [name for name in jq.__all__ if inspect.ismodule(getattr(jq, name))]


def read(*pages):
    return "\n".join((REFERENCE / f"{page}.md").read_text("utf-8") for page in pages)


def listed(text, heading):
    """The names in the first column of the tables that have this heading."""
    tables = re.findall(rf"^\| {heading} \|.*\n((?:\|.*\n)+)", text, re.MULTILINE)
    cells = [row.split("|")[1] for table in tables for row in table.splitlines()]
    return sorted(name for cell in cells for name in re.findall(r"`(\w+)", cell))


@pytest.mark.parametrize("name", ["jaxquant", *MODULES])
def test_every_public_name_has_a_row_and_its_docstring(name):
    module = getattr(jq, name, jq)
    text = read("optimizing", "results", "algorithms") if module is jq else read(name)
    public = sorted(set(module.__all__) - set(MODULES))
    assert listed(text, "name") == public
    assert sorted(re.findall(rf"^::: {module.__name__}\.(\w+)$", text, re.MULTILINE)) == public
    assert [each for each in public if not getattr(module, each).__doc__] == []


def test_every_field_of_a_result_has_a_row():
    fields = {field.name for field in dataclasses.fields(jq.Result) if field.name[0] != "_"}
    members = {name for name in vars(jq.Result) if not name.startswith("_")}
    assert listed(read("results"), "field") == sorted(fields | members)


def test_the_table_of_statuses_has_their_codes_and_says_which_raise():
    rows = re.findall(r"^\| `(\w+)` \| (\d+) \| ?(\w*) \|", read("results"), re.MULTILINE)
    assert [(name, int(code), way == "raises") for name, code, way in rows] == [
        (status.name, status.value, status in FAILURES) for status in jq.Status
    ]


def test_examples_in_docstrings_stand_under_a_heading():
    """Without `Examples:` and its indent, the site shows them as quotations."""
    sources = Path(jq.__file__).parent.rglob("*.py")
    texts = {path: path.read_text("utf-8") for path in sources}
    assert [path for path, text in texts.items() if re.search(r"^ {0,4}>>> ", text, re.M)] == []
