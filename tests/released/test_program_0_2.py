"""A program written against release 0.2. It must run unchanged in every later release."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import LinearConstraint

import jaxquant as jq

SPACE = {"vans": jq.Integer(1, 8), "speed": jq.Real(1, 10, log=True), "load": jq.Choice([1, 2])}
GOALS = {"objective": jq.Mean("cost"), "subject_to": [jq.Quantile("hours", 0.9) <= 5]}


def day(key, plan):
    hours = plan["load"] * jax.random.uniform(key, minval=4, maxval=8) / plan["vans"]
    return {"cost": plan["vans"] + plan["speed"], "hours": hours}


class Guess(jq.Algorithm):
    """Runs the middle of the space, and answers with it."""

    runs: int = 10

    @property
    def sizes(self):
        return self.Sizes(points=2, requests=1, runs=self.task.room, iterations=4)

    def initial_design(self, key):
        middle = jnp.full((1, self.task.dimension), 0.45)
        return jq.Requests(self.task.space.decide(middle), jnp.asarray(self.runs)[None])

    def propose(self, state, key):
        return jq.Requests(state.incumbent.x[None], (self.task.search_budget - state.spent)[None])

    def summarize(self, outputs, where):
        return jnp.mean(self.task.objective.losses(outputs), where=where)

    def update(self, state, told, key):
        return (), self.Incumbent(state.store.x[0], state.estimates[0], 0.0)


def test_an_own_algorithm_with_names_and_a_limit():
    result = jq.run(Guess.create(SPACE, budget=500, runs=20, confidence=0.9, **GOALS), day, 0)
    assert result.success and result.feasible and (result.nfev, result.njev) == (500, 0)
    assert (result.params["vans"], result.params["load"]) == (4, 1)
    assert result.fun == pytest.approx(4 + result.params["speed"])
    (limit,) = result.limits
    assert limit.met and limit.interval[0] <= limit.value <= limit.interval[1] <= 2
    assert list(result.table())[:4] == [*SPACE, "runs"]


def test_a_study_hands_out_names_and_keeps_a_table(tmp_path):
    study = jq.Study({"share": (0, 1), "size": (1, 5)}, level=0.9, budget=1_000, key=0)
    told, lost, *waiting = study.ask()
    study.tell(told, np.full(told.n, told.params["size"]))
    study.abandon(lost)
    study.save(tmp_path / "study.npz")
    again = jq.Study.load(tmp_path / "study.npz")
    assert [request.seed for request in again.ask()] == [request.seed for request in waiting]
    table = again.table()
    assert list(table) == ["share", "size", "output", "stage"] and set(table["stage"]) == {"search"}
    np.testing.assert_array_equal(table["output"], table["size"])


def test_the_new_options_build_algorithms():
    weights = {"bounds": [(0, 1)] * 3, "constraint": LinearConstraint(np.ones(3), 1, 1)}
    algorithms = [
        jq.auto(SPACE, budget=2_000, **GOALS),
        jq.auto(**weights, objective=jq.CVaR("loss", 0.9), budget=2_000),
        jq.gradient(**weights, level=0.9, risk="cvar", budget=2_000),
        jq.etsso_qml([(0, 1)], level=0.9, budget=2_000, warp="log"),
    ]
    assert all(isinstance(each, jq.Algorithm) for each in algorithms)


def test_the_new_statuses_keep_their_codes():
    names = "LIMIT_UNMET LIMIT_UNPROVEN GRADIENT_MISMATCH NAN_GRADIENT NOT_POSITIVE"
    assert [jq.Status[name] for name in names.split()] == list(range(7, 12))
