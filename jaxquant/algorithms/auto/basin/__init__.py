"""The search for the best basin: Gaussian processes on a window of points."""
