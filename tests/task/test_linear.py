"""Projection and polishing, against linear programs and the simplex's closed form."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, sparse
from scipy.optimize import LinearConstraint

from jaxquant.task.linear import Linear

D, ROWS = 10, 12
ONES, REAL, CUBE = np.ones(D), np.zeros(D, bool), np.array([(0.0, 1.0)] * D)
RNG = np.random.default_rng(0)
MEANS, DENSE = 1 + RNG.random(D) / 10, RNG.normal(size=(ROWS, D))
THROUGH, SLACK = DENSE @ RNG.random(D) ** 3, np.r_[0, 0, RNG.random(ROWS - 2) / 5]
FLOWS = np.r_[np.kron(np.eye(2), np.ones(5)), np.kron(np.ones(2), np.eye(5))]
SETS = {
    "simplex": [LinearConstraint(ONES, 1, 1)],
    "nearly parallel": [LinearConstraint(ONES, 1, 1), LinearConstraint(MEANS, np.median(MEANS))],
    "an equality as two sides": [LinearConstraint(ONES, 1), LinearConstraint(ONES, ub=1)],
    "ordered": [LinearConstraint(sparse.csr_array(np.diff(np.eye(D), axis=0)), 0)],
    "dependent equalities": [LinearConstraint(FLOWS, [2, 3, *[1] * 5], [2, 3, *[1] * 5])],
    "dense": [LinearConstraint(DENSE, THROUGH - SLACK, THROUGH + SLACK)],
    "tiny coefficients": [LinearConstraint(1e-25 * MEANS, 1e-25, 1e-25)],
}


def padded(constraints):
    """Rows that hold everywhere give all the sets one shape, and so one compilation."""
    spare = ROWS + 1 - len(Linear.of(constraints, D).matrix)
    return Linear.of([*constraints, LinearConstraint(np.zeros((spare, D)))], D)


@jax.jit
def project(polytope, points, lower, upper):
    def one(x):
        nearest = polytope.project(x, lower, upper, jnp.ones_like(x))
        return nearest, polytope.contains(nearest, jnp.ones_like(x))

    return jax.vmap(one)(points)


def projected(linear, spread):
    points = 0.5 + spread * np.random.default_rng(1).uniform(-1, 1, (16, D))
    nearest, inside = project(linear.polytope(0 * ONES, REAL), points, *CUBE.T)
    return points, np.asarray(nearest, float), np.asarray(inside)


@pytest.mark.parametrize("name", SETS)
def test_the_projection_is_the_nearest_feasible_point(name, precision):
    linear = padded(SETS[name])
    points, nearest, inside = projected(linear, 1)
    assert inside.all()
    size = np.maximum(abs(linear.matrix).max(axis=1), 1e-30)
    rows = linear.matrix / size[:, None], linear.lower / size, linear.upper / size
    for x, y in zip(points[:4], nearest, strict=False):
        # No feasible point lies further than the nearest in the direction of x.
        furthest = optimize.milp(y - x, constraints=rows, bounds=(0, 1))
        assert (y - x) @ y == pytest.approx(furthest.fun, abs=1e-4)


@pytest.mark.parametrize("name", SETS)
def test_distant_points_come_back_feasible(name):
    assert projected(padded(SETS[name]), 1e4)[2].all()


def test_nothing_is_projected_into_an_empty_set():
    linear = padded([LinearConstraint(ONES, 11)])
    _, nearest, inside = projected(linear, 1)
    assert linear.is_empty(CUBE, REAL) and not inside.any() and np.isfinite(nearest).all()


def test_thousands_of_weights_without_upper_bounds():
    x = np.random.default_rng(0).normal(size=3_000) / 50
    simplex = Linear.of([LinearConstraint(np.ones(3_000), 1, 1)], 3_000)
    polytope = simplex.polytope(0 * x, np.zeros(3_000, bool))
    nearest, _ = project(polytope, x[None], 0 * x, np.full(3_000, np.inf))
    threshold = optimize.brentq(lambda t: np.maximum(x - t, 0).sum() - 1, -1, 1)
    np.testing.assert_allclose(nearest[0], np.maximum(x - threshold, 0), atol=1e-7)


@pytest.mark.parametrize("name", SETS)
def test_polishing_makes_float32_points_feasible_in_float64(name):
    linear = padded(SETS[name])
    size, equal = abs(linear.matrix).max(axis=1), linear.lower == linear.upper
    allowed = 1e-13 * size * (equal | (name == "an equality as two sides"))
    for x in projected(linear, 1)[1]:
        y = linear.polish(x, CUBE, REAL)
        values = linear.matrix @ y
        assert (abs(values - np.clip(values, linear.lower, linear.upper)) <= allowed).all()
        assert y.min() >= 0 and y.max() <= 1 and abs(y - x).max() < 1e-4
        assert name != "simplex" or ((y == 0) == (x == 0)).all()


def test_polishing_leaves_integers_and_feasible_points():
    linear = Linear.of([LinearConstraint([0.1, 1], 1, 1)], 2)
    bounds, integer = np.array([(0, 9), (0, 1.0)]), np.array([True, False])
    polished = linear.polish(np.array([3, np.float32(0.7)], float), bounds, integer)
    assert polished[0] == 3 and polished[1] == pytest.approx(0.7, abs=1e-15)
    assert linear.polish(np.array([5, 0.5]), bounds, integer).tolist() == [5, 0.5]


def test_emptiness_counts_integers_and_small_ranges():
    halves = Linear.of([LinearConstraint(2 * ONES, 3, 3)], D)
    assert halves.is_empty(CUBE, ~REAL) and not halves.is_empty(CUBE, REAL)
    assert Linear.of([LinearConstraint(ONES, 2e-8)], D).is_empty(1e-9 * CUBE, REAL)


def test_open_sides_survive_json():
    linear = Linear.of(SETS["nearly parallel"], D)
    again = Linear.from_json(json.loads(json.dumps(linear.to_json(), allow_nan=False)))
    np.testing.assert_equal(vars(again), vars(linear))


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (LinearConstraint([1, 1], 1, 1), r"each of the 10 coordinates.*\(1, 2\)"),
        (LinearConstraint(ONES, 2, 1), "lb <= ub"),
        (LinearConstraint(ONES * np.nan, 1, 1), "finite matrix"),
    ],
)
def test_bad_rows_are_named(constraint, message):
    with pytest.raises(ValueError, match=message):
        Linear.of([constraint], D)
