"""What a result says of itself. These results are written by hand, so nothing compiles."""

import numpy as np
import pytest

import jaxquant as jq
from jaxquant.algorithms.core.candidates import Candidates
from jaxquant.algorithms.core.result import History, LimitResult, Result, Surface
from jaxquant.task.goal import Goal
from jaxquant.task.space import as_space

SPACE = {"a": (0, 10), "b": jq.Real(1e-3, 1e3, log=True), "rule": jq.Choice(["x", "y"])}


class FirstCoordinate:
    def __init__(self, sign):
        self.sign = sign

    def predict(self, x):
        return self.sign * np.asarray(x)[:, :1], np.zeros((len(x), 1))


def result(x=(5, 1, 0), funs=(7,) * 13, limits=(), **fields):
    space, x = as_space(SPACE), np.array(x, float)
    design = np.array([x, [1, 2, 0], [9, 3, 1]])
    surface = Surface(None, np.array([np.nan]), np.asarray(space.bounds), 0, 1, 1, space.labels)
    history = History(None, np.array(funs, float), None, None)
    ends, runs = np.array([7.0, 7.0]), np.array([300, 5, 5])
    plain = Result(
        x, 7.0, ends, True, 310, len(funs) - 1, 0, design, runs, history, surface, "mean"
    )
    limits = tuple(limit(surface, *each) for each in limits)
    return plain.replace(limits=limits, _objective=Goal.of(jq.Mean("cost"), 1, 0), **fields)


def limit(surface, side, threshold, value):
    """On an output whose mean is the first coordinate."""
    sign, ends = 1 if side == "<=" else -1, np.array([value - 0.1, value + 0.1])
    met = np.all(sign * (ends - threshold) <= 0)
    surface = surface.replace(model=FirstCoordinate(sign), sign=sign)
    return LimitResult(value, ends, met, threshold, surface, side, "mean", "y")


def test_a_plain_result_has_no_notes_and_names_its_objective_and_its_binding_limits():
    plain = result(limits=[("<=", 5.2, 5), ("<=", 8, 5)])
    assert plain.notes == () and "note" not in str(plain) and "interval" not in str(plain)
    assert "the lowest mean of 'cost'" in str(plain)
    assert ["binding" in str(each) for each in plain.limits] == [True, False]
    assert "interval: [6, 8]" in str(plain.replace(interval=np.array([6.0, 8])))


@pytest.mark.parametrize(
    ("x", "words"),
    [
        ((10, 1e3, 1), "the upper bound of a and b."),
        ((0, 0.5, 0), "the lower bound of a."),
        ((0.05, 0.01, 0), "the lowest hundredth of the range of a."),
    ],
)
def test_an_answer_at_the_end_of_a_range_is_noted(x, words):
    (note,) = result(x).notes
    assert words in note and f"note: {note}" in str(result(x))


def test_only_a_search_that_gains_to_the_end_is_still_improving():
    steps = np.arange(16)
    assert "still improving" in result(funs=30 - steps).notes[0]
    assert "more time" in result(funs=30 - steps, timed_out=True).notes[0]
    for settled in 7 + 100 * 0.4**steps, 7 + np.cos(2.5 * steps), 7 + steps:
        assert result(funs=settled).notes == ()


def test_the_candidates_are_listed_and_a_narrow_failure_is_noted():
    x, fun = np.array([[5, 1, 0], [3, 1, 1], [4, 1, 1], [0, 0, 0.0]]), np.array([7, 5, 6, 0.0])
    passed, broken, within = np.array([[1, 0, 0, 0], [0, 1, 0, 0], [1, 0, 1, 1]], bool)
    tested = Candidates(x, np.array([300, 40, 200, 0]), fun, passed, broken, within)
    own = result(limits=[("<=", 8, 5)], _tested=tested)
    assert own.candidates["verdict"].tolist() == ["passed", "failed", "undecided"]
    assert own.candidates["rule"].tolist() == ["x", "y", "y"]
    assert "narrowly: a=4, b=1, rule='y', with the objective 6." in own.notes[0]
    assert own.replace(_tested=tested.replace(within=passed)).notes == ()


def test_a_time_limit_is_not_blamed_on_the_budget():
    unproven = result(limits=[("<=", 5, 5)], status=jq.Status.LIMIT_UNPROVEN)
    for own in result(), result(interval=np.array([6, np.inf])), unproven:
        assert "budget" in own.message
        message = own.replace(timed_out=True).message
        assert "The time ran out" in message and "budget" not in message


def test_limits_that_contradict_each_other_are_all_named():
    limits = [("<=", 3, 2), ("<=", 20, 2), (">=", 7, 2)]
    message = result((2, 1, 0), limits=limits, status=jq.Status.LIMIT_UNMET).message
    assert "meet Mean('y') <= 3 and Mean('y') >= 7 together" in message
    message = result((2, 1, 0), limits=[limits[0], (">=", 70, 2)], status=7).message
    assert "meet Mean('y') >= 70:" in message
