import jax
import jax.numpy as jnp
import numpy as np
import pytest
import statsmodels.api as sm

from jaxquant import surfaces

X = np.linspace(-1, 1, 8)[:, None]
FEATURES = X ** np.arange(3)
SPREAD = np.linspace(0.2, 2, 8)
COVARIANCE = np.outer(SPREAD, SPREAD) * np.exp(-np.abs(X - X.T) / 3)
Y = np.random.default_rng(0).multivariate_normal(FEATURES @ [1, -2, 3], COVARIANCE)


@pytest.mark.parametrize(
    ("options", "oracle"),
    [
        ({}, lambda: sm.OLS(Y, FEATURES).fit()),
        ({"noise": SPREAD}, lambda: sm.WLS(Y, FEATURES, 1 / SPREAD).fit(cov_type="fixed scale")),
        (
            {"covariance": COVARIANCE},
            lambda: sm.GLS(Y, FEATURES, COVARIANCE).fit(cov_type="fixed scale"),
        ),
    ],
    ids=["ordinary", "weighted", "generalized"],
)
def test_agrees_with_statsmodels(precision, options, oracle):
    surface, expected = surfaces.fit_least_squares(X, Y, **options), oracle()
    tolerance = {"float32": 2e-4, "float64": 1e-10}[precision]
    mean, variance = surface.predict(X)
    assert mean.dtype == variance.dtype == precision
    np.testing.assert_allclose(surface.coefficients[:, 0], expected.params, tolerance)
    np.testing.assert_allclose(surface.covariance[0], expected.cov_params(), atol=tolerance)
    np.testing.assert_allclose(mean[:, 0], expected.fittedvalues, atol=10 * tolerance)
    np.testing.assert_allclose(variance[:, 0], expected.get_prediction().var_pred_mean, tolerance)


def test_an_estimated_covariance_lowers_the_coefficients_variance():
    noise = np.random.default_rng(1).multivariate_normal(np.zeros(8), COVARIANCE, (400, 200))

    def coefficients(samples):
        y, covariance = surfaces.crn_estimates(samples)
        return [
            surfaces.fit_least_squares(X, y, covariance=covariance, generalized=generalized)
            for generalized in (True, False)
        ]

    fits = jax.device_get(jax.jit(jax.vmap(coefficients))(noise.swapaxes(1, 2)))
    observed = [np.var(fit.coefficients[..., 0], axis=0) for fit in fits]
    assert np.all(observed[0] < observed[1])
    inverse = np.linalg.pinv(FEATURES)
    best = np.linalg.inv(FEATURES.T @ np.linalg.solve(COVARIANCE, FEATURES))
    for fit, seen, exact in zip(
        fits, observed, (best, inverse @ COVARIANCE @ inverse.T), strict=True
    ):
        np.testing.assert_allclose(seen, np.diag(exact) / 200, 0.25)
        np.testing.assert_allclose(
            np.diag(fit.covariance.mean(axis=(0, 1))), np.diag(exact) / 200, 0.05
        )


def test_covariance_of_quantiles_across_points():
    # Medians of standard normals with correlation 0.8 have covariance arcsin(0.8) / runs.
    samples = np.random.default_rng(2).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 40_001).T
    y, covariance = surfaces.crn_estimates(samples, 0.5, sections=400)
    np.testing.assert_allclose(y, np.median(samples, axis=1), 1e-6)
    np.testing.assert_allclose(covariance * 40_001, np.arcsin([[1, 0.8], [0.8, 1]]), 0.25)


def test_a_polynomial_in_awkward_units_with_two_outputs():
    unit = np.random.default_rng(3).uniform(size=(30, 2))
    x = unit * [1e-6, 1e9] + [0, 1e3]
    y = np.column_stack([1e8 * unit[:, 0] * unit[:, 1], 1e-8 * (1 + unit[:, 0] ** 3)])
    noise = np.broadcast_to(np.diag([1e12, 1e-20]), (20, 2, 2))
    mean, _ = surfaces.fit_least_squares(x[:20], y[:20], noise, basis=3).predict(x[20:])
    np.testing.assert_allclose(np.asarray(mean) / [1e8, 1e-8], y[20:] / [1e8, 1e-8], atol=1e-4)


def test_a_users_basis_and_the_gradient_in_the_data():
    def prediction(y):
        surface = surfaces.fit_least_squares(X, y, basis=lambda x: [1, jnp.exp(x[0])])
        return surface.predict([[0.0]])[0][0, 0]

    inverse = np.linalg.pinv(np.column_stack([np.ones(8), np.exp(X)]))
    np.testing.assert_allclose(jax.jit(jax.grad(prediction))(Y), inverse.sum(axis=0), atol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": np.sign(X)}, "rank-deficient"),
        ({"x": 0 * X}, "rank-deficient"),
        ({"basis": 8}, "8 points; expected at least 9"),
        ({"basis": 7}, "estimate of the noise"),
        ({"basis": "cubic"}, "basis"),
        ({"basis": lambda x: x[0]}, "to a vector"),
        ({"covariance": np.cov(np.random.default_rng(4).normal(size=(8, 8)))}, "is singular"),
        ({"covariance": -COVARIANCE}, "is singular"),
        ({"covariance": SPREAD}, "covariance must have shape"),
        ({"covariance": COVARIANCE, "noise": 1}, "at most one"),
        ({"noise": np.arange(8)}, "noise is singular"),
        ({"noise": -1}, "at least 0"),
        ({"noise": COVARIANCE}, "noise must be"),
        ({"y": Y * np.nan}, "y must be finite"),
        ({"y": Y[1:]}, "y must have shape"),
        ({"x": X[:, 0]}, "x must have shape"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        surfaces.fit_least_squares(**{"x": X, "y": Y} | changes)


def test_a_compiled_fit_of_a_deficient_design_is_nan():
    assert np.isnan(jax.jit(surfaces.fit_least_squares)(np.sign(X), Y).coefficients).all()


def test_too_few_runs_for_the_sections():
    with pytest.raises(ValueError, match="at least sections=32"):
        surfaces.crn_estimates(np.ones((8, 20)), 0.9)
