import re

import jax
import numpy as np
import pytest
from scipy.optimize import Bounds

import jaxquant as jq
from jaxquant.algorithms.core.compiling import program

BUILDERS = [jq.etsso_qml, jq.etsso_q, jq.tsso_qml]
USUAL = {"bounds": [(0, 1)], "level": 0.95, "budget": 1_000}


@pytest.mark.parametrize("bounds", [(0, 2), [(0, 2)], np.array([[0.0, 2.0]]), Bounds([0], [2])])
def test_bounds_in_any_form(bounds):
    assert jq.etsso_qml(bounds, level=0.9, budget=1e3).task.space.bounds.tolist() == [[0, 2]]


@pytest.mark.parametrize(
    ("dimension", "level", "budget", "points", "reps", "levels"),
    [
        (1, 0.95, 1_000, 10, 20, [0.6, 0.95]),
        (3, 0.5, 1_000, 12, 20, [0.5]),
        (5, 0.01, 5e4, 50, 100, [0.4, 0.01]),
        (5, 0.99, 4e5, 50, 400, [0.6, 0.99]),
        (5, 0.01, 1e7, 50, 1_000, [0.4, 0.01]),
        (20, 0.9, 1e6, 100, 100, [0.6, 0.9]),
    ],
)
def test_defaults(dimension, level, budget, points, reps, levels):
    algorithm = jq.etsso_qml([(0, 1)] * dimension, level=level, budget=budget)
    assert (algorithm.design_size, algorithm.reps) == (points, reps)
    assert algorithm.metamodel.levels.tolist() == pytest.approx(levels)
    assert algorithm.cross_validate


def test_given_reps_are_cross_validated_only_on_request():
    assert not jq.etsso_qml(**USUAL, reps=30).cross_validate
    assert jq.etsso_qml(**USUAL, reps=30, cross_validate=True).cross_validate


def test_the_default_capacity_is_what_the_schedule_allows():
    # After iteration 7, 13 points hold 60 runs each; after iteration 8, 14 would need 79 each.
    assert jq.etsso_qml(**USUAL, design=6, reps=20).capacity == 14
    assert jq.tsso_qml(**USUAL, design=6, reps=20).capacity == 51  # for 1,024 runs
    assert jq.etsso_qml(**USUAL, design=6, reps=20, schedule=lambda k, r0: 100 * k).capacity == 8


@pytest.mark.parametrize("build", [*BUILDERS, jq.qfei])
def test_nearby_budgets_share_their_programs(build):
    algorithms = [build([(0, 1)] * 4, level=0.9, budget=budget) for budget in (2_000, 3_000, 4_000)]
    signatures = {
        (jax.tree.structure(each), *map(np.shape, jax.tree.leaves(each))) for each in algorithms
    }
    assert len(signatures) == 1


def test_the_schedule_is_used_as_it_is_at_each_call():
    factor = [100]

    def schedule(k, r0):
        return factor[0] * k

    algorithm = jq.etsso_qml(**USUAL, design=6, reps=20, schedule=schedule)
    factor[0] = 50
    assert program(lambda each: each.schedule(np.int32(3), each.reps))(algorithm) == 150
    assert jq.etsso_qml(**USUAL, design=6, reps=20, schedule=schedule).capacity == 9


@pytest.mark.parametrize("build", [*BUILDERS, jq.qfei])
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"bounds": {"n": jq.Integer(1, 9)}}, "'n' in bounds is an Integer: use method='auto'"),
        ({"bounds": {"rule": jq.Choice([1, 2])}}, "'rule' in bounds is a Choice"),
        ({"bounds": [(0, 1)] * 101}, "bounds may have at most 100 pairs"),
        ({"level": None, "objective": jq.Mean("cost")}, "only a Quantile"),
        ({"level": None, "objective": jq.CVaR("cost", 0.9)}, "only a Quantile"),
        ({"level": None}, "say what to optimize"),
        ({"subject_to": [jq.Mean("cost") <= 1]}, "subject_to"),
        ({"constraint": lambda x: x[0]}, "constraint"),
    ],
)
def test_what_only_auto_can_search_is_refused(build, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build(**USUAL | options)


@pytest.mark.parametrize("build", BUILDERS)
@pytest.mark.parametrize(
    "options",
    [{}, {"level": 0.999}, {"level": 0.999, "reps": 5}, {"design": 9, "validation_runs": 50}],
)
def test_a_small_budget_is_told_the_smallest_that_works(build, options):
    with pytest.raises(ValueError, match="smallest budget that works") as error:
        build(**USUAL | options | {"budget": 60})
    smallest = int(re.findall(r"\d+", str(error.value))[-1])
    build(**USUAL | options | {"budget": smallest})
    with pytest.raises(ValueError, match="too small"):
        build(**USUAL | options | {"budget": smallest - 1})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"level": 95}, "level must be.*pass 0.95"),
        ({"bounds": [(1, 0)]}, "bounds must have lower <= upper"),
        ({"lower_levels": (0.8, 0.6)}, r"lower_levels must rise.*got \(0.8, 0.6\)"),
        ({"lower_levels": (0.6, 0.95)}, "without including it"),
        ({"lower_levels": (0.01,), "level": 0.05}, "lower_levels must fall"),
        ({"lower_levels": (60,)}, "lower_levels must be a number"),
        ({"lower_levels": np.linspace(0.5, 0.9, 30)}, "lower_levels may have at most 15"),
        ({"design": [0.5, 2.0]}, "design must lie inside the bounds"),
        ({"design": 2.5}, "design must be a whole number"),
        ({"design": 3_000, "budget": 1e6}, "design may have 2048 points"),
        ({"reps": 1}, "reps must be between 2"),
        ({"sections": 1}, "sections must be between 2"),
        ({"capacity": 3}, "capacity must be between 10"),
        ({"capacity": 10**6}, "capacity must be between 10 and 2,048"),
        ({"budget": 1e12}, "budget must be between"),
        ({"tolerance": -1}, "tolerance must be a finite number"),
        ({"penalty": "yes"}, "penalty must be a finite number"),
        ({"effort": 0.5}, "effort must be a whole number"),
        ({"effort": "rising"}, "effort must be one of 'adaptive'"),
        ({"tolerance": "max"}, "tolerance must be one of 'smallest', 'largest'"),
        ({"warp": "sqrt"}, "warp must be one of 'log'"),
        ({"schedule": lambda k, r0: max(k, r0)}, "schedule must be a JAX function"),
        ({"kernel": "rbf"}, "kernel must be one of"),
        ({"cross_validate": "no"}, "cross_validate must be True or False"),
        ({"direction": "max"}, "direction must be one of"),
        ({"schedule": [20, 40]}, "schedule must be a function"),
        ({"lowerlevels": (0.6,)}, "lowerlevels"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jq.etsso_qml(**USUAL | options)
