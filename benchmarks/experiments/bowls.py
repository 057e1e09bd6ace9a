"""Many optimizations of easy bowls: how far auto's worst answer lies, and its interval's coverage.

The loss is depth (x - 0.3)² plus noise on [0, 1], at level 0.9. The noise that points do not share
is drawn from a key that depends on the point, as if the simulator ignored its seed.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import log_ndtr
from jax.tree_util import Partial
from scipy import stats

import jaxquant as jq
from benchmarks.experiments import Part
from benchmarks.tables import markdown, share_cell

LEVEL, OPTIMUM, FAR = 0.9, 0.3, 0.2
NOISES = {"normal": stats.norm(), "exponential": stats.expon()}


class Bowl(NamedTuple):
    depth: float
    noise: str
    shared: float | None  # the share of the noise that points have in common; None without crn
    budget: int
    optimizations: int
    risk: str = "var"


BOWLS = (
    Bowl(1.0, "normal", 1.0, 2_000, 600),
    Bowl(20.0, "exponential", 1.0, 2_000, 200),
    Bowl(20.0, "exponential", 0.5, 2_000, 100),
    Bowl(20.0, "exponential", 0.0, 2_000, 100),
    Bowl(20.0, "normal", None, 500, 500),
    Bowl(20.0, "exponential", None, 500, 500),
    Bowl(0.0, "exponential", None, 500, 400),
    Bowl(20.0, "exponential", None, 500, 400, "cvar"),
)


def loss(depth: float, skewed: bool, shared: float, key: jax.Array, x: jax.Array) -> jax.Array:
    own_key = jax.random.fold_in(key, jax.lax.bitcast_convert_type(x[0], jnp.uint32))
    score = shared**0.5 * jax.random.normal(key) + (1 - shared) ** 0.5 * jax.random.normal(own_key)
    return depth * (x[0] - OPTIMUM) ** 2 + jnp.where(skewed, -log_ndtr(-score), score)


def measure(bowl: Bowl, key: int) -> dict:
    crn, noise = bowl.shared is not None, NOISES[bowl.noise]
    algorithm = jq.auto((0, 1), level=LEVEL, budget=bowl.budget, risk=bowl.risk, crn=crn)
    data = bowl.depth, bowl.noise == "exponential", bowl.shared or 0.0
    simulator = Partial(loss, *map(jnp.asarray, data))
    results = jq.replicate(algorithm, simulator, key, bowl.optimizations, progress=False)
    distances = abs(np.asarray(results.x, float)[:, 0] - OPTIMUM)
    quantile = noise.ppf(LEVEL)
    tail = quantile if bowl.risk == "var" else noise.expect(lb=quantile, conditional=True)
    truth, (lower, upper) = bowl.depth * distances**2 + tail, np.asarray(results.interval).T
    return {
        "median": float(np.median(distances)),
        "largest": float(distances.max()),
        "far": int(np.sum(distances > FAR)),
        "held": int(np.sum((lower <= truth) & (truth <= upper))),
        "bounded": int(np.isfinite(upper - lower).sum()),
    }


def row(bowl: Bowl, found: dict) -> list[str]:
    sharing = "off" if bowl.shared is None else f"{bowl.shared:.0%} shared"
    distances = f"{found['median']:.2g}", f"{found['largest']:.2g}", str(found["far"])
    return [
        *(f"{bowl.depth:g}", bowl.noise, bowl.risk, sharing, f"{bowl.budget:,}"),
        str(bowl.optimizations),
        *(distances if bowl.depth else [""] * 3),
        share_cell(found["held"], bowl.optimizations),
    ]


PARTS = {
    "-".join(map(str, bowl)): Part(partial(measure, bowl, key)) for key, bowl in enumerate(BOWLS)
}


def report(figures: dict) -> str:
    header = ["depth", "noise", "risk", "`crn`", "budget", "optimizations", "median distance"]
    header += ["largest", f"beyond {FAR}", "interval holds the truth"]
    bowls = dict(zip(PARTS, BOWLS, strict=True))
    return markdown("Easy bowls", header, *(row(bowls[name], figures[name]) for name in figures))
