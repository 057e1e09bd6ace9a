import copy
import dataclasses

import numpy as np
import pandas as pd
import pytest

import jaxquant as jq
from jaxquant.algorithms.methods import METHODS
from tests.external_simulators import many_runs
from tests.simulators import BOX, TOY, answer, assert_same
from tests.toy import RandomSearch, random_search


def study(**options):
    return jq.Study(BOX, **TOY | options)


def outputs(request):
    return many_runs(np.random.default_rng(request.seed), request.x, request.n)


class Paired(RandomSearch):
    shares_randomness = True


@pytest.fixture
def paired(monkeypatch):
    def build(bounds, *, level, budget, direction="minimize", validation_runs=0):
        return Paired(**vars(random_search(**locals())))

    monkeypatch.setitem(METHODS, "toy", build)


def test_a_study_is_minimize_turned_inside_out():
    finished = answer(study())
    assert_same(finished.result(), jq.minimize(jq.external(many_runs, batched=True), BOX, **TOY))
    assert finished.ask() == [] and repr(finished) == "<Study by toy: 503 of 503 runs>"


def test_requests_count_the_runs_of_each_point_and_have_seeds_of_their_own():
    ongoing, runs, seeds = study(validation_runs=0), {}, []
    while not ongoing.done:
        for request in ongoing.ask():
            assert request.x.dtype == np.float64 and type(request.n) is type(request.seed) is int
            assert request.start == runs.get(request.x[0], 0) and 0 <= request.seed < 2**31
            runs[request.x[0]] = request.start + request.n
            seeds.append(request.seed)
            ongoing.tell(request, outputs(request))
    assert len(set(seeds)) == len(seeds) > len(runs)


def test_under_common_random_numbers_the_seed_depends_only_on_start(paired):
    ongoing, seeds = study(), {}
    for _ in range(4):
        for request in ongoing.ask():
            seeds.setdefault(request.start, set()).add(request.seed)
        answer(ongoing, 1)
    assert len(seeds) > 1 and len(set.union(*seeds.values())) == len(seeds)

    draws = {}
    simulator = jq.external(lambda rng, x: draws.setdefault(x[0], []).append(rng.random()) or x[0])
    jq.minimize(simulator, BOX, **TOY)
    assert len(draws) > 2 and len({tuple(runs[:3]) for runs in draws.values()}) == 1
    with pytest.raises(ValueError, match="crn"):
        study().add([0.5], [1.0])


def test_answers_may_come_in_any_order_and_asking_twice_changes_nothing():
    ongoing = study()
    while not ongoing.done:
        while requests := ongoing.ask():
            assert ongoing.ask() == requests
            request = copy.deepcopy(requests[-1])
            values = outputs(request)
            request.x[:] = 99
            ongoing.tell(request, values)
            values[:] = 99
            ongoing.result()
    assert_same(ongoing.result(), answer(study()).result())


def test_a_bad_answer_leaves_the_study_unchanged():
    ongoing = study()
    earlier = ongoing.ask()[0]
    told, waiting, _ = answer(ongoing, 1).ask()
    ongoing.tell(told, outputs(told))
    before = ongoing.ask(), ongoing.result()
    for request, values, complaint in [
        (told, outputs(told), "already been told"),
        (earlier, outputs(earlier), "already been told"),
        (waiting, outputs(waiting)[1:], r"20 outputs.*\(19,\)"),
        (waiting, outputs(waiting).reshape(4, 5), r"20 outputs.*\(4, 5\)"),
        (waiting, [1.0] * 19 + [None], f"NaN or None at x=.* with seed {waiting.seed}"),
        (waiting, pd.Series([1] * 19 + [pd.NA]), "NaN or None"),
        (waiting, np.ma.masked_equal(range(20), 3), "NaN or None"),
        (dataclasses.replace(waiting, n=3), [1, 2, 3], "unknown"),
        (jq.Study([(2, 3)], **TOY).ask()[0], np.zeros(20), "unknown"),
        (waiting.x, outputs(waiting), "request must be"),
    ]:
        with pytest.raises((TypeError, ValueError, jq.SimulationError), match=complaint):
            ongoing.tell(request, values)
    assert ongoing.ask() == before[0]
    assert_same(ongoing.result(), before[1])


def test_the_result_uses_every_answer_at_once():
    ongoing = study(validation_runs=0)
    assert ongoing.result().nfev == 0 and ongoing.result().status == jq.Status.RUNNING
    first = ongoing.ask()[1]
    ongoing.tell(first, np.full(20, 1e9 + 0.5))
    result = ongoing.result()
    assert (result.x, result.fun, result.nfev) == (first.x, 1e9 + 0.5, 20)

    ongoing = study(validation_runs=0, budget=100)
    last, *others = answer(ongoing, 1).ask()
    for request in others:
        ongoing.tell(request, outputs(request))
    ongoing.tell(last, np.full(20, -7))
    result = ongoing.result()
    assert (result.x, result.fun, result.success) == (last.x, -7, True)


def test_runs_that_the_user_has_are_pooled_and_cost_no_budget():
    table = pd.DataFrame({"x": [0.25, 0.75] * 10, "loss": [-50.0, 3.0] * 10})
    results = []
    for x, values in [
        (table[["x"]], table["loss"]),
        (table["x"], table["loss"]),
        ([[0.25], [0.75]], [[-50] * 10, [3] * 10]),
    ]:
        ongoing = study()
        ongoing.add(x, values)
        early = ongoing.result()
        assert (early.x, early.fun, early.nfev) == (0.25, -50, 0) and not ongoing.done
        results.append(answer(ongoing).result())
        assert_same(results[-1], results[0])
    result = results[0]
    assert (result.nfev, result.replications.sum(), result.history.nfev[-1]) == (503, 523, 443)
    assert result.design[:2, 0].tolist() == [0.25, 0.75] and len(result.design) == 16 + 16


@pytest.mark.parametrize(
    ("x", "values", "complaint"),
    [
        ([2.0], [1.0], "inside the bounds"),
        ([[0.1, 0.2]], [1.0], r"shape \(n, 1\)"),
        ([0.1, 0.2], [1.0, 2.0, 3.0], "each of the 2 points"),
        ([0.5], [], "outputs must have"),
        ([0.25, 0.5], [1.0, None], r"missing value at x=\[0.5\]"),
    ],
)
def test_bad_earlier_runs_are_refused(x, values, complaint):
    with pytest.raises(ValueError, match=complaint):
        study().add(x, values)


def test_one_run_does_not_pass_for_a_whole_request():
    named = study(level=None, objective=jq.Quantile("wait", 0.9))
    request, other, *_ = named.ask()
    with pytest.raises(ValueError, match=f"expected n={request.n} runs, got one number for each"):
        named.tell(request, {"cost": 3.0, "wait": 0.0})
    named.tell(request, {"cost": 3.0, "wait": np.zeros(request.n)})
    assert named.ask()[0] == other


def test_a_request_prints_its_named_decision():
    request = jq.Study({"speed": (0, 1)}, **TOY).ask()[0]
    assert repr(request).startswith(f"Request(params={request.params}, n={request.n}, ")
