"""Whole runs of auto. Simulators are NumPy functions, so that tests share compiled programs."""

import collections
import functools
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import optimize, stats

import jaxquant as jq
from jaxquant.algorithms.core.requests import UNASKED
from tests.chance import assert_rate, assert_usually

# The many optimizations of the plain shape repay the optimized compilation. The others do not.
plain_shape = pytest.mark.usefixtures("shipped_compiler")

LEVEL, BUDGET = 0.9, 1_000
Z = stats.norm.ppf(LEVEL)
SQUARE = [(0, 1), (0, 1)]


def generator(key, *address):
    return np.random.default_rng([*np.asarray(jax.random.key_data(jax.random.key(key))), *address])


def solve(algorithm, simulator, key=0):
    """The result, and each request as (x, n, start, stream). Seeds follow the requests' address."""
    state, log = algorithm.init(key), []
    while not algorithm.done(state):
        state, requests = algorithm.ask(state)
        rows = jax.device_get((requests.x, requests.n, requests.start, requests.stream))
        asked = [row for row in zip(*rows, strict=True) if row[1]]
        outputs = [
            simulator(generator(key, stream, start), x.astype(float), n)
            for x, n, start, stream in asked
        ]
        flat = np.concatenate([*outputs, np.zeros(algorithm.round_runs)])[: algorithm.round_runs]
        state, log = algorithm.tell(state, requests, flat), log + asked
    return jax.device_get(algorithm.result(state)), log


def plain(simulator, bounds=SQUARE, key=0, **options):
    algorithm = jq.auto(bounds, **{"level": LEVEL, "budget": BUDGET} | options)
    return solve(algorithm, simulator, key)[0]


def location_and_scale(x):
    """The median is lowest at (0.2, 0.6), and the noise falls to the right of it."""
    return 10 * (x[0] - 0.2) ** 2 + 10 * (x[1] - 0.6) ** 2, 0.1 + 3 * (1 - x[0]) ** 2


def bowl(rng, x, n):
    return rng.normal(*location_and_scale(x), n)


def bowl_regret(x):
    def quantile(x):
        return np.dot(location_and_scale(x), [1, Z])

    return quantile(x) - optimize.minimize(quantile, [0.5, 0.5]).fun


def unasked(x, runs):
    """Requests with addresses, as `ask` gives them, so that `tell` needs no other program."""
    return jq.Requests(x, *(np.full(len(x), each) for each in (runs, 0, UNASKED)))


@plain_shape
def test_it_minimizes_the_tail_and_not_the_median():
    assert bowl_regret([0.2, 0.6]) > 0.5
    assert_usually(lambda key: bowl_regret(plain(bowl, key=key).x) < 0.1, rate=0.75)


@plain_shape
def test_the_budget_is_spent_exactly_and_the_last_runs_are_fresh():
    algorithm = jq.auto(SQUARE, level=LEVEL, budget=BUDGET, crn=False)
    result, log = solve(algorithm, bowl)
    assert result.success and result.validated
    assert sum(n for _, n, _, _ in log) == result.nfev == result.replications.sum() == BUDGET
    *search, (x, n, start, stream) = log
    assert stream not in {row[3] for row in search}
    fresh = bowl(generator(0, stream, start), result.x.astype(float), n)
    np.testing.assert_array_equal(x, result.x)
    np.testing.assert_allclose(result.fun, np.quantile(fresh, LEVEL, method="inverted_cdf"), 1e-6)


@plain_shape
def test_the_surface_holds_over_the_whole_box():
    points = np.random.default_rng(0).random((50, 2))
    truth = np.dot([1, Z], location_and_scale(points.T))

    def holds(key):
        mean, variance = np.asarray(plain(bowl, key=key).surface.predict(points))[..., 0]
        covered = np.mean(abs(mean - truth) < 3 * np.sqrt(variance))
        return np.corrcoef(mean, truth)[0, 1] > 0.95 and covered > 0.8

    assert_usually(holds, rate=0.8)


