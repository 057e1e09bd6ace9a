import subprocess
import sys

import jax
import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure

from jaxquant import Choice, Integer, Real, kriging, plot
from jaxquant.algorithms.core.result import History, LimitResult, Result, Surface
from jaxquant.task.space import as_space

pytestmark = pytest.mark.usefixtures("float64")


class Bowl:
    """Two outputs, |x - 0.3|² and one more than that, each with a standard `deviation`."""

    def __init__(self, deviation=0.1):
        self.deviation = deviation

    def predict(self, x):
        mean = np.sum((x - 0.3) ** 2, axis=1, keepdims=True) + [0, 1]
        return jax.device_put((mean, np.full_like(mean, self.deviation**2)))


def result_in(bounds, model=None, sign=1):
    """A run with three design points and a padded row."""
    bounds = np.array(bounds, float)
    design = bounds[:, 0] + np.outer([0.1, 0.3, 0.9, 0.5], bounds[:, 1] - bounds[:, 0])
    history = History(design[[0, 1, 1]], np.array([3.0, 2, 2]), np.array([20, 90, 90]), None)
    surface = Surface(model or Bowl(), np.array([0.6, 0.95]), bounds, 0.0, sign)
    replications = np.array([20, 50, 20, 0])
    return Result(design[1], 2.0, None, False, 90, 1, 0, design, replications, history, surface)


def drawn(ax, label):
    (artist,) = [child for child in ax.get_children() if child.get_label() == label]
    return np.asarray(artist.get_xydata() if artist in ax.lines else artist.get_offsets()).T


@pytest.fixture
def ax():
    return Figure().subplots()


def test_curves_of_a_result(ax):
    result = result_in([(0, 1)])
    assert plot.curves(result, truth=lambda x, level: x[:, 0] * level, ax=ax) is ax
    x, y = drawn(ax, "level 0.95")
    np.testing.assert_allclose(y, (x - 0.3) ** 2 + 1)
    np.testing.assert_allclose(ax.lines[1].get_ydata(), 0.6 * x)
    band = ax.collections[0].get_paths()[0].vertices
    np.testing.assert_allclose(abs(band[:, 1] - (band[:, 0] - 0.3) ** 2), 0.196)
    np.testing.assert_allclose(drawn(ax, "design")[0], [0.1, 0.3, 0.9])
    np.testing.assert_allclose(drawn(ax, "best"), [[0.3], [1]])
    bars = ax.child_axes[0].collections[0].get_segments()
    assert [bar[1, 1] for bar in bars] == [20, 50, 20]
    ax.figure.draw_without_rendering()


def test_the_axis_names_the_risk(ax):
    assert plot.curves(result_in([(0, 1)]).replace(risk="cvar"), ax=ax).get_ylabel() == "CVaR"


def test_curves_of_any_surface_skip_fixed_coordinates(ax):
    bounds = [(1.3, 1.3), (0, 2)]
    plot.curves(Bowl(), bounds, outputs=[0], labels=["bowl"], truth=lambda x: x[:, 0], ax=ax)
    x, y = drawn(ax, "bowl")
    np.testing.assert_allclose(y, (x - 0.3) ** 2 + 1)
    np.testing.assert_allclose(drawn(ax, "truth")[1], 1.3)


def test_contours_put_each_coordinate_on_its_axis(ax):
    plot.contours(result_in([(0, 1), (-2, 4)]), ax=ax)
    filled, design, best = ax.collections
    assert filled.get_paths()[0].contains_point((0.3, 0.4))
    assert not filled.get_paths()[0].contains_point((0.3, 2))
    assert len(design.get_offsets()) == 3
    np.testing.assert_allclose(best.get_offsets(), [[0.3, -0.2]])


@pytest.mark.parametrize("height", [0.0, 1e9])
def test_contours_of_a_flat_surface(ax, height):
    class Flat:
        def predict(self, x):
            return np.full((len(x), 1), height), np.zeros((len(x), 1))

    lower, upper = plot.contours(Flat(), [(0, 1)] * 2, ax=ax).collections[0].levels
    assert lower < height < upper


