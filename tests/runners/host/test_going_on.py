"""More budget, the user's own runs, lost requests, many workers and a time limit."""

import itertools
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import jaxquant as jq
from jaxquant.runners.host import deadline, driver
from jaxquant.runners.host.callers import chunks, serial
from tests.chance import assert_usually
from tests.external_simulators import many_runs, one_run
from tests.simulators import BOX, LOSS, TOY, Counted, answer, assert_same

MORE = TOY | {"budget": 900}


def tell(study, *requests):
    for request in requests:
        study.tell(request, many_runs(np.random.default_rng(request.seed), request.x, request.n))


def interrupt(result):
    raise KeyboardInterrupt


@pytest.mark.parametrize("stop_at", [100, 443, 470, None])  # searching, validating and finished
def test_a_larger_budget_goes_on_and_repeats_no_run(path, stop_at):
    draws = []

    def recorded(rng, x):
        if len(draws) == stop_at and not path.with_name("once").exists():
            path.with_name("once").touch()
            raise KeyboardInterrupt
        draws.append(rng.normal())
        return 10 * (x[0] - 0.3) ** 2 + draws[-1]

    try:
        jq.minimize(jq.external(recorded), BOX, **TOY, checkpoint=path)
    except KeyboardInterrupt:
        assert len(draws) == stop_at
    result = jq.minimize(jq.external(recorded), BOX, **MORE, checkpoint=path)
    assert result.success and result.nfev == result.replications.sum() == 900 == len(set(draws))
    assert len(draws) == 900
    fresh = 10 * (result.x[0] - 0.3) ** 2 + np.sort(draws[-60:])
    assert result.validated and result.fun == pytest.approx(fresh[53], abs=1e-5)
    assert_same(jq.Study.load(path).result(), result)


def test_a_study_and_a_jax_simulator_take_a_larger_budget_too(path):
    answer(jq.Study(BOX, **TOY)).save(path)
    assert jq.Study.load(path, budget=503).done
    with pytest.raises(ValueError, match="smallest budget that works is 563"):
        jq.Study.load(path, budget=520)
    with pytest.raises(ValueError, match="budget must be between 503"):
        jq.Study.load(path, budget=400)
    study = jq.Study.load(path, budget=900)
    assert not study.done and not study.result().validated
    table = answer(study).table()
    assert len(set(table["output"])) == 900 and (table["stage"][:840] == "search").all()

    jq.minimize(LOSS, BOX, **TOY, checkpoint=(other := path.with_name("jax")))
    assert jq.minimize(LOSS, BOX, **MORE, checkpoint=other).replications.sum() == 900


def test_runs_can_be_added_at_any_time(path):
    study = answer(jq.Study(BOX, **TOY), 2)
    waiting = study.ask()
    study.add([0.9], np.full(20, -50))
    assert study.ask() == waiting and study.result().x[0] == 0.9
    study.save(path)
    result = answer(study).result()
    assert_same(answer(jq.Study.load(path)).result(), result)
    assert result.nfev == 503 and result.replications.sum() == 523

    study.add([0.7], np.full(200, -99))  # the answer has been validated, so it stays
    assert study.done and (study.result().x, study.result().fun) == (result.x, result.fun)
    study.save(path)
    assert jq.Study.load(path, budget=900).result().x[0] == 0.7


def test_validation_is_fresh_for_runs_from_a_study_with_the_same_key():
    earlier, study = answer(jq.Study(BOX, **TOY)), jq.Study(BOX, **TOY)
    study.add(earlier.table())
    table = answer(study).table()
    noise = (table["output"] - 10 * (table["x0"] - 0.3) ** 2).round(9)
    assert set(noise[table["stage"] == "validation"]).isdisjoint(noise[table["stage"] == "added"])


