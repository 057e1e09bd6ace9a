"""`step=`: algorithms count the steps, and the user sees only their values."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxquant as jq
from tests.simulators import TOY, answer, assert_close, assert_same, search

# With one integer coordinate each, these share their programs.
TENTHS, COUNTS = {"dose": jq.Real(0.1, 0.75, step=0.1)}, {"dose": jq.Integer(0, 6)}
VALUES = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7])


def doses(rng, p, n):
    return 100 * (p["dose"] - 0.3) ** 2 + rng.normal(size=n)


def loss(key, p):
    return 100 * (p["dose"] - 0.3) ** 2 + jax.random.normal(key)


def test_the_search_is_that_of_an_integer_and_all_that_the_user_sees_is_in_steps(tmp_path):
    study = answer(jq.Study(TENTHS, **TOY), 2, doses)
    assert all(each.x[0] == each.params["dose"] in VALUES for each in study.ask())
    study.save(path := tmp_path / "study.npz")
    result = jq.minimize(jq.external(doses, batched=True), TENTHS, **TOY, checkpoint=path)

    def counted(rng, p, n):
        return doses(rng, {"dose": VALUES[p["dose"]]}, n)

    plain = answer(jq.Study(COUNTS, **TOY), simulator=counted)
    for field in (
        lambda r: r.x,
        lambda r: r.design,
        lambda r: r.history.x,
        lambda r: r.surface.bounds,
    ):
        assert_same(field(result), VALUES[field(plain.result()).astype(int)])
    assert result.fun == plain.result().fun and result.params == {"dose": result.x[0]}
    assert_same(jq.Study.load(path).table()["dose"], VALUES[plain.table()["dose"]])
    assert set(result.table()["dose"]) <= set(VALUES)
    with pytest.raises(ValueError, match="another problem: bounds"):
        jq.minimize(loss, {"dose": jq.Real(0.1, 0.7, step=0.2)}, **TOY, checkpoint=path)


def test_added_runs_are_put_on_their_steps_or_refused():
    study = jq.Study(TENTHS, level=0.9, budget=1_000, key=0, x0={"dose": 0.1 * 3})
    study.add({"dose": np.float32(0.7)}, [1.0])
    with pytest.warns(UserWarning, match="^2 of the table's 3 runs.*steps"):
        study.add(pd.DataFrame({"dose": [0.1 + 0.2, 0.35, 0.8], "output": 2.0}))
    assert study.table()["dose"].tolist() == [0.7, 0.3]
    assert study._experiment.replayer.algorithm.x0.tolist() == [[2]]
    with pytest.raises(ValueError, match="on its steps, got {'dose': 0.35}"):
        study.add({"dose": 0.35}, [1.0])


def test_a_jax_simulator_and_the_compiled_runners_deal_in_values():
    algorithm = search(TENTHS)
    result = jq.run(algorithm, loss, 0)
    assert_close(result, jq.minimize(loss, TENTHS, **TOY))
    assert result.params["dose"] in VALUES and np.isin(result.design, np.float32(VALUES)).all()
    assert abs(result.fun - 100 * (result.x[0] - 0.3) ** 2 - 1.28) < 1.2

    state, requests = algorithm.ask(algorithm.init(0))
    assert_same(requests.x[:2], algorithm.first_requests(0).x[:2])
    assert requests.x[0] == result.design[0]
    state = algorithm.tell(state, requests, jnp.repeat(requests.x[:, 0], 20))
    assert algorithm.progress(state).x == algorithm.result(state).x == requests.x[:2].min()


def test_steps_that_float32_cannot_resolve_are_exact_on_the_host_and_refused_by_run():
    space, seen = {"start": jq.Real(1.7e9, 1.7e9 + 6, step=1)}, set()
    jq.minimize(jq.external(lambda rng, p: seen.add(p["start"] - 1.7e9) or 0.0), space, **TOY)
    assert len(seen) > 2 and seen <= set(range(7))
    result = jq.minimize(lambda key, p: p["start"] - 1.7e9, space, **TOY)
    assert result.fun == result.params["start"] - 1.7e9 == min(seen)
    with pytest.raises(ValueError, match="steps of 'start'.*cannot be resolved"):
        jq.run(search(space), loss, 0)
    with pytest.raises(ValueError, match="steps of 'n'.*cannot be resolved"):
        jq.run(search({"n": jq.Integer(1, 10**8, step=1_000)}), loss, 0)
    hourly = jq.Study({"start": jq.Real(1.7e9, 1.8e9, step=3_600)}, **TOY)
    with pytest.raises(ValueError, match="on its steps"):
        hourly.add({"start": 1.7e9 + 3_601}, [1.0])


@pytest.mark.parametrize("method", [jq.gradient, jq.etsso_qml, jq.qfei])
def test_a_method_for_real_numbers_refuses_steps(method):
    with pytest.raises(ValueError, match="'dose'.* is in steps: use method='auto'"):
        method(TENTHS, level=0.9, budget=5_000)
