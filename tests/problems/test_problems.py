import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

from jaxquant import problems

# Minimizers (sorted) and minima from a separate search of the papers' formulas.
OPTIMA = {
    "experiment1": (problems.experiment1, [0.2587], -3.364),
    "experiment2": (problems.experiment2, [0.7604], -0.385),
    "deviation": (lambda: problems.experiment2("deviation"), [0.7648], 10.903),
    "ackley": (problems.ackley, [0.9713] * 5, 44.932),
    "rastrigin": (problems.rastrigin, [0.005, 0.005, 0.995, 0.995, 0.995], 46.298),
    "levy": (problems.levy, [-0.011, -0.011, -0.011, 0.126, 0.389], 42.175),
}
BUILDERS = {name: row[0] for name, row in OPTIMA.items()}
BUILDERS |= {"figure1": problems.figure1, "mm1": problems.mm1}
RUNS = 20_000


@jax.jit
def replications(function, x):
    return jax.vmap(function, (0, None))(jax.random.split(jax.random.key(0), RUNS), x)


@pytest.mark.parametrize("name", OPTIMA)
def test_optima(name, precision):
    build, minimizer, minimum = OPTIMA[name]
    problem = build()
    np.testing.assert_allclose(np.sort(problem.minimizer), minimizer, atol=6e-4)
    np.testing.assert_allclose(problem.minimum, minimum, atol=6e-4)
    assert problem.minimum.dtype == precision


@pytest.mark.parametrize("name", BUILDERS)
def test_simulator_has_the_stated_quantiles(name):
    problem = BUILDERS[name]()
    x, levels = problem.bounds @ [0.6, 0.4], np.array([0.1, 0.6, problem.level])
    losses = np.asarray(replications(problem.simulator, x))
    below = np.sum(losses[:, None] <= np.asarray(problem.quantile(x, levels)), axis=0)
    lower, upper = stats.binom.interval(0.9999, RUNS, levels)
    assert np.all((lower <= below) & (below <= upper))


@pytest.mark.parametrize("build", [problems.ackley, problems.rastrigin, problems.levy])
@pytest.mark.parametrize("bounds", [[(-7, 13), (-12, 8)], [(1.6, 9), (-30, -2.3)]])
def test_no_point_of_a_fine_grid_beats_the_minimizer(build, bounds):
    problem = build(2, bounds)
    grid = np.stack(np.meshgrid(*np.linspace(*problem.bounds.T, 500).T), axis=-1)
    assert np.all(np.clip(problem.minimizer, *problem.bounds.T) == problem.minimizer)
    assert np.min(np.asarray(problem.quantile(grid))) >= problem.minimum * (1 - 1e-6)


def test_minimizer_at_a_cusp():
    np.testing.assert_allclose(problems.ackley(1).minimizer, [0], atol=1e-7)


def test_regret_keeps_leading_axes():
    problem = problems.levy()
    x = np.broadcast_to(problem.minimizer, (2, 3, 5)).copy()
    x[1, 2] += 1
    regret = np.asarray(problem.regret(x))
    assert regret.shape == (2, 3)
    assert np.argwhere(regret > 1e-4).tolist() == [[1, 2]]


def test_new_boxes_and_prices_compile_nothing():
    chex.clear_trace_counter()

    @jax.jit
    @chex.assert_max_traces(n=2)
    def use(problem):
        x = problem.bounds[:, 0]
        return problem.simulator(jax.random.key(0), x), problem.regret(x)

    assert use(problems.levy(2))[1] > use(problems.levy(2, (-7, 13)))[1]
    assert use(problems.mm1())[1] > use(problems.mm1(price=2))[1]


def test_queue_mean_and_its_pathwise_slope():
    queue, x = problems.mm1(), jnp.array([1.5])
    both = jax.tree_util.Partial(jax.value_and_grad(queue.simulator, argnums=1))
    losses, slopes = map(np.asarray, replications(both, x))
    assert abs(losses.mean() - queue.mean(x)) < 4 * stats.sem(losses)
    assert abs(slopes.mean() - jax.jit(jax.grad(queue.mean))(x)[0]) < 4 * stats.sem(slopes[:, 0])


@pytest.mark.parametrize("price", [0, 1, 100])
def test_queue_minimizer(price):
    def quantile(rate):
        return stats.expon.ppf(0.95, scale=1 / (rate - 1)) + price * rate

    best = optimize.minimize_scalar(quantile, bounds=(1.25, 4)).x
    np.testing.assert_allclose(problems.mm1(price=price).minimizer, [best], atol=1e-4)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: problems.experiment2("sd"), "reading must be one of .* got 'sd'"),
        (lambda: problems.levy(0), "dimension must be .* got 0"),
        (lambda: problems.levy(3, [(0, 1), (0, 1)]), r"bounds must have .* got shape \(2, 2\)"),
        (lambda: problems.levy(2, (1, 0)), "lower <= upper"),
        (lambda: problems.mm1((0.5, 2)), "stable queue"),
        (lambda: problems.mm1(price=-1), "price must be .* got -1"),
        (lambda: problems.mm1().quantile([2.0], 95), "level must lie .* got 95"),
        (lambda: problems.mm1().quantile([2.0, 3.0]), r"x must have .* got shape \(2,\)"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
