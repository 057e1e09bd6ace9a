"""Fitting co-kriging. Most tests share one float32 program, padded to N points."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

from jaxquant.estimators import sectioning
from jaxquant.kriging import Hyperparameters, cokriging, fit_cokriging

N = 16
GRID = np.linspace(0, 1, 401)[:, None]
X = np.linspace(0, 1, N)[:, None]
ALL = np.ones((N, 2), bool)
NOISE = np.tile([[0.01, 0.005], [0.005, 0.02]], (N, 1, 1))


def truth(x):
    return np.hstack([np.sin(7 * x), 1.5 * np.sin(7 * x) + 2 + x])


DATA_SETS = truth(X) + np.random.default_rng(0).multivariate_normal([0, 0], NOISE[0], (20, N))
Y = DATA_SETS[0]


@jax.jit
@chex.assert_max_traces(n=1)  # new data, masks and bounds compile nothing
def _fit(x, y, noise, observed, bounds):
    model = fit_cokriging(x, y, noise, observed=observed, bounds=bounds)
    grid = bounds[0, 0] + GRID * (bounds[0, 1] - bounds[0, 0])
    mean, variance = model.predict(grid)
    rest = {"crossing": model.crossing, "fitted": model.hyperparameters}
    return {"mean": mean, "variance": variance, "spatial": model.spatial_variance(grid), **rest}


def fit(x=X, y=Y, noise=NOISE, observed=ALL, bounds=(0.0, 1.0)):
    return jax.device_get(_fit(x, y, noise, observed, np.array([bounds])))


def test_recovers_two_levels_within_its_error_bars():
    result = jax.tree.map(lambda *leaves: np.stack(leaves), *(fit(y=y) for y in DATA_SETS))
    errors = result["mean"] - truth(GRID)
    assert np.sqrt(np.mean(errors**2)) < 0.1  # the estimates' own error is 0.12
    assert np.mean(errors**2 < 4 * result["variance"]) > 0.9
    assert result["fitted"].rho.mean() == pytest.approx(1.5, abs=0.1)
    assert not result["crossing"].any()


def test_the_lower_level_fills_in_where_the_upper_is_missing():
    observed = ALL.copy()
    observed[:, 1] = np.arange(N) % 5 == 0
    errors = fit(y=np.where(observed, Y, np.nan), observed=observed)["mean"] - truth(GRID)
    assert np.sqrt(np.mean(errors[:, 1] ** 2)) < 0.3  # four points alone cannot follow the wave


@pytest.mark.parametrize(("scale", "bounds"), [(1e-8, (0.0, 1e-6)), (1e8, (1e3, 1e9))])
def test_units_do_not_matter(scale, bounds):
    result = fit(bounds[0] + X * (bounds[1] - bounds[0]), scale * Y, scale**2 * NOISE, ALL, bounds)
    np.testing.assert_allclose(result["mean"] / scale, fit()["mean"], atol=5e-3)
    np.testing.assert_allclose(result["variance"] / scale**2, fit()["variance"], rtol=0.05)


def test_padding_changes_no_fit_wherever_it_lies():
    def padded(rows, filler):
        arrays = [np.full_like(array, filler) for array in (X, Y, NOISE)]
        for array, source in zip(arrays, (X, Y, NOISE), strict=True):
            array[rows] = source[::2]
        return fit(*arrays, ALL & np.isin(np.arange(N), rows)[:, None])

    chex.assert_trees_all_close(
        padded(np.arange(8), np.nan), padded(np.arange(1, N, 2), 7.0), rtol=1e-2, atol=1e-3
    )


REPEATED = np.vstack([X[:10], np.full((5, 1), 0.8), [[0.8 + 1e-12]]])
HARD = {
    "repeated points": (REPEATED, truth(REPEATED)),
    "no noise": (X, truth(X)),
    "constant": (X, np.full((N, 2), 0.1)),
    "zero": (X, np.zeros((N, 2))),
    "identical levels": (X, truth(X)[:, [0, 0]]),
    "one constant level": (X, truth(X) * [0, 1]),
    "one point": (0 * X + 0.5, truth(0 * X + 0.5)),
}


@pytest.mark.parametrize("case", HARD)
def test_degenerate_data_without_noise_is_interpolated(case):
    x, y = HARD[case]
    result = fit(x, y, 0 * NOISE)
    chex.assert_tree_all_finite(result)
    assert result["variance"].min() > 0 and result["spatial"].min() > 0
    for level in range(2):
        at_design = np.interp(x[:, 0], GRID[:, 0], result["mean"][:, level])
        np.testing.assert_allclose(at_design, y[:, level], atol=0.01)


def test_one_point_with_two_values_and_no_noise_gives_a_finite_fit():
    chex.assert_tree_all_finite(fit(REPEATED, Y, 0 * NOISE))


def test_a_crossing_that_is_left_is_reported():
    given = Hyperparameters([[0.3], [0.6]], [1.0, 0.1], [1.5])
    model = cokriging(X, truth(X) - [0, 2.5], 0 * NOISE, given)
    assert model.crossing == pytest.approx(2.5 - np.diff(truth(GRID)).min(), abs=0.01)
    assert model.crossing == pytest.approx(-np.diff(model.predict_mean(GRID)).min(), abs=1e-3)


def test_a_level_observed_nowhere_cannot_cross():
    result = fit(y=Y * [1, np.nan], observed=ALL & [True, False])
    assert result["crossing"] == 0
    np.testing.assert_allclose(result["mean"][:, 0], truth(GRID)[:, 0], atol=0.25)


def test_the_penalty_alone_removes_a_crossing():
    # The observed gap is positive everywhere, but a smooth curve overshoots its flat stretch.
    y = np.sin(7 * X) + [0, 1] * (0.015 + 6 * np.maximum(np.abs(X - 0.5) - 0.25, 0))
    penalized = fit(y=y)

    @jax.jit
    def plain(start):
        model = fit_cokriging(X, y, NOISE, penalty=False, start=start)
        return model.predict_mean(GRID), model.crossing

    mean, crossing = plain(penalized["fitted"])
    assert crossing == pytest.approx(-np.diff(mean).min(), abs=1e-4) and crossing > 0.005
    assert np.diff(penalized["mean"]).min() >= 0 and penalized["crossing"] == 0
    # A start that says nothing reaches the same fit.
    blank = jax.tree.map(lambda leaf: leaf * np.nan, penalized["fitted"])
    np.testing.assert_allclose(plain(blank)[0], mean, atol=0.01)


def test_the_default_penalty_parts_curves_that_nearly_touch():
    # Figure 1's problem with almost no noise near x = 0.63, at nine points of 100 runs.
    x, observed = 2 * X * (N - 1) / 8, ALL & (np.arange(N) < 9)[:, None]
    wave, normal = np.sin(2.5 * x), np.random.default_rng(0).normal(size=(20, N, 100))
    samples = wave * np.sin(1.5 * x) + np.sqrt(1e-4 + 0.25 * (1 - wave) ** 2) * normal
    for y, noise in zip(*jax.device_get(sectioning(samples, [0.5, 0.6])), strict=True):
        assert np.diff(fit(x, y, noise, observed, (0.0, 2.0))["mean"]).min() > -1e-3


def test_plain_likelihood_reaches_the_optimum_of_scikit_learn_in_a_batch(float64):
    rng = np.random.default_rng(1)
    x = rng.random((20, 2))
    y = np.sin(x @ [5, 2]) + 0.1 * rng.normal(size=(3, 20))
    y[2, 0] = np.nan  # spoils its own fit only

    def likelihood(y):
        noise = np.full((20, 1, 1), 0.01)
        return fit_cokriging(x, y[:, None], noise, mean=0.0, prior=False).log_likelihood

    *ours, spoiled = jax.jit(jax.vmap(likelihood))(y)
    oracle = GaussianProcessRegressor(1.0 * Matern([0.5, 0.5], nu=2.5), alpha=0.01)
    theirs = [oracle.fit(x, row).log_marginal_likelihood_value_ for row in y[:2]]
    np.testing.assert_allclose(ours, theirs, atol=0.01)
    assert np.isnan(spoiled)


def test_gradients_hold_the_fitted_hyperparameters_fixed():
    y, noise, start = Y[:, :1], NOISE[:, :1, :1], Hyperparameters([[0.3]], [1.0])

    def fitted(y):
        model = fit_cokriging(X, y, noise, start=start)
        return model.predict_mean([[0.4]])[0, 0], model.hyperparameters

    @jax.jit
    def gradients(y):
        through_fit, given = jax.grad(fitted, has_aux=True)(y)
        fixed = jax.grad(lambda y: cokriging(X, y, noise, given).predict_mean([[0.4]])[0, 0])
        return through_fit, fixed(y)

    through_fit, fixed = gradients(jnp.asarray(y))
    np.testing.assert_allclose(through_fit, fixed, atol=1e-3)
    assert np.sum(through_fit) == pytest.approx(1, abs=1e-3)  # kriging weights are unbiased
