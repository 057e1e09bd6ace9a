"""The arguments of an optimization, from which its algorithm can be built again."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxquant._checks import as_count, as_key
from jaxquant.algorithms.core.algorithm import Algorithm
from jaxquant.algorithms.methods import build
from jaxquant.task.labels import by_name
from jaxquant.task.linear import Linear
from jaxquant.task.measures import Limit, Measure
from jaxquant.task.parameters import Parameters, as_parameters
from jaxquant.task.task import SmallBudget, as_limits

# Options that may change when the budget is raised. `on_failure` may change at any time.
_WITH_THE_BUDGET = {"budget", "validation_runs", "capacity"}
POINT_OPTIONS = "x0", "design", "candidates"
# Stated or left out, these say the same. Not every method takes them.
_DEFAULTS: dict[str, object] = dict.fromkeys(
    ["level", "objective", "subject_to", "constraint", "x0", "validation_runs"]
)
_DEFAULTS |= {"confidence": 0.95, "crn": False, "on_failure": "raise"}


@dataclasses.dataclass(frozen=True)
class Settings:
    method: str
    bounds: Any  # pairs, or a dict of parameters
    key: list[int]
    key_impl: str
    options: dict[str, Any]  # for the method's constructor; budget and direction are among them
    validation_runs: int | None = None  # as first resolved: a later release may choose otherwise
    inherited_points: int = 0  # that another budget or release chose, beyond the method's own
    frontier_budget: int = 0  # if this is one target of a frontier, the budget of all
    has_fallback: bool = False  # whether a tighter target of that frontier has been met

    @staticmethod
    def of(method: str, bounds: Any, key: Any, options: dict[str, Any]) -> "Settings":
        """A copy of the arguments, without those that say nothing. `build` checks the rest."""
        options = {"direction": "minimize"} | options
        options["budget"] = as_count("budget", options["budget"])
        options["subject_to"] = as_limits(options["subject_to"]) or None
        for name in options.keys() & POINT_OPTIONS:
            options[name] = by_name(
                options[name], list(bounds) if isinstance(bounds, Mapping) else None
            )
        key = as_key(key)
        return Settings(
            method=method,
            bounds=as_plain_bounds(bounds),
            key=np.asarray(jax.random.key_data(key)).tolist(),
            key_impl=str(jax.random.key_impl(key)),
            options={name: _copy(value) for name, value in _stated(options).items()},
        )

    @property
    def budget(self) -> int:
        return int(self.options["budget"])

    @property
    def uses_gradients(self) -> bool:
        return self.method == "gradient"

    @property
    def parameters(self) -> Parameters:
        return as_parameters(self.bounds, self.options.get("integer"), finite=False)

    def replace(self, **changes: Any) -> "Settings":
        return dataclasses.replace(self, **changes)

    def random_key(self) -> Any:
        words = jax.device_put(np.array(self.key, np.uint32))
        return jax.random.wrap_key_data(words, impl=self.key_impl)

    def build(self, **changes: Any) -> Algorithm:
        return build(self.method, self.bounds, **self.options | changes)

    def plan(self, **changes: Any) -> Algorithm:
        """`build`, for the smallest budget that works if an earlier release took a smaller one."""
        try:
            return self.build(**changes)
        except SmallBudget as error:
            return self.plan(**changes | {"budget": error.smallest})

    def differences(self, saved: "Settings") -> list[str]:
        """What makes `saved` another problem."""
        here, there = self._problem(), saved._problem()
        is_raised = self.budget > saved.budget and not self.frontier_budget
        free = {"on_failure"} | (_WITH_THE_BUDGET if is_raised else set())
        return [
            f"{name} is {there.get(name, 'not given')} there and {here.get(name, 'not given')} here"
            for name in sorted((here.keys() | there.keys()) - free)
            if repr(here.get(name)) != repr(there.get(name)) and here.get(name) != there.get(name)
        ]

    def to_json(self) -> dict[str, Any]:
        """The fields of a checkpoint's header. A function leaves only its name there."""
        bounds = self.parameters.to_json() if isinstance(self.bounds, dict) else self.bounds
        data = {
            name: _to_json(name, value, len(self.bounds)) for name, value in self.options.items()
        }
        functions = sorted(name for name, value in data.items() if value is FUNCTION)
        options = {name: value for name, value in data.items() if name not in functions}
        return vars(self) | {"bounds": bounds, "options": options, "functions": functions}

    @staticmethod
    def from_json(header: dict[str, Any]) -> "Settings":
        """The settings in a header, with `FUNCTION` in the place of each function."""
        options = {name: _from_json(name, value) for name, value in header["options"].items()}
        return Settings(
            method=header["method"],
            bounds=Parameters.from_json(header["bounds"]),
            key=header["key"],
            key_impl=header["key_impl"],
            options=options | dict.fromkeys(header["functions"], FUNCTION),
            validation_runs=header["validation_runs"],
            inherited_points=header.get("inherited_points", 0),
            frontier_budget=header.get("frontier_budget", 0),
            has_fallback=header.get("has_fallback", False),
        )

    def _problem(self) -> dict[str, Any]:
        header = self.to_json()
        bounds = header["bounds"]
        # A small int is the last word of its key, and is shown as the user wrote it.
        key = self.key if any(self.key[:-1]) else self.key[-1]
        named: dict[str, Any] = {
            "method": self.method,
            "key": key,
            "the key's generator": self.key_impl,
        }
        if self.frontier_budget:
            named["the frontier's budget"] = self.frontier_budget
        named["bounds"] = list(bounds.items()) if isinstance(bounds, dict) else bounds
        return named | _stated(header["options"]) | dict.fromkeys(header["functions"], "a function")


