"""Compiling the user's functions as they are now, with caches that cannot grow without bound.

`jit` knows a function by its identity, so it misses a changed global and keeps a program for every
new lambda. Here a function is traced on each call, and known by what the trace holds.
"""

import dataclasses
import functools
import hashlib
import re
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal, Var, get_opaque_trace_state
from jax.sharding import AbstractMesh, Mesh

from jaxquant._pytree import PyTree, static

# A compiled optimization holds some 50 MB and 1,000 of a process's 65,000 memory mappings.
PROGRAMS_KEPT, TRACES_KEPT = 24, 96
_MOST_LIFTED = 64  # an unrolled loop has thousands of literals, each of which would slow a call
_ORDERS = 2  # of derivatives whose rules are compared; a rule may call itself, so some must be last
# JAX's own functions with a rule for their derivative, such as relu, hold no code of the user's.
_OF_JAX = re.compile(r"jax[/\\]_src[/\\](nn|numpy|scipy|lax[/\\]other)")
# Parameters with code that changes no value, is traced beside them, or is named in a key's type.
_HARMLESS = {"policy", "computation", "impl"}

with jax.core.eval_context():
    _NOT_TRACING = get_opaque_trace_state()


@dataclasses.dataclass(frozen=True)
class Trace:
    """What a function does with its constants and arguments. Equal ones may share a program.

    `unseen` holds the code whose effect the `digest` cannot show, such as a callback's function.
    """

    digest: str
    unseen: tuple[Hashable, ...]
    jaxpr: Any = dataclasses.field(compare=False, repr=False)
    outputs: Any = dataclasses.field(compare=False, repr=False)  # a tree of shapes


class Snapshot(PyTree):
    """A function at one moment, for arguments of one shape. New constants compile nothing."""

    constants: list[Any]
    trace: Trace = static()

    def __call__(self, *arguments: Any) -> Any:
        values = jax.core.eval_jaxpr(self.trace.jaxpr, self.constants, *jax.tree.leaves(arguments))
        return jax.tree.unflatten(jax.tree.structure(self.trace.outputs), values)


class Changeable(PyTree):
    """Code of the user's inside a pytree, which a snapshot replaces before each compiled call."""

    def snapshot(self) -> object:
        raise NotImplementedError


class Live(Changeable):
    """A user's function inside a pytree, to be traced anew before each compiled call.

    `function` is a pytree, such as a `Partial`, and `like` holds the shapes of its arguments.
    """

    function: Callable[..., Any]
    like: tuple[jax.ShapeDtypeStruct, ...] = static()

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)

    def snapshot(self) -> Snapshot:
        return snapshot(self.function, *self.like)


def snapshot(function: Callable[..., Any], *like: Any) -> Snapshot:
    """Trace `function` for arguments shaped `like` these."""
    # A new lambda each time, since JAX would answer for a function that it knows from its cache.
    traced, outputs = jax.make_jaxpr(lambda *each: function(*each), return_shape=True)(*like)
    jaxpr, literals = _lift_literals(traced.jaxpr)
    contents = [f"{jaxpr}{jax.tree.structure(outputs)}".encode(), *_contents(jaxpr, _ORDERS)]
    digest = hashlib.sha256(b"".join(each for each in contents if isinstance(each, bytes)))
    unseen = tuple(each for each in contents if not isinstance(each, bytes))
    return Snapshot([*traced.consts, *literals], Trace(digest.hexdigest(), unseen, jaxpr, outputs))


def as_bytes(value: Any) -> bytes:
    is_key = jax.dtypes.issubdtype(getattr(value, "dtype", float), jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(value) if is_key else value).tobytes()


def is_tracing() -> bool:
    return get_opaque_trace_state() != _NOT_TRACING


