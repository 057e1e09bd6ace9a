"""Settings for the tests and the docstring examples."""

import sys
from typing import get_args

import jax
import pytest
from beartype import BeartypeConf, beartype
from hypothesis import settings
from jaxtyping import AbstractArray, install_import_hook

jax.config.update("jax_numpy_rank_promotion", "raise")
# The suite's time goes into compiling, not running.
jax.config.update("jax_disable_most_optimizations", True)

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


def pytest_configure():
    from jaxquant.algorithms.core.compiling import (
        CPU_OPTIONS,  # after the hook, so that it is checked
    )

    CPU_OPTIONS["xla_backend_optimization_level"] = 0  # or it would undo the setting above


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    """Run a test in both precisions; the value is the dtype's name."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param
