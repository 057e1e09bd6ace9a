"""Named parameters: their checks, their mapping to the unit cube, and what functions are given."""

import json

import jax
import numpy as np
import pytest

import jaxquant as jq
from jaxquant.task.parameters import Parameters, as_parameters
from jaxquant.task.space import as_space

SPACE = {
    "nurses": jq.Integer(1, 4),
    "recall": jq.Real(1e-4, 1, log=True),
    "rule": jq.Choice(["fifo", "triage"]),
    "speed": (0.5, 3),
    "beds": jq.Integer(1, 999, log=True),
}
POINT = {"nurses": 3, "recall": 0.01, "rule": "triage", "speed": 1.0, "beds": 20}


def test_the_unit_cube_is_even_on_each_parameter_s_own_scale(precision):
    unit = np.tile((np.arange(400)[:, None] + 0.5) / 400, 5).astype(precision)
    nurses, recall, rule, speed, beds = np.asarray(jax.jit(as_space(SPACE).decide)(unit)).T
    assert np.bincount(nurses.astype(int)).tolist() == [0, 100, 100, 100, 100]
    assert np.bincount(rule.astype(int)).tolist() == [200, 200]
    np.testing.assert_allclose(recall, 10 ** (4 * unit[:, 1] - 4), rtol=1e-5)
    np.testing.assert_allclose(speed, 0.5 + 2.5 * unit[:, 3], rtol=1e-6)
    assert (beds % 1 == 0).all() and abs(np.median(beds) - (0.5 * 999.5) ** 0.5) < 0.5


def test_a_decision_comes_back_with_its_own_types():
    space = as_space(SPACE)
    decision = space.labels.decode(space.points("x0", POINT)[0])
    assert decision == pytest.approx(POINT)
    assert list(map(type, decision.values())) == [int, float, str, float, int]


def test_a_jax_function_gets_the_number_chosen_and_not_its_index():
    labels = as_space({"batch": jq.Choice([64, 8, 512]), "layers": jq.Integer(1, 9)}).labels
    given = jax.jit(labels.present)(np.array([2.0, 7.0]))
    assert given == {"batch": 512, "layers": 7} and given["layers"].dtype.kind == "i"
    with pytest.raises(TypeError, match="only among numbers, but 'rule'"):
        as_space(SPACE).labels.require_numbers()


@pytest.mark.parametrize(
    ("parameter", "values"),
    [
        (jq.Real(5, 6, step=0.25), [5.0, 5.25, 5.5, 5.75, 6.0]),
        (jq.Real(-0.3, 0.35, step=np.float32(0.2)), [-0.3, -0.1, 0.1, 0.3]),
        (jq.Real(0, 1, step=1 / 3), [0.0, 1 / 3, 2 / 3, 1.0]),
        (jq.Integer(0.5, 90, step=20), [1, 21, 41, 61, 81]),
        (jq.Integer(7, 7, step=5), [7]),
    ],
)
def test_steps_share_the_unit_cube_evenly(parameter, values, precision):
    space = as_space({"size": parameter})
    x = jax.jit(space.decide)(((np.arange(60) + 0.5) / 60)[:, None].astype(precision))
    sizes = space.labels.decode(space.labels.outward(x))["size"].tolist()
    assert repr(sizes) == repr(np.repeat(values, 60 // len(values)).tolist())
    given = jax.jit(space.labels.present)(x)["size"]
    np.testing.assert_allclose(given, sizes, rtol=2e-7)
    assert given.dtype.kind == np.array(values).dtype.kind
    again = Parameters.from_json(
        json.loads(json.dumps(as_parameters({"size": parameter}).to_json()))
    )
    assert as_space(again).labels.steps == space.labels.steps


def test_steps_keep_a_log_scale():
    space = as_space({"batch": jq.Integer(8, 8_000, log=True, step=8)})
    unit = ((np.arange(400) + 0.5) / 400)[:, None].astype("float32")
    batch = space.labels.outward(np.asarray(jax.jit(space.decide)(unit)))
    assert (batch % 8 == 0).all() and abs(np.median(batch) - (4 * 8_004) ** 0.5) < 8


class Counting:
    """An object that counts how often its kind is compared."""

    comparisons = 0

    def __init__(self, number):
        self.number = number

    def __eq__(self, other):
        Counting.comparisons += 1
        return self.number == other.number


class Hashed(Counting):
    def __hash__(self):
        return self.number


@pytest.mark.parametrize("value", [Counting, Hashed, lambda number: [{"a": Hashed(number)}]])
def test_a_huge_choice_is_refused_without_comparing_all_pairs(value):
    Counting.comparisons = 0
    with pytest.raises(ValueError, match="at most 200 values, got 1000"):
        jq.Study({"c": jq.Choice(map(value, range(1_000)))}, level=0.9, budget=1_000, key=0)
    assert Counting.comparisons < 5_000
    assert jq.Choice(map(value, range(9))).index(value(7)) == 7


def test_a_space_survives_json():
    again = Parameters.from_json(json.loads(json.dumps(as_parameters(SPACE).to_json())))
    assert again == SPACE | {"speed": jq.Real(0.5, 3)}


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: jq.Real(0, 1, log=True), "bounds above 0"),
        (lambda: jq.Real(0, 1, step=0), "step must be a number above 0"),
        (lambda: jq.Real(0, 1, step=-0.1), "step must be a finite number"),
        (lambda: jq.Integer(0, 9, step=1.5), "step must be a whole number"),
        (lambda: jq.Real(0, 1, step=2), "wider than the range"),
        (lambda: jq.Real(0, np.inf, step=2), "needs finite bounds"),
        (lambda: jq.Real(0, 1, step=1e-12), "too fine"),
        (lambda: jq.Choice([{"a": [1]}, {"a": [1]}]), "twice"),
        (lambda: jq.Choice("abc"), "a list of values"),
        (lambda: jq.Choice([]), "at least one value"),
        (lambda: jq.Choice([1, 2, 1]), "the value 1 twice"),
        (lambda: as_space([jq.Real(0, 1)]), "need names"),
        (lambda: as_space({"rule": ["fifo", "triage"]}), "parameter 'rule' must be .* a Choice"),
        (lambda: as_space({"speed": (3, 1)}), "parameter 'speed'"),
        (lambda: as_space({"beds": jq.Integer(0.2, 0.8)}), "parameter 'beds' is integer"),
        (lambda: as_space(SPACE, integer=True), "use jq.Integer"),
        (lambda: as_space(SPACE).points("x0", POINT | {"rule": "lifo"}), "'rule' must be one of"),
        (lambda: as_space(SPACE).points("x0", POINT | {"nurses": 9}), "inside .*'nurses': 9"),
        (lambda: as_space(SPACE).points("x0", {"nurses": 1}), "must have the names"),
    ],
)
def test_mistakes_are_named(make, message):
    with pytest.raises((TypeError, ValueError), match=message):
        make()
