"""The one-dimensional examples of Wang, Ng and Haskell (2019), all with normal noise."""

from typing import Any

from jaxtyping import ArrayLike

from jaxquant._checks import as_bounds, as_choice
from jaxquant.problems._normal import normal_problem
from jaxquant.problems.problem import Problem


def figure1() -> Problem:
    """Return the problem of Figure 1 in Wang, Ng and Haskell (2019): a 0.9 quantile.

    The paper gives no interval; here it is [0, 2]. The noise is normal.
    The mean is sin(2.5x) sin(1.5x), and the variance is 0.01 + 0.25 (1 - sin(2.5x))².
    """
    return normal_problem(_figure1, as_bounds((0, 2)), level=0.9)


def experiment1() -> Problem:
    """Return Experiment 1 of Wang, Ng and Haskell (2019): a 0.95 quantile on [0, 1].

    The mean is 5 (0.2 (x - 0.02) + 1) cos(13 (x - 0.02)), and the noise is normal with
    variance 5x. The paper's budget is 1,000.
    """
    return normal_problem(_experiment1, as_bounds((0, 1)), level=0.95)


def experiment2(reading: str = "variance") -> Problem:
    """Return Experiment 2: `experiment1` with the noise v(x) = 10 (2 + sin(10πx - 0.5)).

    The paper calls v a variance, but its minimizer, 0.765, is that of a standard deviation:
    `reading` is `"variance"` or `"deviation"`.

    Examples:
        >>> print(experiment2().minimizer.round(4), experiment2("deviation").minimizer.round(4))
        [0.7604] [0.7648]
    """
    losses = {"variance": _experiment2_variance, "deviation": _experiment2_deviation}
    return normal_problem(
        losses[as_choice("reading", reading, losses)], as_bounds((0, 1)), level=0.95
    )


def _figure1(x: Any, z: ArrayLike) -> ArrayLike:
    xp = x.__array_namespace__()
    wave = xp.sin(2.5 * x[..., 0])
    return wave * xp.sin(1.5 * x[..., 0]) + (0.01 + 0.25 * (1 - wave) ** 2) ** 0.5 * z


def _experiment1(x: Any, z: ArrayLike) -> ArrayLike:
    return _mean(x) + (5 * x[..., 0]) ** 0.5 * z


def _experiment2_variance(x: Any, z: ArrayLike) -> ArrayLike:
    return _mean(x) + _spread(x) ** 0.5 * z


def _experiment2_deviation(x: Any, z: ArrayLike) -> ArrayLike:
    return _mean(x) + _spread(x) * z


def _mean(x: Any) -> Any:
    xp, shifted = x.__array_namespace__(), x[..., 0] - 0.02
    return 5 * (0.2 * shifted + 1) * xp.cos(13 * shifted)


def _spread(x: Any) -> Any:
    xp = x.__array_namespace__()
    return 10 * (2 + xp.sin(10 * xp.pi * x[..., 0] - 0.5))
