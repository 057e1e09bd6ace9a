"""Quadratic programs with a constraint for every pair of points, solved in rounds by Clarabel.

All is NumPy in float64. Few of the n² constraints bind, so each round solves the program on a
working set of pairs, and adds for each point the pairs that the solution violates most.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from jaxtyping import Bool, Float

Vector = Float[np.ndarray, " _"]
Pairs = Bool[np.ndarray, "n n"]

VIOLATION = 1e-7  # what a constraint may be off by, in standard deviations of the output
_ADDED = 4  # pairs a point, each round


def import_clarabel() -> Any:
    """Return the solver's module, or say how to get it."""
    try:
        import clarabel
    except ImportError as error:
        raise ImportError(
            "shape-constrained regression needs Clarabel: pip install 'jaxquant[convex]'"
        ) from error
    return clarabel


def solve(
    curvature: Vector,
    cost: Vector,
    matrix: Any,
    limits: Vector,
    *,
    equalities: int = 0,
    balls: tuple[int, ...] = (),
    rough: bool = False,
) -> Vector | None:
    """Minimize Σ curvature z² / 2 + cost · z where matrix z <= limits; None if no z is feasible.

    The first `equalities` rows hold exactly. The last rows form second-order cones of the sizes
    `balls`: in each, the first slack bounds the length of the others.
    """
    clarabel = import_clarabel()
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.max_threads = 1  # on a busy machine, its threads spend far longer waiting than working
    settings.iterative_refinement_enable = not rough
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-4 if rough else 1e-9
    cones = [
        clarabel.ZeroConeT(equalities),
        clarabel.NonnegativeConeT(len(limits) - equalities - sum(balls)),
        *map(clarabel.SecondOrderConeT, balls),
    ]
    quadratic, matrix = scipy.sparse.diags(curvature, format="csc"), scipy.sparse.csc_matrix(matrix)
    solution = clarabel.DefaultSolver(quadratic, cost, matrix, limits, cones, settings).solve()
    status = str(solution.status).removeprefix("Almost")
    if status == "PrimalInfeasible":
        return None
    if status != "Solved" and not rough:
        raise RuntimeError(
            f"Clarabel stopped with status {status}; merge points that nearly coincide, "
            "or use weights that differ less"
        )
    return np.array(solution.x)


def solve_in_rounds(
    solve_on: Callable[[Pairs, bool], Vector | None],
    excess: Callable[[Vector], Float[np.ndarray, "n n"]],
    pairs: Pairs,
) -> Vector:
    """Return a solution whose `excess` is positive for no pair; `pairs` grows in place.

    `solve_on(pairs, rough)` solves the program on the working set. Rough solutions take less than
    half the time, and serve while most of the set is still being found.
    """
    rough, rows = True, np.arange(len(pairs))[:, None]
    while True:
        solution = solve_on(pairs, rough)
        if solution is None:
            raise RuntimeError("Clarabel found a feasible program infeasible; rescale the data")
        outside = np.where(pairs | np.eye(len(pairs), dtype=bool), -np.inf, excess(solution))
        worst = _largest(outside, _ADDED)
        violated = outside[rows, worst] > VIOLATION
        if not rough and not violated.any():
            return solution
        if rough and violated.sum() <= len(pairs) / 5:
            # A near miss now is a likely violation in the exact round, which is dear to repeat.
            rough, violated = False, outside[rows, worst] > -1e-2
        pairs[rows, worst] |= violated


def starting_pairs(x: Float[np.ndarray, "n d"]) -> Pairs:
    """Pair each point with its neighbours, and with a few far-flung points that bound its slope."""
    distances, count = scipy.spatial.distance.cdist(x, x), 2 * x.shape[1] + 2
    pairs = np.zeros(distances.shape, bool)
    np.put_along_axis(pairs, _largest(-distances, count + 1), True, axis=1)
    hubs = [distances[0].argmax()]
    while len(hubs) < count:
        hubs.append(distances[hubs].min(axis=0).argmax())
    pairs[:, hubs] = True
    np.fill_diagonal(pairs, False)
    return pairs


def differences(pairs: Pairs) -> Any:
    """Return the sparse matrix that takes values g to g_i - g_j, one row a pair (i, j)."""
    first, second = np.nonzero(pairs)
    identity = scipy.sparse.identity(len(pairs), format="csr")
    return identity[first] - identity[second]


def _largest(table: Float[np.ndarray, "n n"], count: int) -> np.ndarray:
    count = min(count, len(table))
    return np.argpartition(table, -count, axis=1)[:, -count:]
