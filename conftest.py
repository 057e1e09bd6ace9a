"""Settings for the tests and the docstring examples."""

import os
import sys
import tempfile
from typing import get_args

import jax
import pytest
from beartype import BeartypeConf, beartype
from hypothesis import settings
from jaxtyping import AbstractArray, install_import_hook

jax.config.update("jax_numpy_rank_promotion", "raise")
# The suite's time goes into compiling, not running.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):  # later releases have only the code generator that takes longer
    os.environ["XLA_FLAGS"] = (
        os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"
    )
SHIPPED_OPTIONS = {}

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def checked(function):
    """Check what a function returns, and those of its arguments that are annotated with a shape.

    Public signatures name plain types, so bad input reaches the library's own errors.
    """
    hints = function.__annotations__.items()
    function.__annotations__ = {k: hint for k, hint in hints if k == "return" or has_shape(hint)}
    return beartype(conf=BeartypeConf(is_pep484_tower=True))(function)


def has_shape(hint):
    is_array = isinstance(hint, type) and issubclass(hint, AbstractArray)
    return is_array or any(map(has_shape, get_args(hint)))


# Shapes are checked at run time here, and nowhere else. The hook imports its checker by name.
sys.modules["shape_checks"] = sys.modules[__name__]
install_import_hook("jaxquant", "shape_checks.checked")


def pytest_configure(config):
    from jaxquant.algorithms.core import compiling  # after the hook, so that it is checked

    SHIPPED_OPTIONS.update(compiling.CPU_OPTIONS)
    compiling.CPU_OPTIONS["xla_backend_optimization_level"] = 0  # or it would undo the above
    # The workers inherit the folder, so they share their programs, and never the user's own.
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAXQUANT_CACHE"] = folder.name


@pytest.fixture
def shipped_compiler(monkeypatch):
    """Compile with the settings that users get."""
    monkeypatch.setattr("jaxquant.algorithms.core.compiling.CPU_OPTIONS", SHIPPED_OPTIONS)
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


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


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    """Run a test in both precisions; the value is the dtype's name."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param
