"""Translating between the vectors that algorithms handle and the decisions that the user sees."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxquant._checks import ArrayLike, as_named, is_traced
from jaxquant._pytree import PyTree, static
from jaxquant.task.choice import Choice
from jaxquant.task.parameters import Parameters
from jaxquant.task.steps import Steps

Tree = TypeVar("Tree")
# One point or several: vectors, dicts, a dict of columns, a data frame or one of its rows.
PointsLike = ArrayLike | Mapping[str, object]


class Labels(PyTree):
    """The names and kinds of a decision's coordinates, which a plain box leaves empty.

    No compiled program reads them. Algorithms see a coordinate with `steps` as the number of its
    step. `origin` is set only where JAX's precision cannot resolve a narrow range far from zero:
    algorithms then work on `x - origin`.
    """

    names: tuple[str, ...] | None = static(default=None)
    integer: tuple[bool, ...] = static(default=())
    log: tuple[bool, ...] = static(default=())
    choices: tuple[Choice | None, ...] = static(default=())
    origin: tuple[float, ...] | None = static(default=None)
    steps: tuple[Steps | None, ...] = static(default=())

    @staticmethod
    def of(parameters: Parameters, origin: Float[np.ndarray, " d"]) -> "Labels":
        shift = tuple(origin.tolist()) if origin.any() else None
        if parameters.names is None:
            return Labels(origin=shift)
        integer, log = tuple(parameters.integer.tolist()), tuple(parameters.log.tolist())
        return Labels(parameters.names, integer, log, parameters.choices, shift, parameters.steps)

    @property
    def resolved(self) -> bool:
        """Whether JAX's precision can hold the decisions in the user's units."""
        return self.origin is None and all(each.resolved for each in self.steps if each)

    def inward(self, x: Any) -> Any:
        """Points in the user's units as algorithms see them."""
        x = self._by_steps(x, Steps.number)
        return x if self.origin is None else x - np.broadcast_to(self.origin, np.shape(x))

    def outward(self, x: Any) -> Any:
        """An algorithm's points in the user's units."""
        x = x if self.origin is None else x + np.broadcast_to(self.origin, np.shape(x))
        return self._by_steps(x, Steps.value)

    def shown(self, holder: Any) -> Any:
        """Requests or a history, with its `x` in the user's units."""
        return holder.replace(x=self.outward(holder.x)) if any(self.steps) else holder

    def taken(self, requests: Any) -> Any:
        """The user's requests, if any, with their `x` as algorithms see it."""
        if requests is None or not any(self.steps):
            return requests
        return requests.replace(x=self.inward(requests.x))

    def snapped(self, x: Float[np.ndarray, "..."]) -> Float[np.ndarray, "..."]:
        """Points in which a value that misses its step only by rounding is on it."""
        return self._by_steps(x, Steps.snapped)

    def encode(self, points: Any, name: str = "x") -> Float[np.ndarray, "..."]:
        """Named points, one by one or in columns, as float64 rows. Vectors are kept."""
        points = by_name(points, self.names)
        if isinstance(points, list) and any(isinstance(point, Mapping) for point in points):
            return np.vstack([self.encode(point, name) for point in points])
        if not isinstance(points, Mapping):
            return self.snapped(np.asarray(points, float))
        if self.names is None:
            raise TypeError(
                f"{name} must be numbers, since bounds has no names, got {points!r:.200}"
            )
        if set(points) != set(self.names):
            raise TypeError(f"{name} must have the names {list(self.names)}, got {list(points)}")
        columns = map(_encode, self.names, self.choices, map(points.get, self.names))
        return self.snapped(np.stack(np.broadcast_arrays(*map(np.atleast_1d, columns)), axis=-1))

    def decode(self, x: Any) -> Any:
        """The dict of Python values for a point, or of arrays for many; in a plain box, `x`."""
        if self.names is None:
            return x
        columns = np.moveaxis(self.snapped(np.asarray(x, float)), -1, 0)
        return dict(zip(self.names, map(_decode, columns, self._ints, self.choices), strict=True))

    def columns(self, x: Float[np.ndarray, "n d"]) -> dict[str, np.ndarray]:
        """Points as the columns of a table. A plain box has x0, x1 and so on."""
        if self.names is None:
            return dict(zip(_numbered(x.shape[1]), x.T, strict=True))
        return self.decode(x)

    def present(self, x: Float[Array, "*points d"]) -> Any:
        """`decode` for a JAX function, from an algorithm's points. It gets arrays."""
        x = self.outward(jnp.asarray(x))
        if self.names is None:
            return x
        values = map(_present, jnp.moveaxis(x, -1, 0), self._ints, self.choices)
        return dict(zip(self.names, values, strict=True))

    def describe(self, x: Any) -> str:
        """A point as it is written in an error."""
        return str(self.decode(x) if self.names else np.asarray(x, float).tolist())

    def require_numbers(self) -> None:
        """Refuse a choice that a JAX simulator cannot be given."""
        for name, choice in zip(self.names or (), self.choices, strict=True):
            if choice is not None and not choice.is_numeric:
                raise TypeError(
                    f"a JAX simulator can choose only among numbers, but {name!r} is {choice}: "
                    "number the values and branch with jnp.where or lax.switch, or use "
                    "jaxquant.external(fn)"
                )

    def require_resolved(self) -> None:
        """Refuse bounds or steps that only the host's float64 can tell apart."""
        places = [("bounds", index, at) for index, at in enumerate(self.origin or ()) if at]
        places += [("steps", i, s.upper) for i, s in enumerate(self.steps) if s and not s.resolved]
        for what, index, near in places:
            which = f"coordinate {index}" if self.names is None else repr(self.names[index])
            raise ValueError(
                f"the {what} of {which}, near {near:.12g}, cannot be resolved in "
                f"{jnp.result_type(float)}: shift or scale it, switch on jax_enable_x64, or "
                "minimize an external simulator"
            )

    @property
    def _ints(self) -> list[bool]:
        """Which values the user gets as ints."""
        steps = self.steps or (None,) * len(self.integer)
        pairs = zip(self.integer, steps, strict=True)
        return [integer and (each is None or each.whole) for integer, each in pairs]

    def _by_steps(self, x: Any, convert: Callable[[Steps, Any], Any]) -> Any:
        """Outside a program NumPy does it, in float64 and without compiling."""
        if not any(self.steps) or np.shape(x)[-1:] != (len(self.steps),):
            return x
        xp = jnp if is_traced(x) else np
        columns = xp.moveaxis(x if xp is jnp else np.asarray(x, float), -1, 0)
        pairs = zip(self.steps, columns, strict=True)
        moved = xp.stack([convert(each, column) if each else column for each, column in pairs], -1)
        return jax.device_put(moved.astype(x.dtype)) if isinstance(x, jax.Array) else moved


