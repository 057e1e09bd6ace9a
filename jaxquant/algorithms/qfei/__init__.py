"""Quantile function expected improvement, by Browne et al."""
