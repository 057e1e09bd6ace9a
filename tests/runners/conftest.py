import pytest

from jaxquant.algorithms.methods import METHODS
from tests.toy import random_search


@pytest.fixture(autouse=True)
def toy_method(monkeypatch):
    monkeypatch.setitem(METHODS, "toy", random_search)
