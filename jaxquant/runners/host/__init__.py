"""Optimizations that keep a record on the host: `minimize` and `Study`."""