@pytest.mark.parametrize("rounds", [0, 3, 8])  # the design, the search and the validation
def test_an_abandoned_request_returns_its_runs_and_its_seed_is_not_used_again(path, rounds):
    study = answer(jq.Study(BOX, **TOY), rounds)
    lost, *others = study.ask()
    study.abandon(lost)
    study.save(path)
    assert lost not in study.ask() and all(request in study.ask() for request in others)
    for again in study.abandon, lambda request: tell(study, request):
        with pytest.raises(ValueError, match="was abandoned"):
            again(lost)
    seeds = [lost.seed]
    while not study.done:
        seeds += [request.seed for request in study.ask()]
        answer(study, 1)
    result = study.result()
    assert result.success and result.nfev == result.replications.sum() == 503
    assert len(set(seeds)) == len(seeds)
    assert_same(answer(jq.Study.load(path)).result(), result)


def test_a_whole_round_can_be_abandoned():
    study = jq.Study(BOX, **TOY)
    for _ in range(2):
        for request in study.ask():
            study.abandon(request)
        answer(study, 1)
    assert answer(study).result().nfev == 503


def test_nothing_is_learnt_from_the_finished_part_of_an_abandoned_request():
    with pytest.raises(jq.SimulationError) as caught:
        jq.minimize(jq.external(Counted(lambda rng, x: -50, 7, OSError())), BOX, **TOY)
    study = caught.value.study
    study.abandon(study.ask()[0])
    result = answer(study).result()
    assert result.nfev == 503 and result.history.fun.min() > -5 < study.table()["output"].min()


def test_more_gives_new_requests_while_others_are_out(path):
    study, rng, out, seeds = jq.Study(BOX, **TOY), np.random.default_rng(0), [], []
    while not study.done:
        while len(out) < 5 and (new := study.ask(more=True)):
            out, seeds = out + new, seeds + [request.seed for request in new]
        assert set(study.ask()) == set(out)
        tell(study, out.pop(rng.integers(len(out))))
        if len(seeds) < 20:
            study.save(path)
    result = study.result()
    assert result.success and result.nfev == result.replications.sum() == 503
    assert len(set(seeds)) == len(seeds) and not study.ask(more=True)
    assert answer(jq.Study.load(path)).result().nfev == 503


def test_a_method_that_must_wait_and_the_gradient_method_refuse():
    problem = {"level": 0.9, "budget": 2_000, "key": 0}
    with pytest.raises(ValueError, match="cannot take more=True"):
        jq.Study(BOX, **problem, method="etsso-q").ask(more=True)
    with pytest.raises(ValueError, match="cannot take asynchronous=True"):
        jq.minimize(jq.external(one_run), BOX, **problem, method="qfei", asynchronous=True)
    with pytest.raises(TypeError, match="cannot serve a Study"):
        jq.Study(BOX, **problem, method="gradient")
    with pytest.raises(TypeError, match="cannot serve an external simulator"):
        jq.minimize(jq.external(one_run), BOX, **problem, method="gradient")


def test_a_slow_run_holds_up_no_other_and_the_optimization_resumes(path):
    numbers, others_ran = itertools.count(), threading.Event()

    def straggler(rng, x):
        number = next(numbers)
        if number == 45:
            assert others_ran.wait(60)
        if number == 250:  # several rounds later
            others_ran.set()
        return one_run(rng, x)

    with ThreadPoolExecutor(4) as pool:
        arguments = TOY | {"asynchronous": True, "checkpoint": path}
        simulator = jq.external(straggler, executor=pool)
        stopped = jq.minimize(simulator, BOX, **arguments, callback=lambda r: r.nfev > 300)
        result = jq.minimize(simulator, BOX, **arguments)
    assert stopped.status == jq.Status.STOPPED and others_ran.is_set()
    assert result.success and result.nfev == result.replications.sum() == 503 == next(numbers)


@pytest.fixture
def clock(monkeypatch):
    """A clock that only `clock.simulator` moves, by a second a run."""

    def slow(rng, x):
        clock.now += 1
        return one_run(rng, x)

    def read():
        return clock.now

    clock = types.SimpleNamespace(now=0.0, simulator=jq.external(slow))
    for module in chunks, serial:
        monkeypatch.setattr(
            module, "time", types.SimpleNamespace(monotonic=read, perf_counter=read)
        )
    for module in deadline, driver:
        monkeypatch.setattr(module, "monotonic", read)
    return clock


