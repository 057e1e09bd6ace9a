import jax
import numpy as np
import pytest
from scipy.optimize import Bounds

from jaxquant.task.space import as_space
from jaxquant.task.task import make_task


def task(bounds=(0, 1), **options):
    return make_task(as_space(bounds), **{"level": 0.9, "budget": 1e3} | options)


@pytest.mark.parametrize(
    "bounds", [[(0, 2), (1, 1)], np.array([[0.0, 2], [1, 1]]), Bounds([0, 1], [2, 1])]
)
def test_bounds_in_every_form(bounds):
    assert task(bounds).space.bounds.tolist() == [[0, 2], [1, 1]]


def test_one_bare_pair_and_a_budget_written_as_a_float():
    assert task((0, 2), budget=1e6).space.bounds.tolist() == [[0, 2]]
    assert task(budget=1e6).budget == 1_000_000


def test_the_corners_stay_inside_bounds_that_float32_cannot_hold():
    corners = np.asarray(task((0.7, 1.1)).space.from_unit(jax.numpy.array([[0.0], [1.0]])), float)
    assert corners.min() >= 0.7 and corners.max() <= 1.1
    assert as_space((0.7, 1.1)).points("x0", [0.7, 1.1]).tolist() == corners.tolist()


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"bounds": [(0, 1), (3, 2)]}, r"lower <= upper, got \(3, 2\) for coordinate 1"),
        ({"bounds": [(0, np.inf)]}, "bounds must be finite"),
        ({"bounds": [(np.nan, 1)]}, "bounds must be finite"),
        ({"bounds": [0, 1, 2]}, r"bounds must be one .* shape \(3,\)"),
        ({"bounds": [(0, 1), (2,)]}, "bounds must be one"),
        ({"bounds": (0, 1e300)}, "cannot be resolved in float32"),
        ({"level": 95}, "level .* got 95; for 95% pass 0.95"),
        ({"level": "0.9"}, "level must be a number"),
        ({"budget": 10.5}, "budget must be a whole number, got 10.5"),
        ({"budget": 1e12}, "budget must be between 1 and 100,000,000"),
        ({"direction": "min"}, "direction must be one of 'minimize', 'maximize', got 'min'"),
    ],
)
def test_bad_arguments_are_named(options, complaint):
    with pytest.raises(ValueError, match=complaint):
        task(**options)


def test_a_small_budget_is_told_the_smallest_that_works():
    task(budget=130, validation_runs=30).require_budget(100, "the design")
    with pytest.raises(ValueError, match="smallest budget that works is 130"):
        task(budget=129, validation_runs=30).require_budget(100, "the design")


def test_points_outside_the_box_are_refused():
    with pytest.raises(ValueError, match=r"x0 must lie inside the bounds, got \[2.0\]"):
        as_space([(0, 1)]).points("x0", [0.5, 2])
