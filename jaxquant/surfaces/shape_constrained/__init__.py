"""Regression that assumes a shape, convex or of bounded slope, in place of a formula."""

from jaxquant.surfaces.shape_constrained.convex import ConvexSurface, fit_convex
from jaxquant.surfaces.shape_constrained.lipschitz import LipschitzSurface, fit_lipschitz

__all__ = ["ConvexSurface", "LipschitzSurface", "fit_convex", "fit_lipschitz"]
