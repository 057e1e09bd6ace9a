"""Response surfaces other than kriging.

Each has `predict(x[q, d]) -> (mean[q, m], variance[q, m])`, as the kriging models do.
"""

__all__: list[str] = []
