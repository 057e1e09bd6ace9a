"""Linear constraints on the host: plain data in float64, their checks, and exact feasibility."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from jaxquant.task.polytope import Polytope
from jaxquant.task.steps import Steps

_EPS = np.finfo(float).eps
_INFEASIBLE = 2  # a status of scipy's linear and mixed-integer programs
_SECONDS = 10  # that a proof of emptiness may take; after that the design finds out
_FAR = 1e6  # in units of a correction
_LARGE = 2.0**40  # the solver takes 1e20 for infinity, and float32 cannot square that

Bounds = Float[np.ndarray, "d 2"]
Mask = Bool[np.ndarray, " d"]


@dataclasses.dataclass(frozen=True, eq=False)
class Linear:
    """The constraints `lower <= matrix @ x <= upper`, in the user's units."""

    matrix: Float[np.ndarray, "m d"]
    lower: Float[np.ndarray, " m"]
    upper: Float[np.ndarray, " m"]

    @staticmethod
    def of(
        constraints: "Sequence[scipy.optimize.LinearConstraint | Linear]", dimension: int
    ) -> "Linear":
        """Check constraints and stack their rows."""
        parts = [_rows(constraint, dimension) for constraint in constraints]
        return Linear(*map(np.concatenate, zip(*parts, strict=True)))

    def to_json(self) -> dict[str, list]:
        """JSON has no infinity, so an open side is None."""
        lower, upper = (np.where(np.isinf(s), np.array(None), s) for s in (self.lower, self.upper))
        return {"matrix": self.matrix.tolist(), "lower": lower.tolist(), "upper": upper.tolist()}

    @staticmethod
    def from_json(data: dict[str, list]) -> "Linear":
        lower = np.array([-np.inf if side is None else side for side in data["lower"]], float)
        upper = np.array([np.inf if side is None else side for side in data["upper"]], float)
        return Linear(np.array(data["matrix"], float), lower, upper)

    def counted(self, steps: Sequence[Steps | None]) -> "Linear":
        """The constraints on the number of each step, in the place of its value."""
        if not any(steps):
            return self
        size = np.array([each.size if each else 1 for each in steps])
        start = np.array([each.lower - each.first * each.size if each else 0 for each in steps])
        moved = self.matrix @ start
        return Linear(self.matrix * size, self.lower - moved, self.upper - moved)

    def is_empty(self, bounds: Bounds, integer: Mask) -> bool:
        """Whether no point within `bounds` meets the constraints."""
        return self._lowest(np.zeros(len(bounds)), bounds, integer).status == _INFEASIBLE

    def is_a_point(self, bounds: Bounds) -> bool:
        """Whether the set has no extent, judged along a direction that is parallel to nothing."""
        direction, real = 1 + np.sin(np.arange(len(bounds))) / 2, np.zeros(len(bounds), bool)
        least, most = (self._lowest(side * direction, bounds, real) for side in (1, -1))
        return least.success and most.success and np.allclose(least.x, most.x, 1e-14, 1e-12)

    def narrow(self, bounds: Bounds, integer: Mask) -> Bounds:
        """Bounds around the feasible set: what each row leaves a coordinate, given the others'."""
        rows, most = np.vstack([self.matrix, -self.matrix]), np.r_[self.upper, -self.lower][:, None]
        lower, upper = bounds.T
        with np.errstate(divide="ignore", invalid="ignore"):
            least = np.where(rows == 0, 0, rows * np.where(rows > 0, lower, upper))
            # An infinite term makes NaN of its own limit, which then limits nothing.
            limits = (most - (least.sum(axis=1, keepdims=True) - least)) / rows
        upper = np.fmin(upper, np.fmin.reduce(np.where(rows > 0, limits, np.inf)))
        lower = np.fmax(lower, np.fmax.reduce(np.where(rows < 0, limits, -np.inf)))
        lower = np.where(integer, np.ceil(lower - 1e-9), lower)
        upper = np.where(integer, np.floor(upper + 1e-9), upper)
        return np.stack([lower, np.maximum(upper, lower)], axis=1)

    def polytope(
        self, origin: Float[np.ndarray, " d"], integer: Mask, widths: ArrayLike = 1
    ) -> Polytope:
        """The constraints on `x - origin`, in JAX's precision, for ranges of these `widths`."""
        whole = ((self.matrix == 0) | (integer & (self.matrix % 1 == 0))).all(axis=1)
        # A power of two keeps squares in range and whole numbers exact.
        reach = np.maximum(np.nan_to_num(widths, posinf=0) / _LARGE, 1)
        size = 2.0 ** np.round(np.log2(_nonzero(abs(self.matrix * reach).max(axis=1))))
        lower = np.where(whole, np.ceil(self.lower - 1e-9), self.lower) - self.matrix @ origin
        upper = np.where(whole, np.floor(self.upper + 1e-9), self.upper) - self.matrix @ origin
        matrix = jnp.asarray(self.matrix / size[:, None], float)
        least, most = (jnp.asarray(side / size, float) for side in (lower, upper))
        return Polytope(matrix, least, most, jnp.asarray(whole))

    def polish(
        self, x: Float[np.ndarray, " d"], bounds: Bounds, integer: Mask
    ) -> Float[np.ndarray, " d"]:
        """Take the rounding errors of a lower precision out of a point that is nearly feasible.

        Bounds and inequalities then hold, and equalities to a few roundings of float64. Integers
        stay, and so does a coordinate on a bound, such as a weight of zero, wherever it can.
        """
        x = np.clip(x, *bounds.T)
        lower, upper = (np.where(integer, x, side) for side in bounds.T)
        for _ in range(3):
            values, size = self.matrix @ x, abs(self.matrix) @ abs(x)
            missed = abs(values - np.clip(values, self.lower, self.upper))
            if (missed <= 4 * _EPS * size * (self.lower == self.upper)).all():
                break
            # Rounding must not break an inequality again, but some leave no room to aim inside.
            for margin in 16 * _EPS, 0:
                if (step := self._correction(x, lower, upper, margin)) is not None:
                    x = np.clip(x + step, lower, upper)
                    break
        return x

    def _lowest(
        self, cost: np.ndarray, bounds: Bounds, integer: Mask
    ) -> "scipy.optimize.OptimizeResult":
        # The solver's tolerances are absolute, so it gets no tiny columns or rows, nor huge ones.
        width = bounds[:, 1] - bounds[:, 0]
        scale = np.where(integer | (width == 0), 1, np.minimum(width, 1))
        ends = np.nan_to_num(abs(self.narrow(bounds, integer)), posinf=0).max(axis=1)
        scale, integer = np.where(ends > _LARGE, ends, scale), integer & (ends <= _LARGE)
        matrix = self.matrix * scale
        size = _nonzero(abs(matrix).max(axis=1))
        return scipy.optimize.milp(
            cost,
            integrality=integer,
            bounds=scipy.optimize.Bounds(*bounds.T / scale),
            constraints=(matrix / size[:, None], self.lower / size, self.upper / size),
            options={"time_limit": _SECONDS},
        )

    def _correction(
        self, x: np.ndarray, lower: np.ndarray, upper: np.ndarray, margin: float
    ) -> np.ndarray | None:
        """The cheapest step into the set: a linear program, magnified to the size of the error."""
        scale = np.maximum(abs(x), 1e-3 * np.minimum(upper - lower, abs(x).max(initial=1)))
        matrix = self.matrix * scale * (upper > lower)
        size, values = _nonzero(abs(self.matrix) @ scale), self.matrix @ x
        inset = margin * ((self.lower < self.upper) & matrix.any(axis=1))
        least, most = (self.lower - values) / size + inset, (self.upper - values) / size - inset
        unit = max(least.max(), -most.min(), 1e-9)
        room = np.concatenate([upper - x, x - lower]) / _nonzero(np.tile(scale, 2)) / unit
        on_bound = np.tile((x == lower) | (x == upper), 2)
        answer = scipy.optimize.milp(
            np.where(on_bound, 1e3, 1),
            bounds=scipy.optimize.Bounds(0, np.minimum(room, _FAR)),
            constraints=(np.hstack([matrix, -matrix]) / size[:, None], least / unit, most / unit),
        )
        return np.subtract(*np.split(answer.x, 2)) * unit * scale if answer.success else None


def _rows(constraint: Any, dimension: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    matrix: Any
    if isinstance(constraint, Linear):
        matrix, *sides = constraint.matrix, constraint.lower, constraint.upper
    else:
        matrix, *sides = constraint.A, constraint.lb, constraint.ub
    matrix = np.array(matrix.toarray() if scipy.sparse.issparse(matrix) else matrix, float, ndmin=2)
    lower, upper = (np.broadcast_to(np.asarray(side, float), len(matrix)) for side in sides)
    if matrix.shape[1] != dimension or not len(matrix):
        raise ValueError(
            f"a LinearConstraint needs a row or more, and a column for each of the {dimension} "
            f"coordinates in the order of bounds, got shape {matrix.shape}"
        )
    ordered = (lower <= upper) & (lower < np.inf) & (upper > -np.inf)
    if not (np.isfinite(matrix).all() and ordered.all()):
        raise ValueError(
            "a LinearConstraint needs a finite matrix and sides lb <= ub that a number can meet, "
            f"got lb={lower.tolist()} and ub={upper.tolist()}"
        )
    return matrix, lower, upper


def _nonzero(sizes: np.ndarray) -> np.ndarray:
    return np.where(sizes > 0, sizes, 1)
