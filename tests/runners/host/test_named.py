"""Named parameters, several outputs, limits, and exact points, on the host."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy.optimize import LinearConstraint

import jaxquant as jq
from jaxquant.algorithms.methods import METHODS
from jaxquant.runners.host.engine.units import Units
from jaxquant.task.space import as_space
from tests.chance import assert_rate
from tests.clinic import CLINIC, SPACE, day, days
from tests.external_simulators import many_runs, one_run
from tests.simulators import BOX, TOY, answer, assert_same
from tests.toy import RandomSearch, random_search


def solve(fn=days, batched=True, **changes):
    return jq.minimize(jq.external(fn, batched=batched), SPACE, **CLINIC | changes)


def finished():
    return answer(jq.Study(SPACE, **CLINIC), simulator=days)


class Feasible(RandomSearch):
    def initial_design(self, key):
        space = self.task.space
        unit = space.project(jax.random.uniform(key, (2, space.dimension)))
        return jq.Requests(space.decide(unit), jnp.full(2, self.reps))


@pytest.fixture
def constrained(monkeypatch):
    def build(bounds, *, level, budget, direction, validation_runs, constraint, capacity=16):
        toy = random_search(bounds, level=level, budget=budget, validation_runs=validation_runs)
        task = toy.task.replace(space=as_space(bounds, None, constraint))
        return Feasible(task, toy.reps, capacity)

    monkeypatch.setitem(METHODS, "toy", build)


def test_the_simulator_gets_python_values_and_the_limits_are_tested_on_fresh_runs():
    seen = []
    result = solve(lambda rng, p: seen.append(p.copy()) or [day(rng, p), p.clear()][0], False)
    assert {tuple(map(type, p.values())) for p in seen} == {(int, str, float)}
    assert result.params == seen[-1] and result.feasible and result.success

    study = finished()
    assert_same(result := study.result(), solve())
    fresh = pd.DataFrame(study.table()).query("stage == 'validation'")
    assert len(fresh) == 60 and result.fun == pytest.approx(fresh["cost"].mean())
    assert result.limits[0].value == pytest.approx(np.sort(fresh["wait"])[53])
    assert result.limits[1].value == pytest.approx(fresh["late"].mean())


def test_a_limit_on_a_bool_with_less_room_is_shown_too():
    limits = [jq.Quantile("wait", 0.9) <= 32, jq.Mean("late") <= 0.7]
    assert_rate(lambda key: solve(key=key, subject_to=limits).feasible, rate=0.97, keys=10)


@pytest.mark.parametrize("form", [pd.DataFrame, lambda y: pd.DataFrame(y).to_dict("records")])
def test_a_data_frame_or_a_list_of_dicts_serves_as_columns(form):
    assert_same(solve(lambda *arguments: form(days(*arguments))), solve())


def test_a_dict_with_one_entry_serves_the_short_form():
    named = jq.minimize(jq.external(lambda rng, x: {"loss": one_run(rng, x)}), BOX, **TOY)
    assert_same(named, jq.minimize(jq.external(one_run), BOX, **TOY))


def test_an_unmet_limit_is_returned_and_not_raised():
    result = solve(subject_to=[jq.Quantile("wait", 0.9) <= 0.1, jq.Mean("late") <= 0.3])
    assert result.status == jq.Status.LIMIT_UNMET and not (result.success or result.feasible)
    assert result.limits[0].threshold == 0.1


def test_a_missing_output_is_named_and_the_finished_runs_are_kept():
    def misspelt(rng, p):
        calls.append(outputs := day(rng, p))
        return outputs if len(calls) <= 50 else {"cost": 1, "wiat": 2, "late": False}

    calls = []
    with pytest.raises(ValueError, match="'wait' is missing.*Did you mean 'wiat'") as caught:
        solve(misspelt, False)
    assert caught.value.result.nfev == 50
    assert caught.value.study.table()["twice"].tolist() == [run["twice"] for run in calls[:50]]


def test_a_checkpoint_without_runs_does_not_stand_in_the_way_of_mending_a_name(path):
    misspelt = jq.external(lambda rng, x: {"cost": 1})
    with pytest.raises(ValueError, match="'cots' is missing"):
        jq.minimize(
            misspelt, BOX, **TOY | {"level": None}, objective=jq.Mean("cots"), checkpoint=path
        )
    assert solve(checkpoint=path).nfev == 503


def test_a_failure_names_the_parameters_and_only_measured_outputs_can_fail():
    assert_same(solve(lambda *arguments: days(*arguments) | {"twice": None}), solve())
    with pytest.raises(jq.SimulationError, match=r"at x=\{'nurses': \d, 'rule': '") as caught:
        solve(lambda *arguments: days(*arguments) | {"wait": None})
    assert set(caught.value.params) == set(SPACE)


def test_a_budget_that_cannot_show_a_probability_is_refused_at_the_first_bool():
    rare, calls = [jq.Quantile("wait", 0.9) <= 6, jq.Mean("late") <= 0.001], []
    with pytest.raises(ValueError, match="at least 2995"):
        solve(lambda *arguments: calls.append(1) or days(*arguments), subject_to=rare)
    assert len(calls) <= 2


@pytest.mark.parametrize(("offset", "scale"), [(1e9, 1), (0, 1e-40), (-1e12, 1e3)])
def test_each_output_has_its_own_offset_and_scale(offset, scale):
    def moved(*arguments):
        outputs = days(*arguments)
        return outputs | {"wait": offset + scale * outputs["wait"], "cost": 1e9 + outputs["cost"]}

    limits = [jq.Quantile("wait", 0.9) <= offset + 32 * scale, jq.Mean("late") <= 0.85]
    plain, result = solve(), solve(moved, subject_to=limits)
    assert result.params == plain.params and result.feasible
    assert result.fun - 1e9 == pytest.approx(plain.fun, abs=1e-4)
    wait, expected = result.limits[0], plain.limits[0]
    np.testing.assert_allclose((wait.interval - offset) / scale, expected.interval, atol=1e-4)
    guess = (wait.surface.predict(result.params)[0] - offset) / scale
    np.testing.assert_allclose(guess, expected.surface.predict(plain.params)[0], atol=1e-4)
    assert wait.threshold == offset + 32 * scale
    assert_same(result.limits[1].interval, plain.limits[1].interval)


@pytest.mark.parametrize("threshold", [None, 0.999999])
def test_a_column_of_bools_is_never_shifted(threshold):
    assert Units().revised(np.ones(50), 1, threshold, np.float32) == Units(0, 1)


@pytest.mark.parametrize("form", [dict, pd.DataFrame, pl.DataFrame])
def test_a_table_starts_a_narrower_study(form):
    table = finished().table()
    assert list(table) == [*SPACE, "cost", "wait", "late", "twice", "stage"]
    assert {len(column) for column in table.values()} == {503}
    narrower = SPACE | {"nurses": jq.Integer(2, 4), "rule": jq.Choice(["triage", "random"])}
    inside = (table["nurses"] >= 2) & (table["rule"] == "triage")
    study = jq.Study(narrower, **CLINIC)
    with pytest.warns(UserWarning, match=f"^{np.sum(~inside)} of the table's 503 runs"):
        study.add(form(table))
    added = pd.DataFrame(study.table())
    expected = pd.DataFrame(table)[inside].assign(stage="added")
    assert inside.any() and sorted(added.values.tolist()) == sorted(expected.values.tolist())


def test_named_runs_can_be_added():
    study, point = jq.Study(SPACE, **CLINIC), {"rule": "triage", "nurses": 2, "recall": 0.1}
    study.add(point, days(np.random.default_rng(0), point, 5))
    study.add([point, point | {"nurses": 3}], {"cost": [1, 2], "wait": [1, 1], "late": False})
    table = study.table()
    assert table["nurses"].tolist() == [2] * 6 + [3] and set(table["recall"]) == {0.1}
    with pytest.raises(ValueError, match="'late' is missing"):
        study.add(point, {"cost": 1, "wait": 2})


def test_an_added_point_comes_back_as_it_was_written():
    study = jq.Study(BOX, **TOY)
    study.add([0.1], np.full(20, -50))
    assert 0.1 in [request.x[0] for request in answer(study, 1).ask()]
    assert study.result().x[0] == study.result().design[0, 0] == 0.1


@pytest.mark.parametrize("kind", ["external", "jax"])
def test_a_narrow_range_far_from_zero_is_searched_as_one_near_it(kind):
    def solve_from(start):
        def loss(key, x):
            return ((x[0] - start - 200) / 100) ** 2 + 0.01 * jax.random.normal(
                key, dtype="float32"
            )

        numpy_loss = jq.external(
            lambda rng, x, n: many_runs(rng, (x - start) / 600, n), batched=True
        )
        return jq.minimize(loss if kind == "jax" else numpy_loss, [(start, start + 600)], **TOY)

    near, far = solve_from(0), solve_from(1_700_000_000)
    np.testing.assert_allclose(far.design - 1_700_000_000, near.design, atol=1e-3)
    np.testing.assert_allclose(far.x - 1_700_000_000, near.x, atol=1e-3)
    assert far.surface.bounds.tolist() == [[1_700_000_000, 1_700_000_600]]


def test_an_equality_holds_in_float64_and_a_point_that_is_asked_again_is_the_same(
    constrained, path
):
    weights = LinearConstraint(np.ones(3), 1, 1)
    jq.Study(BOX * 3, **TOY, constraint=weights).save(path)
    study = answer(jq.Study.load(path))
    x = pd.DataFrame(study.table())[["x0", "x1", "x2"]].to_numpy()
    assert abs(x.sum(axis=1) - 1).max() < 1e-12
    result = study.result()
    assert np.array_equal(np.unique(x, axis=0), np.unique(result.design, axis=0))
    assert (x[-1] == result.x).all()


def test_a_constraint_that_leaves_nothing_to_search_is_refused_at_the_first_ask():
    study = jq.Study(BOX, level=0.9, budget=1_000, key=0, constraint=lambda x: 2 - x[0])
    with pytest.raises(jq.SimulationError, match="LinearConstraint"):
        study.ask()


def test_the_constraint_is_used_as_it_is_now(constrained):
    def spend(x):
        return x[0] - cap[0]

    cap, rising = [0.8], jq.external(lambda rng, x: -x[0])
    study = answer(jq.Study(BOX, **TOY, constraint=spend), 2)
    assert 0.4 < jq.minimize(rising, BOX, **TOY, constraint=spend).x[0] <= 0.8
    cap[0] = 0.1
    assert jq.minimize(rising, BOX, **TOY, constraint=spend).x[0] <= 0.1
    assert all(request.x[0] <= 0.1 for request in study.ask()[:2])
    with pytest.warns(UserWarning, match="^1 of the table's 2 runs"):
        jq.Study(BOX, **TOY, constraint=spend).add({"x0": [0.05, 0.5], "output": [1, 2]})
