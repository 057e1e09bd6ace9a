"""The ask and tell halves, round by round, against the papers' rules written in NumPy."""

import chex
import jax
import numpy as np
import pytest

import jaxquant as jq
from jaxquant import search
from jaxquant.algorithms.core.requests import ADDED, UNASKED

pytestmark = pytest.mark.usefixtures("float64")

DESIGN = np.linspace(0, 1, 6)
LEVELS = np.array([0.6, 0.8, 0.95])


def experiment2(rng, x, n):
    mean = 5 * (0.2 * (x - 0.02) + 1) * np.cos(13 * (x - 0.02))
    return rng.normal(mean, np.sqrt(10 * (2 + np.sin(10 * np.pi * x - 0.5))), n)


def etsso(**options):
    """All of these share their compiled programs. r0 may double only on request."""
    settings = {"budget": 1_000, "design": DESIGN, "reps": 20, "cross_validate": True}
    settings |= {"tolerance": "largest", "effort": "adaptive", "capacity": 14} | options
    algorithm = jq.etsso_qml((0, 1), level=0.95, lower_levels=LEVELS[:2], **settings)
    return algorithm if "cross_validate" in options else algorithm.replace(most_reps=algorithm.reps)


class Lab:
    """Plays rounds, and keeps its own record of the samples."""

    def __init__(self, algorithm, simulator=experiment2, seed=0, levels=LEVELS):
        self.algorithm, self.simulator, self.levels = algorithm, simulator, levels
        self.state, self.rng, self.samples = algorithm.init(seed), np.random.default_rng(seed), {}
        self.record = []

    def play(self):
        self.state, requests = self.algorithm.ask(self.state)
        return self.tell(requests)

    def tell(self, requests):
        x, n, outputs = np.asarray(requests.x)[:, 0], np.asarray(requests.n), [np.zeros(0)]
        for point, runs in zip(x[n > 0], n[n > 0], strict=True):
            outputs.append(self.simulator(self.rng, point, runs))
            self.samples[point] = np.append(self.samples.get(point, []), outputs[-1])
        padded = np.pad(np.concatenate(outputs), (0, 1_000 - n.sum()))
        self.state = self.algorithm.tell(self.state, requests, padded)
        self.record.append((requests, padded))
        return x, n

    def volunteer(self, point, runs, stream=UNASKED):
        n = runs * (np.arange(14) == 0)
        self.tell(jq.Requests(np.full((14, 1), point), n, 0 * n, np.full(14, stream)))

    def replay(self, algorithm):
        """A lab whose algorithm was told this one's record, and asked nothing."""
        lab = Lab(algorithm, self.simulator)
        lab.samples = dict(self.samples)
        for requests, outputs in self.record:
            lab.state = algorithm.tell(lab.state, requests, outputs)
        return lab

    def finish(self):
        while not self.algorithm.done(self.state):
            self.play()
        return self.result

    @property
    def result(self):
        return jax.device_get(self.algorithm.result(self.state))

    @property
    def points(self):
        return np.array(list(self.samples))

    @property
    def held(self):
        return np.array([len(sample) for sample in self.samples.values()])

    def estimates(self):
        def quantiles(sample):
            return np.quantile(sample, self.levels - 1e-12, method="inverted_cdf")

        y = np.array([quantiles(sample) for sample in self.samples.values()])
        parts = np.array([[quantiles(s[j::10]) for j in range(10)] for s in self.samples.values()])
        return y, np.sum((parts - y[:, None]) ** 2, axis=1) / 90


def accurate(variances, tolerance):
    return np.logical_or.accumulate(variances[:, ::-1] <= tolerance, axis=1)[:, ::-1]


@jax.jit
def ocba(*arguments):
    return search.ocba(*arguments)


def expected_ocba(y, variances, held, runs):
    padded = (np.pad(column, (0, 14 - len(y))) for column in (y, variances, held))
    return np.asarray(ocba(*padded, runs, np.arange(14) < len(y)))[: len(y)]


def test_every_iteration_follows_algorithm_1():
    improvements = np.concatenate([follow_algorithm_1(seed) for seed in range(3)])
    # The search for the highest EI is local, and misses it in under 1% of the iterations.
    assert np.sum(improvements < 0.98) <= 3 < len(improvements) / 4


