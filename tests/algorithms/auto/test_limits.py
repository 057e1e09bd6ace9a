"""The search under limits, on problems whose cheapest plans are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import optimize, stats

import jaxquant as jq
from tests.chance import assert_rate, assert_usually

CENTRE, SCORE = np.array([7.5, 7], np.float32), stats.lognorm.ppf(0.9, 0.5)
KINDS = "disc", "infinite", "failing", "quarters", "signed", "shortage", "known"
COST = jq.Mean("cost")


def process(is_mean, kind, floor, unit, origin, key, x):
    """Outputs of every kind in one program. The disc's 0.9 quantile is 1 on a circle."""
    (a, b), (noise, luck) = x, jax.random.normal(key, (2,))
    hours, lack = 6 * jax.scipy.stats.norm.cdf(noise), 6 + 1.5 * noise - a - 0.7 * b
    outputs = [
        (floor + 0.06 * jnp.sum((x - CENTRE) ** 2)) * jnp.exp(0.5 * noise),
        jnp.where(a < 5, jnp.inf, hours),
        jnp.where((a < 5) & (luck > stats.norm.ppf(0.8)), jnp.nan, hours),
        jnp.ceil(jnp.maximum(lack, 0)),
        lack,
        jnp.maximum(lack, 0),
        jnp.maximum(3 - a, 0),
    ]
    y = origin + unit * jnp.stack(outputs)[kind]
    return {"cost": a + b, "y": jnp.where(is_mean, luck, y), "z": jnp.where(is_mean, y, luck)}


def solve(kind, limit, keys, budget=2_000, floor=0.0, unit=1.0, origin=0.0, **options):
    """The limit is on the quantile of y or the mean of z, beside one that always holds."""
    is_mean = isinstance(limit.measure, jq.Mean)
    limits = [jq.Quantile("y", 0.5) <= 10, limit] if is_mean else [limit, jq.Mean("z") <= 10]
    goals = {"objective": COST, "subject_to": limits, "on_failure": "worst"}
    has_fallback = np.asarray(options.pop("has_fallback", False))
    algorithm = jq.auto([(0, 10)] * 2, budget=budget, **goals, **options)
    algorithm = algorithm.replace(task=algorithm.task.replace(has_fallback=has_fallback))
    numbers = (jnp.asarray(number, float) for number in (floor, unit, origin))
    simulator = Partial(process, jnp.bool(is_mean), jnp.int32(KINDS.index(kind)), *numbers)
    results = [jax.device_get(jq.run(algorithm, simulator, key)) for key in range(keys)]
    results = jax.tree.map(lambda *rows: np.stack(rows), *results)
    assert (results.success == results.feasible).all() and (results.nfev == budget).all()
    return results


def one(results, key):
    return jax.tree.map(lambda leaf: leaf[key], results)


@pytest.mark.parametrize(("radius", "depth"), [(2.2, 1.1), (1, 0)])
@pytest.mark.usefixtures("shipped_compiler")
def test_the_answer_is_truly_feasible_and_on_the_cheap_side(radius, depth):
    # The design often misses the smaller disc, most of which is too near the limit to pass.
    floor = 1 / SCORE - 0.06 * radius**2
    results = solve("disc", jq.Quantile("y", 0.9) <= 1, 32, 4_000, floor)
    inside = np.linalg.norm(results.x - CENTRE, axis=1) <= radius
    assert_rate(lambda key: results.feasible[key] and inside[key], 0.93, 32)
    assert np.median(results.fun) < CENTRE.sum() - np.sqrt(2) * depth


@pytest.mark.usefixtures("shipped_compiler")
def test_a_limit_that_no_point_meets_is_reported_with_the_most_promising_point():
    results = solve("disc", jq.Quantile("y", 0.9) <= 1, 9, 4_000, floor=1.5 / SCORE)
    assert (results.status == jq.Status.LIMIT_UNMET).all() and not results.feasible.any()
    assert np.median(np.linalg.norm(results.x - CENTRE, axis=1)) < 1.5
    assert "No point seems to meet Quantile('y', 0.9) <= 1" in results.message[0]
    assert str(one(results, 0).limits[0]).endswith(", seems broken")


@pytest.mark.parametrize("kind", ["infinite", "failing"])
@pytest.mark.parametrize("threshold", [6, 12])
@pytest.mark.usefixtures("shipped_compiler")
def test_the_answer_is_at_the_edge_of_infinite_or_failed_runs(kind, threshold):
    results = solve(kind, jq.Quantile("y", 0.95) <= threshold, 61)
    assert_rate(lambda key: results.feasible[key] and results.x[key, 0] >= 5, 0.95, 61)
    assert np.median(results.fun) < 5.4


@pytest.mark.usefixtures("shipped_compiler")
def test_the_answer_is_the_same_in_any_unit_and_from_any_origin():
    forms = (1, 0), (0.25, 0), (2**-20, 0), (2**20, 0), (1, -1000)
    first, *others = (
        solve("quarters", jq.Quantile("y", 0.95) <= origin + 3 * unit, 9, unit=unit, origin=origin)
        for unit, origin in forms
    )
    assert np.median(first.fun) < 1.2 * (3 + 1.5 * stats.norm.ppf(0.95))
    for results in others:
        np.testing.assert_allclose(results.x, first.x, atol=1e-4)


