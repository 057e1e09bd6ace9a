"""Find the decision with the lowest tail quantile of a noisy simulator."""

from jaxquant import estimators as estimators
