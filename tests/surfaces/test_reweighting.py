import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxquant import surfaces

RUNS = 2_000
DRAWS = np.random.default_rng(0).exponential(size=(200, RUNS))
RATES = np.array([[0.8], [1.0], [2.0]])


def exponential(z, x):
    return jnp.log(x[0]) - x[0] * z


def fit(z, level=None, **options):
    return surfaces.fit_reweighted([1.0], z, level, inputs=z, log_density=exponential, **options)


@pytest.mark.parametrize(("level", "normalize"), [(None, True), (None, False), (0.9, True)])
def test_value_variance_and_gradient_on_an_exponential_family(level, normalize):
    def estimate(z):
        surface = fit(z, level, normalize=normalize)
        return *surface.predict(RATES), jax.grad(lambda x: surface.predict(x)[0].sum())(RATES)

    mean, variance, slope = map(np.asarray, jax.jit(jax.vmap(estimate))(DRAWS))
    factor = 1 if level is None else -np.log1p(-level)
    assert np.all(np.abs(mean.mean(axis=0) - factor / RATES) < 4 * mean.std(axis=0) / 200**0.5)
    np.testing.assert_allclose(variance.mean(axis=0), mean.var(axis=0), 0.3)
    np.testing.assert_allclose(slope.mean(axis=0), -factor / RATES**2, 0.05)


def test_the_weighted_quantile_is_numpys(float64):
    weights = np.exp(-(RATES - 1) * DRAWS[0])
    expected = [np.quantile(DRAWS[0], 0.95, weights=w, method="inverted_cdf") for w in weights]
    np.testing.assert_array_equal(fit(DRAWS[0], 0.95).predict(RATES)[0][:, 0], expected)


def test_equal_weights_keep_the_rank_rule(precision):
    values = np.arange(100.0, 0, -1)
    assert [fit(values, a).predict([[1.0]])[0][0, 0] for a in (0.07, 0.55, 0.999)] == [7, 55, 100]


def test_the_effective_sample_size_marks_where_to_trust_it():
    surface = fit(DRAWS[0])
    exact = RUNS * (2 * RATES - 1) / RATES**2
    np.testing.assert_allclose(surface.effective_sample_size(RATES), exact[:, 0], 0.03)
    far = np.array([[0.05], [0.1], [1e6]])
    assert np.all(surface.effective_sample_size(far) < RUNS / 20)
    assert np.all(np.abs(surface.predict(far)[0] * far - 1) > 0.4)


def test_inputs_may_be_a_pytree_and_supports_may_shrink():
    def uniform(run, x):
        return jnp.where(run["u"].max() < x[0], 0.0, -jnp.inf)

    u = np.random.default_rng(1).uniform(size=(RUNS, 2))
    surface = surfaces.fit_reweighted([1.0], u.sum(axis=1), inputs={"u": u}, log_density=uniform)
    assert surface.predict([[0.5]])[0][0, 0] == pytest.approx(0.5, abs=0.02)
    sizes = surface.effective_sample_size([[0.5], [-1.0]])
    np.testing.assert_allclose(sizes, [np.sum(u.max(axis=1) < 0.5), 0], 1e-6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"x": [[1.0]]}, "one point"),
        ({"x": [-1.0]}, "log_density of the inputs"),
        ({"samples": [1, np.nan]}, "samples must be finite"),
        ({"inputs": np.ones(3)}, "2 rows"),
        ({"log_density": lambda z, x: jnp.ones(2)}, "one number"),
    ],
)
def test_bad_input(changes, message):
    options = {"x": [1.0], "samples": [1, 2], "inputs": np.ones(2), "log_density": exponential}
    with pytest.raises(ValueError, match=message):
        surfaces.fit_reweighted(**options | changes)
