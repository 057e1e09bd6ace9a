"""Intervals for the difference of a measure between two samples whose runs come in pairs."""

import numpy as np
from jaxtyping import Float

_RESAMPLES = 2_000
_REACH = 6.0  # standard deviations of a resampled quantile's rank, beyond which it never lies


def quantile_difference_ends(
    first: Float[np.ndarray, " n"],
    second: Float[np.ndarray, " n"],
    rank: int,
    error: float,
    rng: np.random.Generator,
) -> Float[np.ndarray, "2"]:
    """The bootstrap's percentiles of the second's value of this `rank` less the first's.

    Each end misses with about the chance `error`. Only ranks near the given one can be drawn, so
    the pairs further out are pooled, and the work grows with the root of their number.
    """
    runs, both = len(first), np.stack([first, second])
    reach = int(_REACH * np.sqrt(rank * (1 - rank / (runs + 1)))) + 3
    ranks = np.argsort(np.argsort(both, axis=1, kind="stable"), axis=1)
    pooled = np.clip(ranks, rank - 1 - reach, rank - 1 + reach)
    cells, sizes = np.unique(pooled, axis=1, return_counts=True)
    drawn = rng.multinomial(runs, sizes / runs, _RESAMPLES)

    def resampled(values: np.ndarray, ranks: np.ndarray) -> np.ndarray:
        order = np.argsort(ranks)
        reached = np.argmax(np.cumsum(drawn[:, order], axis=1) >= rank, axis=1)
        return np.sort(values)[ranks[order][reached]]

    with np.errstate(invalid="ignore"):
        differences = resampled(second, cells[1]) - resampled(first, cells[0])
    # Two infinite values may differ by anything.
    lows, highs = (np.where(np.isnan(differences), end, differences) for end in (-np.inf, np.inf))
    lower = np.quantile(lows, error, method="lower")
    return np.array([lower, np.quantile(highs, 1 - error, method="higher")])