@plain_shape
def test_the_plotted_residuals_are_nearly_standard():
    def are_standard(key):
        centre, spread = jq.plot.residuals(plain(bowl, key=key), ax=Figure().subplots()).collections
        return all(0.6 < part.get_offsets()[:, 1].std() < 1.5 for part in (centre, spread))

    assert_usually(are_standard)


@plain_shape
def test_a_lucky_point_does_not_bias_the_interval():
    results = [plain(lambda rng, x, n: rng.normal(size=n), key=key) for key in range(20)]
    assert_rate(lambda key: results[key].interval[0] <= Z <= results[key].interval[1], 0.95, 20)
    # The quantile of 40 fresh runs is the 36th, whose mean lies below Z. Its deviation is 0.26.
    assert jq.auto(SQUARE, level=LEVEL, budget=BUDGET).task.validation_runs == 40
    expected = stats.beta(36, 5).expect(stats.norm.ppf)
    assert abs(np.mean([result.fun for result in results]) - expected) < 0.2


@plain_shape
@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_the_scale_of_the_outputs_does_not_matter(factor):
    def scaled(rng, x, n):
        return factor * bowl(rng, x, n)

    assert_usually(lambda key: bowl_regret(plain(scaled, key=key).x) < 0.25)


@plain_shape
def test_the_scales_of_the_bounds_do_not_matter():
    lower, upper = np.array([0, 1e3]), np.array([1e-6, 1e9])

    def unit(x):
        return (x - lower) / (upper - lower)

    def answer(key):
        return plain(lambda rng, x, n: bowl(rng, unit(x), n), np.c_[lower, upper], key).x

    assert_usually(lambda key: bowl_regret(unit(answer(key))) < 0.25)


@plain_shape
@pytest.mark.parametrize(
    "simulator",
    [
        lambda rng, x, n: np.full(n, 3.0),
        lambda rng, x, n: np.zeros(n),
        lambda rng, x, n: np.maximum(0, rng.normal(size=n) - 3),
    ],
)
def test_a_quantile_that_never_changes_ends_the_run_well(simulator):
    result = plain(simulator)
    assert result.success and result.nfev == BUDGET
    assert np.isfinite(result.surface.predict(result.x[None])).all()


@plain_shape
def test_a_deterministic_simulator_is_solved_precisely():
    def exact(rng, x, n):
        return np.full(n, location_and_scale(x)[0])

    assert_usually(lambda key: abs(plain(exact, key=key).x - [0.2, 0.6]).max() < 3e-3)


@plain_shape
def test_whole_losses_with_many_ties():
    def counts(rng, x, n):
        return rng.poisson(0.5 + location_and_scale(x)[0], n)

    assert_usually(lambda key: location_and_scale(plain(counts, key=key).x)[0] < 0.5)


@plain_shape
def test_an_optimum_in_a_corner_is_found_inside_the_bounds():
    def finds_it(key):
        result = plain(lambda rng, x, n: rng.normal(10 * (x[0] - x[1]), 0.3, n), key=key)
        assert ((result.design >= 0) & (result.design <= 1)).all()
        return abs(result.x - [0, 1]).max() < 0.02

    assert_usually(finds_it)


@plain_shape
def test_a_region_of_infinite_losses_is_avoided():
    def finds_it(key):
        result = plain(lambda rng, x, n: np.where(x[1] > 0.7, np.inf, bowl(rng, x, n)), key=key)
        assert result.success and result.x[1] <= 0.7
        return bowl_regret(result.x) < 0.5

    assert_usually(finds_it)


@plain_shape
def test_a_huge_penalty_costs_no_more_than_an_infinite_one():
    def regret(penalty, key):
        def simulator(rng, x, n):
            losses = rng.normal(10 * np.sum((x - [0.3, 0.6]) ** 2), 1, n)
            return np.where(x.sum() > 1.1, penalty, losses)

        return 10 * np.sum((plain(simulator, key=key).x - [0.3, 0.6]) ** 2)

    assert_usually(lambda key: regret(1e6, key) <= 1.2 * regret(np.inf, key) < 0.2, rate=0.85)


