"""The wait for the gradient method's first answer, beside a bare Adam loop."""

import os
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

from benchmarks.experiments import Part
from benchmarks.tables import markdown

PROGRAM = """
import jax, jax.numpy as jnp, numpy as np
def loss(key, x):
    return jnp.sum((x - 0.3) ** 2) + (1 + x[0]) * jax.random.normal(key)
bounds, options = np.array([(0.0, 1.0)] * 5), dict(level=0.95, budget={budget})
"""
# Adam's source is pasted, since an import of it would load jaxquant too.
ANSWERS = {
    "Adam": (Path(__file__).parents[1] / "methods" / "adam.py").read_text("utf-8")
    + "print(descend(jax.tree_util.Partial(loss), bounds, jax.random.key(0), **options))",
    "run": "import jaxquant as jq\nprint(jq.run(jq.gradient(bounds, **options), loss, 0).x)",
    "minimize": "import jaxquant as jq\n"
    "print(jq.minimize(loss, bounds, key=0, method='gradient', **options).x)",
}


def measure(budget: int) -> dict:
    """Wall time of a new process, imports included. The second `minimize` finds its programs."""
    seconds = {}
    with tempfile.TemporaryDirectory() as cache:
        for name in *ANSWERS, "minimize again":
            code = PROGRAM.format(budget=budget) + ANSWERS[name.removesuffix(" again")]
            start, environment = time.perf_counter(), os.environ | {"JAXQUANT_CACHE": cache}
            subprocess.run(
                [sys.executable, "-c", code], env=environment, check=True, capture_output=True
            )
            seconds[name] = time.perf_counter() - start
    return seconds


PARTS = {str(budget): Part(partial(measure, budget)) for budget in (10_000, 100_000)}


def report(figures: dict) -> str:
    rows = (
        [f"{int(budget):,}", *(f"{value:.1f} s" for value in seconds.values())]
        for budget, seconds in figures.items()
    )
    return markdown("The first answer", ["budget", *ANSWERS, "minimize again"], *rows)
