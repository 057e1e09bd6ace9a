"""Whole optimizations, against exact optima."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import optimize, stats

import jaxquant as jq
from tests.chance import assert_rate, assert_usually
from tests.simulators import jit_for_many_runs

Z90 = stats.norm.ppf(0.9)
SQUARE = jq.gradient([(0, 1)] * 2, level=0.9, budget=4_000)
CENTRE = np.array([0.3, 0.6], np.float32)


def bowl(x, z):
    return 4 * jnp.sum((x - CENTRE) ** 2) + x[0] * z[0]


def trap(x, z):
    """The median is lowest at the centre, where the 0.9 quantile has a peak."""
    distance = jnp.sum((x - CENTRE) ** 2)
    calm = jnp.exp(-jnp.sum((x - 0.8) ** 2) / 0.02)
    return distance + (1 + 3 * jnp.exp(-distance / 0.03) - 0.8 * calm) * z[0]


BOWL_OPTIMUM = [0.3 - Z90 / 8, 0.6]
LOSSES = {
    "bowl": bowl,
    "tiny": lambda x, z: 1e-8 * bowl(x, z),
    "huge": lambda x, z: 1e8 * bowl(x, z),
    "walled": lambda x, z: jnp.where(x.sum() > 1, jnp.inf, bowl(x, z)),
    "corner": lambda x, z: jnp.sqrt(x[0]) - x[1] + z[0],
    "constant": lambda x, z: 0 * z[0] + 1,
    "basins": lambda x, z: 0.2 * bowl(x, 0 * z) - jnp.cos(18 * (x - CENTRE)).sum() + z[0],
    "trap": trap,
    "shortfall": lambda x, z: bowl(x, z) + 5 * jnp.maximum(0.5 + 0.2 * z[1] - x[1], 0),
    "largest": lambda x, z: bowl(x, z) + jnp.max(x * z) + abs(x[0] - 0.2),
    "threshold": lambda x, z: bowl(x, z) + jnp.where(0.5 + 0.2 * z[1] > x[1], 1.0, 0),
    "bernoulli": lambda x, z: bowl(x, z) + 5.0 * (jax.scipy.special.ndtr(z[1]) < 0.2 * x[1]),
    "stopped": lambda x, z: bowl(x, z) + 3 * jax.lax.stop_gradient(x[1]),
    "unsafe": lambda x, z: jnp.where(z[0] < 0, jnp.sqrt(-z[0] * x[0]), bowl(x, z)),
    "failing": lambda x, z: jnp.log(z[0]),
}


def chosen(index, key, x):
    return jax.lax.switch(index, list(LOSSES.values()), x, jax.random.normal(key, (2,)))


def simulator(name):
    """All the losses share one program."""
    return Partial(chosen, jnp.int32(list(LOSSES).index(name)))


@jit_for_many_runs
def run_on_square(loss, key):
    return jq.run(SQUARE, loss, key)


def solve(name, key):
    return jax.device_get(run_on_square(simulator(name), jax.random.key(key)))


@pytest.mark.parametrize(
    ("name", "optimum"),
    [
        *((name, BOWL_OPTIMUM) for name in ("bowl", "tiny", "huge", "walled")),
        ("corner", [0, 1]),
        ("trap", [0.79, 0.8]),
    ],
)
def test_the_global_optimum_is_found(name, optimum):
    def finds_it(key):
        return (result := solve(name, key)).success and abs(result.x - optimum).max() < 0.03

    assert_rate(finds_it, rate=0.995, keys=30)


def test_the_best_of_nine_basins_is_usually_found_on_a_small_budget():
    assert_rate(lambda key: abs(solve("basins", key).x - CENTRE).max() < 0.03, 0.86, keys=400)


def test_the_budget_counts_differentiated_runs_and_the_interval_is_fresh():
    def is_covered(key):
        result = solve("bowl", key)
        assert result.nfev == 4_000 and 0 < result.njev < 1_000 and result.validated
        return result.interval[0] <= bowl(result.x, [Z90]) <= result.interval[1]

    assert_rate(is_covered, rate=0.95, keys=60)


@pytest.mark.parametrize("name", ["shortfall", "largest", "constant"])
def test_kinks_pass_the_check(name):
    assert_rate(lambda key: solve(name, key).success, rate=0.995, keys=30)


@pytest.mark.parametrize("name", ["threshold", "bernoulli"])
def test_a_biased_gradient_is_caught(name):
    def is_caught(key):
        if (result := solve(name, key)).status != jq.Status.GRADIENT_MISMATCH:
            return False
        assert not result.success and "method='auto'" in result.message and result.validated
        return result.nfev < 4_000

    assert_rate(is_caught, rate=0.97, keys=100)


def test_a_wrong_derivative_is_usually_caught_by_a_single_check():
    assert_rate(lambda key: solve("stopped", key).status == jq.Status.GRADIENT_MISMATCH, 0.86, 120)


@pytest.mark.parametrize(
    ("name", "status"), [("unsafe", jq.Status.NAN_GRADIENT), ("failing", jq.Status.NAN_OUTPUT)]
)
def test_nan_ends_the_optimization_early(name, status):
    result = solve(name, 0)
    assert result.status == status and result.nfev < 1_000


def test_minimize_resumes_from_a_checkpoint_and_takes_a_larger_budget(tmp_path):
    def minimize(key, budget, path, **options):
        settings = {"level": 0.9, "budget": budget, "key": key, "method": "gradient"}
        return jq.minimize(simulator("bowl"), [(0, 1)] * 2, checkpoint=path, **settings, **options)

    def finds_it(key):
        whole, path = minimize(key, 3_000, None), tmp_path / f"{key}.npz"
        stopped = minimize(key, 3_000, path, callback=lambda now: now.nfev > 1_500)
        assert stopped.status == jq.Status.STOPPED and stopped.nfev < 3_000
        resumed = minimize(key, 3_000, path)
        np.testing.assert_array_equal(resumed.x, whole.x)
        assert (resumed.fun, resumed.nfev, resumed.njev) == (whole.fun, 3_000, whole.njev)

        longer = minimize(key, 4_000, path)
        assert longer.success and longer.nfev == 4_000 and longer.njev > whole.njev
        return np.allclose(longer.x, BOWL_OPTIMUM, atol=0.02)

    assert_usually(finds_it)


def test_weights_on_a_simplex_reach_the_best_lower_tail_in_float64(float64):
    deviations = np.linspace(1, 3, 80)

    def gain(key, weights):
        return (weights * deviations) @ jax.random.normal(key, (80,))

    whole = optimize.LinearConstraint(np.ones(80), 1, 1)
    options = {"risk": "cvar", "level": 0.2, "direction": "maximize", "constraint": whole}
    algorithm = jq.gradient([(0, 1)] * 80, budget=20_000, **options)
    run = jit_for_many_runs(lambda key: jq.run(algorithm, gain, key))
    least = 1 / np.linalg.norm(1 / deviations)

    def finds_it(key):
        result = run(jax.random.key(key))
        x = np.asarray(result.x)
        assert x.dtype == np.float64 and x.min() >= 0 and x.sum() == pytest.approx(1, abs=1e-12)
        return result.success and np.linalg.norm(x * deviations) < 1.02 * least

    assert_usually(finds_it, rate=0.8)


def test_a_limit_and_a_smooth_constraint_hold_with_the_shipped_compiler(shipped_compiler):
    def plant(key, p):
        wait = jax.random.exponential(key) / (p["speed"] * p["staff"])
        return {"cost": p["speed"] + p["staff"], "wait": wait}

    algorithm = jq.gradient(
        {"speed": jq.Real(0.1, 100, log=True), "staff": (0.5, 10)},
        objective=jq.Mean("cost"),
        subject_to=[jq.Quantile("wait", 0.9) <= np.log(10) / 9],
        constraint=lambda p: p["staff"] ** 2 - 4,
        budget=20_000,
    )
    result_of = functools.cache(lambda key: jax.device_get(jq.run(algorithm, plant, key)))

    def is_feasible(key):
        result = result_of(key)
        speed, staff = result.params["speed"], result.params["staff"]
        assert staff <= 2
        return result.success and result.feasible and speed * staff >= 9

    assert_rate(is_feasible, rate=0.93, keys=60)
    assert_rate(lambda key: result_of(key).fun < 1.1 * 6.5, rate=0.85, keys=60)  # the least cost


def test_ten_thousand_unbounded_coordinates_from_x0():
    targets = np.linspace(-20, 20, 10_000, dtype=np.float32)

    def loss(key, x):
        return jnp.mean((x - targets - jax.random.normal(key)) ** 2)

    def algorithm(d):
        return jq.gradient([(-np.inf, np.inf)] * d, risk="mean", budget=4_000, x0=np.zeros(d))

    result = jq.run(algorithm(10_000), loss, 0)
    assert result.success and np.mean((result.x - targets) ** 2) < 0.05
    leaves = jax.tree.leaves(jax.eval_shape(algorithm(10_000).init, 0))
    assert sum(leaf.size for leaf in leaves) < 200 * 10_000


@pytest.mark.parametrize(
    ("bounds", "options", "message"),
    [
        ([(0, 5)] * 2, {"integer": [False, True]}, "coordinate 1 is an integer.*'auto'"),
        ({"a": (0, 1), "n": jq.Integer(1, 4)}, {}, "'n' is an integer"),
        ({"rule": jq.Choice([1, 2])}, {}, "'rule' is a choice"),
        ([(0, np.inf)], {}, "infinite only if x0"),
        ([(0, 1)], {"x0": np.linspace(0, 1, 40)}, "at most 31 points"),
        ([(0, 1)], {"budget": 100}, "smallest budget that works"),
    ],
)
def test_settings_that_cannot_work_are_refused(bounds, options, message):
    with pytest.raises(ValueError, match=message):
        jq.gradient(bounds, **{"level": 0.9, "budget": 4_000} | options)


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (lambda key, x: jax.random.uniform(key) < x[0], "is a bool, which has no gradient"),
        (lambda key, x: jax.lax.while_loop(lambda t: t < 9, lambda t: t + x[0] + 1, x[1]), "scan"),
    ],
)
def test_a_simulator_without_a_gradient_is_refused(loss, message):
    with pytest.raises(TypeError, match=message):
        jq.run(SQUARE, loss, 0)


def test_an_external_simulator_is_refused():
    outside = jq.external(lambda rng, x: rng.normal())
    with pytest.raises((TypeError, ValueError), match="cannot serve an external simulator"):
        jq.minimize(outside, [(0, 1)], level=0.9, budget=4_000, key=0, method="gradient")
