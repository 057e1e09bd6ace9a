"""The real algorithms behind `external` and `Study`."""

import functools
import re

import numpy as np
import pytest

import jaxquant as jq
from jaxquant.algorithms.methods import METHODS, build
from tests.chance import assert_usually
from tests.external_simulators import many_runs
from tests.simulators import BOX, LOSS, Counted, answer, assert_same


def at_least_a_tenth(x):
    return 0.1 - x[0]


SHARED = {"level": 0.9, "budget": 640, "key": 0, "validation_runs": 60, "on_failure": "worst"}
OPTIONS = {
    "auto": {"crn": True, "constraint": at_least_a_tenth, "x0": [0.5]},
    # The sizes of the version 1 checkpoint, whose test compiles the same programs.
    "etsso-qml": {"lower_levels": [0.6], "design": 5, "reps": 20, "capacity": 14},
    "qfei": {"candidates": 50, "design": 7, "reps": 40},
}
each_method = pytest.mark.parametrize("method", OPTIONS)


def arguments(method):
    return SHARED | OPTIONS[method] | {"method": method}


def solve(method, simulator=many_runs, key=0):
    options = arguments(method) | {"key": key}
    return jq.minimize(jq.external(simulator, batched=True), BOX, **options)


@each_method
@pytest.mark.usefixtures("background_compiler")
@pytest.mark.parametrize("offset", [0, 1e9])
def test_the_optimum_is_found_and_covered_also_near_1e9_in_float32(method, offset):
    @functools.cache
    def result_of(key):
        return solve(method, lambda rng, x, n: offset + many_runs(rng, x, n), key)

    def is_covered(key):
        (lower, upper), (x,) = result_of(key).interval, result_of(key).x
        return lower < offset + 10 * (x - 0.3) ** 2 + 1.2816 < upper

    def is_resolved(key):
        result = result_of(key)
        predicted = result.surface.predict(result.x[None])[0][0, -1]
        return np.ptp(result.interval) < 2 and abs(predicted - result.fun) < 1

    assert_usually(lambda key: abs(result_of(key).x[0] - 0.3) < 0.2)
    assert_usually(is_covered)
    assert_usually(is_resolved)


@each_method
def test_external_and_a_study_restored_from_its_record_agree(method, tmp_path):
    result = solve(method, counted := Counted(many_runs))
    assert result.success and counted.runs == result.nfev == 640

    answer(jq.Study(BOX, **arguments(method)), 3).save(path := tmp_path / "study.npz")
    functions = {name: value for name, value in OPTIONS[method].items() if callable(value)}
    assert_same(answer(jq.Study.load(path, **functions)).result(), result)
    with np.load(path) as archive:
        record = {name: archive[name] for name in archive.files if "cache" not in name}
    np.savez(path, **record)
    assert_same(answer(jq.Study.load(path, **functions)).result(), result)


@pytest.mark.parametrize("batched", [False, True])
def test_auto_gives_all_points_the_same_random_numbers_and_keeps_its_constraint(batched):
    def runs_a_point_again(key):
        draws = {}

        def recorded(rng, x, n=1):
            noise = rng.normal(size=n)
            draws.setdefault(x[0], []).extend(noise)
            return 10 * (x[0] - 0.3) ** 2 + noise

        options = arguments("auto") | {"key": key}
        result = jq.minimize(jq.external(recorded, batched=batched), BOX, **options)
        validation = draws[result.x[0]][-60:]
        del draws[result.x[0]][-60:]
        longest = max(draws.values(), key=len)
        assert all(runs == longest[: len(runs)] for runs in draws.values())
        assert len(set(longest + validation)) == len(longest) + 60
        assert len(draws) > 10 and 0.5 in draws and min(draws) >= 0.1
        return len({len(runs) for runs in draws.values()}) > 1

    assert_usually(runs_a_point_again, rate=0.7)


@each_method
@pytest.mark.parametrize("bad", [np.inf, None])
def test_a_part_of_the_box_that_is_infinite_or_fails_is_avoided(method, bad):
    def simulator(rng, x, n):
        return [bad] * n if x[0] > 0.6 else many_runs(rng, x, n)

    def avoids(key):
        result = solve(method, simulator, key)
        assert result.success and result.x[0] <= 0.6
        wasted = result.replications[result.design[:, 0] > 0.6].sum()
        return abs(result.x[0] - 0.3) < 0.2 and wasted < 0.4 * 580

    assert_usually(avoids)


@pytest.mark.parametrize("method", list(METHODS))
@pytest.mark.parametrize("level", [0.9, 0.999])
def test_too_small_a_budget_gets_the_smallest_that_works(method, level):
    with pytest.raises(ValueError, match="smallest budget that works") as caught:
        jq.minimize(LOSS, BOX, level=level, budget=5, key=0, method=method)
    smallest = int(re.search(r"works is (\d+)", str(caught.value))[1])
    assert build(method, BOX, level=level, budget=smallest).task.budget == smallest
    with pytest.raises(ValueError, match="too small"):
        build(method, BOX, level=level, budget=smallest - 1)


@pytest.mark.parametrize("method", [name for name in METHODS if name != "gradient"])
@pytest.mark.parametrize("huge", [{"budget": 1e9}, {"bounds": BOX * 101}, {"capacity": 10**7}])
def test_sizes_past_the_limits_are_refused_before_any_state_exists(method, huge, monkeypatch):
    monkeypatch.delattr("jaxquant.algorithms.core.algorithm.Algorithm.init")
    with pytest.raises(ValueError, match=next(iter(huge))):
        jq.Study(**{"bounds": BOX, "level": 0.9, "budget": 1e6, "key": 0, "method": method} | huge)


@pytest.mark.parametrize(
    ("arguments", "options", "hint"),
    [
        ((BOX, LOSS), {}, r"wrong order: write minimize\(simulator, bounds\)"),
        ((BOX, jq.external(many_runs, batched=True)), {}, "wrong order"),
        ((LOSS, BOX), {"workers": 2}, r"external\(fn, executor=...\)"),
    ],
)
def test_a_newcomers_slips_get_the_fix(arguments, options, hint):
    with pytest.raises(TypeError, match=hint):
        jq.minimize(*arguments, level=0.9, budget=500, key=0, **options)