def follow_algorithm_1(seed):
    """Check each rule, and return each new point's share of the highest EI on a grid."""
    lab, improvements = Lab(etsso(), seed=seed), []
    x, n = lab.play()
    assert x[n > 0].tolist() == DESIGN.tolist() and set(n) == {0, 20}
    tolerance, modelled, budget = lab.estimates()[1][:, 0].max(), [0], 20

    for k in range(1, 20):
        remaining, h = 1_000 - lab.held.sum(), modelled[-1]
        if remaining < 20:
            break
        surface, earlier = lab.result.surface, lab.points
        assert sorted(set(surface.levels)) == LEVELS[modelled].tolist()

        x, n = lab.play()
        assert n.sum() == n[0] == 20 and x[0] not in earlier
        grid = np.append(np.linspace(0, 1, 499), x[0])[:, None]
        mean = np.asarray(surface.predict(grid)[0])[:, h]
        spatial = np.asarray(surface.model.model.spatial_variance(grid))[:, h]
        best = np.asarray(surface.predict(np.resize(earlier, (500, 1)))[0])[:, h].min()
        gains = np.asarray(jax.jit(search.expected_improvement)(mean, np.sqrt(spatial), best))
        improvements.append(gains[-1] / gains.max())

        (y, variances), held = lab.estimates(), lab.held
        lacking = np.maximum(max(20, int(np.ceil(k**2.1))) - held, 0)
        noise = variances[:, h].max()
        grown = int(budget * (1 + noise / (noise + spatial[-1]))) if k > 1 else 20
        budget = max(20 + lacking.sum(), grown)
        runs = min(budget, remaining) - 20
        n = lab.play()[1][: len(held)]
        assert n.sum() == runs
        if runs >= lacking.sum():
            scaled = variances[:, h] * held / (held + lacking)
            shares = expected_ocba(y[:, h], scaled, held + lacking, runs - lacking.sum())
            assert n.tolist() == (lacking + shares).tolist()

        (y, variances), held, remaining = lab.estimates(), lab.held, 1_000 - lab.held.sum()
        best = y[:, -1].argmin()
        final = held[best] + remaining / (len(held) + remaining / budget)
        tolerance = max(tolerance, variances[best, -1] * held[best] / final)
        sizes = accurate(variances, tolerance * (1 + 1e-12)).sum(axis=0)
        modelled = [j for j in range(3) if sizes[j] and sizes[j] not in sizes[j + 1 :]] or [0]
        result = lab.result
        assert (result.x[0], result.fun, result.nit) == (lab.points[best], y[best, -1], k)
        assert result.history.level[k] == LEVELS[modelled[-1]]

    result = lab.finish()
    assert k > 4 and result.success and result.nfev == lab.held.sum() == 1_000
    assert result.surface.levels.tolist() == LEVELS.tolist()
    return improvements


def test_effort_forces_the_objective_level():
    history = Lab(etsso(tolerance=0.0, effort=300)).finish().history
    assert history.level.tolist() == np.where(history.nfev >= 300, 0.95, 0.6).tolist()


@pytest.mark.parametrize("seed", range(3))
def test_by_default_the_calmest_estimate_is_the_tolerance_for_a_tenth_of_the_budget(seed):
    lab = Lab(etsso(tolerance=None, effort=None), seed=seed)
    lab.play()
    tolerance = lab.estimates()[1][:, 0].min()
    while lab.held.sum() < 6 * 20 + 100:
        sets = accurate(lab.estimates()[1], tolerance * (1 + 1e-12))
        guiding = max(np.flatnonzero(sets.any(axis=0)), default=0) if lab.result.nit else 0
        assert lab.result.history.level[-1] == LEVELS[guiding]
        lab.play(), lab.play()
    history = lab.finish().history
    assert set(history.level[history.nfev >= 220]) == {0.95}


def test_by_default_a_lower_level_usually_still_guides_after_the_first_iteration():
    algorithm, lower = etsso(tolerance=None, effort=None), 0
    for seed in range(24):
        lab = Lab(algorithm, seed=seed)
        lab.play(), lab.play(), lab.play()
        lower += lab.result.history.level[1] < 0.95
    assert lower >= 13  # about 90% of seeds


