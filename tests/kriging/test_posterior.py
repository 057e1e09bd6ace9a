"""Co-kriging at given hyperparameters."""

from functools import partial

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

from jaxquant.kriging import Hyperparameters, cokriging, fit_cokriging

RNG = np.random.default_rng(0)
N, M = 6, 3
BOUNDS = np.array([[0.0, 2.0], [-5.0, 5.0]])
X, QUERIES = RNG.uniform(*BOUNDS.T, (2, N, 2))
Y = RNG.normal(size=(N, M)) + [10, 11, 12]
ROOTS = 0.3 * RNG.normal(size=(N, M, M))
NOISE = ROOTS @ ROOTS.transpose(0, 2, 1)
ALL = np.ones((N, M), bool)
GIVEN = Hyperparameters(
    np.array([[0.8, 4.0], [1.5, 2.0], [0.5, 6.0]]), np.array([2.0, 0.5, 0.3]), np.array([1.2, 0.7])
)


@jax.jit
def everything(observed, x, y, noise, given):
    model = cokriging(
        x, y, noise, given, observed=observed, bounds=BOUNDS, kernel="gaussian", trend="linear"
    )
    return {
        "predict": model.predict(QUERIES),
        "spatial": model.spatial_variance(QUERIES),
        "likelihood": model.log_likelihood,
        "at_design": model.predict(X),
        "left_out": model.leave_one_out(),
        "quantiles": model.predict_quantiles(QUERIES),
        "last": model.predict(QUERIES, jnp.array(M - 1)),
    }


def run(**changes):
    """Always with the same arguments, so that `everything` compiles once."""
    with jax.enable_x64(True):
        arguments = {"observed": ALL, "x": X, "y": Y, "noise": NOISE, "given": GIVEN} | changes
        return jax.device_get(everything(**arguments))


def paper(observed=ALL, y=Y, noise=NOISE, given=GIVEN):
    """Eq. 2, 3 and A.1 of Wang, Ng and Haskell (2019), block by block as in their Table 1."""
    m = y.shape[1]

    def product(j, level):
        return np.prod(given.rho[j:level]) if j <= level else 0

    def covariance(k, s, a, b):
        return sum(
            given.variances[j] * product(j, k) * product(j, s)
            * np.exp(-np.sum(((a[:, None] - b) / given.lengthscales[j]) ** 2, axis=-1) / 2)
            for j in range(min(k, s) + 1)
        )  # fmt: skip

    def basis(k, points):
        return np.hstack([product(s, k) * np.c_[np.ones(len(points)), points] for s in range(m)])

    rows = observed.T.ravel()
    blocks = [
        [covariance(k, s, X, X) + np.diag(noise[:, k, s]) for s in range(m)] for k in range(m)
    ]
    inverse = np.linalg.inv(np.block(blocks)[rows][:, rows])
    h, values = np.vstack([basis(k, X) for k in range(m)])[rows], y.T.ravel()[rows]
    gram = np.linalg.inv(h.T @ inverse @ h)
    beta = gram @ h.T @ inverse @ values
    residuals = values - h @ beta
    means, variances = [], []
    for k in range(m):
        t = np.hstack([covariance(k, s, QUERIES, X) for s in range(m)])[:, rows]
        zeta = basis(k, QUERIES) - t @ inverse @ h
        means.append(basis(k, QUERIES) @ beta + t @ inverse @ residuals)
        posterior = covariance(k, k, QUERIES, QUERIES) - t @ inverse @ t.T + zeta @ gram @ zeta.T
        variances.append(np.diag(posterior))
    likelihood = np.linalg.slogdet(inverse / (2 * np.pi))[1] - residuals @ inverse @ residuals
    return np.transpose(means), np.transpose(variances), likelihood / 2


