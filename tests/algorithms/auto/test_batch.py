import jax.numpy as jnp
import numpy as np

from jaxquant.algorithms.auto.basin.batch import Posterior, choose_batch


def posterior(mean, covariance, noise=0.1):
    return Posterior(jnp.array(mean), jnp.array(covariance)[None], jnp.full((1, len(mean)), noise))


def choose(mean, covariance, size, noise=0.1, allowed=None, pending=()):
    allowed = jnp.ones(len(mean), bool) if allowed is None else jnp.array(allowed)
    same, pending = jnp.eye(len(mean), dtype=bool), jnp.array(pending, bool)
    objective = posterior(mean, covariance, noise)
    chosen, real = choose_batch(objective, allowed, same, size, jnp.array(True), pending)
    return chosen[real].tolist()


def test_the_lead_is_followed_by_its_closest_rivals():
    assert choose([9.0, 0.5, 0.0, 2.0], np.eye(4), 3) == [2, 1, 3]


def test_an_uncertain_rival_comes_before_a_known_one():
    assert choose([0.0, 0.5, 1.0], np.diag([0.01, 0.01, 4]), 2) == [0, 2]


def test_an_unknown_slope_is_measured_far_away():
    x = np.array([0, 0.1, -0.1, 3])
    assert choose(x**2, np.outer(x, x) + 1e-6 * np.eye(4), 2, noise=1.0) == [0, 3]


def test_only_allowed_candidates_are_chosen_and_each_once():
    assert choose([0.0, 1.0, 2.0], np.eye(3), 3, allowed=[False, True, True]) == [1, 2]


def test_a_rival_whose_twin_is_out_can_wait():
    covariance = np.eye(4)
    covariance[1, 3] = covariance[3, 1] = 1
    case = [0.0, 0.5, 0.6, 0.5], covariance, 2, 0.1, [True, True, True, False]
    assert choose(*case, pending=[False]) == [0, 1] and choose(*case, pending=[True]) == [0, 2]


def test_many_twins_of_one_rival_do_not_outvote_a_far_one():
    covariance = np.zeros((22, 22))
    covariance[1:21, 1:21], covariance[21, 21] = 0.25, 1
    objective = posterior([0.0, *[0.1] * 20, 0.5], covariance)
    rest = jnp.ones(22, bool), jnp.eye(22, dtype=bool), 1, jnp.array(False), jnp.zeros(0, bool)
    assert choose_batch(objective, *rest)[0].tolist() == [21]