def test_the_rising_tolerance_reaches_the_objective_level():
    history = Lab(etsso(tolerance=0.0)).finish().history
    assert history.level[0] == 0.6 and history.level[-1] == 0.95


def test_r0_doubles_while_the_design_fails_cross_validation():
    def cliff(rng, x, n):
        return (x > 0.5) + 1e-4 * rng.normal(size=n)

    lab = Lab(etsso(design=[0, 0.2, 0.5, 0.5 + 1e-7, 0.8, 1], cross_validate=True), cliff)
    asked = [lab.play()[1].tolist() for _ in range(5)]
    most = 1_000 // (2 * 6)
    assert asked[:4] == [[runs] * 6 + [0] * 8 for runs in (20, 20, 40, most - 80)]
    assert asked[4] == [most] + [0] * 13
    assert lab.result.history.nfev[0] == 6 * most


def test_by_default_cross_validation_stops_at_a_tenth_of_the_budget():
    options = {"design": [0, 0.2, 0.5, 0.5 + 1e-7, 0.8, 1], "reps": None, "cross_validate": None}
    algorithm = etsso(**options).replace(reps=np.int32(10))
    lab = Lab(algorithm, lambda rng, x, n: (x > 0.5) + 1e-4 * rng.normal(size=n))
    assert [lab.play()[1].sum() for _ in range(3)] == [60, 36, 16]


def test_a_run_at_its_capacity_spends_the_rest_on_replications():
    lab = Lab(etsso())
    lab.play()
    for point in np.linspace(0.03, 0.93, 7):
        lab.volunteer(point, 20)
    result = lab.finish()
    assert result.success and result.nfev == lab.held.sum() == 1_000 and len(lab.points) == 14


def test_a_point_given_five_times_is_pooled_and_its_near_twin_is_fitted():
    lab = Lab(etsso(design=[0.7] * 5 + [0.7 + 1e-12]))
    lab.play()
    assert lab.result.replications[:3].tolist() == lab.held.tolist() + [0]
    assert lab.held.tolist() == [100, 20]
    result = lab.finish()
    assert result.success and len(lab.points) > 4
    assert np.isfinite(result.surface.predict(np.linspace(0, 1, 500)[:, None])).all()


def test_no_round_key_or_traced_setting_changes_what_is_compiled():
    @jax.jit
    @chex.assert_max_traces(n=1)
    def see(algorithm, state):
        """Is traced again exactly when `ask` and `tell`, which take these, would be."""

    changed = {"design": DESIGN / 2, "reps": 30, "tolerance": 0.1, "effort": 400}
    for seed, algorithm in enumerate([etsso(), etsso(**changed)]):
        lab = Lab(algorithm, seed=seed)
        for _ in range(30):  # well past the end
            see(algorithm, lab.state)
            see(algorithm, algorithm.ask(lab.state)[0])
            lab.play()
        assert algorithm.done(lab.state)


def test_asking_twice_gives_the_same_requests():
    lab = Lab(etsso())
    while not lab.algorithm.done(lab.state):
        once, first = lab.algorithm.ask(lab.state)
        _, second = lab.algorithm.ask(once)
        np.testing.assert_equal(*(jax.device_get((r.x, r.n)) for r in (first, second)))
        lab.play()


@pytest.mark.parametrize("rounds_before", [0, 1, 2, 5])
def test_unrequested_runs_are_used_and_charged(rounds_before):
    def with_a_hole(rng, x, n):
        return experiment2(rng, x, n) - 50 * (x == 0.123)

    lab = Lab(etsso(), with_a_hole)
    for _ in range(rounds_before):
        lab.play()
    before = lab.result.nit
    lab.volunteer(0.123, 7)
    lab.volunteer(0.123, 8)
    result = lab.result
    assert result.x[0] == 0.123 and result.nit == before and 15 in result.replications

    result = lab.finish()
    assert result.success and result.x[0] == 0.123 and set(DESIGN) <= set(lab.points)
    assert result.nfev == lab.held.sum() == 1_000 and lab.held.min() >= 20


