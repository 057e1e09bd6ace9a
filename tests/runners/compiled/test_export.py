"""What can be shown about accelerators without one: every whole run lowers for them."""

import re

import jax
import jax.numpy as jnp
import pytest

import jaxquant as jq
from jaxquant.algorithms.methods import METHODS, build
from tests.simulators import LOSS, search

BOX = [(0, 1), (0, 5)]
OPTIONS = {
    "auto": {"crn": True, "integer": [False, True], "constraint": lambda x: x[0] + x[1] - 4},
}


def faults(function):
    """The lines of the program for CUDA and TPU that an accelerator would suffer from."""
    run = jax.jit(lambda key: jax.tree.leaves(function(key)))
    text = jax.export.export(run, platforms=["cuda", "tpu"])(jax.random.key(0)).mlir_module()
    lines = [line.partition(" loc(")[0] for line in text.splitlines() if "stablehlo." in line]
    products = [line for line in lines if re.search(r"dot_general|convolution", line)]
    return {
        "host": [line for line in lines if re.search(r"callback|lapack|stablehlo.send", line)],
        "float64": [line for line in lines if re.search(r"[x<]f64>", line)],
        "rounded": [line for line in products if "f32" in line and line.count("HIGHEST") < 2],
    }


@pytest.mark.parametrize("method", list(METHODS))
def test_a_run_has_no_callback_no_float64_and_no_rounded_product(method):
    options = {"level": 0.9, "budget": 1_000, "validation_runs": 60} | OPTIONS.get(method, {})
    algorithm = build(method, BOX, **options)
    found = faults(lambda key: jq.run(algorithm, LOSS, key))
    assert not any(found.values()), found


def test_a_batch_of_runs_lowers_too():
    assert not any(faults(lambda key: jq.replicate(search(), LOSS, key, 5, batch_size=3)).values())


def test_the_faults_would_be_found():
    assert faults(lambda key: jnp.ones((2, 2)) @ jax.random.normal(key, (2, 2)))["rounded"]
    with jax.enable_x64(True):
        assert faults(jax.random.normal)["float64"]
    with pytest.raises((NotImplementedError, ValueError), match="callback|multi-platform"):
        faults(lambda key: jax.pure_callback(abs, draw := jax.random.normal(key), draw))
