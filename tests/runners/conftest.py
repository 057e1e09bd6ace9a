import jax
import pytest

from jaxquant.algorithms.methods import METHODS
from tests.toy import random_search


@pytest.fixture(autouse=True)
def toy_method(monkeypatch):
    monkeypatch.setitem(METHODS, "toy", random_search)


@pytest.fixture
def compilations():
    """The names of the programs compiled during a test."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)