@given(st.sets(st.tuples(st.integers(0, N - 1), st.integers(0, M - 1)), max_size=2), st.booleans())
def test_matches_the_paper_whatever_is_missing(missing, padded):
    observed, x = ALL.copy(), X.copy()
    for entry in missing:
        observed[entry] = False
    if padded:
        observed[0], x[0] = False, np.nan
    pairs = observed[:, :, None] & observed[:, None, :]
    y, noise = np.where(observed, Y, np.nan), np.where(pairs, NOISE, np.inf)
    ours = run(observed=observed, x=x, y=y, noise=noise)
    chex.assert_trees_all_close((*ours["predict"], ours["likelihood"]), paper(observed), rtol=1e-6)
    np.testing.assert_allclose(ours["spatial"], paper(observed, noise=0 * NOISE)[1], rtol=1e-6)
    chex.assert_tree_all_finite(ours)


def test_one_output_is_a_column_of_all():
    ours = run()
    chex.assert_trees_all_close(ours["last"], tuple(part[:, -1] for part in ours["predict"]))


@pytest.mark.parametrize(("kept", "rho"), [([0, 2], 1), ([1, 2], 1), ([0, 1], 0)])
def test_a_level_observed_nowhere_drops_out(kept, rho):
    ours = run(observed=ALL & np.isin(np.arange(M), kept))
    shorter = Hyperparameters(GIVEN.lengthscales[kept], GIVEN.variances[kept], GIVEN.rho[[rho]])
    mean, variance, likelihood = paper(ALL[:, kept], Y[:, kept], NOISE[:, kept][..., kept], shorter)
    np.testing.assert_allclose(ours["predict"][0][:, kept], mean, rtol=1e-7)
    np.testing.assert_allclose(ours["predict"][1][:, kept], variance, rtol=1e-7)
    np.testing.assert_allclose(ours["likelihood"], likelihood)
    np.testing.assert_allclose(ours["quantiles"][:, kept], np.sort(mean), rtol=1e-7)


def test_rearranged_levels_never_cross():
    ours = run(y=Y[:, ::-1])
    assert np.any(np.diff(ours["predict"][0]) < 0)
    np.testing.assert_array_equal(ours["quantiles"], np.sort(ours["predict"][0]))


def test_leave_one_out_equals_leaving_each_point_out():
    observed = ALL.copy()
    observed[1, 2] = False
    left_out = run(observed=observed)["left_out"]
    for point in range(N):
        without = run(observed=observed & (np.arange(N) != point)[:, None])["at_design"]
        for fast, slow in zip(left_out, without, strict=True):
            np.testing.assert_allclose(fast[point], slow[point] * observed[point], rtol=1e-6)


def test_one_level_with_a_known_mean_matches_scikit_learn(precision):
    @jax.jit
    def ours(y):
        given = Hyperparameters(GIVEN.lengthscales[:1], [2.0])
        model = cokriging(X, y, NOISE[:, :1, :1], given, mean=9.0)
        return *model.predict(QUERIES, 0), model.log_likelihood, model.spatial_variance(X)

    kernel = 2.0 * Matern(GIVEN.lengthscales[0], nu=2.5)
    oracle = GaussianProcessRegressor(kernel, alpha=NOISE[:, 0, 0], optimizer=None)
    mean, deviation = oracle.fit(X, Y[:, 0] - 9).predict(QUERIES, return_std=True)
    *results, spatial = ours(Y[:, :1])
    tolerance = 1e-4 if precision == "float32" else 1e-10
    expected = [mean + 9, deviation**2, oracle.log_marginal_likelihood_value_]
    chex.assert_trees_all_close(results, expected, rtol=tolerance)
    assert 0 < np.min(spatial) <= np.max(spatial) < tolerance


def test_a_basis_of_the_user_is_taken_as_it_is(float64):
    def basis(point):
        return jnp.array([point[0], point[1] ** 2])  # no constant

    def truth(x):
        return 3 * x[:, :1] - x[:, 1:] ** 2

    given = Hyperparameters(GIVEN.lengthscales[:1], [2.0])
    predict = jax.jit(
        lambda y: cokriging(X, y, NOISE[:, :1, :1], given, trend=basis).predict_mean(QUERIES)
    )
    np.testing.assert_allclose(predict(truth(X)), truth(QUERIES), atol=1e-8)