@plain_shape
def test_the_answer_goes_to_the_foot_of_a_cliff():
    def simulator(rng, x, n):  # the chance of the large loss passes 10% at x[0] = 0.6
        chance = 0.2 / (1 + np.exp(30 * (0.6 - x[0])))
        return rng.normal(10 * (x[1] - 0.5) ** 2 - 10 * x[0], 0.5, n) + 50 * (
            rng.random(n) < chance
        )

    answer = functools.cache(lambda key: plain(simulator, key=key).x[0])
    assert_usually(lambda key: answer(key) > 0.45)
    assert_rate(lambda key: answer(key) < 0.6, rate=0.96, keys=12)


@plain_shape
def test_scarce_runs_buy_many_points_and_still_find_the_tail():
    result_of = functools.cache(lambda key: plain(bowl, key=key, budget=150))

    def buys_many(key):
        runs = result_of(key).replications
        return np.median(runs[runs > 0]) == 2 and np.sum(runs > 0) > 50

    assert_usually(lambda key: bowl_regret(result_of(key).x) < bowl_regret([0.2, 0.6]) / 4, 0.7)
    assert_usually(buys_many)


@plain_shape
def test_ten_runs_a_dimension_give_an_answer_and_an_open_interval():
    def simulator(rng, x, n):
        return rng.normal(location_and_scale(x)[0], 0.02, n)

    def finds_it(key):
        result = plain(simulator, key=key, budget=20, level=0.99)
        assert result.success and result.nfev == 20
        assert np.isfinite(result.interval[0]) and result.interval[1] == np.inf
        return location_and_scale(result.x)[0] < 0.1

    assert_usually(finds_it)


def test_validation_that_cannot_bound_the_quantile_takes_a_twentieth():
    fresh = [int(jq.auto(SQUARE, level=0.95, budget=b).task.validation_runs) for b in (150, 300)]
    assert fresh == [7, 15]


@plain_shape
def test_losses_that_are_infinite_everywhere_fail_the_run():
    assert plain(lambda rng, x, n: np.full(n, np.inf)).status == jq.Status.NOT_FINITE


@plain_shape
def test_a_fixed_coordinate_stays():
    def finds_it(key):
        result = plain(bowl, [(0, 1), (0.6, 0.6)], key)
        assert (result.design[:, 1] == np.float32(0.6)).all()
        return bowl_regret(result.x) < 0.1

    assert_usually(finds_it)


def test_integer_coordinates_are_whole_in_every_run():
    def finds_it(key):
        bounds, integer = [(0, 1), (-0.5, 5.5)], [False, True]
        result = plain(lambda rng, x, n: bowl(rng, x / [1, 5], n), bounds, key, integer=integer)
        assert set(result.design[result.replications > 0, 1]) <= set(range(6))
        return result.x[1] == 3

    assert_usually(finds_it)


def test_few_whole_points_share_the_whole_budget():
    def finds_it(key):
        result = plain(lambda rng, x, n: bowl(rng, x / 2, n), [(0, 2), (0, 2)], key, integer=True)
        assert result.nfev == BUDGET
        return result.x.tolist() == [1, 1]

    assert_usually(finds_it)


@plain_shape
def test_losses_of_minus_infinity_below_the_level_are_no_fault():
    def simulator(rng, x, n):
        return np.where(rng.random(n) < 0.3 * x[0], -np.inf, bowl(rng, x, n))

    def finds_it(key):
        result = plain(simulator, key=key)
        assert result.success
        return bowl_regret(result.x) < 0.5

    assert_usually(finds_it)


@plain_shape
def test_the_best_of_more_points_than_a_window_holds_is_seen():
    algorithm = jq.auto(SQUARE, level=LEVEL, budget=BUDGET, crn=False)
    state, requests = algorithm.ask(algorithm.init(0))
    state, rng, rows = algorithm.init(0), np.random.default_rng(0), len(requests.n)
    for corner in (0, 0, 0, 0.9):
        x = corner + 0.1 * rng.random((rows, 2))
        outputs = np.resize(rng.normal(-9 * corner, size=8 * rows), algorithm.round_runs)
        state = algorithm.tell(state, unasked(x, 4), outputs)
    assert 3 * rows > len(state.memory.basin.model.centre.used)
    assert algorithm.result(state).x.min() >= 0.9


