"""The decisions that the fresh runs have tested, as a result keeps them."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxquant._pytree import Leaf, PyTree
from jaxquant.algorithms.core.ladder import Ladder
from jaxquant.task.labels import Labels
from jaxquant.task.task import Task


class Candidates(PyTree):
    """The ladder's rungs. An unused one has no runs.

    Attributes:
        broken: Whether its runs show that it breaks a limit.
        within: Whether the estimates of all its limits are within them.
    """

    x: Float[Leaf, "*optimizations rungs d"]
    runs: Int[Leaf, "*optimizations rungs"]
    fun: Float[Leaf, "*optimizations rungs"]
    passed: Bool[Leaf, "*optimizations rungs"]
    broken: Bool[Leaf, "*optimizations rungs"]
    within: Bool[Leaf, "*optimizations rungs"]

    @staticmethod
    def of(task: Task, ladder: Ladder) -> "Candidates":
        limits, threshold = ladder.evidence.limits, task.elements.threshold[None]
        return Candidates(
            x=ladder.x,
            runs=ladder.runs,
            fun=task.objective.sign * ladder.evidence.fun,
            passed=ladder.passed,
            broken=jnp.any(limits.interval[..., 0] > threshold, axis=1),
            within=jnp.all(limits.value <= threshold, axis=1),
        )

    def table(self, labels: Labels) -> dict[str, np.ndarray]:
        used = np.asarray(self.runs) > 0
        verdicts = np.where(self.passed, "passed", np.where(self.broken, "failed", "undecided"))
        further = {"runs": self.runs, "fun": np.asarray(self.fun, float), "verdict": verdicts}
        columns = labels.columns(np.asarray(self.x, float)[used])
        return beside(columns, {name: np.asarray(each)[used] for name, each in further.items()})


def beside(parameters: dict[str, np.ndarray], more: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """One table, in which a column whose name a parameter has gets an underscore."""
    return parameters | {name + "_" * (name in parameters): each for name, each in more.items()}
