"""Translating between the vectors that algorithms handle and the decisions that the user sees."""

from collections.abc import Mapping
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxquant._pytree import PyTree, static
from jaxquant.task.parameters import Choice, Parameters

Tree = TypeVar("Tree")


class Labels(PyTree):
    """The names and kinds of a decision's coordinates, which a plain box leaves empty.

    No compiled program reads them. `origin` is set only where JAX's precision cannot resolve a
    narrow range far from zero: algorithms then work on `x - origin`.
    """

    names: tuple[str, ...] | None = static(default=None)
    integer: tuple[bool, ...] = static(default=())
    log: tuple[bool, ...] = static(default=())
    choices: tuple[Choice | None, ...] = static(default=())
    origin: tuple[float, ...] | None = static(default=None)

    @staticmethod
    def of(parameters: Parameters, origin: Float[np.ndarray, " d"]) -> "Labels":
        shift = tuple(origin.tolist()) if origin.any() else None
        if parameters.names is None:
            return Labels(origin=shift)
        integer, log = tuple(parameters.integer.tolist()), tuple(parameters.log.tolist())
        return Labels(parameters.names, integer, log, parameters.choices, shift)

    def encode(self, points: Any, name: str = "x") -> Float[np.ndarray, "..."]:
        """A dict, a list of dicts or a dict of columns as float64 rows. Vectors are kept."""
        if isinstance(points, list | tuple) and points and isinstance(points[0], Mapping):
            return np.vstack([self.encode(point, name) for point in points])
        if hasattr(points, "columns") and self.names and set(self.names) <= set(points.columns):
            points = {each: list(points[each]) for each in self.names}
        if not isinstance(points, Mapping):
            return np.asarray(points, float)
        if self.names is None:
            raise TypeError(
                f"{name} must be numbers, since bounds has no names, got {points!r:.200}"
            )
        if set(points) != set(self.names):
            raise TypeError(f"{name} must have the names {list(self.names)}, got {list(points)}")
        columns = map(_encode, self.names, self.choices, map(points.get, self.names))
        return np.stack(np.broadcast_arrays(*map(np.atleast_1d, columns)), axis=-1)

    def decode(self, x: Any) -> Any:
        """The dict of Python values for a point, or of arrays for many; in a plain box, `x`."""
        if self.names is None:
            return x
        columns = np.moveaxis(np.asarray(x, float), -1, 0)
        return dict(zip(self.names, map(_decode, columns, self.integer, self.choices), strict=True))

    def columns(self, x: Float[np.ndarray, "n d"]) -> dict[str, np.ndarray]:
        """Points as the columns of a table. A plain box has x0, x1 and so on."""
        if self.names is None:
            return {f"x{index}": column for index, column in enumerate(x.T)}
        return self.decode(x)

    def present(self, x: Float[Array, "*points d"]) -> Any:
        """`decode` for a JAX function, which gets arrays."""
        x = x if self.origin is None else x + jnp.asarray(self.origin, x.dtype)
        if self.names is None:
            return x
        columns = jnp.moveaxis(x, -1, 0)
        values = map(_present, columns, self.integer, self.choices)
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
        """Refuse bounds that only the host's float64 can tell apart."""
        if self.origin is not None:
            index = int(np.flatnonzero(self.origin)[0])
            which = f"coordinate {index}" if self.names is None else repr(self.names[index])
            raise ValueError(
                f"the bounds of {which}, near {self.origin[index]:.12g}, cannot be resolved in "
                f"{jnp.result_type(float)}: shift or scale it, switch on jax_enable_x64, or "
                "minimize an external simulator"
            )


def with_labels(tree: Tree, labels: Labels) -> Tree:
    """`tree` with `labels` in the place of all that it has."""

    def is_labels(node: Any) -> bool:
        return isinstance(node, Labels)

    return jax.tree.map(lambda node: labels if is_labels(node) else node, tree, is_leaf=is_labels)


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
