"""How long the first calls take, and what a later one costs. It needs BoTorch."""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp

import jaxquant as jq
from benchmarks.experiments import Part
from benchmarks.experiments.speed import botorch_runs
from benchmarks.tables import markdown
from benchmarks.timing import CORES, in_new_process, timed

ROOT = Path(__file__).parents[2]
ROUNDS = 5
PROBLEM = {"bounds": [(0, 1)] * 3, "level": 0.95, "budget": 5_000, "key": 0}


def bowl(key: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.sum((x - 0.3) ** 2) + 0.1 * jax.random.normal(key)


def edited(key: jax.Array, x: jax.Array) -> jax.Array:
    return jnp.sum(jnp.abs(x - 0.6)) + 0.1 * jax.random.exponential(key)


def calls() -> dict[str, float]:
    """A first call, one with another simulator, and ten budgets."""

    def listen(event: str, _: float, **details: Any) -> None:
        if event.endswith("backend_compile_duration"):
            compiled.append(details["fun_name"])

    compiled: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(listen)
    first, second = (timed(partial(jq.minimize, loss, **PROBLEM))[0] for loss in (bowl, edited))
    for budget in range(2_000, 20_001, 2_000):
        jq.minimize(bowl, **PROBLEM | {"budget": budget})
    # The first call's program counts too, since the larger budgets use it.
    return {"first": first, "edited": second, "compilations": compiled.count("jit(_tell)")}


def first_ask() -> float:
    return timed(lambda: jq.Study(**PROBLEM).ask())[0]


def quickstart() -> list[float]:
    """Two whole processes: the first finds the cache empty, and fills it."""
    command = [sys.executable, ROOT / "examples" / "quickstart.py"]
    environment = os.environ | {"PYTHONPATH": str(ROOT)}
    return [timed(partial(subprocess.check_output, command, env=environment))[0] for _ in range(2)]


def with_empty_cache(work: Callable[[], Any]) -> Any:
    with (
        tempfile.TemporaryDirectory() as folder,
        mock.patch.dict(os.environ, JAXQUANT_CACHE=folder),
    ):
        return work()


def measure_once() -> dict[str, float]:
    figures = with_empty_cache(partial(in_new_process, calls))
    figures["first_ask"] = with_empty_cache(partial(in_new_process, first_ask))
    figures["empty_cache"], figures["full_cache"] = with_empty_cache(quickstart)
    figures["botorch"] = in_new_process(botorch_runs.first_run)
    return figures


def measure() -> dict[str, float]:
    """Medians of rounds that each take all the times, since a machine's speed drifts."""
    compileall.compile_dir(ROOT / "jaxquant", quiet=1)  # as pip does when it installs
    rounds = [measure_once() for _ in range(ROUNDS)]
    medians = {name: statistics.median(each[name] for each in rounds) for name in rounds[0]}
    return {name: round(value, 2) for name, value in medians.items()} | {"cores": CORES}


PARTS = {"all": Part(measure)}


def report(stored: dict) -> str:
    figures = stored["all"]

    def row(work: str, name: str, other: str, what: str) -> list[str]:
        return [work, f"{figures[name]:.2g} s", f"{figures[name] / figures[other]:.2f} of {what}"]

    botorch = f"BoTorch's {figures['botorch']:.2g} s"
    return markdown(
        f"Start-up on {figures['cores']} cores, medians of {ROUNDS} measurements",
        ["work", "time", "compared"],
        ["a first `minimize`: 3-D, 5,000 runs, empty cache", f"{figures['first']:.2g} s", ""],
        row("a second one, with an edited simulator", "edited", "first", "the first"),
        row("a new `Study`'s first `ask`, empty cache", "first_ask", "first", "the first"),
        row("the quickstart in a new process, empty cache", "empty_cache", "botorch", botorch),
        row("the same again", "full_cache", "botorch", botorch),
        [
            "ten budgets from 2,000 to 20,000",
            "",
            f"{figures['compilations']} compile the optimizer",
        ],
    )
