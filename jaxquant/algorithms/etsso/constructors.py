"""The public constructors of the eTSSO algorithms."""

from collections.abc import Callable, Mapping, Sequence
from typing import Literal

import jax
import optax

from jaxquant import search
from jaxquant._checks import MAX_BUDGET, ArrayLike, Count, Scalar
from jaxquant.algorithms.etsso.algorithm import ETSSO
from jaxquant.algorithms.etsso.nested import TSSO
from jaxquant.algorithms.etsso.settings import build, no_growth
from jaxquant.task.measures import Quantile
from jaxquant.task.parameters import SpaceLike


def etsso_qml(
    bounds: SpaceLike,
    *,
    level: Scalar | None = None,
    budget: Count,
    direction: Literal["minimize", "maximize"] = "minimize",
    objective: Quantile | None = None,
    warp: Literal["log"] | None = None,
    lower_levels: Sequence[float] | float | None = None,
    design: Count | ArrayLike | Mapping[str, ArrayLike] | None = None,
    reps: Count | None = None,
    cross_validate: bool | None = None,
    sections: Count = 10,
    tolerance: Scalar | Literal["smallest", "largest"] | None = None,
    effort: Count | Literal["adaptive"] | None = None,
    schedule: Callable[[jax.Array, jax.Array], Scalar] = search.minimum_replications,
    capacity: Count | None = None,
    kernel: Literal["gaussian", "matern52", "matern32"] = "gaussian",
    prior: bool = True,
    penalty: bool | float = True,
    optimizer: optax.GradientTransformation | None = None,
    validation_runs: Count = 0,
    on_failure: Literal["raise", "worst"] = "raise",
) -> ETSSO:
    """eTSSO-QML: a two-stage search that climbs from a calm quantile level to the objective.

    Each iteration adds the point with the highest expected improvement at the highest level that
    is estimated well enough, then shares further runs by optimal computing budget allocation
    (OCBA). The answer is the point with the lowest sample quantile (Wang, Ng and Haskell, 2019,
    arXiv:1901.05768, Algorithm 1). Limits, constraints, integers and choices need `auto`.

    Args:
        bounds: A (lower, upper) pair for each coordinate, or a dict from names to pairs or `Real`.
        level: The level of the quantile to optimize.
        budget: The number of simulator runs, T.
        direction: Whether the quantile should be low or high.
        objective: A `Quantile` of a named output, in place of `level`.
        warp: "log" models the logarithm of the output, which suits quantiles that are positive
            and span orders of magnitude. Results stay in the output's units. A sample quantile
            that is not positive ends the optimization with `Status.NOT_POSITIVE`.
        lower_levels: The levels that lead to `level`, in order from the one nearest the median.
            By default 0.6, or 0.4 for a lower tail, and none if `level` is within 0.2 of 0.5.
        design: The initial points, or a number of Latin hypercube points. By default ten a
            coordinate and at most 100, or fewer if they would take over a quarter of the budget.
        reps: The runs that a new point gets, r0. By default enough for each section to hold a
            run beyond the quantile, as far as a twentieth of the budget pays for such a design,
            and at least two a section and one beyond the quantile in all.
        cross_validate: Whether to double r0 until the first model passes a leave-one-out test.
            True stops when the design has half the budget. The default stops at a tenth, or when
            each section holds a run beyond the quantile, and leaves a given `reps` as it is.
        sections: The number of sections that estimate the noise.
        tolerance: The first C0, the largest variance at which an estimate counts as accurate. It
            is in the output's squared units, or with `warp` a squared relative error. "smallest",
            the default, and "largest" take that variance of the design's first level.
        effort: The runs, the design's among them, after which `level` must guide the search. By
            default the design's and a tenth of the budget. With "adaptive", C0 is raised in each
            iteration instead, so that the best point can meet it by the end.
        schedule: A JAX function `(k, r0) -> r_k`, the runs of every point after iteration k.
        capacity: The most points. With so many, the rest of the budget goes to replications. By
            default at least as many as the budget and the schedule allow, up to 100 new ones.
        kernel: The correlation function of the model.
        prior: Whether the fit has weak priors; see `kriging.fit_cokriging`.
        penalty: Whether the fit penalizes levels that cross, or the penalty's step.
        optimizer: An optax `GradientTransformation` that fits the model, by default optax's L-BFGS;
            see `kriging.fit_cokriging`. Each fit starts from the last, and has 25 steps a stage,
            or 10 if the model is large.
        validation_runs: Runs of the budget that are kept for an exact interval at the answer.
        on_failure: "worst" counts a NaN as the worst loss.

    Returns:
        An `Algorithm` for `run`, `replicate` and `step`. Its `design_size`, `reps` and `capacity`
        are those that were chosen.

    Examples:
        >>> algorithm = etsso_qml([(0, 1)], level=0.95, budget=1_000, lower_levels=(0.6,), reps=20)
        >>> algorithm.design_size, algorithm.capacity
        (10, 17)
    """
    return build(ETSSO, **locals())


def etsso_q(
    bounds: SpaceLike,
    *,
    level: Scalar | None = None,
    budget: Count,
    direction: Literal["minimize", "maximize"] = "minimize",
    objective: Quantile | None = None,
    warp: Literal["log"] | None = None,
    design: Count | ArrayLike | Mapping[str, ArrayLike] | None = None,
    reps: Count | None = None,
    cross_validate: bool | None = None,
    sections: Count = 10,
    schedule: Callable[[jax.Array, jax.Array], Scalar] = search.minimum_replications,
    capacity: Count | None = None,
    kernel: Literal["gaussian", "matern52", "matern32"] = "gaussian",
    prior: bool = True,
    optimizer: optax.GradientTransformation | None = None,
    validation_runs: Count = 0,
    on_failure: Literal["raise", "worst"] = "raise",
) -> ETSSO:
    """eTSSO-Q: `etsso_qml` with the objective as its only level.

    It is the baseline of Wang, Ng and Haskell (2019, section 6.1.2). The arguments are those of
    `etsso_qml`.
    """
    return etsso_qml(lower_levels=(), **locals())


def tsso_qml(
    bounds: SpaceLike,
    *,
    level: Scalar | None = None,
    budget: Count,
    direction: Literal["minimize", "maximize"] = "minimize",
    objective: Quantile | None = None,
    warp: Literal["log"] | None = None,
    lower_levels: Sequence[float] | float | None = None,
    design: Count | ArrayLike | Mapping[str, ArrayLike] | None = None,
    reps: Count | None = None,
    cross_validate: bool | None = None,
    sections: Count = 10,
    tolerance: Scalar | Literal["smallest", "largest"] | None = None,
    capacity: Count | None = None,
    kernel: Literal["gaussian", "matern52", "matern32"] = "gaussian",
    prior: bool = True,
    penalty: bool | float = True,
    optimizer: optax.GradientTransformation | None = None,
    validation_runs: Count = 0,
    on_failure: Literal["raise", "worst"] = "raise",
) -> TSSO:
    """TSSO-QML, the earlier form of `etsso_qml` (Wang, Ng and Haskell, 2018, Algorithm 2).

    A level is modelled only at the points where its estimate has been accurate, and the answer is
    the best of those at the objective level. C0 is fixed, no effort rule forces the climb, points
    are not topped up to r_k runs, and expected improvement takes the whole predictive variance.
    The arguments are those of `etsso_qml`, but `tolerance` is "largest" by default.
    """
    tolerance = "largest" if tolerance is None else tolerance
    return build(TSSO, effort=MAX_BUDGET, schedule=no_growth, **locals())
