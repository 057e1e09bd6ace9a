"""The settings of the experiments in Wang, Ng and Haskell (2019, section 6)."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import jaxquant as jq
from benchmarks import suite

MULTIMODAL = {"L1": jq.problems.ackley, "L2": jq.problems.rastrigin, "L3": jq.problems.levy}
DESIGN = np.linspace(0, 1, 6)  # of Experiment 2; the 2018 paper gives it


def one_dimensional() -> dict[str, jq.problems.Problem]:
    return sharing_a_program(
        {
            "Experiment 1": jq.problems.experiment1(),
            "Experiment 2, v a variance": jq.problems.experiment2(),
            "Experiment 2, v a deviation": jq.problems.experiment2("deviation"),
        }
    )


def multimodal() -> dict[str, jq.problems.Problem]:
    return sharing_a_program({name: build() for name, build in MULTIMODAL.items()})


def shifted() -> dict[str, jq.problems.Problem]:
    """L1 to L3 in the comparison's boxes, whose centres are not near the optimum."""
    return sharing_a_program({name: suite.load(name).problem for name in MULTIMODAL})


def sharing_a_program(problems: dict[str, jq.problems.Problem]) -> dict[str, jq.problems.Problem]:
    """The same problems, with simulators that differ only in an array, and so compile once."""
    simulators = [problem.simulator for problem in problems.values()]
    return {
        name: problem.replace(simulator=Partial(_simulate, simulators, jnp.int32([index])))
        for index, (name, problem) in enumerate(problems.items())
    }


def _simulate(simulators: list, index: jax.Array, key: jax.Array, x: jax.Array) -> jax.Array:
    return jax.lax.switch(index[0], simulators, key, x)


def for_experiment1() -> Any:
    return jq.etsso_qml((0, 1), level=0.95, budget=1_000, design=6, reps=50)


def for_experiment2(build: Callable = jq.etsso_qml, **options: Any) -> Any:
    """The default ladder at level 0.95 is the paper's: 0.6 and 0.95."""
    return build((0, 1), level=0.95, budget=1_000, **{"design": DESIGN, "reps": 20} | options)


def selects_truly(x: Any) -> np.ndarray:
    """Experiment 2's criterion for answers `x[..., 1]`."""
    return np.abs(np.asarray(x)[..., 0] - 0.765) < 0.035