def bounded_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, with static keywords, of whose programs only the most recently used are kept."""

    @functools.wraps(function)
    def call(*arguments: Any, **fixed: Any) -> Any:
        return jitted(function, arguments, fixed)(*arguments)

    return call


def jitted(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    fixed: dict[str, Any],
    compiler_options: dict[str, Any] | None = None,
) -> Any:
    """The jitted function for these arguments, with the keywords `fixed` bound to it."""
    leaves, structure = jax.tree.flatten(arguments)
    signature = structure, tuple(getattr(leaf, "shape", ()) for leaf in leaves)
    if is_tracing():  # JAX takes compiler options only for the outermost program
        return _inner(function, tuple(fixed.items()), (), signature)
    options = tuple((compiler_options or {}).items())
    return _outermost(function, tuple(fixed.items()), options, signature)


def _jit(function: Callable[..., Any], fixed: tuple, options: tuple, signature: Any) -> Any:
    """JAX's caches hang on the function object, and are freed with it."""

    def program(*arguments: Any) -> Any:
        return function(*arguments, **dict(fixed))

    program.__name__ = program.__qualname__ = function.__name__
    return jax.jit(program, compiler_options=dict(options) or None)


_outermost = functools.lru_cache(PROGRAMS_KEPT)(_jit)
_inner = functools.lru_cache(TRACES_KEPT)(_jit)


def _lift_literals(jaxpr: Any) -> tuple[Any, list[np.ndarray]]:
    """Make further constants of the floats that the outermost equations have written in."""
    lifted: dict[Var, np.ndarray] = {}

    def lift(atom: Any) -> Any:
        dtype = atom.aval.dtype if hasattr(atom, "val") else bool
        if not jax.dtypes.issubdtype(dtype, np.floating):
            return atom
        variable = Var(atom.aval)
        lifted[variable] = np.asarray(atom.val, dtype)
        return variable

    # XLA turns a power into products only if it knows the exponent.
    equations = [
        each if each.primitive.name == "pow" else each.replace(invars=list(map(lift, each.invars)))
        for each in jaxpr.eqns
    ]
    if len(lifted) > _MOST_LIFTED:
        return jaxpr, []
    return jaxpr.replace(constvars=[*jaxpr.constvars, *lifted], eqns=equations), [*lifted.values()]


def _contents(jaxpr: Any, orders: int) -> Iterator[Hashable]:
    """What the text of a trace and its inner traces does not show: bytes, or else the code itself.

    That includes the custom rules of so many `orders` of derivatives.
    """
    yield from map(as_bytes, getattr(jaxpr, "consts", ()))
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)
    atoms = [atom for equation in jaxpr.eqns for atom in equation.invars] + list(jaxpr.outvars)
    yield from (as_bytes(atom.val) for atom in atoms if isinstance(atom, Literal))
    for equation in jaxpr.eqns:
        has_rule = equation.primitive.name in ("custom_jvp_call", "custom_vjp_call")
        if has_rule and orders:
            yield from _rule(equation, orders)
        for name, parameter in equation.params.items():
            for part in jax.tree.leaves(parameter, is_leaf=callable):
                if hasattr(part, "eqns"):
                    yield from _contents(part, orders)
                elif isinstance(part, np.ndarray):
                    yield as_bytes(part)
                elif _is_code(part) and not has_rule and name not in _HARMLESS:
                    yield part


def _is_code(parameter: object) -> bool:
    return callable(parameter) and not isinstance(parameter, type | Mesh | AbstractMesh)


def _rule(equation: Any, orders: int) -> list[Hashable]:
    """The contents of a custom derivative, which JAX itself traces only when it is needed."""
    if _OF_JAX.search(equation.params["call_jaxpr"].jaxpr.debug_info.func_src_info):
        return []
    fixed = equation.params["num_consts"]

    def pull_back(*arguments: Any) -> Any:
        def call(*varying: Any) -> Any:
            parameters = equation.primitive.get_bind_params(equation.params)
            outputs = equation.primitive.bind(*arguments[:fixed], *varying, **parameters)
            return [each for each in outputs if jax.dtypes.issubdtype(each.dtype, np.inexact)]

        outputs, backward = jax.vjp(call, *arguments[fixed:])
        return outputs, backward(outputs)

    try:
        traced = jax.make_jaxpr(pull_back)(*(atom.aval for atom in equation.invars))
        return [str(traced).encode(), *_contents(traced, orders - 1)]
    except Exception:
        # Nothing shows that a first rule is that of an earlier call. But many refuse a second.
        return [object()] if orders == _ORDERS else []
