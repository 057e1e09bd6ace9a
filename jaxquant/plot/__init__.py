"""Pictures of results and fitted surfaces. Drawing needs matplotlib, the `plot` extra.

`fitted` is a `Result`, or any surface with `predict(x[q, d]) -> (mean[q, m], variance[q, m])`.
Every function draws on the axes that it is given, or on new ones, and returns them. If a result
has limits, the region where their models are sure that one is broken is hatched, and the region
where they cannot tell is dotted.
"""

from jaxquant.plot._comparison import comparison
from jaxquant.plot._contours import contours
from jaxquant.plot._diagnostics import progress, residuals
from jaxquant.plot._frontier import frontier
from jaxquant.plot._sections import curves, slices

__all__ = ["comparison", "contours", "curves", "frontier", "progress", "residuals", "slices"]
