"""The argument `optimizer`: what it fits, what it compiles, and what is refused."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern

from jaxquant.kriging import Hyperparameters, fit_cokriging
from jaxquant.kriging.optimizers import as_optimizer

X = np.linspace(0, 1, 16)[:, None]
Y, NOISE = np.sin(7 * X), np.full((16, 1, 1), 0.01)
START = Hyperparameters([[0.1]], [1.0])


def test_adam_reaches_the_optimum_of_scikit_learn_in_a_batch_of_data_and_rates():
    def likelihood(y, rate):
        options = {"mean": 0.0, "prior": False, "steps": 400, "optimizer": optax.adam(rate)}
        return fit_cokriging(X, y, NOISE, **options).log_likelihood

    y = np.stack([Y, np.cos(4 * X), Y])
    *ours, unmoved = jax.jit(jax.vmap(likelihood))(y, np.array([0.1, 0.05, 0.0]))
    oracle = GaussianProcessRegressor(1.0 * Matern(0.5, nu=2.5), alpha=0.01)
    theirs = [oracle.fit(X, each).log_marginal_likelihood_value_ for each in y[:2]]
    np.testing.assert_allclose(ours, theirs, atol=0.01)
    assert unmoved < theirs[0] - 0.5


def test_adam_minimizes_the_penalized_likelihood():
    # The observed gap is positive everywhere, but a smooth curve overshoots its flat stretch.
    y = Y + [0, 1] * (0.015 + 6 * np.maximum(np.abs(X - 0.5) - 0.25, 0))
    noise = np.tile([[0.01, 0.005], [0.005, 0.02]], (16, 1, 1))
    start = Hyperparameters([[0.3], [0.3]], [1.0, 0.1], [1.0])

    @partial(jax.jit, static_argnames="penalty")
    def fit(rate, penalty):
        model = fit_cokriging(X, y, noise, start=start, penalty=penalty, optimizer=optax.adam(rate))
        gaps = jnp.diff(model.predict_mean(np.linspace(0, 1, 401)[:, None]))
        return gaps.min(), model.hyperparameters.lengthscales

    assert fit(0.1, penalty=False)[0] < -0.005 and fit(0.1, penalty=True)[0] >= 0
    for penalty in False, True:  # no stage has another optimizer
        np.testing.assert_allclose(fit(0.0, penalty=penalty)[1], 0.3, rtol=1e-5)


def test_an_equal_optimizer_compiles_nothing_and_a_changed_one_takes_effect(compilations):
    def first_step(optimizer):
        model = fit_cokriging(X, Y, NOISE, start=START, steps=2, optimizer=optimizer)
        return np.log(model.hyperparameters.lengthscales.item() / 0.1)

    rate = 0.1
    scheduled = optax.adam(lambda count: rate)
    assert first_step(scheduled) == pytest.approx(0.1, rel=1e-3)  # Adam's is as long as its rate
    compilations.clear()
    assert first_step(optax.adam(lambda count: 0.1)) == first_step(scheduled) and not compilations
    rate = 0.2
    assert first_step(scheduled) == pytest.approx(0.2, rel=1e-3)


def test_optimizers_are_equal_exactly_if_they_compute_the_same():
    def build():
        optimizers = (
            optax.adam(0.1),
            optax.adam(0.1000001),
            optax.adam(0.1, b1=0.8),
            optax.adam(np.array(0.2)),
            optax.adam(jnp.array(0.3)),
            optax.sgd(0.1),
            optax.sgd(optax.piecewise_constant_schedule(0.1, {50: 0.5})),
            optax.sgd(optax.piecewise_constant_schedule(0.1, {60: 0.5})),
            optax.inject_hyperparams(optax.sgd)(0.1),  # these keep the rate in their state
            optax.inject_hyperparams(optax.sgd)(0.2),
            optax.scale_by_backtracking_linesearch(9, decrease_factor=0.5),  # and these in a loop
            optax.scale_by_backtracking_linesearch(9, decrease_factor=0.6),
        )
        return [as_optimizer(each) for each in optimizers]

    first = build()
    assert first == build()
    assert len(set(first)) == len({each.digest for each in first}) == len(first)


def test_no_program_is_traced_under_the_name_of_an_earlier_rate():
    rate = 0.3
    identified = as_optimizer(optax.sgd(lambda count: rate))
    rate = 0.4
    with pytest.raises(RuntimeError, match="optimizer reads a value that has changed"):
        fit_cokriging(X, Y, NOISE, optimizer=identified)


def needs_a_hessian(updates, state, params, *, hessian, **_):
    return updates, state


@pytest.mark.parametrize(
    ("optimizer", "message"),
    [
        ("adam", "optimizer must be an optax GradientTransformation.*got 'adam'"),
        (0.1, "optimizer must be an optax GradientTransformation.*got 0.1"),
        (optax.adam, "got adam itself: call it"),
        (optax.MultiSteps, "got MultiSteps itself: call it"),
        (optax.adam("fast"), "optimizer must update a flat vector"),
        (optax.masked(optax.adam(0.1), {"rho": True}), "optimizer must update a flat vector"),
        (
            optax.GradientTransformationExtraArgs(lambda _: (), needs_a_hessian),
            "but value.*hessian",
        ),
    ],
)
def test_what_is_no_usable_optimizer_is_named(optimizer, message):
    with pytest.raises(TypeError, match=message):
        fit_cokriging(X, Y, NOISE, optimizer=optimizer)
