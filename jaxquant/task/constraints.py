"""The forms that `constraint` may take, checked and reduced to linear rows and one function."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.tree_util import Partial
from jaxtyping import Array, Float

from jaxquant._pytree import as_argument
from jaxquant._tracing import Live
from jaxquant.task.choice import Choice
from jaxquant.task.labels import Labels
from jaxquant.task.linear import Linear
from jaxquant.task.parameters import Parameters


class SciPyConstraint(Protocol):
    """A `LinearConstraint` or `NonlinearConstraint`, without the wait for `scipy.optimize`."""

    lb: Any
    ub: Any


_Constraint: TypeAlias = Callable[[Any], Any] | SciPyConstraint | Linear
ConstraintLike: TypeAlias = _Constraint | Sequence[_Constraint]

_USE_LINEAR = "for an equality, use scipy.optimize.LinearConstraint(A, b, b)"
_USE_JAX = (
    "Write it with jax.numpy, as in jnp.linalg.norm(x) - 1 for np.linalg.norm(x) - 1, with "
    "jnp.where for `if` and without float(); the simulator can stay as it is"
)


def split_constraints(constraint: Any, dimension: int) -> tuple[Linear | None, list[Any]]:
    """The linear constraints, which are plain data, and the others, which hold code."""
    if constraint is None:
        return None, []
    given = constraint if isinstance(constraint, list | tuple) else [constraint]
    data = scipy.optimize.LinearConstraint | Linear
    linear = [each for each in given if isinstance(each, data)]
    others = [each for each in given if not isinstance(each, data | None)]
    for each in others:
        if not (callable(each) or isinstance(each, scipy.optimize.NonlinearConstraint)):
            hint = " A limit on an output goes in subject_to." * hasattr(each, "measure")
            raise TypeError(
                "constraint must be a JAX function, a scipy.optimize.LinearConstraint or "
                f"NonlinearConstraint, or a list of those, got {each!r:.200}.{hint}"
            )
    return Linear.of(linear, dimension) if linear else None, others


def check_linear(linear: Linear, parameters: Parameters) -> None:
    """Refuse linear constraints that leave nothing to search, or that put a number on a choice."""
    for index, choice in enumerate(parameters.choices):
        if choice is not None and parameters.names and linear.matrix[:, index].any():
            raise ValueError(
                f"a LinearConstraint cannot involve the choice {parameters.names[index]!r}, whose "
                f"values have no order: make column {index} zero, and use a constraint function"
            )
    if linear.is_empty(parameters.bounds, parameters.integer):
        whole = ", with whole numbers and steps as asked for," * bool(parameters.integer.any())
        raise ValueError(f"no point within the bounds{whole} meets the linear constraints")
    if linear.is_a_point(parameters.bounds):
        raise ValueError(
            "only one point within the bounds meets the linear constraints, so there is nothing "
            "to search: loosen them or the bounds"
        )


def polisher(constraint: Any, parameters: Parameters) -> Callable[[np.ndarray], np.ndarray]:
    """A function that makes points, one a row, meet the linear constraints in float64."""
    linear, _ = split_constraints(constraint, len(parameters.bounds))

    def polish(x: np.ndarray) -> np.ndarray:
        if linear is None or not np.size(x):
            return x
        rows = np.asarray(x, float)
        return np.apply_along_axis(linear.polish, -1, rows, parameters.bounds, parameters.integer)

    return polish


def as_function(constraints: list[Any], labels: Labels, dimension: int) -> Live | None:
    """One function of a vector, which is at most 0 where all of `constraints` hold."""
    if not constraints:
        return None
    like = jax.ShapeDtypeStruct((dimension,), jnp.result_type(float))
    return Live(Partial(_greatest, [_checked(each, labels, like) for each in constraints]), (like,))


def _checked(constraint: Any, labels: Labels, like: jax.ShapeDtypeStruct) -> Partial:
    is_scipy = isinstance(constraint, scipy.optimize.NonlinearConstraint)
    function = as_argument(constraint.fun if is_scipy else constraint)
    # Whole floats give the slope that leads to the feasible set, but only ints can be indices.
    for call in _with_floats, _with_ints:
        of_vector = Partial(call, function, labels)
        try:
            values = jax.eval_shape(lambda x: of_vector(x), like)  # noqa: B023
            break
        except Exception as error:
            if call is _with_ints:
                raise TypeError(_cannot_trace(error, labels, len(like))) from error
    if any(each.dtype == bool for each in values):
        raise TypeError(
            "constraint must return numbers that are <= 0 where x is feasible, not a bool: write "
            "x.sum() - 0.5 for x.sum() <= 0.5"
        )
    if not sum(each.size for each in values):
        raise TypeError("constraint returned nothing; it must return numbers, <= 0 where feasible")
    if not is_scipy:
        return of_vector
    lower, upper = np.asarray(constraint.lb, float), np.asarray(constraint.ub, float)
    if not np.all(lower < upper):
        raise ValueError(f"a NonlinearConstraint needs lb < ub to leave room; {_USE_LINEAR}")
    count = sum(each.size for each in values)
    if {lower.size, upper.size} - {1, count}:
        raise ValueError(f"a NonlinearConstraint with {count} values needs as many in lb and ub")
    return Partial(_between, of_vector, *(np.resize(side, count) for side in (lower, upper)))


def _cannot_trace(error: Exception, labels: Labels, dimension: int) -> str:
    argument = f"a dict of {list(labels.names)}" if labels.names else f"x, of shape ({dimension},)"
    cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0]}"
    hint = f". {_USE_JAX}" * isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError)
    return (
        f"constraint must be a JAX function of {argument}, whose values are <= 0 where the "
        f"decision is feasible{hint}. Calling it gave {cause}"
    )


def _with_ints(function: Callable, labels: Labels, x: Array) -> list[Array]:
    return _call(function, labels, labels.present(x))


def _with_floats(function: Callable, labels: Labels, x: Array) -> list[Array]:
    choices = tuple(choice is not None for choice in labels.choices)
    return _call(function, labels, labels.replace(integer=choices).present(x))


def _call(function: Callable, labels: Labels, decision: Any) -> list[Array]:
    for name, choice in zip(labels.names or (), labels.choices, strict=True):
        if choice is not None and not choice.is_numeric:
            decision[name] = _Chosen(name, choice, decision[name])
    return [jnp.ravel(jnp.asarray(each)) for each in jax.tree.leaves(function(decision))]


class _Chosen:
    """A choice among objects as a JAX function sees it: it can be compared with its values."""

    def __init__(self, name: str, choice: Choice, index: Array) -> None:
        self._name, self._choice, self._index = name, choice, index

    def __eq__(self, value: object) -> Any:
        if (index := self._choice.index(value)) is None:
            raise ValueError(
                f"{self._name!r} is one of {list(self._choice.values)}, never {value!r}"
            )
        return self._index == index

    def __ne__(self, value: object) -> Any:
        return ~(self == value)

    def __repr__(self) -> str:
        return f"<the choice {self._name!r}, which a constraint can only compare with == and !=>"


def _between(function: Callable, lower: Array, upper: Array, x: Array) -> list[Array]:
    values = jnp.concatenate(function(x))
    return [
        jnp.where(jnp.isfinite(lower), lower - values, -jnp.inf),
        jnp.where(jnp.isfinite(upper), values - upper, -jnp.inf),
    ]


def _greatest(functions: list[Callable], x: Array) -> Float[Array, ""]:
    return jnp.concatenate([part.astype(x.dtype) for each in functions for part in each(x)]).max()
