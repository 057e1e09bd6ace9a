import jax
import numpy as np
import pytest
from scipy import stats

from jaxquant.kriging import LMCHyperparameters, fit_joint, fit_lmc, joint_estimates, lmc

X = np.linspace(0, 1, 8)[:, None]
SAMPLES = np.random.default_rng(0).normal(size=(8, 1000))


@jax.jit
def at_the_centre(loadings, noise, lengthscale, bias):
    """Three points, each at distance 1 from the origin."""
    given = LMCHyperparameters(lengthscale * np.ones((2, 3)), loadings)
    model = lmc(np.eye(3), np.zeros((3, 2)), noise, given, kernel="gaussian", mean=0.0)
    origin = np.zeros((1, 3))
    return model.predict(origin)[1][0, 0], model.bias(origin, bias)[0, 0], model.correlation[0, 1]


@pytest.mark.parametrize(("r", "s1", "s2"), [(0.7, 0.5, 0.1), (0.0, 0.5, 0.1), (-0.9, 2.0, 0.3)])
def test_closed_forms_of_section_three(r, s1, s2, float64):
    # The paper neglects the correlation between design points, which is r0² here.
    r0, m, (sigma1, sigma2), xi = 1e-3, 3, (2.0, 0.5), np.array([0.1, 0.2, 0.4])
    loadings = np.array([[sigma1, 0], [sigma2 * r, sigma2 * np.sqrt(1 - r**2)]])
    noise = np.tile(np.diag([sigma1**2 * s1, sigma2**2 * s2]), (m, 1, 1))
    lengthscale = (-2 * np.log(r0)) ** -0.5
    variance, bias, correlation = at_the_centre(loadings, noise, lengthscale, np.c_[xi, 0 * xi])

    share = r**2 * s1 / ((1 + s1) * (1 + s2) - r**2)
    explained = m * r0**2 / (1 + s1) * (1 + s1 * share)
    assert 1 - float(variance) / sigma1**2 == pytest.approx(explained, rel=1e-4)
    assert bias == pytest.approx(r0 / (1 + s1) * (1 - share) * xi.sum(), rel=1e-4)
    assert correlation == pytest.approx(r)


def test_estimates_follow_eq_4_and_7_on_ragged_samples():
    counts = np.array([1000, 200] * 4)
    where = np.arange(1000) < counts[:, None]
    y, noise = joint_estimates(np.where(where, SAMPLES, np.nan), 0.9, where=where)

    def statistic(values):
        return np.array([np.quantile(values, 0.9, method="inverted_cdf"), values.mean()])

    for row, count, estimate, covariance in zip(SAMPLES, counts, y, noise, strict=True):
        row = row[:count]
        deviations = np.array([statistic(row[j::10]) for j in range(10)]) - statistic(row)
        scatter = deviations.T @ deviations
        variances = scatter[0, 0] / 90, row.var(ddof=1) / count
        between = scatter[0, 1] * np.sqrt(np.prod(variances) / np.prod(np.diag(scatter)))
        np.testing.assert_allclose(estimate, statistic(row), atol=1e-5)
        expected = [[variances[0], between], [between, variances[1]]]
        np.testing.assert_allclose(covariance, expected, rtol=1e-3)


def test_the_mean_improves_the_quantile():
    mean = np.sin(6 * X)
    truth = mean[:, 0] + stats.norm.ppf(0.99)
    joint, raw, correlations = [], [], []
    for seed in range(60):
        samples = mean + np.random.default_rng(seed).normal(size=SAMPLES.shape)
        model = fit_joint(X, samples, 0.99)
        joint.append(np.asarray(model.predict_mean(X))[:, 0] - truth)
        raw.append(np.quantile(samples, 0.99, axis=1) - truth)
        correlations.append(float(model.correlation[0, 1]))
    assert np.sum(np.array(correlations) > 0.9) >= 58
    assert np.mean(np.square(joint)) < 0.6 * np.mean(np.square(raw))
    # The mean lies below the quantile, and is no level to be sorted with it.
    np.testing.assert_array_equal(model.predict_quantiles(X), model.predict_mean(X))
    assert model.crossing == 0


def test_a_deterministic_simulator_is_interpolated():
    model = fit_joint(X, X**2 + 0 * SAMPLES, 0.9)
    np.testing.assert_allclose(model.predict_mean(X), np.hstack([X, X]) ** 2, atol=5e-3)


def test_three_outputs_from_a_blank_start():
    y = np.sin(5 * X) * [1, -2, 0] + np.cos(9 * X) * [0, 0, 1]
    start = LMCHyperparameters(np.full((3, 1), np.nan), np.zeros((3, 3)))
    noise = np.tile(1e-3 * np.eye(3), (8, 1, 1))
    correlation = jax.jit(lambda y: fit_lmc(X, y, noise, start=start).correlation)(y)
    assert correlation[0, 1] < -0.99 and abs(correlation[0, 2]) < 0.8


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((X, SAMPLES[:, :5], 0.5), "at least 10 replications.*got 5"),
        ((X, SAMPLES[:, :50], 0.99), "at least 100 replications.*got 50"),
        ((X[:1], SAMPLES[:1], 0.9), "2 or more points, got 1"),
        ((X[1:], SAMPLES, 0.9), "got 7 and 8"),
        ((X, SAMPLES[0], 0.9), r"samples must have shape \(points, replications\)"),
        ((X, SAMPLES + np.inf, 0.9), "samples must be finite"),
        ((X, SAMPLES, 95), "level must lie strictly between 0 and 1"),
        ((X, SAMPLES, [0.9, 0.5]), "level must be in rising order"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        fit_joint(*arguments)