def with_labels(tree: Tree, labels: Labels) -> Tree:
    """`tree` with `labels` in the place of all that it has."""

    def is_labels(node: Any) -> bool:
        return isinstance(node, Labels)

    return jax.tree.map(lambda node: labels if is_labels(node) else node, tree, is_leaf=is_labels)


def by_name(points: Any, names: Sequence[str] | None) -> Any:
    """Points that carry names in any form, as dicts. In a plain box they become vectors.

    A table or its row may hold more than the parameters.
    """
    if isinstance(points, list | tuple) and as_named(points) is None:
        return [_by_name(point, names) for point in points]
    return _by_name(points, names)


def _by_name(points: Any, names: Sequence[str] | None) -> Any:
    if (named := as_named(points)) is None or isinstance(points, Mapping):
        return points
    if names is not None:
        return {name: named[name] for name in names} if set(names) <= set(named) else named
    order = _numbered(len(named)) if set(named) == set(_numbered(len(named))) else named
    return np.stack([np.asarray(named[name]) for name in order], axis=-1)


def _numbered(dimension: int) -> list[str]:
    return [f"x{index}" for index in range(dimension)]


def _encode(name: str, choice: Choice | None, given: Any) -> Any:
    if choice is None:
        return np.asarray(given, float)
    if (index := choice.index(given)) is not None:
        return float(index)
    if isinstance(given, str) or not hasattr(given, "__len__"):
        raise ValueError(f"{name!r} must be one of {list(choice.values)}, got {given!r}")
    return np.array([_encode(name, choice, each) for each in given])


def _decode(column: Any, integer: bool, choice: Choice | None) -> Any:
    values = np.rint(column).astype(np.int64) if integer else column
    if choice is None:
        return values if values.ndim else values.item()
    if not values.ndim:
        return choice.values[values]
    kinds = set(map(type, choice.values))
    plain = len(kinds) == 1 and kinds <= {bool, int, float, str}
    return (np.array(choice.values) if plain else np.fromiter(choice.values, object))[values]


def _present(column: Array, integer: bool, choice: Choice | None) -> Array:
    if not integer:
        return column
    index = jnp.round(column).astype(int)
    return jnp.asarray(choice.values)[index] if choice and choice.is_numeric else index
