"""Frozen dataclasses that are JAX pytrees."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeVar, dataclass_transform

import jax
import jax.numpy as jnp

Tree = TypeVar("Tree")  # typing.Self does not pass the run-time shape checks

# A field's array: NumPy's as it is built, and JAX's inside a program. A type checker cannot know
# which, and would refuse most arithmetic on their union.
if TYPE_CHECKING:
    Leaf = Any
else:
    Leaf = jax.typing.ArrayLike


def static(**options: Any) -> Any:
    """Mark a field as part of the tree's structure: hashable, and a new value compiles anew."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
class PyTree:
    """Subclasses become frozen dataclasses whose fields are leaves, unless marked `static`."""

    def __init_subclass__(cls) -> None:
        dataclasses.dataclass(frozen=True, eq=False, repr="__repr__" not in vars(cls))(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        fixed = [field.name for field in fields if field.metadata.get("static")]
        traced = [field.name for field in fields if field.name not in fixed]

        def flatten(tree: Any) -> tuple[list[Any], tuple[Any, ...]]:
            children = [(jax.tree_util.GetAttrKey(name), vars(tree)[name]) for name in traced]
            return children, tuple(vars(tree)[name] for name in fixed)

        def unflatten(structure: tuple[Any, ...], children: Iterable[Any]) -> Any:
            return _assemble(cls, zip(fixed + traced, (*structure, *children), strict=True))

        jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)

    def replace(self: Tree, **changes: Any) -> Tree:
        """Return a copy with some fields changed."""
        if unknown := changes.keys() - vars(self).keys():
            raise TypeError(f"{type(self).__name__} has no field {min(unknown)!r}")
        return _assemble(type(self), (vars(self) | changes).items())


def select(condition: Any, if_true: Tree, if_false: Tree) -> Tree:
    """`jnp.where` for whole trees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def as_argument(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function as a pytree, which `jit` accepts and recognizes when it comes again."""
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function


def _assemble(cls: type, fields: Iterable[tuple[str, Any]]) -> Any:
    # Skips __init__, since JAX rebuilds trees from batched leaves and placeholders.
    tree: Any = object.__new__(cls)
    vars(tree).update(fields)
    return tree
