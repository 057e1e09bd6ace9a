"""`jit` for an algorithm's programs, with the CPU's compiler set to suit the budget."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxquant._tracing import Changeable, jitted
from jaxquant.task.labels import Labels

Tree = TypeVar("Tree")

# These halve the wait for compiling and speed up small kernels, but slow down large ones. So they
# serve only optimizations that are too small for the simulator's kernels to matter.
CPU_OPTIONS = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
}
# Summing in a tree makes several kernels of one. Only long sums need its accuracy, and only a
# simulator or a large budget has them.
PLAIN_SUMS = {"xla_disable_hlo_passes": "tree_reduction_rewriter"}
SMALL_BUDGET = 20_000


def program(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `jax.jit`, for a function whose first argument is an algorithm. Keywords are static."""

    @functools.wraps(function)
    def call(algorithm: Any, *arguments: Any, **fixed: Any) -> Any:
        arguments = for_compiling(algorithm), *arguments
        return jitted(function, arguments, fixed, compiler_options(algorithm))(*arguments)

    return call


def for_compiling(tree: Tree) -> Tree:
    """`tree` with the user's functions as they are now, and without labels, which nothing reads."""

    def prepare(node: Any) -> Any:
        if isinstance(node, Changeable):
            return node.snapshot()
        return Labels() if isinstance(node, Labels) else node

    return jax.tree.map(prepare, tree, is_leaf=lambda node: isinstance(node, Changeable | Labels))


def compiler_options(algorithm: Any, holds_simulator: bool = True) -> dict[str, Any]:
    small = algorithm.task.room <= SMALL_BUDGET
    # An algorithm that stores no runs fits no model, and its wait is mostly for the compiler.
    # So is that of a regression under limits, unless the program holds a simulator's large kernels.
    is_light = not algorithm.sizes.points or (bool(algorithm.task.limits) and not holds_simulator)
    if not (small or is_light) or jax.default_backend() != "cpu":
        return {}
    options = CPU_OPTIONS | PLAIN_SUMS if small and not holds_simulator else CPU_OPTIONS
    return {name: value for name, value in options.items() if is_known(name, value)}


@functools.cache
def is_known(option: str, value: Any) -> bool:
    """XLA's options come and go between releases, and it refuses one that it does not have."""
    try:
        jax.jit(lambda: ()).lower().compile({option: value})
    except jax.errors.JaxRuntimeError:
        return False
    return True
