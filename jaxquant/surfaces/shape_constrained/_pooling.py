"""Data for the shape-constrained fits: distinct points, standardized outputs, and their noise."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxquant._checks import (
    as_data,
    as_positive,
    as_variances,
    is_traced,
)
from jaxquant.surfaces.shape_constrained._programs import import_clarabel

MOST_POINTS = 4_000  # time grows as n³, and memory as n²
TOUCHING = 1e-5  # a constraint this near to binding, in standard deviations, counts as binding


class Output(NamedTuple):
    """One output's observations, and their weighted means at the n distinct points."""

    y: Float[np.ndarray, " n"]  # standardized
    weights: Float[np.ndarray, " n"]
    centre: float
    scale: float
    # The variance of weights * y: in the user's units if the noise is known, else up to a factor.
    spread: Float[np.ndarray, " n"]
    scatter: float | None  # weighted squares about the points' means; None if the noise is known
    observations: int

    def variances(
        self, fitted: Float[np.ndarray, " n"], basis: Float[np.ndarray, "n k"]
    ) -> Float[np.ndarray, " n"]:
        """Return the fit's variances, as if it were known which constraints bind.

        It is then a linear regression on `basis`, the directions in which those let it move.
        """
        influence = basis @ np.linalg.solve(basis.T * self.weights @ basis, basis.T)
        variances = influence**2 @ self.spread
        if self.scatter is None:
            return variances
        squares = self.scatter + self.weights @ (self.y - fitted) ** 2
        return variances * self.scale**2 * squares / max(self.observations - basis.shape[1], 1)


def pool(x: Any, y: Any, noise: Any, weights: Any) -> tuple[Float[np.ndarray, "n d"], list[Output]]:
    """Check a fit's arguments, and merge the observations at equal points."""
    import_clarabel()
    refuse_tracers("a shape-constrained fit", x, y, noise, weights)
    x, y = as_data(x, y)
    points, index = np.unique(np.asarray(x, float), axis=0, return_inverse=True)
    if not 2 <= len(points) <= MOST_POINTS:
        raise ValueError(f"x has {len(points)} distinct points; expected 2 to {MOST_POINTS}")
    if weights is not None:
        weights = np.asarray(
            as_positive("weights", weights, (len(x),), "one for each point"), float
        )
    noises = [None] * y.shape[1] if noise is None else np.asarray(as_variances(noise, y), float).T
    columns = zip(np.asarray(y, float).T, noises, strict=True)
    return points, [_pool(index.ravel(), column, known, weights) for column, known in columns]


def refuse_tracers(what: str, *arguments: Any) -> None:
    """Explain that the solver does not compile."""
    if is_traced(arguments):
        raise TypeError(f"{what} calls Clarabel, so it cannot run under jit, vmap or grad")


def _pool(
    index: np.ndarray, y: np.ndarray, noise: np.ndarray | None, weights: np.ndarray | None
) -> Output:
    weights = _precisions(noise, len(y)) if weights is None else weights
    weights = weights / weights.mean()
    centre = float(np.average(y, weights=weights))
    scale = float(y.std()) or 1.0
    y = (y - centre) / scale
    totals = np.bincount(index, weights)
    means = np.bincount(index, weights * y) / totals
    spread = totals if noise is None else np.bincount(index, weights**2 * noise)
    scatter = float(weights @ (y - means[index]) ** 2) if noise is None else None
    return Output(means, totals, centre, scale, spread, scatter, len(y))


def _precisions(noise: np.ndarray | None, count: int) -> np.ndarray:
    if noise is None or not noise.any():
        return np.ones(count)
    # The floor keeps a variance of zero from taking an infinite weight.
    return 1 / np.maximum(noise, 1e-4 * np.median(noise[noise > 0]))
