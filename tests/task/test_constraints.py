"""The forms of `constraint`, and designs that lie inside what they leave."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jaxquant as jq
from jaxquant.task.constraints import polisher
from jaxquant.task.design import design
from jaxquant.task.labels import Labels
from jaxquant.task.parameters import as_parameters
from jaxquant.task.space import as_space

NAMES, ROWS = "abcde", 64
CUBE, SUM_IS_ONE = [(0, 1)] * 5, LinearConstraint(np.ones(5), 1, 1)
_design = jax.jit(design, static_argnums=2)


def designed(bounds, constraint=None, x0=None, integer=None):
    space = as_space(bounds, integer, constraint).replace(labels=Labels(), values=0)
    masks = {name: getattr(space, name) for name in ("integer", "log", "categorical")}
    if any(mask is not None for mask in masks.values()):  # such spaces share one compilation
        none = np.zeros(space.dimension, bool)
        space = space.replace(**{name: none for name, mask in masks.items() if mask is None})
    known = np.zeros((0, space.dimension)) if x0 is None else space.points("x0", x0)
    x, wanted = _design(space, jax.random.key(0), ROWS, 60, known)
    return np.asarray(x, float)[np.asarray(wanted)]


def feasible(bounds, constraint, points):
    return jax.jit(as_space(bounds, None, constraint).feasible)(np.array(points, float)).tolist()


@pytest.mark.parametrize(("lower", "total"), [(0, 1e21), (1e21, 7e21), (-1e21, 0)])
def test_huge_bounds_leave_a_linear_constraint_its_points(lower, total):
    x = designed([(lower, 2e21)] * 5, LinearConstraint(np.ones(5), total, total))
    assert len(x) == 60 and abs(x.sum(axis=1) - total).max() < 1e17
    with pytest.raises(ValueError, match="no point"):
        as_space([(lower, 2e21)] * 5, None, LinearConstraint(np.ones(5), lb=2e22))


def test_constraints_are_on_the_values_of_steps():
    bounds = dict.fromkeys(NAMES, jq.Real(0.05, 1, step=0.05))
    x = as_space(bounds).labels.outward(designed(bounds, SUM_IS_ONE))
    assert len(x) == 60 and abs(x.sum(axis=1) - 1).max() < 1e-12 and x.min() == 0.05
    with pytest.raises(ValueError, match="no point.*steps"):
        as_space(bounds, None, LinearConstraint([1, 0, 0, 0, 0], 0.11, 0.14))
    numbers = [[5], [6]]  # of 0.3 and 0.35
    assert feasible({"a": bounds["a"]}, lambda p: p["a"] - 0.3, numbers) == [True, False]


@pytest.mark.parametrize("upper", [1, 1e6])
def test_the_design_of_a_simplex_is_uniform(upper):
    x = designed([(0, upper)] * 5, SUM_IS_ONE)
    assert len(x) == 60 and x.min() > 0
    np.testing.assert_allclose(x.sum(axis=1), 1, atol=2e-6)
    assert stats.kstest(x.ravel(), stats.beta(1, 4).cdf).pvalue > 0.01


def test_a_fixed_weight_and_ranges_far_from_zero():
    x = designed([(0.25, 0.25), *CUBE[1:]], SUM_IS_ONE)
    assert (x[:, 0] == 0.25).all()
    assert stats.kstest(x[:, 1:].ravel() / 0.75, stats.beta(1, 3).cdf).pvalue > 0.01
    shifted = designed([(1e9, 1e9 + 1)] * 5, LinearConstraint(np.ones(5), 5e9 + 1, 5e9 + 1))
    np.testing.assert_allclose(shifted.sum(axis=1), np.ones(60), atol=2e-6)


def test_log_scales_stay_logarithmic_on_an_equality():
    space = {"a": jq.Real(1e-6, 0.1, log=True)} | dict.fromkeys(NAMES[1:], (0, 1))
    x = designed(space, SUM_IS_ONE)
    np.testing.assert_allclose(x.sum(axis=1), np.ones(60), atol=2e-6)
    assert stats.kstest(np.log10(x[:, 0]), stats.uniform(-6, 5).cdf).pvalue > 0.01


@pytest.mark.parametrize("total", [2, 37, 1_000_003])
def test_integers_keep_their_sum(total):
    x = designed([(0, total)] * 5, LinearConstraint(np.ones(5), total, total), integer=True)
    assert (x % 1 == 0).all() and (x.sum(axis=1) == total).all()
    assert len(np.unique(x, axis=0)) == len(x) == (15 if total == 2 else 60)


def test_reals_take_up_what_integers_leave():
    row = [0.3, 0.7, 1, 1, 1]
    x = designed([(0, 9)] * 5, LinearConstraint(row, 4, 4), integer=[True] * 2 + [False] * 3)
    np.testing.assert_allclose(x @ row, np.full(60, 4), atol=1e-5)
    assert (x[:, :2] % 1 == 0).all() and len(np.unique(x[:, :2], axis=0)) > 10


def test_a_small_space_is_tried_whole():
    x = designed({"rule": jq.Choice(list("uvwxyz")), "count": jq.Integer(1, 10)})
    assert sorted(map(tuple, x)) == [(rule, n) for rule in range(6) for n in range(1, 11)]


def test_a_list_mixes_linear_constraints_and_functions():
    near_corner = NonlinearConstraint(lambda x: jnp.linalg.norm(x - jnp.eye(5)[0]), -np.inf, 0.1)
    x = designed(CUBE, [SUM_IS_ONE, near_corner, lambda x: x[1] - x[2]])
    np.testing.assert_allclose(x.sum(axis=1), np.ones(60), atol=2e-6)
    assert (np.linalg.norm(x - np.eye(5)[0], axis=1) <= 0.1).all() and (x[:, 1] <= x[:, 2]).all()


def test_slopes_lead_named_integers_to_a_small_feasible_set():
    x = designed(dict.fromkeys(NAMES, jq.Integer(0, 1_000)), lambda p: sum(p.values()) - 30)
    assert len(x) > 20 and x.sum(axis=1).max() <= 30


def test_a_set_without_slopes_is_found_around_x0():
    def flat(x):
        return jnp.where(abs(x - 0.5).max() < 0.02, -1.0, 1.0)

    x = designed(CUBE, flat, x0=[0.5] * 5)
    assert len(x) > 10 and abs(x - 0.5).max() < 0.02


def test_a_function_gets_names_and_may_compare_a_choice_or_index_by_an_integer():
    space = {"rule": jq.Choice(["fifo", "triage"]), "shift": jq.Integer(0, 1), "staff": (0, 9)}

    def enough_staff(p):
        return jnp.where(p["rule"] == "triage", jnp.array([3, 5])[p["shift"]], 1) - p["staff"]

    points = [[0, 1, 2], [1, 0, 2], [1, 0, 4], [1, 1, 4]]
    assert feasible(space, enough_staff, points) == [True, False, True, False]
    with pytest.raises(TypeError, match="never 'lifo'"):
        as_space(space, None, lambda p: (p["rule"] != "lifo") - 0.5)


def test_a_nonlinear_constraint_has_two_sides():
    ring = NonlinearConstraint(lambda x: [x @ x, x[0]], [0.25, -np.inf], [1, 0.7])
    points = [[0.1, 0.1], [0.5, 0.5], [0.6, 0.9], [0.8, 0]]
    assert feasible(CUBE[:2], ring, points) == [False, True, False, False]


def test_the_change_that_a_numpy_constraint_is_told_to_make_works():
    with pytest.raises(TypeError, match=r"jnp.linalg.norm\(x\) - 1 for np.linalg.norm\(x\) - 1"):
        as_space(CUBE, None, lambda x: np.linalg.norm(x) - 1)
    points = [[0.4] * 5, [0.5] * 5]
    assert feasible(CUBE, lambda x: jnp.linalg.norm(x) - 1, points) == [True, False]


@pytest.mark.parametrize(
    ("constraint", "error", "message"),
    [
        (lambda x: x.sum() <= 0.5, TypeError, r"not a bool: write x.sum\(\) - 0.5"),
        (lambda x: [x[0] - 1, x[1] > 0], TypeError, "not a bool"),
        (lambda x: None, TypeError, "returned nothing"),
        ({"type": "eq", "fun": sum}, TypeError, "or a list of those"),
        (jq.Mean("cost") <= 1, TypeError, "goes in subject_to"),
        (NonlinearConstraint(jnp.sum, 1, 1), ValueError, "for an equality, use .*LinearConstraint"),
        (NonlinearConstraint(jnp.sum, 0, [1, 2]), ValueError, "as many in lb and ub"),
        (LinearConstraint(np.ones(5), 6, 6), ValueError, "no point within the bounds"),
        ([SUM_IS_ONE, LinearConstraint([1, 1, 0, 0, 0], 1.1)], ValueError, "no point within"),
        (LinearConstraint(np.ones(5), 5), ValueError, "only one point"),
    ],
)
def test_bad_constraints_are_refused_with_the_right_form(constraint, error, message):
    with pytest.raises(error, match=message):
        jq.auto(CUBE, level=0.9, budget=1_000, constraint=constraint)


def test_linear_constraints_may_stand_beside_a_choice_but_not_on_it():
    space = {"rule": jq.Choice([1, 2, 3])} | dict.fromkeys(NAMES[1:], (0, 1))
    x = designed(space, LinearConstraint([0, 1, 1, 1, 1], 1, 1))
    assert set(x[:, 0]) == {0, 1, 2} and np.allclose(x[:, 1:].sum(axis=1), 1)
    with pytest.raises(ValueError, match="cannot involve the choice 'rule'"):
        as_space(space, None, SUM_IS_ONE)


def test_polished_designs_meet_an_equality_to_twelve_digits():
    x = polisher(SUM_IS_ONE, as_parameters(CUBE))(designed(CUBE, SUM_IS_ONE))
    assert abs(x.sum(axis=1) - 1).max() < 1e-14


def test_open_sides_get_a_frame_that_does_not_bind():
    space = as_space([(0, np.inf), (-np.inf, np.inf)], finite=False).around(np.array([3.0, 0]))
    np.testing.assert_array_equal(space.frame, [(0, 6), (-1, 1)])
    far = space.from_unit(space.project(jnp.array([[-2.0, -2], [2, 2]])))
    np.testing.assert_allclose(far, [[0, -5], [12, 3]])
