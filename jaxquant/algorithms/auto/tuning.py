"""The tuned numbers of `auto`, each with its reason."""

ROUNDS = 16  # a small budget still gets so many, to cross the space and then close in

# From the search for a basin to the local search.
BASIN_SHARE = 0.3  # of the runs: in many dimensions the regression needs nine rounds of its own
FIRST_RADIUS = 0.35  # length scales of the last model, beyond which other basins may lie
RUGGED = 10.0  # standard errors of misfit: the runs show detail that only kriging can follow

# The search for a basin: its points and runs.
WINDOW = (32, 16), (82, 6), (240, 0)  # the fewest a + b d points, since a fit's cost is cubic
BATCHES = 14  # rounds to fill a window: with fewer, the model learns too late
FEW_RUNS = 8  # of a point: fewer hardly show its spread, so it gets so many unless runs are scarce
WINDOWS = 1.15  # of points, over which scarce runs are spread, so that nearly all stay in view
LATER_EACH = 1.5  # times a window's share of the runs so far: it then holds three quarters of them
SINGLES = 20  # runs a dimension, below which pairs of runs would leave too few points
TRIALS = 3, 0.7  # one round in three runs the predicted best point, and all after this share
OPTIMISM = 2.0  # standard deviations below the mean, at which candidates are sought
WINDOW_REACH = 0.6  # widths of the windows, so that the search can walk out of them
CONTRAST = 3.0  # a window narrows while its values vary so many times as much as their noise

# Its Gaussian processes.
BANDWIDTH = 3.5  # of the centre, in normal scores for one run: few runs are nearly averaged
TAIL_NOISE = 1.4  # of a spread, for one run and a slope of 1, as at a normal 0.95 quantile
PENALTY = 1e4  # times the range of the best quarter of the points: such a loss only says "not here"
LENGTH = 0.14  # of a window, for each dimension: in few, there are points enough for fine detail
PRIOR_VARIANCES = 0.5, 0.2, 0.1, 0.1, 0.05, 0.003  # as in `Process`: most variation is no bowl
PRIOR_SPREADS = 0.8, 0.5, 2.0, 0.5  # of log length, relevance, variance and noise: few points

# The local search: its rounds.
GROWTH = 0.15  # a round adds this share to the runs so far, so that late rounds refine
FIRST_SHARE = 1 / 150  # of the search, at least, for a round: it bounds the rounds of large budgets
CENTRE_SHARE = 0.2  # of a round, for the current plan: it pins the fits where the answer will be
SETTLED = 0.4  # runs near the plan for each run left, from where the test gains more by them

# Its regressions.
REACH = 1.25  # half-widths from a region's middle, at which a point counts half in one dimension
KIND = 2.0  # coefficients' worth of belief that one is like the others of its kind
TILT = 0.03  # the first variance of a change of spread or tail: with less, one goes unseen
OUTLIER = 4.0  # typical residuals, beyond which a run says no more about the scale
SIGNIFICANT = 2.5  # standard errors, since an effect or a point is often the best of many
DOUBT = 0.5  # standard errors of the fits that a plan allows for: a step seeks out their errors
RESOLUTION = 0.02  # of a fit's variation: less curvature or misfit is harmless, less saving is none

# A side of its trust region shrinks while a fit exceeds one of these, and otherwise grows.
CURVATURE = 5.0, 4.0  # standard errors, for the objective and limits: cubic terms are then small
MISFIT = 2.0  # standard errors, by which the points depart from the fit more than noise would
SPREAD = 1.7  # log odds from the plan to a typical point; beyond, few runs fall near the boundary
WIDEST, NARROWING = 0.15, 0.85  # the radius that a seen effect comes down to, and its fall a round
SEEN = 10.0  # standard errors: a side with a weaker effect needs its width, or the steps go astray
SHRINK, GROW = 0.6, 1.3  # the most in one round, so that the last round's runs still count
STRIDE = 0.7  # of the way to a side, which a step may go: the fits are poor further out
MAKING_UP = 4.0  # strides further that reals may go, to make up for rounding an integer by one

# The rungs, from safe to bold: the share of the fresh runs left, and the chance to pass with it.
# The last is a long shot, for runs that would otherwise only sharpen the answer's estimates.
RUNGS = (0.13, 0.92), (0.4, 0.65), (1.0, 0.5), (1.0, 0.2), (1.0, 0.05), (1.0, 0.001)
PATIENCE = 1.4  # times the runs that a rung should need, so that its first look can already pass
