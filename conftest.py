"""Settings for the tests and the docstring examples."""

import collections
import functools
import gc
import inspect
import numbers
import os
import sys
import tempfile
import types
from typing import Any, ForwardRef, get_args

import jax
import jaxtyping
import numpy as np
import pytest
from beartype import BeartypeConf, beartype
from beartype.door import die_if_unbearable
from hypothesis import settings
from jaxtyping import AbstractArray, install_import_hook

jax.config.update("jax_numpy_rank_promotion", "raise")
# The suite's time goes into compiling, not running.
jax.config.update("jax_disable_most_optimizations", True)
if jax.__version_info__ < (0, 11):  # later releases have only the code generator that takes longer
    # Splitting a program for several threads is wasted work while every core has a worker.
    flags = " --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + flags
SHIPPED_OPTIONS = {}
# Traces are millions of objects that stay alive, and Python would look through them time and again.
gc.set_threshold(200_000)

KEYS_IN_A_SET, MOST_KEY_SETS = 10**6, 2_000  # so that a traced seed fits in 32 bits
SEEDS = types.SimpleNamespace(shift=0)
NUMERIC_TOWER = BeartypeConf(is_pep484_tower=True)
FIRST_CALLS, THEN_EVERY = 100, 17
CALLS = collections.Counter()  # of each function, in this test

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def checked(function):
    """Check what a function returns, and those of its arguments that are annotated with a shape.

    Public signatures name plain types, so bad input reaches the library's own errors.
    """
    hints = function.__annotations__.items()
    function.__annotations__ = {k: hint for k, hint in hints if k == "return" or has_shape(hint)}
    return beartype(conf=NUMERIC_TOWER)(function)


def has_shape(hint):
    is_array = isinstance(hint, type) and issubclass(hint, AbstractArray)
    return is_array or any(map(has_shape, get_args(hint)))


def has_forward_reference(hint):
    return isinstance(hint, str | ForwardRef) or any(map(has_forward_reference, get_args(hint)))


def is_due(function):
    """The host calls some functions for every run, and checking them all would double its time."""
    CALLS[place := id(function.__code__)] += 1  # the function itself would keep its closure alive
    return CALLS[place] <= FIRST_CALLS or CALLS[place] % THEN_EVERY == 0


def jaxtyped_if_needed(function, jaxtyped=jaxtyping.jaxtyped, **options):
    """Where there are no shapes to match, `checked`'s work takes a tenth of jaxtyping's time."""
    hints = function.__annotations__ if inspect.isfunction(function) else {}
    returned = hints.get("return", Any)
    if not hints:
        return jaxtyped(function, **options)
    needs_jaxtyping = has_forward_reference(returned) or any(map(has_shape, hints.values()))
    with_shapes = jaxtyped(function, **options) if needs_jaxtyping else None

    @functools.wraps(function)
    def call(*arguments, **keywords):
        if not is_due(function):
            return function(*arguments, **keywords)
        if with_shapes:
            return with_shapes(*arguments, **keywords)
        die_if_unbearable(value := function(*arguments, **keywords), returned, conf=NUMERIC_TOWER)
        return value

    return call if with_shapes or returned is not Any else function


# Shapes are checked at run time here, and nowhere else. The hook imports its checker by name.
sys.modules["shape_checks"] = sys.modules[__name__]
jaxtyping.jaxtyped = lambda **options: functools.partial(jaxtyped_if_needed, **options)
install_import_hook("jaxquant", "shape_checks.checked")


def pytest_addoption(parser):
    parser.addoption(
        "--other-keys",
        type=sets_of_keys,
        metavar="N[-M]",
        help="give every seed another key, from set number N; or repeat each test for sets N to M",
    )


def sets_of_keys(text):
    first, _, last = text.partition("-")
    if not 0 <= int(first) <= int(last or first) <= MOST_KEY_SETS:
        raise ValueError(text)
    return list(range(int(first), int(last or first) + 1))


def shift_seeds():
    """Add `SEEDS.shift` to every whole number that JAX or the library makes a key of."""
    from jaxquant._checks import as_key

    def shifted_key(key):
        is_array = isinstance(key, np.ndarray) and key.shape == () and key.dtype.kind in "iu"
        # The library leaves the other kinds of seed to JAX.
        is_seed = is_array or isinstance(key, numbers.Integral)
        return as_key(int(key) + SEEDS.shift if is_seed else key)

    def shifted(make):
        return lambda seed, **options: make(seed + SEEDS.shift, **options)

    jax.random.key, jax.random.PRNGKey = shifted(jax.random.key), shifted(jax.random.PRNGKey)
    for name, module in list(sys.modules.items()):
        if name.startswith("jaxquant") and vars(module).get("as_key") is as_key:
            module.as_key = shifted_key


def pytest_generate_tests(metafunc):
    sets = metafunc.config.getoption("other_keys") or []
    if len(sets) > 1 and not metafunc.definition.get_closest_marker("own_keys"):
        metafunc.parametrize("set_of_keys", sets, indirect=True, ids="keys{}".format)


@pytest.fixture(autouse=True)
def set_of_keys(request, monkeypatch):
    if request.node.get_closest_marker("own_keys"):
        monkeypatch.setattr(SEEDS, "shift", 0)
    elif hasattr(request, "param"):
        monkeypatch.setattr(SEEDS, "shift", request.param * KEYS_IN_A_SET)
    return SEEDS.shift // KEYS_IN_A_SET


def pytest_configure(config):
    from jaxquant.algorithms.core import compiling  # after the hook, so that it is checked

    SHIPPED_OPTIONS.update(compiling.CPU_OPTIONS)
    compiling.CPU_OPTIONS["xla_backend_optimization_level"] = 0  # or it would undo the above
    if sets := config.getoption("other_keys"):
        SEEDS.shift = sets[0] * KEYS_IN_A_SET
        shift_seeds()
    # The workers inherit the folder, so they share their programs, and never the user's own.
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAXQUANT_CACHE"] = folder.name


def pytest_runtest_setup():
    CALLS.clear()


def pytest_collection_finish():
    gc.freeze()  # the modules, which no collection need look through


@pytest.fixture
def shipped_compiler(monkeypatch):
    """Compile with the settings that users get."""
    monkeypatch.setattr("jaxquant.algorithms.core.compiling.CPU_OPTIONS", SHIPPED_OPTIONS)
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def background_compiler():
    """Compile ahead on other threads, as for users."""


@pytest.fixture(autouse=True)
def compile_on_demand(request, monkeypatch):
    """Many tests end before they need the programs that a study would compile ahead."""
    if "background_compiler" not in request.fixturenames:
        monkeypatch.setattr(
            "jaxquant.runners.host.engine.programs.in_background", lambda steps: None
        )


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
def quick_collections():
    """Hide earlier tests' objects from `gc.collect`, which would take seconds over them."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture
def float64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    """Run a test in both precisions; the value is the dtype's name."""
    with jax.enable_x64(request.param == "float64"):
        yield request.param
