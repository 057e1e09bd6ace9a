"""Every part that takes a user's function uses it as it is at the call, and can forget it."""

import gc
import weakref
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest

from jaxquant import kriging, problems, search, surfaces

X, ONE = np.array([[0.0], [1.0]]), np.ones((1, 1))


def with_trend(f):
    given = kriging.Hyperparameters([[0.01]], [1.0])
    trend = {"trend": lambda x: jnp.where(x > 0, f(x), 1.0)}
    return kriging.cokriging([[0.0]], ONE, [0 * ONE], given, **trend).predict_mean(ONE)


def with_basis(f):
    basis = {"basis": lambda x: jnp.where(x > 0, f(x), 1.0)}
    return surfaces.fit_least_squares([[0.0]], [1.0], 1.0, **basis).predict(ONE)[0]


def with_density(f):
    law = {"inputs": np.ones(2), "log_density": lambda z, x: x[0] * jnp.log(f(z))}
    return surfaces.fit_reweighted([0.0], [1, 1], normalize=False, **law).predict(ONE)[0]


def with_search(f):
    return surfaces.random_search(lambda key, x: f(x), (1, 1), budget=2, key=0).fun


# Each gives f(1).
CALLS = {
    "trend": with_trend,
    "basis": with_basis,
    "log_density": with_density,
    "random_search": with_search,
    "sample_surface": lambda f: surfaces.sample_surface(f, reps=2, key=0).predict(ONE)[0],
    "gradient_estimates": lambda f: kriging.gradient_estimates(f, ONE, reps=2, key=0)[0][0, 0],
    "acquisition": lambda f: search.maximize_acquisition(f, ONE, steps=0)[1],
    "problem": lambda f: problems.Problem(f, f, X.T, X[0], 0.5).quantile([1.0]),
}


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.usefixtures("quick_collections")
def test_changed_data_counts_and_compiles_nothing(name, compilations):
    world = SimpleNamespace(factor=2.0)

    def scaled(*arguments):
        return world.factor + 0 * arguments[-1].sum()

    assert np.asarray(CALLS[name](scaled)).item() == pytest.approx(2, rel=1e-4)
    world.factor, before = 3.0, len(compilations)
    assert np.asarray(CALLS[name](scaled)).item() == pytest.approx(3, rel=1e-4)
    assert len(compilations) == before

    watched = weakref.ref(scaled)
    del scaled
    gc.collect()
    assert watched() is None


def test_a_sample_surface_simulates_anew_and_a_fit_keeps_its_basis():
    world = SimpleNamespace(factor=2.0)

    def scaled(*arguments):
        return world.factor + 0 * arguments[-1].sum()

    sampled = surfaces.sample_surface(scaled, reps=2, key=0)
    fitted = surfaces.fit_least_squares([[0.0]], [1.0], 1.0, basis=lambda x: [scaled(x)])
    assert sampled.predict(ONE)[0] == 2
    world.factor = 3.0
    assert sampled.predict(ONE)[0] == 3 and fitted.predict(ONE)[0] == pytest.approx(1)