@pytest.mark.parametrize("timeout", [70, 300])
def test_a_time_limit_ends_with_a_validated_answer_and_a_later_call_goes_on(clock, path, timeout):
    result = jq.minimize(clock.simulator, BOX, **TOY, timeout=timeout, checkpoint=path)
    assert result.success and result.validated and 0.8 * timeout < clock.now <= timeout
    assert result.nfev == clock.now and jq.Study.load(path).done
    assert result.message == jq.Study.load(path).result().message == "The time ran out."
    assert_same(jq.Study.load(path).result().interval, result.interval)
    assert jq.minimize(clock.simulator, BOX, **TOY, checkpoint=path).nfev == 503 == clock.now


# The two problems of auto have the shapes of the README's first two, and share their programs.
@pytest.mark.parametrize("timeout", [150, 1_500])  # the first is too short for the usual design
def test_auto_ends_in_time_with_a_validated_answer_near_the_optimum(clock, timeout):
    def finds_it(key):
        clock.now = 0
        problem = {"level": 0.95, "budget": 4_000, "key": key}
        result = jq.minimize(clock.simulator, BOX, **problem, timeout=timeout)
        assert result.success and result.validated
        assert 0.8 * timeout < result.nfev == clock.now <= timeout
        return abs(result.x[0] - 0.3) < 0.19  # nearer than the middle of the box

    assert_usually(finds_it)


def test_auto_ends_in_time_with_a_limit_shown_to_hold(clock):
    def workshop(rng, plan):
        clock.now += 1
        output = plan["machines"] * plan["speed"]
        return {"cost": output, "hours": rng.uniform(100, 200) / output}

    def shows_it(key):
        clock.now = 0
        result = jq.minimize(
            jq.external(workshop),
            {"machines": jq.Integer(1, 20), "speed": (0.5, 3)},
            objective=jq.Mean("cost"),
            subject_to=[jq.Quantile("hours", 0.95) <= 8],
            budget=4_000,
            key=key,
            timeout=1_500,
        )
        assert result.validated and 0.8 * 1_500 < result.nfev == clock.now <= 1_500
        least = 195 / 8
        return result.success and result.feasible and least <= result.fun < 1.25 * least

    assert_usually(shows_it)


def test_the_targets_of_a_frontier_share_its_time(clock):
    def day(rng, x):
        return {"cost": x[0], "wait": clock.simulator.function(rng, x)}

    problem = {"objective": jq.Mean("cost"), "method": "toy", "validation_runs": 300, "key": 0}
    targets = [jq.Quantile("wait", 0.5) <= most for most in (5, 9)]
    results = jq.frontier(  # with the shapes of `test_frontier`
        jq.external(day), BOX, **problem, targets=targets, budget=1_100, timeout=500
    )
    assert [result.nfev for result in results] == pytest.approx([333, 167], abs=49)
    assert all(result.timed_out for result in results) and clock.now <= 500


def test_a_slow_first_run_does_not_end_the_search(clock):
    def loads_first(rng, x):
        clock.now += 100 * (clock.now == 0)
        return clock.simulator(rng, x)

    assert jq.minimize(jq.external(loads_first), BOX, **TOY, timeout=700).nfev == 503


def test_a_time_limit_that_is_ample_changes_nothing(clock):
    timed = jq.minimize(clock.simulator, BOX, **TOY, timeout=1_000)
    assert_same(timed, jq.minimize(clock.simulator, BOX, **TOY))


def test_a_design_that_alone_would_overrun_is_cut_short_and_a_huge_budget_takes_no_room(clock):
    with pytest.raises(KeyboardInterrupt) as caught:
        jq.minimize(clock.simulator, BOX, **TOY | {"budget": 1e8}, timeout=35, callback=interrupt)
    assert caught.value.study._experiment.task.room == 2**17
    clock.now = 0
    result = jq.minimize(clock.simulator, BOX, **TOY, timeout=35)
    assert result.success and result.validated and 28 < clock.now <= 35  # the design has 40 runs
