"""Whole compiled runs in float32, on ordinary problems and on awkward numbers."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxquant as jq
from tests.simulators import jit_for_many_runs

SQUARE = np.array([[0.0, 1.0], [0.0, 1.0]])
DESIGN_SIZE = 18  # the default for this budget
EXPERIMENTS = jq.problems.experiment1(), jq.problems.experiment2()


def bowl(u):
    return 10 * jnp.sum((u - jnp.array([0.3, 0.6])) ** 2)


LOSSES = {
    "bowl": lambda key, u, z: bowl(u) + 0.1 * z,
    "deterministic": lambda key, u, z: bowl(u),
    "constant": lambda key, u, z: 0 * z + 3,
    "mostly zero": lambda key, u, z: jnp.maximum(0, z - 3),
    "integers": lambda key, u, z: jnp.round(bowl(u) + 0.3 * z),
    "corner": lambda key, u, z: u[0] - u[1] + 0.02 * z,
    "infinite part": lambda key, u, z: jnp.where(u[0] > 0.6, jnp.inf, bowl(u) + 0.1 * z),
    "infinite": lambda key, u, z: 0 * z + jnp.inf,
    "wider": lambda key, u, z: (0.1 + u[0]) * z,
    "experiment 1": lambda key, u, z: EXPERIMENTS[0].simulator(key, u[:1]),
    "experiment 2": lambda key, u, z: EXPERIMENTS[1].simulator(key, u[:1]),
}


def any_loss(case, scale, bounds, key, x):
    """One simulator for all cases, so that they share a compiled run."""
    u = (x - bounds[:, 0]) / jnp.where(bounds[:, 1] > bounds[:, 0], jnp.diff(bounds)[:, 0], 1)
    return scale * jax.lax.switch(case, list(LOSSES.values()), key, u, jax.random.normal(key))


@jit_for_many_runs
@chex.assert_max_traces(n=1)
def run_traced_once(algorithm, simulator, key):
    return jq.run(algorithm, simulator, key)


def solve(case, *, scale=1.0, bounds=SQUARE, level=0.95, seed=0):
    algorithm = jq.etsso_qml(bounds, level=level, budget=1_503)
    bounds = np.asarray(bounds, np.float32)
    simulator = Partial(any_loss, list(LOSSES).index(case), scale, bounds)
    result = jax.device_get(run_traced_once(algorithm, simulator, jax.random.key(seed)))
    assert result.nfev == result.replications.sum() == 1_503
    assert ((bounds[:, 0] <= result.design) & (result.design <= bounds[:, 1])).all()
    return result


def answers(case, runs, **options):
    results = [solve(case, seed=seed, **options) for seed in range(runs)]
    assert all(result.success for result in results)
    return np.array([result.x for result in results])


@pytest.mark.parametrize(("case", "optimum"), [("experiment 1", 0.258), ("experiment 2", 0.765)])
def test_the_papers_experiments_with_a_fixed_second_coordinate(case, optimum):
    # About 97% of keys hit. Even at 95%, seven misses of 30 have a chance of 0.0006.
    x = answers(case, 30, bounds=[(0, 1), (7, 7)])
    assert (x[:, 1] == 7).all()
    assert np.mean(np.abs(x[:, 0] - optimum) < 0.035) >= 0.8


@pytest.mark.parametrize("scale", [1.0, 1e-8, 1e8])
@pytest.mark.parametrize("bounds", [SQUARE, np.array([[0, 1e-6], [1e3, 1e9]])])
def test_units_do_not_change_the_quality(scale, bounds):
    u = (answers("bowl", 3, scale=scale, bounds=bounds) - bounds[:, 0]) / np.diff(bounds)[:, 0]
    assert np.abs(u - [0.3, 0.6]).max() < 0.08


@pytest.mark.parametrize(
    ("case", "best"), [("deterministic", 0), ("constant", 3), ("mostly zero", 0)]
)
def test_no_noise_and_ties(case, best):
    result = solve(case)
    assert result.success and result.fun == pytest.approx(best, abs=0.01)
    assert np.isfinite(result.surface.predict(result.design)).all()


def test_whole_outputs_tie():
    # The quantile is 0 only within 0.03 of the optimum, and even there 4.8% of the runs give 1.
    results = [solve("integers", seed=seed) for seed in range(30)]
    assert all(result.success and result.fun in (0, 1) for result in results)
    assert sum(result.fun == 0 for result in results) >= 16  # 83% of keys find it
    assert np.isfinite(results[0].surface.predict(results[0].design)).all()


def test_an_optimum_in_a_corner_is_found_and_no_point_is_proposed_twice():
    result = solve("corner")
    assert np.abs(result.x - [0, 1]).max() < 0.02
    assert np.count_nonzero(result.replications) >= DESIGN_SIZE + result.nit - 1


def test_a_part_with_infinite_losses_is_avoided():
    avoided = 0
    for seed in range(10):
        result = solve("infinite part", seed=seed)
        infinite = result.design[:, 0] > 0.6
        assert result.success and result.x[0] <= 0.6
        assert result.replications[infinite].max() <= np.ceil(result.nit**2.1)
        avoided += np.abs(result.x - [0.3, 0.6]).max() < 0.2 and infinite[DESIGN_SIZE:].sum() <= 2
    assert avoided >= 8  # over 98% of keys do


def test_only_infinite_losses_are_a_status():
    assert solve("infinite").status == jq.Status.NOT_FINITE


def test_a_box_that_is_one_point():
    result = solve("bowl", bounds=[(2, 2), (5, 5)])
    assert result.success and result.replications.max() == 1_503


def test_the_ladder_runs_to_either_tail():
    assert np.median(answers("wider", 5, level=0.95)[:, 0]) < 0.1
    assert np.median(answers("wider", 5, level=0.05)[:, 0]) > 0.7
    result = solve("wider", level=0.05)
    assert result.surface.levels.tolist() == pytest.approx([0.4, 0.05])
    near_median, tail = np.asarray(result.surface.predict(result.design)[0]).T
    assert (tail < near_median).all()


def test_one_level_batched_with_a_failing_run_among_good_ones():
    def loss(broken, key, x):
        return jnp.where(broken, jnp.nan, (x[0] - 0.3) ** 2 + 0.01 * jax.random.normal(key))

    # The slow schedule leaves room for so many points that the fit has a second, smaller size.
    algorithm = jq.etsso_q(
        (0, 1), level=0.9, budget=200, design=4, reps=2, sections=2, capacity=70,
        schedule=lambda k, reps: reps + k // 3,
    )  # fmt: skip
    assert algorithm.metamodel.usual_points < algorithm.capacity
    batch = jax.jit(jax.vmap(lambda broken: jq.run(algorithm, Partial(loss, broken), 0)))
    results = jax.device_get(batch(np.array([False, True, False])))
    assert results.status.tolist() == [jq.Status.FINISHED, jq.Status.NAN_OUTPUT, jq.Status.FINISHED]
    assert results.x[0] == results.x[2] == pytest.approx(0.3, abs=0.15)
    assert results.history.level[0] == pytest.approx(0.9)
