"""The tuned numbers of the search under limits, each with its reason."""

# Rounds. A small budget still gets so many, so that the region can cross the space and then shrink.
ROUNDS = 16
GROWTH = 0.15  # a round adds this share to the runs so far, so that late rounds refine
FIRST_SHARE = 1 / 150  # of the search, at least, for a round: it bounds the rounds of large budgets
CENTRE_SHARE = 0.2  # of a round, for the current plan: it pins the fits where the answer will be

# Priors of the regression.
KIND = 2.0  # coefficients' worth of belief that one is like the others of its kind
TILT = 0.03  # the first variance of a tilt: with less, a change of spread goes unseen

# A side of the trust region shrinks while a fit exceeds one of these, and otherwise grows.
CURVATURE = 4.0  # standard errors. A square term that is just visible leaves the cubic ones small
MISFIT = 2.0  # standard errors, by which the points depart from the fit more than noise would
SPREAD = 1.3  # log odds from the plan to a typical point; beyond, few runs fall near the boundary
WIDEST, NARROWING = 0.15, 0.85  # the radius that a seen effect comes down to, and its fall a round
SEEN = 5.0  # standard errors. A side with a weaker effect needs its width, to show any
RESOLUTION = 0.02  # of a fit's slope: less curvature is harmless, and a smaller saving is none
NEAR = 1.0  # log odds: a limit with more slack has no say in the region's size
SHRINK, GROW = 0.6, 1.3  # the most in one round, so that the last round's runs still count
STRIDE = 0.7  # of the way to a side, which a step may go
OTHER_CHOICES = 0.3  # the least share of points that draw a choice anew

# The rungs, from safe to bold: the share of the fresh runs left, and the chance to pass with it.
RUNGS = (0.18, 0.95), (0.4, 0.85), (1.0, 0.75), (1.0, 0.4), (1.0, 0.15)
SOUGHT = 2  # the rung that the search itself aims at
DOUBT = 0.5  # of the fits' variance that the search heeds: with none, it chases their errors
LUCK = 2.5  # standard errors that a point's own runs are discounted by, since the best is chosen