@pytest.mark.usefixtures("shipped_compiler")
def test_a_shortage_that_is_mostly_zero_does_as_well_as_the_signed_output():
    signed, shortage = (solve(kind, jq.Quantile("y", 0.95) <= 0, 25) for kind in KINDS[4:6])
    best = 6 + 1.5 * stats.norm.ppf(0.95)
    assert np.median(signed.fun) < 1.12 * best and np.median(shortage.fun) < 1.12 * best
    assert_rate(lambda key: shortage.feasible[key], 0.95, 25)


@pytest.mark.usefixtures("shipped_compiler")
def test_with_a_fallback_the_ladder_begins_at_a_cheaper_rung():
    without, with_one = (
        solve("signed", jq.Quantile("y", 0.95) <= 0, 9, has_fallback=each) for each in (False, True)
    )
    for key in range(9):
        assert one(with_one, key).candidates["fun"][0] < one(without, key).candidates["fun"][0]


@pytest.mark.usefixtures("shipped_compiler")
def test_a_mean_between_zero_and_one_is_no_chance():
    small, large = (solve("shortage", jq.Mean("z") <= unit / 8, 9, unit=unit) for unit in (1, 1024))
    best = optimize.brentq(lambda z: stats.norm.pdf(z) - z * stats.norm.sf(z) - 1 / 12, 0, 3)
    assert np.median(small.fun) < 1.15 * (6 + 1.5 * best)
    np.testing.assert_allclose(large.x, small.x, atol=1e-4)


@pytest.mark.parametrize("origin", [0, 5])
@pytest.mark.usefixtures("shipped_compiler")
def test_a_limit_on_a_known_number_is_met_at_its_boundary(origin):
    results = solve("known", jq.Mean("z") <= origin + 0.001, 9, origin=origin)
    assert (results.x[results.feasible, 0] >= 2.998).all() and np.median(results.fun) < 3.05
    assert_usually(lambda key: results.feasible[key] and "never varied" in str(one(results, key)))


@pytest.mark.usefixtures("shipped_compiler")
def test_a_settled_search_leaves_its_runs_to_the_test_unless_their_number_is_given():
    limit = jq.Quantile("y", 0.95) <= 0
    usual, given = (solve("signed", limit, 9, validation_runs=runs) for runs in (None, 800))
    assert np.median(usual.history.nfev[:, -1]) < 1_000
    assert (given.history.nfev[:, -1] == 1_200).all()


def test_staffing_with_a_limit_on_an_array():
    loads = np.array([0.8, 2, 3.5, 5, 7], np.float32)

    def day(key, servers):
        busy = loads * jnp.exp(0.2 * jax.random.normal(key, (5,))) / servers
        wait = busy ** jnp.sqrt(2 * servers + 2) / (servers * (1 - busy))
        return {"cost": servers.sum(), "wait": jnp.where(busy < 1, wait, jnp.inf)}

    goals = {"objective": COST, "subject_to": [jq.Quantile("wait", 0.9) <= 0.25]}
    algorithm = jq.auto([(1, 20)] * 5, integer=True, budget=2_000, **goals)

    def is_near_the_best(key):
        result, best = jq.run(algorithm, day, key), np.array([2, 4, 6, 9, 11])
        assert result.limits[0].interval.shape == (5, 2)
        return result.feasible and (result.x >= best).all() and result.fun <= best.sum() + 4

    assert_usually(is_near_the_best, 0.85)


def test_maximizing_over_integers_with_a_probability_and_common_random_numbers():
    def bookings(rng, plan, n):
        shows = (rng.random((n, 30)) < 0.7)[:, : plan["sold"]].sum(axis=1)
        return {"paid": shows, "seated": shows <= 12, "unused": np.zeros(n)}

    def sells_the_most(key):
        result = jq.maximize(
            jq.external(bookings, batched=True),
            {"sold": jq.Integer(8, 30)},
            objective=jq.Mean("paid"),
            subject_to=[jq.Mean("seated") >= 0.8],
            budget=3_000,
            key=key,
            crn=True,
        )
        assert result.feasible == (result.limits[0].interval[0] >= 0.8)
        found = result.feasible and result.params == {"sold": 15}
        return found and result.fun == pytest.approx(10.5, abs=0.2)

    assert stats.binom.cdf(12, 15, 0.7) > 0.8 > stats.binom.cdf(12, 16, 0.7)
    assert_usually(sells_the_most)


