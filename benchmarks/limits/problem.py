"""A problem with limits, as plain data, a simulator and the true values of its measures."""

import dataclasses
import functools
import itertools
from collections.abc import Callable

import jax
import numpy as np
from scipy import optimize, stats

from jaxquant.task.measures import Limit, Measure


def sign_of(limit: Limit) -> int:
    """1 if higher outputs break the limit, and -1 if lower ones do."""
    return 1 if limit.side == "<=" else -1


@dataclasses.dataclass(frozen=True)
class Problem:
    """`jq.auto(problem.bounds, **problem.options())` is the algorithm for `problem.simulator`.

    Attributes:
        simulator: `simulator(key, x)`, the dict of one run's outputs.
        truth: `truth(x)`, the true objective and then each limit's true measure, in float64.
        constraint: a function of `x` alone, which must be at most zero.
    """

    simulator: Callable
    truth: Callable[[np.ndarray], list[float]]
    bounds: list[tuple[float, float]]
    budget: int
    objective: Measure
    limits: list[Limit]
    direction: str = "minimize"
    integer: list[bool] | None = None
    constraint: Callable | None = None

    def options(self) -> dict:
        return {
            "objective": self.objective,
            "subject_to": self.limits,
            "budget": self.budget,
            "direction": self.direction,
            "integer": self.integer,
            "constraint": self.constraint,
        }

    @property
    def sign(self) -> int:
        return 1 if self.direction == "minimize" else -1

    @property
    def measures(self) -> list[Measure]:
        return [self.objective, *(limit.measure for limit in self.limits)]

    def decision(self, point: np.ndarray) -> np.ndarray:
        """The decision for a point of the unit cube."""
        lower, upper = np.transpose(self.bounds)
        x = lower + np.clip(point, 0, 1) * (upper - lower)
        return np.where(self.integer or False, np.round(x), x)

    def sample(self, seed: int, x: np.ndarray, n: int) -> dict[str, np.ndarray]:
        """Simulate n runs at x. Equal seeds give common random numbers."""
        outputs = _sample(self.simulator, np.uint32(seed), x, n)
        return {name: np.asarray(column, float) for name, column in outputs.items()}

    def slacks(self, x: np.ndarray, values: list[float]) -> np.ndarray:
        """How far `values` of the measures at x are within each limit, relative to its size."""
        slacks = [
            sign_of(limit) * (limit.threshold - value) / abs(limit.threshold)
            for limit, value in zip(self.limits, values[1:], strict=True)
        ]
        return np.array(slacks if self.constraint is None else [*slacks, -self.constraint(x)])

    def judge(self, x: np.ndarray) -> dict:
        """The true objective, the share by which it is worse than the optimum, and feasibility."""
        values, best = self.truth(x), self.truth(self.optimum)[0]
        return {
            "objective": float(values[0]),
            "excess": float(self.sign * (values[0] - best) / abs(best)),
            "truly_feasible": bool(self.slacks(x, values).min() >= -1e-7),  # rounding in float32
        }

    @functools.cached_property
    def optimum(self) -> np.ndarray:
        """The best feasible decision: every choice of the integers, and descent in the others."""
        whole = np.array(self.integer or [False] * len(self.bounds))
        ranges = [range(low, high + 1) for low, high in itertools.compress(self.bounds, whole)]
        found = []
        for numbers in itertools.product(*ranges):
            box = np.array(self.bounds, float)
            box[whole] = np.reshape(numbers, (-1, 1))
            found += [box[:, 0]] if whole.all() else self._descents(box)
        ranked = sorted(((x, self.truth(x)) for x in found), key=lambda p: self.sign * p[1][0])
        return next(x for x, values in ranked if self.slacks(x, values).min() >= -1e-7)

    def _descents(self, box: np.ndarray, starts: int = 4) -> list[np.ndarray]:
        def place(point: np.ndarray) -> np.ndarray:
            return box[:, 0] + point * (box[:, 1] - box[:, 0])

        truth = functools.cache(lambda *point: self.truth(place(np.array(point))))
        scale = abs(truth(*np.full(len(box), 0.5))[0])
        ends = [
            optimize.minimize(
                lambda point: self.sign * truth(*point)[0] / scale,
                start,
                method="SLSQP",
                bounds=[(0, 1)] * len(box),
                constraints={"type": "ineq", "fun": lambda p: self.slacks(place(p), truth(*p))},
                tol=1e-10,
            )
            for start in 0.25 + stats.qmc.Sobol(len(box), seed=0).random(starts) / 2
        ]
        return [place(end.x) for end in ends]


@functools.partial(jax.jit, static_argnums=(0, 3))
def _sample(simulator: Callable, seed: jax.Array, x: jax.Array, n: int) -> dict[str, jax.Array]:
    return jax.vmap(simulator, (0, None))(jax.random.split(jax.random.key(seed), n), x)