def test_the_colour_bar_resolves_a_large_offset(ax):
    result = result_in([(0, 1)] * 2)
    plot.contours(result.surface.replace(offset=1e9), ax=ax).figure.draw_without_rendering()
    labels = [label.get_text() for label in ax.figure.axes[-1].get_yticklabels()]
    assert len(set(labels)) == len(labels) > 3


def test_slices_pass_through_the_best_point():
    result = result_in([(0, 1), (0, 2), (1, 1), (0, 3)])
    axes = plot.slices(result)
    pyplot.close(axes[0].figure)
    assert [ax.get_xlabel() for ax in axes] == ["x[0]", "x[1]", "x[3]"]
    x, y = drawn(axes[1], "level 0.95")
    np.testing.assert_allclose(y, 1 + (x - 0.3) ** 2 + 0.7**2 + 0.6**2)


def test_progress_compares_runs_at_equal_budgets(ax):
    single = result_in([(0, 1)])
    spent = np.array([[10, 20, 40], [10, 30, 40], [15, 40, 40]])
    x = np.array([[9.0, 5, 1], [8, 2, 0], [7, 3, 3]])[..., None]
    batch = single.replace(history=History(x, None, spent, None))
    plot.progress({"batch": batch, "single": single}, lambda x: 2 * x[..., 0], ax=ax)
    np.testing.assert_allclose(drawn(ax, "batch"), [[15, 20, 30, 40], [16, 14, 10, 2]])
    np.testing.assert_allclose(drawn(ax, "single"), [[20, 90], [0.2, 0.6]])
    assert plot.progress(single, ax=ax).lines[-1].get_ydata().tolist() == [3, 2]


@pytest.mark.parametrize("sign", [1, -1])
def test_residuals_match_a_model_without_the_point(ax, sign):
    x = np.linspace(0, 1, 6)[:, None]
    y, noise = np.sin(5 * x) + [3, 4], np.tile(0.04 * np.eye(2), (6, 1, 1))
    observed = np.arange(6)[:, None] < [6, 4]
    fixed = kriging.Hyperparameters(np.full((2, 1), 0.3), np.ones(2), np.ones(1))
    model = kriging.cokriging(x, y, noise, fixed, observed=observed)
    without = kriging.cokriging(x, y, noise, fixed, observed=observed & (x > 0))
    mean, variance = (float(part[0, 1]) for part in without.predict(x[:1]))
    points = drawn(plot.residuals(result_in([(0, 1)], model, sign), ax=ax), "level 0.95")
    assert points.shape == (2, 4)
    expected = [mean, (y[0, 1] - mean) / np.sqrt(variance + 0.04)]
    np.testing.assert_allclose(sign * points[:, 0], expected, rtol=1e-2)


def test_residuals_of_named_parts_keep_their_own_scale(ax):
    class Parts(Bowl):
        def residuals(self):
            predicted = np.array([[4.5], [3], [99]])
            return kriging.Residuals(predicted, 3 - predicted, predicted < 9, ("centre",))

    plot.residuals(result_in([(0, 1)], Parts(), sign=-1), ax=ax)
    np.testing.assert_allclose(drawn(ax, "centre"), [[4.5, 3], [-1.5, 0]])


SPACE = {"rate": Real(1e-3, 1, log=True), "rule": Choice(["fifo", "lifo"]), "staff": Integer(1, 4)}


def named_result():
    space = as_space(SPACE)
    result = result_in(space.bounds).replace(x=np.array([0.1, 1, 2]))
    return result.replace(surface=result.surface.replace(labels=space.labels))


def ticks(labels):
    return [label.get_text() for label in labels]


def test_slices_show_names_log_scales_choices_and_integers():
    rate, rule, staff = axes = plot.slices(named_result(), axes=Figure().subplots(3))
    assert [ax.get_xlabel() for ax in axes] == list(SPACE)
    assert [ax.get_xscale() for ax in axes] == ["log", "linear", "linear"]
    assert np.median(drawn(rate, "level 0.95")[0]) == pytest.approx(10**-1.5, rel=1e-3)
    assert ticks(rule.get_xticklabels()) == ["fifo", "lifo"]
    bars = rule.containers[0][0].get_xydata()
    np.testing.assert_allclose(bars, [[0, 1.04 + 0.3**2 + 1.7**2], [1, 1.04 + 0.7**2 + 1.7**2]])
    x, y = drawn(staff, "level 0.95")
    np.testing.assert_allclose(y, 1.04 + 0.7**2 + (x.round() - 0.3) ** 2)
    rate.figure.draw_without_rendering()


