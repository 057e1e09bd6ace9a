"""The check that the simulator's gradient agrees with its differences on shared random numbers.

With its random numbers fixed, a run is an ordinary function of x. A check scans a few lines from
the best point, picks the run that bends most unlike the others, and zooms in on the interval where
that run's rise is furthest from what its slopes give. Across a kink the rise lies between the
slopes at the two ends. Across a jump it does not, and the gap stays however short the interval.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, Key

from jaxquant._pytree import PyTree, select
from jaxquant.algorithms.core.requests import Round
from jaxquant.algorithms.gradient.pacing import most_runs
from jaxquant.task.space import Space
from jaxquant.task.task import Task

POINTS = 8  # of a zoom; a scan has one fewer
LINES = 3  # of a scan
_ZOOMS = 5
_LENGTHS = 1, 1, 1 / 3, 1 / 9  # of the lines of successive checks, as shares of the way
_SHARE, _SCARCE_SHARE, _AMPLE_RUNS = 0.04, 0.08, 400  # of the search, for all the checks
_CHECK_RUNS, _MOST_CHECKS, _ZOOM_RUNS = 200, 12, 40
_NEGLIGIBLE = 1e-3  # of the noise and the range of the run
_ROUNDINGS = 64
_STEEP = 2.0  # a cusp or a pole has slopes that are at least its gap over this
_WRONG = 0.1  # the share of a rise by which a slope may be off


class Guard(PyTree):
    """A check is under way if `depth`, the number of its next zoom, is above 0."""

    checks: Int[Array, ""]  # that have been begun
    depth: Int[Array, ""]
    run: Int[Array, ""]  # the number of the suspect
    ends: Float[Array, "2 d"]  # of its interval, in the unit cube
    weights: Float[Array, " outputs"]  # that make one number of the outputs
    negligible: Float[Array, ""]
    wrong_slopes: Int[Array, ""]  # zooms in a row whose slopes were off throughout
    mismatch: Bool[Array, ""]

    @staticmethod
    def blank(task: Task) -> "Guard":
        none, size = jnp.int32(0), jnp.zeros((), task.dtype)
        ends, weights = jnp.full((2, task.dimension), size), jnp.full(len(task.outputs), size)
        return Guard(none, none, none, ends, weights, size, none, jnp.array(False))

    def is_due(self, task: Task, progress: Array, descending: Array) -> Bool[Array, ""]:
        """The checks are spread evenly over the descent, the first right after the race."""
        return (self.depth > 0) | (descending & (progress * _plan(task)[0] >= self.checks))

    def round(self, task: Task, start: Array) -> tuple[Array, Array, Array]:
        """The points of the next round, the runs at each, and the number of the first."""
        zoom = jnp.int32(POINTS), jnp.int32(1), self.run
        return select(self.depth > 0, zoom, (zoom[0] - 1, _plan(task)[1], start))

    def destinations(self, key: Key[Array, ""]) -> Float[Array, "lines d"]:
        """Random places, mostly near the faces of the cube. The second is opposite the first."""
        angles = jnp.pi * jax.random.uniform(key, (LINES, self.ends.shape[1]), self.ends.dtype)
        return (1 + jnp.cos(angles.at[1].set(jnp.pi - angles[0]))) / 2

    def places(self, best: Float[Array, " d"], destinations: Array) -> Float[Array, "points d"]:
        """A zoom's even steps, or a scan's origin, the middles of its lines and their ends."""
        length = jnp.array(_LENGTHS, best.dtype)[self.checks % len(_LENGTHS)]
        lines = length * (destinations - best[None])
        scan = best[None] + jnp.concatenate([0 * lines[:1], lines / 2, lines, 0 * lines[:1]])
        return jnp.where(self.depth > 0, jnp.linspace(self.ends[0], self.ends[1], POINTS), scan)

    def scanned(self, space: Space, told: Round) -> "Guard":
        """Choose the run and the line whose second difference stands out most."""
        n, run = told.requests.n[: POINTS - 1], jnp.arange(len(told.outputs) // (POINTS - 1))
        outputs = told.outputs[(jnp.cumsum(n) - n)[:, None] + run[None]]
        known = (run[None] < n[:, None]) & jnp.isfinite(outputs).all(axis=-1)
        spread = _deviations(outputs.reshape(-1, outputs.shape[-1]).T, known.reshape(1, -1))
        spread = spread.sum(axis=1) / known.sum()
        weights = 1 / jnp.where(spread > 0, spread, 1)
        values = jnp.sum(outputs * weights[None, None], axis=-1)

        middle, end = slice(1, 1 + LINES), slice(1 + LINES, None)
        whole = known[:1] & known[middle] & known[end]
        bends = _deviations(values[:1] - 2 * values[middle] + values[end], whole)
        line, suspect = jnp.unravel_index(jnp.argmax(bends + whole), bends.shape)
        noise = _deviations(values[:1], known[:1]).sum() / jnp.maximum(known[0].sum(), 1)
        return self.replace(
            checks=self.checks + 1,
            depth=jnp.int32(1),
            run=(told.requests.start[0] + suspect).astype(jnp.int32),
            ends=space.to_unit(told.requests.x[jnp.stack([0 * line, 1 + LINES + line])]),
            weights=weights,
            negligible=_NEGLIGIBLE * noise,
            wrong_slopes=jnp.int32(0),
        )

    def zoomed(self, space: Space, told: Round) -> "Guard":
        """Compare rises with slopes, and go on in the interval where they differ most."""
        assert told.gradients is not None
        x, n = told.requests.x[:POINTS], told.requests.n[:POINTS]
        values = jnp.sum(told.outputs[jnp.cumsum(n) - n] * self.weights[None], axis=1)
        known = (told.gradients.runs[:POINTS] > 0) & jnp.isfinite(values)
        gradients, steps = told.gradients.values[:POINTS], jnp.diff(x, axis=0)
        left, right = (jnp.sum(each * steps, axis=1) for each in (gradients[:-1], gradients[1:]))
        whole = known[:-1] & known[1:] & jnp.isfinite(left + right)
        rises = jnp.where(whole, jnp.diff(values), 0)
        errors = jnp.where(whole, rises - (left + right) / 2, 0)
        gaps = jnp.where(whole, jnp.maximum(abs(errors) - abs(right - left) / 2, 0), 0)
        worst = jnp.argmax(gaps + abs(errors) / 4)

        negligible = self.negligible + (self.depth == 1) * _NEGLIGIBLE * abs(rises).sum()
        rounding = (
            _ROUNDINGS * jnp.finfo(x.dtype).eps * jnp.max(abs(values), where=known, initial=0)
        )
        floor = negligible + rounding
        jumps = (self.depth == _ZOOMS) & (
            gaps[worst] > floor + _STEEP * (abs(left) + abs(right))[worst]
        )
        # Steps too fine to single out, or a wrong derivative, put every interval off the same way.
        off = jnp.sign(errors) * (gaps > _WRONG * abs(rises) + rounding)
        wrong = (abs(off.sum()) >= POINTS - 2) & ((gaps.sum() > floor) | (self.wrong_slopes > 0))
        wrong_slopes = (self.wrong_slopes + 1) * (wrong & (self.depth > 1))
        goes_on = (self.depth < _ZOOMS) & ((abs(errors[worst]) > floor) | wrong)
        return self.replace(
            depth=(self.depth + 1) * goes_on,
            ends=space.to_unit(x[worst + jnp.arange(2)]),
            negligible=negligible,
            wrong_slopes=wrong_slopes,
            mismatch=self.mismatch | jumps | (wrong_slopes >= 2),
        )


def _plan(task: Task) -> tuple[Array, Array]:
    """The number of checks, and the runs at each point of a scan."""
    runs = jnp.clip(_AMPLE_RUNS, _SHARE * task.search_budget, _SCARCE_SHARE * task.search_budget)
    checks = jnp.clip(runs // _CHECK_RUNS, 1, _MOST_CHECKS)
    n = jnp.clip((runs / checks - _ZOOM_RUNS) / (POINTS - 1), 4, most_runs(task) // POINTS)
    return checks, n.astype(jnp.int32)


def _deviations(values: Array, known: Array) -> Array:
    """The distance of each known value from the mean of its row, and 0 for the others."""
    return jnp.where(known, abs(values - jnp.mean(values, 1, where=known, keepdims=True)), 0)
