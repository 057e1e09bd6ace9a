from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

from jaxquant import problems, surfaces


def distance(key, x):
    return jnp.sum(jnp.array([1, 20]) * (x - jax.random.normal(key, (2,))) ** 2)


def portfolio(key, x):
    return x @ jax.random.normal(key, (2,))


def arrivals(key, x):
    def arrive(state):
        count, time = state
        return count + 1, time + jax.random.exponential(jax.random.fold_in(key, count))

    return jax.lax.while_loop(lambda state: state[1] <= x[0], arrive, (0, 0.0))[0] - 1


def for_seeds(count, measure):
    """One program for all seeds, since each call traces the simulator anew."""
    return np.asarray(jax.lax.map(measure, jnp.arange(count)))


def test_the_minimizer_is_that_of_the_sample(precision):
    surface = surfaces.sample_surface(distance, reps=50, key=1)
    centre = np.mean(jax.vmap(lambda key: jax.random.normal(key, (2,)))(surface.keys), axis=0)
    tolerance = {"float32": 5e-3, "float64": 1e-5}[precision]
    found = surface.minimize([(-3, 2), (-2, 4)])
    np.testing.assert_allclose(found.x, centre, atol=tolerance)
    assert found.fun == pytest.approx(surface.predict(found.x[None])[0].item(), rel=1e-5)
    for bounds, best in [
        ([(1, 2), (-2, 4)], [1, centre[1]]),
        ([(1, 2), (-3, -1)], [1, -1]),
        ([(-3, 2), (1, 1)], [centre[0], 1]),
    ]:
        np.testing.assert_allclose(surface.minimize(bounds).x, best, atol=tolerance)


def test_the_means_minimizer_converges_as_root_n():
    def minimizer(reps, seed):
        return surfaces.sample_surface(distance, reps=reps, key=seed).minimize([(-3, 2), (-2, 4)]).x

    for reps in (50, 800):
        errors = for_seeds(100, partial(minimizer, reps))
        assert np.sqrt(reps * np.mean(errors**2)) == pytest.approx(1, abs=0.15)


def test_only_the_smoothed_quantiles_gradient_converges():
    x = np.array([0.6, 0.8])

    def error(bandwidth, reps):
        options = {"reps": reps, "level": 0.9, "bandwidth": bandwidth}
        draw = partial(surfaces.sample_surface, portfolio, **options)
        gradients = for_seeds(30, lambda seed: draw(key=seed).gradient(x[None]))
        return np.sqrt(np.mean((gradients - norm.ppf(0.9) * x) ** 2))

    assert error(None, 3200) < min(error(None, 50) / 3, 0.1)
    assert error(0.0, 3200) > 0.35


@pytest.mark.parametrize(("simulator", "order"), [(problems.mm1().simulator, 2), (arrivals, 1)])
def test_the_variance_of_a_difference(simulator, order):
    surface = surfaces.sample_surface(simulator, reps=10_000, key=2)
    base, near, far = np.asarray(surface.samples([[2.0], [2.01], [2.1]]))
    assert np.log10(np.var(far - base) / np.var(near - base)) == pytest.approx(order, abs=0.15)


@pytest.mark.parametrize("level", [None, 0.9])
def test_the_queues_value_variance_and_gradient(level):
    factor = 1 if level is None else -np.log1p(-level)
    draw = partial(surfaces.sample_surface, problems.mm1().simulator, reps=2000, level=level)

    def estimate(seed):
        surface = draw(key=seed)
        return jnp.stack([*surface.predict([[2.0]]), surface.gradient([[2.0]])]).ravel()

    estimates = for_seeds(30, estimate)
    variance = (1 if level is None else level / (1 - level)) / 2000
    errors = np.array(estimates) - [factor + 2, variance, 1 - factor]
    assert np.all(np.abs(errors.mean(axis=0)) < 3.5 * errors.std(axis=0) / 30**0.5)


def test_minimizing_through_a_while_loop_and_round_an_infinite_region():
    def loss(key, x):
        total = jax.lax.while_loop(lambda s: s[0] < 3, lambda s: (s[0] + 1, s[1] + x[0]), (0, 0.0))
        return jnp.where(x[0] > 0.4, jnp.inf, (total[1] - 1) ** 2)

    found = surfaces.sample_surface(loss, reps=2, key=0).minimize((0, 1))
    assert found.x[0] == pytest.approx(1 / 3, abs=1e-3)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"reps": 1}, ValueError, "reps must be"),
        ({"level": 95}, ValueError, "such as 0.95, got 95"),
        ({"bandwidth": 0.1}, ValueError, "only with a level"),
        ({"simulator": 3}, TypeError, "simulator must be"),
        ({"simulator": lambda key, x: x}, ValueError, "one number"),
        ({"simulator": lambda key, x: np.sin(x[0])}, TypeError, "cannot trace"),
        ({"simulator": lambda key, x: jnp.log(x[0] - 0.5)}, ValueError, "finite, got nan"),
    ],
)
def test_bad_input(changes, error, message):
    options = {"simulator": distance, "reps": 2, "key": 0} | changes
    with pytest.raises(error, match=message):
        surfaces.sample_surface(**options).minimize([(0, 1)] * 2)
