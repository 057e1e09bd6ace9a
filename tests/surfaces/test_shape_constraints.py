import sys

import cvxpy as cp
import jax
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial.distance import cdist

from jaxquant import surfaces


def bowl(n, d, seed=0):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-1, 1, (n, d))
    return x, np.sum(x**2, axis=1) + 0.3 * rng.normal(size=n), rng.uniform(0.2, 2, n)


def minimize_squares(values, y, weights, constraints):
    cp.Problem(cp.Minimize(weights @ (values - y) ** 2), constraints).solve(cp.CLARABEL)
    return values.value


@pytest.mark.parametrize("d", [1, 3])
@pytest.mark.parametrize(
    ("increasing", "lipschitz"), [(False, None), (True, None), (False, 1.0), (True, 0.5)]
)
def test_the_convex_fit_agrees_with_cvxpy(float64, d, increasing, lipschitz):
    x, y, weights = bowl(40, d)
    x = x * np.arange(1, d + 1)
    x[0] = x[1]
    values, slopes = cp.Variable(40), cp.Variable((40, d))
    i, j = np.nonzero(~np.eye(40, dtype=bool))
    constraints = [values[j] >= values[i] + cp.sum(cp.multiply(slopes[i], x[j] - x[i]), axis=1)]
    constraints += [slopes >= 0] if increasing else []
    constraints += [cp.norm(slopes, axis=1) <= lipschitz] if lipschitz else []
    surface = surfaces.fit_convex(x, y, weights=weights, increasing=increasing, lipschitz=lipschitz)
    expected = minimize_squares(values, y, weights, constraints)
    np.testing.assert_allclose(surface.predict(x)[0][:, 0], expected, atol=2e-4)
    assert not increasing or surface.slopes.min() >= 0
    assert not lipschitz or np.linalg.norm(surface.slopes, axis=-1).max() < lipschitz + 1e-6


def test_the_lipschitz_fit_agrees_with_cvxpy_and_keeps_its_bound(float64):
    x, y, weights = bowl(60, 2)
    values, (i, j) = cp.Variable(60), np.nonzero(~np.eye(60, dtype=bool))
    expected = minimize_squares(values, y, weights, [values[i] - values[j] <= cdist(x, x)[i, j]])
    surface = surfaces.fit_lipschitz(x, y, 1 / weights, lipschitz=1)
    np.testing.assert_allclose(surface.predict(x)[0][:, 0], expected, atol=2e-4)
    queries = 2 * bowl(60, 2, seed=1)[0]
    mean = np.asarray(surface.predict(queries)[0])
    assert np.all(mean - mean.T <= cdist(queries, queries) + 1e-9)


def test_the_envelope_is_the_linear_programs_and_infinite_outside_the_hull(precision):
    x, y, _ = bowl(30, 2)
    surface = surfaces.fit_convex(x, y)
    queries = bowl(40, 2, seed=1)[0]
    rows = np.vstack([surface.x.T, np.ones(30)])
    programs = [linprog(surface.values[:, 0], A_eq=rows, b_eq=[*q, 1]) for q in queries]
    expected = [program.fun if program.success else np.inf for program in programs]
    assert 5 < np.isinf(expected).sum() < 35
    envelope, planes = surface.predict_envelope(queries)[0], surface.predict(queries)[0]
    np.testing.assert_allclose(envelope[:, 0], expected, atol=1e-4)
    assert np.all(np.isfinite(planes) & (planes <= envelope + 1e-4))
    np.testing.assert_allclose(surface.predict_envelope(surface.x)[0], surface.values, atol=1e-4)


def test_slopes_are_the_shortest():
    surface = surfaces.fit_convex([[-2], [-1], [0], [1], [2]], [4, 1, 0, 1, 4])
    np.testing.assert_allclose(surface.slopes[:, 0, 0], [-3, -1, 0, 1, 3], atol=1e-3)


def test_units_and_outputs_do_not_interact():
    x, y, _ = bowl(30, 2)
    plain = surfaces.fit_convex(x, y).predict(x)[0]
    x = x * [1e-6, 1e9]
    scaled = surfaces.fit_convex(x, np.outer(y, [1e8, 1e-8])).predict(x)[0]
    np.testing.assert_allclose(np.asarray(scaled) / [1e8, 1e-8], np.tile(plain, 2), atol=1e-3)


@pytest.mark.parametrize("fit", [surfaces.fit_convex, surfaces.fit_lipschitz])
def test_degenerate_data(float64, fit):
    line = np.outer([0, 1e-12, 1, 2, 3], [1, 2, 0])
    np.testing.assert_allclose(fit(line, np.full(5, 7), lipschitz=1).predict(line)[0], 7, 1e-4)
    mean, variance = fit(line, [0, 2, 2, 4, 9], noise=0, lipschitz=10).predict(line)
    np.testing.assert_allclose(mean[:, 0], [1, 1, 2, 4, 9], atol=1e-3)
    assert not variance.any()


@pytest.mark.parametrize("fit", [surfaces.fit_convex, surfaces.fit_lipschitz])
@pytest.mark.parametrize("noise", [None, 0.09])
def test_the_nominal_variance_has_the_size_of_the_squared_error(fit, noise):
    squares, variances = [], []
    for seed in range(5):
        x, y, _ = bowl(80, 2, seed)
        mean, variance = fit(x, y, noise, lipschitz=3).predict(x)
        squares.append((np.ravel(mean) - np.sum(x**2, axis=1)) ** 2)
        variances.append(variance)
    # Taking the binding constraints as known overstates the error of a projection on a cone.
    assert 0.7 < np.mean(variances) / np.mean(squares) < 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"weights": [1, 0]}, "weights must be positive"),
        ({"weights": [1]}, "weights must have shape"),
        ({"lipschitz": -1}, "lipschitz must be positive"),
        ({"x": [[1], [1]]}, "1 distinct points"),
        ({"x": np.arange(5000)[:, None], "y": np.zeros(5000)}, "expected 2 to 4000"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        surfaces.fit_convex(**{"x": [[0], [1]], "y": [0, 1]} | changes)


def test_what_cannot_compile_says_so():
    x, y, _ = bowl(5, 1)
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(surfaces.fit_convex)(x, y)
    with pytest.raises(TypeError, match="cannot run under jit"):
        jax.jit(surfaces.fit_convex(x, y).predict_envelope)(x)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "clarabel", None)
    with pytest.raises(ImportError, match=r"jaxquant\[convex\]"):
        surfaces.fit_convex([[0], [1]], [0, 1])
