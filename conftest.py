"""Settings for the tests and the docstring examples."""

import jax
import pytest
from hypothesis import settings
from jaxtyping import install_import_hook

jax.config.update("jax_numpy_rank_promotion", "raise")
# The suite's time goes into compiling, not running.
jax.config.update("jax_disable_most_optimizations", True)

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")

# Shapes in annotations are checked at run time here, and nowhere else.
install_import_hook(
    "jaxquant", "beartype.beartype(conf=beartype.BeartypeConf(is_pep484_tower=True))"
)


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
