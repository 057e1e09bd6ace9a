"""Compiling for models that may take a user's function, as a trend, a basis or an optimizer."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax

from jaxquant._tracing import Snapshot, bounded_jit
from jaxquant.kriging.optimizers import Optimizer


def model_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit` with static keyword-only arguments, and a bounded cache for users' functions.

    Other programs stay out of that cache, where they would push out those of the optimizers.
    """
    parameters = inspect.signature(function).parameters.values()
    keywords = [each.name for each in parameters if each.kind is each.KEYWORD_ONLY]
    plain = jax.jit(function, static_argnames=keywords)
    bounded = bounded_jit(function)

    @functools.wraps(function)
    def call(*arguments: Any, **fixed: Any) -> Any:
        nodes = jax.tree.leaves(arguments, is_leaf=_is_snapshot)
        return (bounded if any(map(_is_snapshot, nodes)) else plain)(*arguments, **fixed)

    return call


def _is_snapshot(node: Any) -> bool:
    return isinstance(node, Snapshot | Optimizer)