class TestAStudyWithAChoiceAndALinearConstraint:
    """Two shares add up to 1. The second supplier is dearer, but needs so much less stock."""

    SPACE = {"near": (0, 1), "far": (0, 1), "stock": (0, 20), "supplier": jq.Choice(["a", "b"])}
    BEST = 2 + 4 + stats.norm.ppf(0.9) - 3 * 0.5 + 0.75 + 0.1 * stats.norm.ppf(0.8)

    @staticmethod
    def runs(params, n, seed):
        demand, price = np.random.default_rng(seed).normal(size=(2, n))
        is_b, near = params["supplier"] == "b", params["near"]
        cost = params["stock"] + 3 * near**2 + 2 * is_b + 0.1 * price
        return {"cost": cost, "lack": 9 - 5 * is_b + demand - 3 * near - params["stock"]}

    def study(self, key):
        return jq.Study(
            self.SPACE,
            objective=jq.Quantile("cost", 0.8),
            subject_to=[jq.Quantile("lack", 0.9) <= 0],
            constraint=optimize.LinearConstraint([[1, 1, 0, 0]], 1, 1),
            budget=2_000,
            key=key,
        )

    def finish(self, study, workers=None):
        out = []
        while not study.done:
            out = out if workers else study.ask()
            while workers and len(out) < workers and (new := study.ask(more=True)):
                out += new
            for request in [out.pop(0) for _ in range(min(len(out), workers or len(out)))]:
                assert request.params["near"] + request.params["far"] == pytest.approx(1)
                study.tell(request, self.runs(request.params, request.n, request.seed))
        return study.result()

    def is_good(self, result):
        return result.feasible and result.params["supplier"] == "b" and result.fun < 1.2 * self.BEST

    @pytest.mark.parametrize("workers", [None, 12])
    def test_it_finds_the_cheapest_plan(self, workers):
        assert_usually(lambda key: self.is_good(self.finish(self.study(key), workers)))

    def test_the_surfaces_predict_the_measures_near_the_answer(self):
        def predicts(key):
            result = self.finish(self.study(key))
            plan = result.params | {"stock": result.params["stock"] + 0.2}
            truth = self.runs(plan, 100_000, 0)
            surfaces = result.surface, result.limits[0].surface
            means = [float(surface.predict(plan)[0][0, 0]) for surface in surfaces]
            residuals = result.surface.model.residuals()
            assert np.isfinite(residuals.standardized[residuals.observed]).all()
            quantiles = np.quantile(truth["cost"], 0.8), np.quantile(truth["lack"], 0.9)
            return means == pytest.approx(quantiles, abs=0.3)

        assert_usually(predicts)

    def test_it_resumes_from_its_record_alone_and_goes_on_with_more_budget(self, tmp_path):
        def goes_on(key):
            study, path = self.study(key), tmp_path / f"{key}.npz"
            result = self.finish(study)
            study.save(path)
            with np.load(path) as file:
                np.savez(path, **{name: file[name] for name in file if "cache" not in name})
            np.testing.assert_array_equal(jq.Study.load(path).result().x, result.x)
            more = self.finish(jq.Study.load(path, budget=4_000))
            assert more.nfev == 4_000
            return self.is_good(more)

        assert_usually(goes_on)


def test_a_plan_that_was_run_often_and_found_good_is_tested_though_no_fit_sees_it():
    def needle(rng, x, n):
        return {"cost": x[0], "late": rng.random(n) < (0.01 if abs(x[0] - 0.2) < 1e-4 else 0.6)}

    def finds_it(key):
        goals = {"objective": COST, "subject_to": [jq.Mean("late") <= 0.2]}
        study = jq.Study([(0, 1)], budget=1_000, key=key, **goals)
        study.add([0.2], needle(np.random.default_rng(key), [0.2], 300) | {"cost": [0.2] * 300})
        while not study.done:
            for request in study.ask():
                rng = np.random.default_rng(request.seed)
                study.tell(request, needle(rng, request.x, request.n))
        assert study.result().nit >= 7  # so many added runs do not settle the search at once
        return study.result().feasible and study.result().x.tolist() == [0.2]

    assert_usually(finds_it)


def test_more_parameters_than_the_search_takes_are_refused():
    goals = {"objective": COST, "subject_to": [jq.Mean("y") <= 1], "budget": 10_000}
    assert jq.auto([(0, 1)] * 100, **goals).task.dimension == 100
    with pytest.raises(ValueError, match="at most 100 pairs, got 101"):
        jq.auto([(0, 1)] * 101, **goals)


def cheapest_crew(key):
    """Thirty crews in no order, of which those that cost 21 or more will do."""

    def day(key, plan):
        rank = plan["crew"] * 7 % 30
        return {"cost": rank, "lack": 20.5 - rank + 0.2 * jax.random.normal(key)}

    goals = {"objective": COST, "subject_to": [jq.CVaR("lack", 0.8) <= 0], "capacity": 40}
    return jq.run(jq.auto({"crew": jq.Choice(range(30))}, budget=2_000, **goals), day, key)


def test_one_choice_among_many_in_float64_with_room_for_few_points(float64):
    def meets_the_limit(key):
        result = cheapest_crew(key)
        assert result.x.dtype == np.float64 and result.nfev == 2_000
        return result.feasible and result.fun >= 21

    assert_usually(meets_the_limit)


@pytest.mark.xfail(strict=True, reason="the cuts lie within the noise of the plan with most runs")
def test_the_cheapest_of_many_choices_with_little_noise_is_found(float64):
    assert_rate(lambda key: cheapest_crew(key).fun == 21, 0.98, 30)
