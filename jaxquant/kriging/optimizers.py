"""A user's optax optimizer, as an argument of compiled programs.

It is a pair of closures, which `jit` would know by their identity: an equal one would compile
anew, and one whose schedule reads a changed global would not. Here it is known by its trace. The
trace cannot stand in for it, as a simulator's does, because a line search calls the fit's loss.
"""

import dataclasses
import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jaxtyping import Array

from jaxquant._checks import is_traced
from jaxquant._pytree import static
from jaxquant._tracing import Changeable, as_bytes, snapshot

_WANTED = "optimizer must be an optax GradientTransformation, such as optax.adam(0.1)"


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class Optimizer:
    """A transformation at one moment. Those that are equal may share a program."""

    transformation: optax.GradientTransformationExtraArgs = dataclasses.field(compare=False)
    operations: str  # a digest of its trace
    numbers: str  # and one of that trace's constants, such as the learning rate
    unseen: tuple[object, ...]  # a callback; or a traced number, which no program may outlive

    @property
    def digest(self) -> str:
        """Names it in the cache on disk."""
        return self.operations + self.numbers

    def unchanged(self) -> optax.GradientTransformationExtraArgs:
        """The transformation, for a program that is traced now and kept under these digests."""
        if _identify(self.transformation).numbers != self.numbers:
            raise RuntimeError(
                "optimizer reads a value that has changed since this optimization began: give it "
                "the value itself, and not a variable that changes"
            )
        return self.transformation


class LiveOptimizer(Changeable):
    """A transformation inside an algorithm, to be identified anew before each compiled call."""

    transformation: optax.GradientTransformationExtraArgs = static()

    def snapshot(self) -> Optimizer:
        return _identify(self.transformation)


def as_optimizer(given: object) -> Optimizer | None:
    """Check the argument `optimizer`, and identify it as it is now. None stands for the default."""
    if given is None or isinstance(given, Optimizer):
        return given
    if isinstance(given, LiveOptimizer):
        return given.snapshot()
    # Some of optax's own, such as MultiSteps, have the two methods but not the class.
    methods = (getattr(given, name, None) for name in ("init", "update"))
    if isinstance(given, type) or not all(map(callable, methods)):
        if callable(given) and hasattr(given, "__name__"):
            raise TypeError(f"{_WANTED}, got {given.__name__} itself: call it, and pass the result")
        raise TypeError(f"{_WANTED}, got {given!r}")
    try:
        return _identify(optax.with_extra_args_support(given))  # type: ignore[arg-type]
    except Exception as error:
        raise TypeError(
            "optimizer must update a flat vector of any length under jit, with no extra arguments "
            f"but value, grad and value_fn; trying it gave {type(error).__name__}: {error}"
        ) from error


def _identify(transformation: optax.GradientTransformationExtraArgs) -> Optimizer:
    """Trace a start and a step on a stand-in for the likelihood."""

    def loss(point: Array) -> Array:
        return jnp.sum(jnp.cos(point))

    def start_and_step(point: Array, state: Any) -> Any:
        value, gradient = jax.value_and_grad(loss)(point)
        updates, state = transformation.update(
            gradient, state, point, value=value, grad=gradient, value_fn=loss
        )
        return transformation.init(point), optax.apply_updates(point, updates), state

    like = jax.ShapeDtypeStruct((3,), jnp.result_type(float))
    state = jax.eval_shape(lambda point: transformation.init(point), like)
    traced = snapshot(start_and_step, like, state)
    known = [constant for constant in traced.constants if not is_traced(constant)]
    numbers = hashlib.sha256(b"".join(map(as_bytes, known))).hexdigest()
    unseen = traced.trace.unseen + (object(),) * (len(known) < len(traced.constants))
    return Optimizer(transformation, traced.trace.digest, numbers, unseen)
