import json
import pickle
import re

import numpy as np
import pytest

import jaxquant as jq
from jaxquant.task.measures import Limit

WAIT, COST = jq.Quantile("wait", 0.95), jq.Mean("cost")


def auto(budget=5_000, **options):
    return jq.auto([(0, 1)], budget=budget, **options)


@pytest.mark.parametrize(
    "limit", [WAIT <= 30, jq.CVaR("gain", 0.1) >= -2.5, jq.Mean() <= 0.01, np.arange(9) >= WAIT]
)
def test_a_limit_is_plain_data(limit):
    assert Limit.from_json(json.loads(json.dumps(limit.to_json()))) == limit
    assert pickle.loads(pickle.dumps(limit)) == limit == eval(repr(limit), vars(jq))
    assert hash(limit) == hash(Limit.from_json(limit.to_json()))


def test_the_number_may_stand_on_either_side():
    assert (np.float64(30) >= WAIT) == (30 >= WAIT) == (WAIT <= 30) != (WAIT >= 30)  # noqa: SIM300
    assert jq.CVaR("wait", 0.95) != WAIT


@pytest.mark.parametrize(
    ("mistake", "complaint"),
    [
        (lambda: jq.Quantile("wait", 95), "pass 0.95"),
        (lambda: jq.Quantile(0.95, "wait"), "name of an output first"),
        (lambda: WAIT < 30, "includes its end"),
        (lambda: 10 <= WAIT <= 30, "list two limits"),
        (lambda: WAIT <= np.nan, "finite number"),  # noqa: SIM300
        (lambda: WAIT <= COST, "finite number"),
        (lambda: WAIT.__le__([1, np.inf]), "finite number"),
        (lambda: WAIT.__le__([[1, 2], [3, 4]]), "one for each element"),
        (lambda: WAIT.__le__([]), "one for each element"),
        (lambda: auto(objective=COST, subject_to=[np.ones(201) >= WAIT]), "at most 200"),
        (lambda: auto(objective=COST, subject_to=[np.ones(2) >= COST]), "objective must be one"),
        (lambda: auto(), "say what to optimize"),
        (lambda: auto(objective="cost"), "must be a Quantile, CVaR or Mean"),
        (lambda: auto(objective=COST, level=0.9), "one or the other"),
        (lambda: auto(risk="mean", level=0.9), "takes no level"),
        (lambda: auto(level=0.9, subject_to=[WAIT <= 30]), "every measure needs a name"),
        (lambda: auto(objective=COST, subject_to=[WAIT]), "list of limits"),
        (lambda: auto(objective=COST, subject_to=[sum]), "use constraint"),
        (lambda: auto(objective=COST, subject_to=[WAIT <= 1] * 201), "at most 200"),
        (lambda: auto(objective=COST, confidence=95), "pass 0.95"),
        (lambda: auto(objective=COST, subject_to=[WAIT <= 1], validation_runs=58), "at least 59"),
        (lambda: auto(level=1 - 1e-9), "less extreme level"),
    ],
)
def test_a_mistake_is_named(mistake, complaint):
    with pytest.raises((TypeError, ValueError), match=complaint):
        mistake()


def test_a_budget_that_could_never_show_a_limit_is_refused_with_the_smallest_that_can():
    problem = {"objective": COST, "subject_to": [jq.Quantile("wait", 0.999) <= 1]}
    with pytest.raises(ValueError, match="to show the limits") as caught:
        auto(1_000, **problem)
    smallest = int(re.search(r"works is (\d+)", str(caught.value))[1])
    runs = int(auto(smallest, **problem).task.validation_runs)
    assert 0.999**runs <= 0.05 < 0.999 ** (runs - 1)
    with pytest.raises(ValueError, match="too small"):
        auto(smallest - 1, **problem)


@pytest.mark.parametrize(
    ("simulator", "complaint"),
    [
        (lambda key, x: {"cost": x[0], "wiat": x[0]}, "no output 'wait'.*Did you mean 'wiat'"),
        (lambda key, x: x[0], "must return a dict"),
        (lambda key, x: {"cost": x[0], "wait": x[0] * np.ones((3, 2))}, r"\(3, 2\) for 'wait'"),
        (lambda key, x: {"cost": x[0], "wait": x[0] > 0}, "smallest budget that works"),
    ],
)
def test_outputs_that_do_not_suit_the_measures_are_named(simulator, complaint):
    with pytest.raises(ValueError, match=complaint):
        jq.run(auto(objective=COST, subject_to=[jq.Mean("wait") <= 1e-4]), simulator, 0)