def test_steps_are_cells_at_their_values(ax):
    result, labels = result_in([(5, 6)]), as_space({"shift": Real(5, 6, step=0.25)}).labels
    plot.curves(result.replace(surface=result.surface.replace(labels=labels)), ax=ax)
    x, y = drawn(ax, "level 0.95")
    np.testing.assert_allclose(x.reshape(5, 2).mean(axis=1), [5, 5.25, 5.5, 5.75, 6])
    np.testing.assert_allclose(y[::2], (np.arange(5) - 0.3) ** 2 + 1)  # the model counts the steps
    np.testing.assert_allclose(ax.get_xlim(), [4.875, 6.125], atol=1e-3)


def test_contours_cut_a_chosen_plane_through_the_answer(ax):
    plot.contours(named_result(), {"rate": (0.01, 0.3)}, coordinates=("rate", 1), ax=ax)
    assert ax.get_xlabel() == "rate\n(at staff=2)" and ax.get_xlim() == pytest.approx((0.01, 0.3))
    assert ticks(ax.get_yticklabels()) == ["fifo", "lifo"]
    assert ax.collections[0].levels[0] == pytest.approx(1 + 0.3**2 + 1.7**2)
    through = {"rate": 0.3, "rule": "fifo", "staff": 1}
    other = plot.contours(Bowl(), SPACE, coordinates=(2, 0), through=through, ax=Figure().gca())
    assert other.get_xlabel() == "staff\n(at rule=fifo)" and other.get_yscale() == "log"


def limited(dimension, deviation=0.0):
    """The limits hold between 0.1 and 0.4 from the bowl's centre."""
    result = result_in([(0, 1)] * dimension, Bowl(deviation))
    limits = tuple(
        LimitResult(1.0, None, False, threshold, result.surface, side, "mean", "wait")
        for side, threshold in (("<=", 1.16), (">=", 1.01))
    )
    return result.replace(limits=limits, feasible=False)


def test_curves_hatch_where_a_limit_is_broken(ax):
    plot.curves(limited(1), ax=ax).figure.draw_without_rendering()
    spans = {
        each.get_label(): each.get_paths()[0].get_extents().intervalx
        for each in ax.collections
        if each.get_hatch()
    }
    np.testing.assert_allclose(spans["breaks Mean('wait') <= 1.16"], [0.7, 1], atol=0.005)
    np.testing.assert_allclose(spans["breaks Mean('wait') >= 1.01"], [0.2, 0.4], atol=0.005)
    np.testing.assert_allclose(drawn(ax, "best, not shown feasible")[0], 0.3)


def test_only_what_the_models_are_sure_of_is_hatched_and_their_doubt_is_dotted(ax):
    result = limited(1, deviation=0.09 / 1.96)  # the band is 0.09 to each side
    plot.curves(result.replace(limits=result.limits[:1]), ax=ax).figure.draw_without_rendering()
    broken, doubtful = (each for each in ax.collections if each.get_hatch())
    np.testing.assert_allclose(broken.get_paths()[0].get_extents().intervalx, [0.8, 1], atol=0.005)
    ends = doubtful.get_paths()[-1].get_extents().intervalx
    np.testing.assert_allclose(ends, [0.3 + 0.07**0.5, 0.8], atol=0.005)

    result, ax = limited(2, deviation=0.09 / 1.96), Figure().subplots()
    plot.contours(result.replace(limits=result.limits[:1]), ax=ax)
    broken, doubtful = (each.get_paths()[0].vertices - 0.3 for each in ax.collections[-2:])
    assert np.linalg.norm(broken, axis=1).min() == pytest.approx(0.5, abs=0.005)
    distances = np.linalg.norm(doubtful, axis=1)
    np.testing.assert_allclose([distances.min(), distances.max()], [0.07**0.5, 0.5], atol=0.005)


