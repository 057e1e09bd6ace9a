"""Points and outputs are read by their names, in whatever form they come."""

import collections
import dataclasses
import io

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxquant as jq
from tests.clinic import CLINIC, SPACE, day, days
from tests.external_simulators import many_runs, one_run
from tests.simulators import BOX, LOSS, TOY, answer, assert_same, search

AUTO = {"level": 0.9, "budget": 1_000, "key": 0}  # only built, and never compiled


def as_tuple(fields):
    return collections.namedtuple("Run", fields)(**fields)


def as_dataclass(fields):
    return dataclasses.make_dataclass("Run", fields)(**fields)


def as_record(fields):
    return pd.DataFrame([fields]).to_records(index=False)[0]


rows = pytest.mark.parametrize("row", [pd.Series, as_tuple, as_dataclass, as_record])


@rows
@pytest.mark.parametrize("names", [("a", "b"), ("x0", "x1")])
def test_a_point_is_read_by_its_names(row, names):
    (a, b), box = names, [(0, 10)] * 2
    bounds, point = box if a == "x0" else dict(zip(names, box, strict=True)), {b: 8.0, a: 2.0}
    for given in row(point), [row(point)], pd.DataFrame([point]):
        study = jq.Study(bounds, **AUTO, x0=given)
        study.add(given, [1.0])
        assert (study.table()[a], study.table()[b]) == (2, 8)
        for algorithm in (
            study._experiment.replayer.algorithm,
            jq.auto(bounds, level=0.9, budget=1_000, x0=given),
        ):
            assert algorithm.x0.tolist() == [[2, 8]]
    study.add(row(point | {"output": 3.0}))
    assert study.table()[a].tolist() == [2, 2] and study.table()["output"].tolist() == [1, 3]


def test_a_row_may_hold_more_than_the_parameters_but_not_less():
    study = jq.Study(SPACE, **CLINIC)
    row = pd.Series({"cost": 5, "recall": 0.1, "rule": "triage", "nurses": 2})
    study.add(row, day(np.random.default_rng(0), row))
    assert [study.table()[name][0] for name in SPACE] == [2, "triage", 0.1]
    for wrong in (
        row.rename({"nurses": "nurse"})[1:],
        pd.DataFrame([[2, 1, 0.1]], columns=list("abc")),
    ):
        with pytest.raises(TypeError, match="must have the names"):
            study.add(wrong, day(np.random.default_rng(0), row))


def solve(fn, batched):
    return jq.minimize(jq.external(fn, batched=batched), SPACE, **CLINIC | {"budget": 160})


@pytest.mark.parametrize("row", [pd.Series, as_tuple, as_dataclass])
def test_a_run_is_read_like_a_dict_and_its_text_is_ignored(row):
    def run(rng, p):
        return row({"status": "optimal"} | day(rng, p))

    assert_same(solve(run, False), solve(day, False))
    runs = solve(lambda rng, p, n: [run(rng, p) for _ in range(n)], True)
    assert_same(runs, solve(lambda rng, p, n: [day(rng, p) for _ in range(n)], True))
    columns = solve(lambda *arguments: row(days(*arguments) | {"log": object()}), True)
    assert_same(columns, solve(days, True))


def test_text_beside_the_only_output_is_ignored_and_labels_of_runs_are_no_names():
    def minimize(simulator):
        return jq.minimize(simulator, BOX, **TOY)

    noted = jq.external(lambda rng, x: {"status": "ok", "loss": one_run(rng, x)})
    assert_same(minimize(noted), minimize(jq.external(one_run)))
    labelled = jq.external(
        lambda *a: pd.Series(many_runs(*a)).rename("day {}".format), batched=True
    )
    assert_same(minimize(labelled), minimize(jq.external(many_runs, batched=True)))
    assert_same(minimize(lambda *a: as_tuple({"loss": LOSS(*a), "status": "ok"})), minimize(LOSS))
    with pytest.raises(ValueError, match="times have no fixed unit"):
        minimize(jq.external(lambda rng, x: {"cost": 1.0, "wait": np.timedelta64(1, "s")}))


def through_csv(table):
    return pd.read_csv(io.StringIO(pd.DataFrame(table).to_csv(index=False)))


@pytest.mark.parametrize(
    ("values", "form"),
    [
        ([None, "l1", "l2"], pd.DataFrame),
        ([None, "l1", "l2"], lambda table: pd.DataFrame(table).convert_dtypes()),
        ([None, 1, 2], through_csv),
        ([(1, 2), (3,), ()], pd.DataFrame),
        (
            [(1, 2), (3, 4), (5, 6)],
            lambda table: pl.DataFrame({k: list(v) for k, v in table.items()}),
        ),
    ],
)
def test_every_value_of_a_choice_survives_a_table_and_a_checkpoint(values, form, path):
    space = {"penalty": jq.Choice(values)}
    study, other = jq.Study(space, **AUTO, x0={"penalty": values[0]}), jq.Study(space, **AUTO)
    study.add([{"penalty": value} for value in values], [0, 1, 2])
    study.save(path)
    other.add(form(jq.Study.load(path).table()))
    assert other.table()["penalty"].tolist() == values and other.table()["output"].tolist() == [
        0,
        1,
        2,
    ]


def test_a_choice_among_objects_is_saved_and_its_objects_are_passed_again(path):
    space, simulator = SPACE | {"rule": jq.Choice([min, days])}, jq.external(days, batched=True)
    answer(jq.Study(space, **CLINIC), 2, days).save(path)
    with pytest.raises(TypeError, match=r"rule=.*Study.load\(path, bounds=...\)"):
        jq.Study.load(path)
    with pytest.raises(ValueError, match="another space"):
        jq.Study.load(path, bounds=SPACE | {"rule": jq.Choice([days, min])})
    result = answer(jq.Study.load(path, bounds=space), simulator=days).result()
    assert result.params["rule"] in (min, days)
    assert_same(jq.minimize(simulator, space, **CLINIC, checkpoint=path), result)


@pytest.mark.parametrize(
    "call",
    [
        lambda: jq.minimize(LOSS, BOX, level=0.9, budget=1_000),
        lambda: jq.maximize(LOSS, BOX, level=0.9, budget=1_000),
        lambda: jq.Study(BOX, level=0.9, budget=1_000),
        lambda: jq.run(search(), LOSS),
        lambda: jq.replicate(search(), LOSS, runs=3),
        lambda: jq.surfaces.sample_surface(LOSS, reps=10),
        lambda: jq.surfaces.random_search(LOSS, BOX, budget=100),
        lambda: jq.kriging.gradient_estimates(LOSS, [[0.5]], reps=10),
    ],
)
def test_a_key_that_is_left_out_is_shown(call):
    with pytest.raises(TypeError, match="needs a key.*key=0"):
        call()


def test_options_at_their_defaults_make_no_other_problem(path):
    jq.Study(BOX, **TOY).save(path)
    defaults = {"x0": None, "constraint": None, "crn": False, "on_failure": "raise"}
    assert jq.minimize(LOSS, BOX, **TOY | defaults, checkpoint=path).success
    with pytest.raises(TypeError, match="no option 'crn'.*method='auto' takes it"):
        jq.minimize(LOSS, BOX, **AUTO, method="etsso-q", crn=True)
