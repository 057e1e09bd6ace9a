"""An offset and a scale, kept on the host, that let float32 resolve outputs such as 1e9 + y."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxquant.algorithms.core.result import Result

# Rounding may blur this share of the outputs' spread.
BLUR = 2.0**-12
# Spreads further from 1 than this power of two are rescaled, since algorithms square variances.
SAFE_EXPONENT = 20


class Units(NamedTuple):
    """An algorithm sees `(output - offset) / scale`. Ordinary outputs keep 0 and 1."""

    offset: float = 0.0
    scale: float = 1.0

    def revised(self, outputs: Float[np.ndarray, " runs"], sign: int, dtype: Any) -> "Units":
        """These units if they resolve the best quarter of the distinct outputs, else new ones."""
        values = np.unique(outputs[np.isfinite(outputs)])[::sign]
        if not len(values):
            return self
        best, quartile = float(values[0]), float(values[(len(values) + 2) // 4])
        spread, eps = abs(quartile - best), float(np.finfo(dtype).eps)
        offset = next(o for o in (self.offset, 0.0, best) if eps * abs(best - o) <= BLUR * spread)
        if not 0 < spread < np.inf or abs(np.log2(spread) - np.log2(self.scale)) < SAFE_EXPONENT:
            return Units(offset, self.scale)
        return Units(offset, 2.0 ** int(np.log2(spread)))

    def encode(self, outputs: Float[np.ndarray, " runs"], sign: int, dtype: Any) -> np.ndarray:
        """Outputs as the algorithm takes them. A recorded NaN counts as the worst loss."""
        with np.errstate(over="ignore"):
            scaled = ((outputs - self.offset) / self.scale).astype(dtype)
        scaled[np.isnan(scaled)] = sign * np.inf
        return scaled

    def decode(self, result: Result) -> Result:
        """The result in the user's units, in float64."""

        def restore(values: Any) -> Any:
            return self.offset + self.scale * np.asarray(values, float)

        surface = result.surface
        if self != Units():
            surface = surface.replace(offset=np.float64(self.offset), scale=np.float64(self.scale))
        return result.replace(
            fun=restore(result.fun),
            interval=restore(result.interval),
            history=result.history.replace(fun=restore(result.history.fun)),
            surface=surface,
        )