def test_gradients_in_every_input_at_a_design_point_and_beside_padding(float64):
    observed = ALL & (np.arange(N) != 4)[:, None]
    x = np.where(observed[:, :1], X, np.nan)

    def value(x, y, roots, given, query):
        noise = roots @ roots.transpose(0, 2, 1)
        model = cokriging(x, y, noise, given, observed=observed, bounds=BOUNDS)
        mean, variance = model.predict(query, 2)
        return mean[0] + jnp.log(variance[0]) + model.log_likelihood

    inputs = x, np.where(observed, Y, np.inf), ROOTS, GIVEN, X[:1]
    evaluate = jax.jit(lambda inputs: jax.value_and_grad(lambda a: value(*a))(inputs))
    leaves, tree = jax.tree.flatten(inputs)
    for index, gradient in enumerate(jax.tree.leaves(evaluate(inputs)[1])):
        step = 1e-6 * np.random.default_rng(index).normal(size=gradient.shape)
        up, down = (
            evaluate(tree.unflatten([*leaves[:index], leaves[index] + s, *leaves[index + 1 :]]))[0]
            for s in (step, -step)
        )
        assert float(up - down) / 2 == pytest.approx(np.sum(np.asarray(gradient) * step), rel=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"x": X[:, 0]}, r"x must have shape \(points, dimensions\).*\(6,\)"),
        ({"y": Y[1:]}, r"y must have shape \(6, outputs\).*\(5, 3\)"),
        ({"y": Y * [1, np.nan, 1]}, r"y must be finite, got nan at index \(0, 1\)"),
        ({"noise": Y}, r"noise must have shape \(6, 3, 3\)"),
        ({"noise": -NOISE}, "noise must hold variances of at least 0"),
        ({"observed": ~ALL}, "observed must be True somewhere"),
        ({"observed": ALL[:, 0]}, r"observed must have shape \(6, 3\)"),
        ({"bounds": BOUNDS[:, ::-1]}, "bounds must have lower <= upper"),
        ({"bounds": optimize.Bounds([0, 0], [1, np.inf])}, "bounds must be finite"),
        ({"bounds": (0, 1)}, r"bounds must have shape \(2, 2\)"),
        ({"kernel": "rbf"}, "kernel must be one of 'matern52'.*'rbf'"),
        ({"trend": "cubic"}, "trend must be .*'cubic'"),
        ({"trend": "linear", "mean": 0.0}, "known mean"),
        ({"mean": [0, 1]}, r"mean must have shape \(3,\)"),
    ],
)
@pytest.mark.parametrize("build", [fit_cokriging, partial(cokriging, hyperparameters=GIVEN)])
def test_bad_data_is_named(build, change, message):
    with pytest.raises(ValueError, match=message):
        build(**{"x": X, "y": Y, "noise": NOISE} | change)


def test_bad_settings_are_named():
    with pytest.raises(ValueError, match="hyperparameters.variances must be positive"):
        cokriging(X, Y, NOISE, GIVEN.replace(variances=[1, -1, 1]))
    with pytest.raises(ValueError, match=r"start.rho must have shape \(2,\)"):
        fit_cokriging(X, Y, NOISE, start=GIVEN.replace(rho=[1]))
    with pytest.raises(ValueError, match="penalty must be"):
        fit_cokriging(X, Y, NOISE, penalty=-1)
    with pytest.raises(ValueError, match="steps must be"):
        fit_cokriging(X, Y, NOISE, steps=-1)
    with pytest.raises(ValueError, match=r"x must have shape \(points, 2\), got shape \(2,\)"):
        jax.eval_shape(lambda: cokriging(X, Y, NOISE, GIVEN).predict(X[0]))
    with pytest.raises(ValueError, match="output must be an index below 3, got 3"):
        jax.eval_shape(lambda: cokriging(X, Y, NOISE, GIVEN).predict(X, 3))
