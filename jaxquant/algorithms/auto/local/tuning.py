"""The tuned numbers of the search under limits, each with its reason."""

# Rounds. A small budget still gets so many, so that the region can cross the space and then shrink.
ROUNDS = 16
GROWTH = 0.15  # a round adds this share to the runs so far, so that late rounds refine
FIRST_SHARE = 1 / 150  # of the search, at least, for a round: it bounds the rounds of large budgets
CENTRE_SHARE = 0.2  # of a round, for the current plan: it pins the fits where the answer will be
SETTLED = 0.4  # runs near the plan for each run left, from where the test gains more by them

# The regression.
REACH = 1.25  # half-widths from a region's middle, at which a point counts half in one dimension
KIND = 2.0  # coefficients' worth of belief that one is like the others of its kind
TILT = 0.03  # the first variance of a tilt: with less, a change of spread goes unseen

# A side of the trust region shrinks while a fit exceeds one of these, and otherwise grows.
CURVATURE = 4.0  # standard errors. A square term that is just visible leaves the cubic ones small
MISFIT = 2.0  # standard errors, by which the points depart from the fit more than noise would
SPREAD = 1.7  # log odds from the plan to a typical point; beyond, few runs fall near the boundary
WIDEST, NARROWING = 0.15, 0.85  # the radius that a seen effect comes down to, and its fall a round
SEEN = 5.0  # standard errors. A side with a weaker effect needs its width, to show any
RESOLUTION = 0.02  # of a fit's slope: less curvature is harmless, and a smaller saving is none
NEAR = 1.0  # log odds: a limit with more slack has no say in the region's size
SHRINK, GROW = 0.6, 1.3  # the most in one round, so that the last round's runs still count
STRIDE = 0.7  # of the way to a side, which a step may go
MAKING_UP = 4.0  # strides further that reals may go, to make up for rounding an integer by one
MATTERS = 3.0  # standard errors of a limit's slope, below which a push to a bound may be noise
OTHER_CHOICES = 0.3  # the least share of points that draw a choice anew

# The rungs, from safe to bold: the share of the fresh runs left, and the chance to pass with it.
# The last is a long shot, for runs that would otherwise only sharpen the answer's estimates.
RUNGS = (0.13, 0.92), (0.4, 0.65), (1.0, 0.5), (1.0, 0.2), (1.0, 0.05), (1.0, 0.001)
PATIENCE = 1.4  # times the runs that a rung should need, so that its first look can already pass
DOUBT = 0.5  # standard errors of the fits, kept at even odds: a step seeks out their errors
LUCK = 2.5  # standard errors that a point's own runs are discounted by, since the best is chosen
