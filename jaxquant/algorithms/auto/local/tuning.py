"""The tuned numbers of the search under limits, each with its reason."""

# Rounds. A search has about so many, so that its region can cross the space and then shrink.
ROUNDS = 16
GROWTH = 0.15  # a round adds this share to the runs so far, so late rounds refine and do not hurry
FIRST_SHARE = 1 / 150  # of the search, at least, for a round: it bounds the rounds of large budgets
CENTRE_SHARE = 0.2  # of a round, for the current plan: it pins the model where the answer will be

# The trust region's side shrinks while a model bends or climbs more than this across it.
CURVATURE = 4.0  # standard errors. A square term that is just visible leaves the cubic ones small
STEEPNESS = 1.5  # log odds from the centre to the side; beyond, few runs fall near the boundary
RESOLUTION = 0.02  # of an objective's slope: less curvature is harmless, however precise the runs
SHRINK, GROW = 0.6, 1.3  # the most in one round, so that the last round's runs still count
NEAR = 1.0  # log odds: a limit with more slack at the plan has no say in the region's size
OTHER_CHOICES = 0.3  # the least share of points that try another value of a choice

# The rungs, from safe to bold: the share of the fresh runs left, and the chance to pass with it.
RUNGS = (0.18, 0.95), (0.4, 0.85), (1.0, 0.75), (1.0, 0.4), (1.0, 0.15)
LUCK = 2.5
DOUBT = 0.5
STRIDE = 0.7
SPREAD = 1.3
MISFIT = 2.0
WIDEST = 0.15
NARROWING = 0.85
SOUGHT = 0.75  # the rung that the search itself aims at
TRAVEL = 0.3
TILT = 0.03
KIND = 2.0
SHARE = 0.5
SEEN = 5.0