@plain_shape
def test_a_lone_point_that_looks_a_little_better_is_not_the_answer():
    algorithm = jq.auto(SQUARE, level=LEVEL, budget=BUDGET, crn=False)
    rows, runs = algorithm.sizes.requests, 7
    x = np.vstack([0.2 * np.random.default_rng(0).random((rows - 1, 2)), [1, 1]])
    outputs = np.tile(stats.norm.ppf((np.arange(runs) + 0.5) / runs), (rows, 1))
    outputs[-1] -= 0.02
    told = unasked(x, runs), np.resize(outputs, algorithm.round_runs)
    result = algorithm.result(algorithm.tell(algorithm.init(0), *told))
    model = result.surface.model.models[1]
    assert jax.jit(lambda model: model.predict(jnp.asarray(x)))(model)[0].argmin() == rows - 1
    assert result.x.max() <= 0.2


def test_near_the_median_one_level_is_modelled():
    assert_usually(lambda key: location_and_scale(plain(bowl, key=key, level=0.5).x)[0] < 0.25)


def finished(simulator, key):
    """The result of a budget that pays for a finish, and whether kriging took it back."""
    result = plain(simulator, key=key, budget=20_000)
    assert result.success and result.nfev == 20_000
    return result, not result.surface.model.models[2].watched_runs.any()


def test_the_regression_finishes_a_large_budget():
    def is_precise(key):
        result, is_rugged = finished(bowl, key)
        return bowl_regret(result.x) < 0.01 and not is_rugged

    assert_usually(is_precise, rate=0.85)


def test_the_finish_reaches_an_optimum_on_a_bound():
    def sloping(rng, x, n):
        return rng.normal(10 * x[0] + 10 * (x[1] - 0.6) ** 2, 1, n)

    def is_on_the_bound(key):
        result, is_rugged = finished(sloping, key)
        return result.x[0] < 0.002 and abs(result.x[1] - 0.6) < 0.05 and not is_rugged

    assert_usually(is_on_the_bound)


def test_kriging_goes_on_where_no_quadratic_fits():
    def kinked(rng, x, n):
        return rng.normal(10 * abs(x - [0.2, 0.6]).sum(), 1e-3, n)

    def is_precise(key):
        result, is_rugged = finished(kinked, key)
        return abs(result.x - [0.2, 0.6]).max() < 1e-3 and is_rugged

    assert_usually(is_precise, rate=0.85)


def below_line(limit, x):
    return jnp.stack([x.sum() - limit, -1.0])


def featured(limit=0.8, x0=(0.1, 0.1)):
    """The other options all at once, so that they cost one compilation."""
    constraint = jax.tree_util.Partial(below_line, jnp.asarray(limit, float))
    options = {"risk": "cvar", "crn": True, "constraint": constraint, "x0": x0}
    return jq.auto(SQUARE, level=1 - LEVEL, budget=4_000, direction="maximize", **options)


def profit(rng, x, n):
    return -bowl(rng, x, n)


def test_the_lower_tail_mean_is_maximized_within_the_constraint():
    def tail_mean(x):
        return np.dot(location_and_scale(x), [1, stats.norm.pdf(Z) / (1 - LEVEL)])

    @functools.cache
    def result_of(key):
        result, log = solve(featured(), profit, key)
        assert max(x.sum() for x, *_ in log) <= np.float32(0.8)
        np.testing.assert_allclose(log[0][0], [0.1, 0.1])
        return result

    def is_covered(key):
        return (result := result_of(key)).interval[0] < -tail_mean(result.x) < result.interval[1]

    line = {"type": "ineq", "fun": lambda x: 0.8 - x.sum()}
    best = optimize.minimize(tail_mean, [0.3, 0.3], constraints=line)
    assert_usually(lambda key: tail_mean(result_of(key).x) - best.fun < 0.05)
    assert_usually(is_covered, rate=0.85)