FUNCTION = object()  # stands for what JSON cannot hold


def _stated(options: dict[str, Any]) -> dict[str, Any]:
    def is_default(name: str, value: Any) -> bool:
        return (
            name in _DEFAULTS and type(value) is type(_DEFAULTS[name]) and value == _DEFAULTS[name]
        )

    return {name: value for name, value in options.items() if not is_default(name, value)}


def as_plain_bounds(bounds: Any) -> dict[str, Any] | list[list[float]]:
    return (
        dict(bounds)
        if isinstance(bounds, Mapping)
        else as_parameters(bounds, finite=False).bounds.tolist()
    )


def _copy(value: Any) -> Any:
    """Data as a checkpoint would give it back, and anything else as it is."""
    try:
        return _plain(value)
    except TypeError:
        return value


def _plain(value: Any) -> Any:
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, Mapping):
        return {name: _plain(part) for name, part in value.items()}
    if isinstance(value, list | tuple) or hasattr(value, "to_list"):  # a column may hold text
        return [_plain(part) for part in (value.to_list() if hasattr(value, "to_list") else value)]
    if callable(value) or (array := np.asarray(value)).dtype.kind not in "biufU":
        raise TypeError("not data")
    # The shortest decimal undoes float32's rounding, so that float32(0.95) means 0.95.
    return (array.astype(str).astype(float) if array.dtype == np.float32 else array).tolist()


def _to_json(name: str, value: Any, dimension: int) -> Any:
    if name == "objective" and isinstance(value, Measure):
        return value.to_json()
    if name == "subject_to":
        return [limit.to_json() for limit in value]
    parts = value if isinstance(value, list | tuple) else [value]
    if (
        name == "constraint"
        and parts
        and all(hasattr(p, "A") or isinstance(p, Linear) for p in parts)
    ):
        return Linear.of(parts, dimension).to_json()
    try:
        return _plain(value)
    except TypeError:
        return FUNCTION


def _from_json(name: str, value: Any) -> Any:
    if name == "objective":
        return Measure.from_json(value)
    if name == "subject_to":
        return tuple(map(Limit.from_json, value))
    if name == "constraint" and value:
        return Linear.from_json(value)
    return value
