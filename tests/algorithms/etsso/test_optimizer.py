"""The option `optimizer`, through `minimize`, checkpoints and the caches of programs."""

import collections

import jax
import numpy as np
import optax
import pytest

import jaxquant as jq
from jaxquant.algorithms.core.compiling import for_compiling
from jaxquant.kriging.fitting import typical_lengthscale
from jaxquant.runners.host.engine import programs

PROBLEM = {"level": 0.9, "budget": 400, "design": 5, "reps": 20}


def simulator(key, x):
    return (x[0] - 0.3) ** 2 + 0.01 * jax.random.normal(key)


def marked_adam():
    """Leaves the first lengthscale as it starts, by which a model shows what fitted it."""
    hold_first = optax.stateless(lambda updates, _: updates.at[0].set(0))
    return optax.chain(optax.adam(0.1), hold_first)


def minimize(**options):
    return jq.minimize(simulator, [(0, 1)], method="etsso-qml", key=0, **PROBLEM | options)


def test_minimize_fits_with_the_optimizer_and_an_equal_one_compiles_nothing(compilations):
    result = minimize(optimizer=marked_adam())
    assert result.success and result.x[0] == pytest.approx(0.3, abs=0.15)
    lower, upper = result.surface.model.model.hyperparameters.lengthscales[:, 0]
    start = pytest.approx(typical_lengthscale(1) / 2, rel=1e-4)
    assert lower == start and upper != start
    compilations.clear()
    again = minimize(optimizer=marked_adam())
    assert not compilations and again.x.tolist() == result.x.tolist()


def test_a_checkpoint_goes_on_with_the_optimizer_passed_again(tmp_path):
    path, whole = tmp_path / "study.npz", minimize(optimizer=marked_adam())
    part = minimize(optimizer=marked_adam(), checkpoint=path, callback=lambda _: True)
    assert part.nfev < whole.nfev
    with pytest.raises(TypeError, match=r"call Study.load\(path, optimizer=...\)"):
        jq.Study.load(path)
    with pytest.raises(ValueError, match="optimizer is a function there and not given here"):
        minimize(checkpoint=path)
    resumed = minimize(optimizer=marked_adam(), checkpoint=path)
    loaded = jq.Study.load(path, optimizer=marked_adam()).result()
    for result in resumed, loaded:
        np.testing.assert_array_equal(result.design, whole.design)
        assert (result.x, result.fun) == (whole.x, whole.fun)


def test_a_program_on_disk_serves_only_an_equal_optimizer(tmp_path, monkeypatch, compilations):
    monkeypatch.setenv("JAXQUANT_CACHE", str(tmp_path / "programs"))

    def compiles_in_a_new_process(optimizer):
        monkeypatch.setattr(programs, "_programs", collections.OrderedDict())
        algorithm = for_compiling(jq.etsso_qml((0, 1), **PROBLEM, optimizer=optimizer))
        compilations.clear()
        programs.call(jax.tree.leaves, algorithm)
        return "jit(leaves)" in compilations

    optimizers = optax.adam(0.1), optax.adam(0.1), optax.adam(0.2), None
    assert list(map(compiles_in_a_new_process, optimizers)) == [True, False, True, True]


@pytest.mark.parametrize("build", [jq.etsso_qml, jq.etsso_q, jq.tsso_qml])
def test_the_optimizer_is_checked_at_once_and_read_at_each_call(build):
    with pytest.raises(TypeError, match="optimizer must be an optax GradientTransformation"):
        build((0, 1), **PROBLEM, optimizer="adam")
    rate = 0.1
    algorithm = build((0, 1), **PROBLEM, optimizer=optax.sgd(lambda count: rate))
    before = jax.tree.structure(for_compiling(algorithm))
    assert jax.tree.structure(for_compiling(algorithm)) == before
    rate = 0.2
    assert jax.tree.structure(for_compiling(algorithm)) != before
