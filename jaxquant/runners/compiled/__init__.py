"""Whole optimizations inside XLA: `step`, `run` and `replicate`."""