def test_added_runs_are_free_and_leave_the_stage_as_it_is():
    plain, lab = Lab(etsso(), seed=1), Lab(etsso(), seed=1)
    for _ in range(6):  # the design, two iterations and a searching stage
        plain.play(), lab.play()
    lab.volunteer(0.123, 20, ADDED)
    assert lab.result.nfev == plain.result.nfev and lab.result.nit == 2
    points = lab.points
    x, n = lab.play()
    assert n.sum() > 0 and set(x[n > 0]) <= set(points) and lab.result.nit == 3
    assert lab.finish().nfev == lab.held.sum() - 20 == 1_000


@pytest.mark.parametrize("cut", [0, 8])
def test_a_round_that_is_told_in_part_returns_its_other_runs_to_the_budget(cut):
    lab = Lab(etsso())
    for _ in range(cut):
        lab.play()
    while np.count_nonzero(lab.algorithm.ask(lab.state)[1].n) == 1:
        lab.play()
    lab.state, requests = lab.algorithm.ask(lab.state)
    n = np.array(requests.n)
    assert np.count_nonzero(n) > 1
    n[n.argmax()] = 0
    lab.tell(requests.replace(n=n))
    result = lab.finish()
    assert result.success and result.nfev == lab.held.sum() == 1_000 and len(lab.points) > 9


def test_tells_alone_restore_the_state():
    lab = Lab(etsso())
    result = lab.finish()
    chex.assert_trees_all_equal(lab.replay(etsso()).result, result)


@pytest.mark.parametrize("changes", [{}, {"reps": 50, "tolerance": None, "effort": None}])
def test_a_record_goes_on_under_a_larger_budget_and_other_settings(changes):
    short = Lab(etsso(budget=300))
    before = short.finish()
    lab = short.replay(etsso(**changes))
    assert lab.result.nfev == 300 and lab.result.status == jq.Status.RUNNING
    result = lab.finish()
    assert result.success and result.nfev == lab.held.sum() == 1_000
    assert result.nit > before.nit and len(lab.points) > len(short.points)
    searches = [np.max(requests.n) for requests, _ in lab.record if requests.x[0, 0] != 0]
    assert set(map(int, searches)) == {20}  # r0 is the record's


def maximizing_with_the_2018_form(seed):
    def gain(rng, x, n):
        return -experiment2(rng, x, n)

    algorithm = jq.tsso_qml(
        (0, 1), level=0.05, budget=1_000, direction="maximize", design=DESIGN, reps=20, capacity=14
    )
    return Lab(algorithm, gain, seed, np.array([0.4, 0.05]))


@pytest.mark.parametrize("seed", range(2))
def test_the_2018_form_follows_its_algorithm_2_when_maximizing(seed):
    lab = maximizing_with_the_2018_form(seed)
    lab.play()
    tolerance, budget = lab.estimates()[1][:, 0].max(), 20
    sets = np.tile([True, False], (14, 1)) & (np.arange(14) < 6)[:, None]

    def grow_sets():
        sets[: len(lab.held)] |= accurate(lab.estimates()[1], tolerance)
        sets[: len(lab.held), 0] = True

    for k in range(1, 9):
        remaining, surface, h = 1_000 - lab.held.sum(), lab.result.surface, int(sets[:, 1].any())
        if remaining < 20:
            break
        assert surface.model.observed.tolist() == sets.tolist()
        point = lab.play()[0][:1, None]
        grow_sets()
        (y, variances), held = lab.estimates(), lab.held
        noise = variances[sets[: len(held), h], h].max()
        if k > 1:
            budget = int(budget * (1 + noise / (noise + surface.predict(point)[1][0, h])))
        shares = expected_ocba(-y[:, h], variances[:, h], held, min(budget, remaining) - 20)
        assert lab.play()[1][: len(held)].tolist() == shares.tolist()
        grow_sets()

    result, y = lab.finish(), lab.estimates()[0][:, 1]
    grow_sets()
    best = np.where(sets[: len(y), 1] | ~sets[:, 1].any(), y, -np.inf).argmax()
    assert (result.x[0], result.fun, result.nfev) == (lab.points[best], y[best], 1_000)


def test_the_2018_forms_surface_agrees_with_its_answer_when_maximizing():
    agreeing = 0
    for seed in range(16):
        result = maximizing_with_the_2018_form(seed).finish()
        means = np.asarray(result.surface.predict(result.x[None])[0])[0]
        agreeing += means[0] > means[1] == pytest.approx(result.fun, abs=1.5)
    assert agreeing >= 11  # over 93% of seeds