def test_each_request_shares_all_its_numbers_with_another():
    _, (*search, _) = solve(featured(), profit)
    assert len({stream for *_, stream in search}) == 1
    first_half = np.cumsum([n for _, n, _, _ in search]) < 1_800
    assert len({n for _, n, _, _ in itertools.compress(search, first_half)}) == 1
    addresses = collections.Counter((start, n) for _, n, start, _ in search)
    assert np.mean([addresses[start, n] > 1 for _, n, start, _ in search]) > 0.85


def share(result):
    return result.surface.model.models[1].parts.process.shared_noise[1]


def ignored(key):
    unseeded = generator(key)
    return solve(featured(2), lambda _, x, n: profit(unseeded, x, n), key)[0]


@pytest.mark.xfail(strict=True, raises=AssertionError, reason="own noise passes for the nugget")
def test_noise_that_is_not_shared_counts_mostly_as_a_points_own():
    assert_usually(lambda key: share(ignored(key)) < 0.5, rate=0.75)


def test_sharing_is_learnt_and_not_assumed():
    unshared = functools.cache(ignored)

    def is_learnt(key):
        shared, _ = solve(featured(2), profit, key)
        agree = abs(unshared(key).x - shared.x).max() < 0.15
        return share(shared) > 0.99 and share(unshared(key)) < 0.9 and agree

    def keeps_its_noise(key):  # whether as its own or as a nugget, which equal runs make alike
        centre = unshared(key).surface.model.models[1].centre
        runs = jnp.min(centre.window.runs)
        return centre.noise(runs) > 0.5 * (centre.scale * centre.deviation) ** 2 / runs

    assert_usually(is_learnt)
    assert_usually(keeps_its_noise, rate=0.75)


@pytest.mark.own_keys  # they give a large shared error
@pytest.mark.parametrize("key", [4, 40])
def test_an_error_that_points_share_does_not_move_the_optimum(key):
    """Points with few runs and with many differ by a constant, as large as the bowl is deep."""
    study = jq.Study([(0, 1)], level=0.9, budget=2_000, key=key, crn=True)
    while not study.done:
        for request in study.ask():
            noise = np.random.default_rng(request.seed).normal(size=request.n)
            study.tell(request, (request.x[0] - 0.3) ** 2 + noise)
    np.testing.assert_allclose(study.result().x, [0.3], atol=0.02)


def test_a_tiny_feasible_region_is_found():
    result, log = solve(featured(0.02), profit)
    assert result.success and max(x.sum() for x, *_ in log) <= np.float32(0.02)


def test_an_empty_feasible_region_is_reported_without_a_run():
    result, log = solve(featured(-1), profit)
    assert result.status == jq.Status.INFEASIBLE and not log


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"crn": "yes"}, ValueError, "crn must be True or False, got 'yes'"),
        ({"risk": "mode"}, ValueError, "risk must be one of 'var', 'cvar', 'mean'"),
        ({"integer": [0, 1]}, ValueError, "one bool for each of the 2 coordinates"),
        ({"integer": True, "bounds": [(0.2, 0.8)]}, ValueError, "coordinate 0 is integer"),
        ({"integer": True, "x0": [0.5, 1]}, ValueError, "x0 must be whole"),
        ({"x0": [2, 0]}, ValueError, "x0 must lie inside the bounds"),
        ({"constraint": lambda x: float(x[0])}, TypeError, "constraint must be a JAX function"),
        ({"bounds": [(0, 1)] * 51}, ValueError, "at most 50 pairs, got 51"),
        ({"capacity": 2}, ValueError, "capacity must be between"),
    ],
)
def test_bad_options_are_named(options, error, message):
    with pytest.raises(error, match=message):
        jq.auto(**{"bounds": SQUARE, "level": LEVEL, "budget": BUDGET} | options)


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_the_smallest_budget_that_is_named_works(level):
    with pytest.raises(ValueError, match="smallest budget that works") as refusal:
        jq.auto(SQUARE, level=level, budget=9)
    smallest = int(str(refusal.value).split()[-1])
    assert jq.auto(SQUARE, level=level, budget=smallest).task.budget == smallest <= 20
    with pytest.raises(ValueError, match=f"works is {smallest}"):
        jq.auto(SQUARE, level=level, budget=smallest - 1)
