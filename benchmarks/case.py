"""The one kind of problem on which searches are measured."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

import jaxquant as jq
from jaxquant.task.measures import Limit, Measure

ROUNDING = 1e-7  # an answer in float32 may pass a limit by this share


def sign_of(limit: Limit) -> int:
    """1 if higher outputs break the limit, and -1 if lower ones do."""
    return 1 if limit.side == "<=" else -1


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """A simulator, a task and a budget, with the truth that judges an answer.

    A decision `x` is a vector in which a choice is its index. The simulator and the truth take
    `params(x)`. Fields that `jq.auto` also has mean the same here.

    Attributes:
        simulator: `simulator(key, params)` in JAX, or `simulator(rng, params, n)` if `external`.
        truth: the true objective, and then each limit's true measure.
        optimum: the best objective within the limits, or None if it is unknown or there is none.
        positive: whether the objective has a logarithm, which a peer may then model.
        further: `further(result, key)`, more figures of a `jq.Result` to store.
    """

    simulator: Callable
    truth: Callable[[Any], Sequence]
    space: Any
    budget: int
    objective: Measure
    limits: Sequence[Limit] = ()
    direction: str = "minimize"
    integer: list[bool] | None = None
    constraint: Any = None
    x0: dict | None = None
    optimum: float | None = None
    external: bool = False
    positive: bool = False
    further: Callable[[jq.Result, int], dict] | None = None

    def options(self) -> dict:
        """The arguments beside the space, for `jq.auto` or another constructor."""
        options = {"objective": self.objective, "budget": self.budget, "direction": self.direction}
        given = {"integer": self.integer, "constraint": self.constraint, "x0": self.x0}
        given["subject_to"] = self.limits or None
        return options | {name: value for name, value in given.items() if value is not None}

    @functools.cached_property
    def bounds(self) -> np.ndarray:
        if not isinstance(self.space, dict):
            return np.array(self.space, float)
        pairs = [
            (0, len(each.values) - 1) if isinstance(each, jq.Choice) else (each.lower, each.upper)
            for each in self.space.values()
        ]
        return np.array(pairs, float)

    @functools.cached_property
    def whole(self) -> np.ndarray:
        """Which coordinates are integers or choices."""
        if isinstance(self.space, dict):
            return np.array([not isinstance(each, jq.Real) for each in self.space.values()])
        return np.array(self.integer or [False] * self.dimension)

    @property
    def dimension(self) -> int:
        return len(self.space)

    @property
    def sign(self) -> int:
        return 1 if self.direction == "minimize" else -1

    @property
    def measures(self) -> list[Measure]:
        return [self.objective, *(limit.measure for limit in self.limits)]

    def decision(self, point: np.ndarray) -> np.ndarray:
        """The decision for a point of the unit cube."""
        lower, upper = self.bounds.T
        x = lower + np.clip(point, 0, 1) * (upper - lower)
        return np.where(self.whole, np.round(x), x)

    def params(self, x: np.ndarray) -> Any:
        def value(parameter: Any, number: float) -> Any:
            if isinstance(parameter, jq.Choice):
                return parameter.values[round(number)]
            return round(number) if isinstance(parameter, jq.Integer) else number

        x = np.asarray(x, float)
        if not isinstance(self.space, dict):
            return x
        return dict(zip(self.space, map(value, self.space.values(), x.tolist()), strict=True))

    def sample(self, seed: int, x: np.ndarray, n: int) -> Any:
        """The outputs of n runs at x. Equal seeds give common random numbers."""
        if self.external:
            return self.simulator(np.random.default_rng(seed), self.params(x), n)
        padded = 1 << (n - 1).bit_length()  # few sizes, so few compilations
        simulator = self.simulator
        simulator = simulator if isinstance(simulator, Partial) else Partial(simulator)
        outputs = _sample(simulator, np.uint32(seed), self.params(x), padded)
        return jax.tree.map(lambda column: np.asarray(column, float)[:n], outputs)

    def slacks(self, x: np.ndarray, values: Sequence) -> np.ndarray:
        """How far `values` of the measures at x are within each limit, relative to its size."""
        slacks = [
            sign_of(limit) * (limit.threshold - value) / (abs(limit.threshold) or 1)
            for limit, value in zip(self.limits, values[1:], strict=True)
        ]
        if self.constraint is not None:
            slacks.append(-self.constraint(self.params(x)))
        return np.hstack(slacks)

    def judge(self, x: np.ndarray) -> dict:
        """The figures of an answer. With limits, its regret is given as a share, `excess`."""
        values = self.truth(self.params(x))
        figures: dict = {"objective": float(values[0])}
        if self.optimum is not None:
            regret = self.sign * (figures["objective"] - self.optimum)
            figures |= {"excess": regret / abs(self.optimum)} if self.limits else {"regret": regret}
        if self.limits:
            slack = float(self.slacks(x, values).min())
            figures |= {"slack": slack, "truly_feasible": slack >= -ROUNDING}
        return figures


@functools.partial(jax.jit, static_argnums=3)
def _sample(simulator: Partial, seed: jax.Array, params: Any, n: int) -> Any:
    return jax.vmap(simulator, (0, None))(jax.random.split(jax.random.key(seed), n), params)