def test_the_legend_of_slices_takes_no_panels_room():
    result = limited(3)
    limits = tuple(result.limits[0].replace(threshold=1.1 + index / 100) for index in range(6))
    (figure,) = {ax.figure for ax in plot.slices(result.replace(limits=limits))}
    figure.draw_without_rendering()
    pyplot.close(figure)
    assert len(figure.legends[0].get_texts()) == 7
    boxes = [ax.get_position() for ax in figure.axes]
    assert sum(box.width for box in boxes) > 0.7 and boxes[0].height > 0.5


@pytest.mark.parametrize("others", [0, 9])
def test_an_array_is_hatched_by_its_worst_element_however_many_limits_come_first(ax, others):
    result = limited(1)
    loose = [result.limits[0].replace(threshold=9.0 + index) for index in range(others)]
    surface = result.surface.replace(length=3)
    array = result.limits[0].replace(threshold=np.array([9, 1.16, 8]), surface=surface)
    plot.curves(result.replace(limits=(*loose, array)), ax=ax).figure.draw_without_rendering()
    (span,) = (each.get_paths()[0].get_extents() for each in ax.collections if each.get_hatch())
    np.testing.assert_allclose(span.intervalx, [0.7, 1], atol=0.005)


@pytest.mark.parametrize("dimension", [2, 3])
def test_contours_draw_the_feasible_region(ax, dimension):
    plot.contours(limited(dimension), ax=ax).figure.draw_without_rendering()
    *_, outer, inner, broken = ax.collections
    for line, radius in (outer, 0.4), (inner, 0.1):
        distances = np.linalg.norm(line.get_paths()[0].vertices - 0.3, axis=1)
        np.testing.assert_allclose(distances, radius, atol=0.002)
    hatched = [broken.get_paths()[0].contains_point((x, 0.3)) for x in (0.3, 0.5, 0.8)]
    assert hatched == [True, False, True]
    assert "Mean('wait') <= 1.16" in ticks(ax.get_legend().get_texts())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ax: plot.curves(result_in([(0, 1)] * 2), ax=ax), "needs 1 free coordinate"),
        (lambda ax: plot.contours(result_in([(0, 1)]), ax=ax), "needs 2 free coordinates"),
        (lambda ax: plot.curves(Bowl(), ax=ax), "bounds is needed"),
        (lambda ax: plot.curves(Bowl(), (0, 1), outputs=[2], ax=ax), "indices below 2"),
        (lambda ax: plot.curves(Bowl(), (0, 1), labels=["a"], ax=ax), "expected 2"),
        (lambda ax: plot.slices(Bowl(), (0, 1)), "through is None"),
        (lambda ax: plot.slices(result_in([(0, 1)] * 2), axes=[ax]), "got 1 axes"),
        (lambda ax: plot.contours(named_result(), coordinates=("rate", 0)), "must be two of"),
        (lambda ax: plot.contours(named_result(), {"rte": (0, 1)}), "among .* got 'rte'"),
        (lambda ax: plot.contours(Bowl(), [(0, 1)] * 3), "through is None"),
        (lambda ax: plot.curves(3), "expected a Result or a surface"),
        (lambda ax: plot.progress([3]), "expected a Result"),
        (lambda ax: plot.residuals(Bowl()), "needs a kriging model"),
    ],
)
def test_bad_input(call, message, ax):
    with pytest.raises((TypeError, ValueError), match=message):
        call(ax)


def test_a_batch_is_refused():
    with pytest.raises(ValueError, match="batch of results"):
        plot.curves(jax.tree.map(lambda leaf: np.stack([leaf] * 2), result_in([(0, 1)])))


def test_matplotlib_is_needed_only_for_drawing():
    script = (
        "import sys; sys.modules['matplotlib'] = None; import jaxquant as jq; jq.plot.progress({})"
    )
    process = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "pip install 'jaxquant[plot]'" in process.stderr.splitlines()[-1]
