"""A program written against release 0.1. It must run unchanged in every later release."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxquant as jq

BOX = [(0, 1), (1, 5)]
PROBLEM = {"level": 0.9, "budget": 1_000, "key": 0}


def loss(key, x):
    return 20 * (x[0] - 0.3) ** 2 + (x[1] - 3) ** 2 + 0.1 * jax.random.normal(key)


def numpy_loss(rng, x, n):
    return 20 * (x[0] - 0.3) ** 2 + (x[1] - 3) ** 2 + 0.1 * rng.normal(size=n)


def check(result, nfev=1_000):
    np.testing.assert_allclose(result.x, [0.3, 3], atol=0.15)
    assert result.interval[0] <= result.fun <= result.interval[1]
    assert result.success and result.validated and result.status == jq.Status.FINISHED
    assert result.nfev == nfev and result.nit > 0 and "spent" in result.message
    assert result.design.shape == (len(result.replications), 2) and result.risk == "var"
    history = result.history
    assert history.x.shape == (len(history.fun), 2) == (len(history.nfev), 2)
    assert history.level[result.nit] == pytest.approx(0.9)
    mean, variance = result.surface.predict(np.array([[0.3, 3]]))
    assert mean.shape == variance.shape == (1, len(result.surface.levels))
    assert abs(result.surface.predict_quantiles(np.array([[0.3, 3]]))[0, -1] - 0.128) < 0.2


def test_the_front_doors(tmp_path):
    check(jq.minimize(loss, BOX, **PROBLEM, progress=False))
    path, simulator = tmp_path / "run.npz", jq.external(numpy_loss, batched=True)
    stopped = jq.minimize(
        simulator, bounds=BOX, **PROBLEM, checkpoint=path, callback=lambda now: now.nfev >= 400
    )
    assert stopped.status == jq.Status.STOPPED
    check(jq.minimize(simulator, bounds=BOX, **PROBLEM, checkpoint=path))
    assert jq.Study.load(path).done

    with pytest.raises(jq.SimulationError) as caught:
        jq.minimize(jq.external(lambda rng, x: None), BOX, **PROBLEM)
    error = caught.value
    assert error.x.shape == (2,) and error.seed >= 0
    assert error.result.nfev == 0 and not error.study.done


def test_a_study():
    study = jq.Study(BOX, **PROBLEM, integer=[False, True], constraint=lambda x: x[1] - 4)
    study.add([0.5, 2], numpy_loss(np.random.default_rng(0), [0.5, 2], 10))
    while not study.done:
        for request in study.ask():
            assert request.start >= 0 and request.x[1] in (1, 2, 3, 4)
            rng = np.random.default_rng(request.seed)
            study.tell(request, numpy_loss(rng, request.x, request.n))
    check(study.result())


def test_the_stateless_core():
    problem = jq.problems.experiment2()
    algorithm = jq.etsso_q(problem.bounds, level=0.95, budget=600, design=5, reps=20)
    state = algorithm.init(0)
    state = algorithm.tell(state, jq.Requests(np.array([[0.5]]), np.array([20])), jnp.arange(20.0))
    state, requests = algorithm.ask(state)
    assert requests.n.sum() == 100 and requests.x.shape == (len(requests.n), 1)
    state = algorithm.tell(state, requests, jax.random.normal(jax.random.key(1), (100,)) + 30)
    while not algorithm.done(state):
        state, info = jq.step(algorithm, problem.simulator, state)
    result = algorithm.result(state)
    assert info.nfev == result.nfev == 600 and info.x == result.x and not result.validated
    assert info.level == pytest.approx(0.95) and info.fun == result.fun
