"""The arguments of an experiment as plain data, from which its algorithm can be built again."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxquant._checks import as_bounds, as_key
from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.methods import build
from jaxquant.task.task import SmallBudget


@dataclasses.dataclass(frozen=True)
class Settings:
    """All fields but `functions` are JSON values."""

    method: str
    bounds: list[list[float]]
    key: list[int]
    key_impl: str
    options: dict[str, Any]  # level, budget and direction among them
    functions: dict[str, Any]  # the options that are not data
    validation_runs: int  # as first resolved, since a later release may have another default

    @staticmethod
    def checked(method: Any, bounds: Any, key: Any, options: dict[str, Any]) -> "Settings":
        task, key = build(method, bounds, **options).task, as_key(key)
        functions = {name: value for name, value in options.items() if not _is_data(value)}
        data = {name: _plain(value) for name, value in options.items() if name not in functions}
        return Settings(
            method=method,
            bounds=as_bounds(bounds).tolist(),
            key=np.asarray(jax.random.key_data(key)).tolist(),
            key_impl=str(jax.random.key_impl(key)),
            options=data | {"direction": task.direction},
            functions=functions,
            validation_runs=task.validation_runs,
        )

    def random_key(self) -> Any:
        words = jax.device_put(np.array(self.key, np.uint32))
        return jax.random.wrap_key_data(words, impl=self.key_impl)

    def algorithm(self, points: int = 0, added_points: int = 0, added_runs: int = 0) -> Algorithm:
        """The algorithm, with room for a record of `points`, and for what the user added to it."""
        algorithm = self._build()
        capacity = max(algorithm.sizes.points + added_points, points)
        if capacity > algorithm.sizes.points:
            try:
                algorithm = self._build(capacity=capacity)
            except ValueError as error:
                raise ValueError(
                    f"method {self.method!r} has no room for {points:,} distinct points and its "
                    f"own ({error}): add fewer points, or pass a lower capacity"
                ) from error
        budget = int(self.options["budget"]) + added_runs
        return algorithm.replace(task=algorithm.task.replace(budget=budget))

    def _build(self, **changes: Any) -> Algorithm:
        """A budget that an earlier release took may be too small to plan for, so plan for more."""
        options = self.options | self.functions | {"validation_runs": self.validation_runs}
        try:
            return build(self.method, self.bounds, **options | changes)
        except SmallBudget as error:
            return self._build(**changes | {"budget": error.smallest})

    def differences(self, saved: "Settings") -> list[str]:
        """What makes `saved` another problem. `on_failure` may change, to get past a failure."""
        here, there = self._problem(), saved._problem()
        return [
            f"{name} is {there.get(name, 'not given')} there and {here.get(name, 'not given')} here"
            for name in sorted((here.keys() | there.keys()) - {"on_failure"})
            if repr(here.get(name)) != repr(there.get(name)) and here.get(name) != there.get(name)
        ]

    def _problem(self) -> dict[str, Any]:
        named = {"method": self.method, "bounds": self.bounds, "key": self.key}
        return named | self.options | dict.fromkeys(self.functions, "a function")


def _is_data(value: Any) -> bool:
    return value is None or (not callable(value) and np.asarray(value).dtype.kind in "biufU")


def _plain(value: Any) -> Any:
    array = np.asarray(value)
    # The shortest decimal undoes float32's rounding, so that float32(0.95) means 0.95.
    return (array.astype(str).astype(float) if array.dtype == np.float32 else array).tolist()
