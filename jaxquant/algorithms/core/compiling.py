"""`jit` for an algorithm's programs, with the CPU's compiler set to suit the budget."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import get_opaque_trace_state

# These halve the wait for compiling and speed up small kernels, but slow down large ones. So they
# serve only runs that are too small for the simulator's kernels to matter.
CPU_OPTIONS = {"xla_backend_optimization_level": 1, "xla_cpu_use_fusion_emitters": False}
SMALL_BUDGET = 20_000

with jax.core.eval_context():
    _NOT_TRACING = get_opaque_trace_state()


def program(function: Callable[..., Any], **jit_arguments: Any) -> Any:
    """Like `jax.jit`, for a function whose first argument is an algorithm.

    The result's `jitted(algorithm)` is the compiled function that a call would use.
    """
    plain = jax.jit(function, **jit_arguments)

    @functools.cache
    def tuned() -> Any:
        known = {name: value for name, value in CPU_OPTIONS.items() if is_known(name, value)}
        return jax.jit(function, compiler_options=known, **jit_arguments)

    def jitted(algorithm: Any) -> Any:
        suits = algorithm.task.budget <= SMALL_BUDGET and jax.default_backend() == "cpu"
        # JAX takes compiler options only for the outermost program.
        return tuned() if suits and get_opaque_trace_state() == _NOT_TRACING else plain

    @functools.wraps(function)
    def call(algorithm: Any, *arguments: Any, **keywords: Any) -> Any:
        return jitted(algorithm)(algorithm, *arguments, **keywords)

    call.jitted = jitted  # type: ignore[attr-defined]
    return call


@functools.cache
def is_known(option: str, value: Any) -> bool:
    """XLA's options come and go between releases, and it refuses one that it does not have."""
    try:
        jax.jit(lambda: ()).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
