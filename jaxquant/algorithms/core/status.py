"""How an optimization ended, and what to try."""

import enum


class Status(enum.IntEnum):
    """The values of `Result.status`. Only `FINISHED` counts as success.

    Attributes:
        FINISHED: The budget is spent, and every limit was shown to hold.
        RUNNING: There is more to ask.
        NAN_OUTPUT: A run failed, and `on_failure` is "raise".
        NOT_FINITE: The estimate at the best point is infinite.
        NO_ROOM: `tell` got more runs or points than there is room for.
        INFEASIBLE: The constraint leaves nothing to search.
        STOPPED: The callback stopped the optimization.
        LIMIT_UNMET: Fresh runs show that even the most promising point breaks a limit.
        LIMIT_UNPROVEN: The fresh runs are too few to tell whether a limit holds.
        GRADIENT_MISMATCH: The simulator's gradient disagrees with its differences.
        NAN_GRADIENT: The simulator's gradient is not finite.
        NOT_POSITIVE: With `warp="log"`, a sample quantile is zero or negative.
    """

    FINISHED = 0
    RUNNING = 1
    NAN_OUTPUT = 2
    NOT_FINITE = 3
    NO_ROOM = 4
    INFEASIBLE = 5
    STOPPED = 6
    LIMIT_UNMET = 7
    LIMIT_UNPROVEN = 8
    GRADIENT_MISMATCH = 9
    NAN_GRADIENT = 10
    NOT_POSITIVE = 11


# With these there is no answer: `minimize` raises, and no runs are spent on validation.
FAILURES = (
    Status.NAN_OUTPUT,
    Status.NOT_FINITE,
    Status.NO_ROOM,
    Status.INFEASIBLE,
    Status.NAN_GRADIENT,
    Status.NOT_POSITIVE,
)

MESSAGES = {
    Status.FINISHED: "The budget is spent.",
    Status.RUNNING: "The optimization is not finished: this is the best point so far.",
    Status.NAN_OUTPUT: "The simulator failed or returned NaN. Mend it, or pass on_failure='worst' "
    "to count such runs as the worst loss.",
    Status.NOT_FINITE: "The estimate at the best point is infinite. Try other bounds, or a level "
    "further from the runs that are infinite.",
    Status.NO_ROOM: "tell got more runs than the budget or its outputs hold, or more points than "
    "the capacity, and took none of them. Raise budget or capacity.",
    Status.INFEASIBLE: "Fewer than two points that satisfy the constraint were found. If it is an "
    "equality, give it as scipy.optimize.LinearConstraint. Otherwise loosen it, pass feasible "
    "points as x0, or tighten the bounds around the feasible region.",
    Status.STOPPED: "The callback stopped the optimization: this is the best point so far.",
    Status.LIMIT_UNMET: "No point seems to meet {limits}: on fresh runs even the most promising "
    "one, which is x, falls short. Loosen the limit, or widen the bounds.",
    Status.LIMIT_UNPROVEN: "There are too few runs to tell whether x, the most promising point, "
    "meets {limits}. Go on from this study or its checkpoint with a larger budget. Starting afresh "
    "until the test passes would add up the chances of error.",
    Status.GRADIENT_MISMATCH: "The simulator's gradient disagrees with its differences, as it "
    "does when the output jumps or a discrete draw depends on x. Use method='auto'.",
    Status.NAN_GRADIENT: "The simulator's gradient is NaN or infinite. Look for a square root or "
    "a norm at 0, or an unsafe branch of jnp.where, or use method='auto'.",
    Status.NOT_POSITIVE: "warp='log' needs positive outputs, but a point's sample quantile at one "
    "of the levels is zero or negative. Add a constant to the output, or leave warp out.",
}


class Caveat(enum.IntEnum):
    """What a reader should know about the evidence on a limit."""

    NONE = 0
    NEVER_VARIED = 1
    LARGER_LOSSES = 2
    FEW_RUNS_CARRY = 3


CAVEATS = {
    Caveat.LARGER_LOSSES: "The bound on {limit} is widened, because other runs had far larger "
    "losses than the fresh runs at x, which may have missed such a loss.",
    Caveat.FEW_RUNS_CARRY: "The bound on {limit} is widened, because a few runs carry its value.",
}
