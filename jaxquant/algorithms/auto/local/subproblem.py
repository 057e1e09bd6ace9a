"""The lowest cost within smooth limits, in a region of a space with integers and constraints."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import optax
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Key

from jaxquant.algorithms.auto import tuning
from jaxquant.algorithms.auto.region import Region
from jaxquant.task.space import Space

# From places of the unit cube to their costs, and to each limit's shortfall.
Judge = Callable[[Array], tuple[Array, Array]]

_STEPS, _FIRST_STEP, _LAST_STEP = 200, 0.2, 1e-3  # of a descent, in half-widths of the region
_PENALTY, _DUAL_STEP, _MOST_MULTIPLIER = 10.0, 0.5, 8.0  # where all slopes have length 1
_STARTS, _MOVES = 8, 192  # with integers


def solve(
    judge: Judge,
    tolerance: Float[Array, " elements"],
    space: Space,
    region: Region,
    key: Key[Array, ""],
) -> tuple[Float[Array, "found d"], Float[Array, "found d"]]:
    """Decisions found from the region's centre, and their places before any rounding.

    Whole coordinates move as reals first. They are then rounded in several random ways, the reals
    move again, and last the integers take steps of one. Each start has choices of its own.
    A decision may break a constraint.
    """
    unit = region.centre[None]
    if space.integer is None:
        found = _descend(judge, space, region, unit, 1.0, jnp.zeros(space.dimension, bool))
        found = space.decide(space.project(found))
        return found, space.to_unit(found)

    integer, (lots_key, moves_key) = jnp.asarray(space.integer), jax.random.split(key)
    choice = jnp.zeros_like(integer) if space.categorical is None else space.categorical
    lots, rounding, values = jax.random.uniform(lots_key, (3, _STARTS, space.dimension), unit.dtype)
    changes = (choice[None] & (lots * choice.sum() < 1)).at[0].set(False)
    unit = jnp.where(changes, space.to_unit(space.box.decide(values)), unit)
    rounding = (0.01 + 0.98 * rounding).at[0].set(0.5)

    def descend_and_round(start: tuple[Array, Array], held: Array) -> tuple[tuple, Array]:
        x = space.from_unit(relaxed := _descend(judge, space, region, *start, held))
        rounded = jnp.where(integer[None], jnp.floor(x + rounding), x)
        # Rounding to the safe side always wins, unless the reals may go far enough to make up.
        gap = jnp.max(abs(rounded - x) * ~choice[None], axis=1, keepdims=True)
        return (space.to_unit(rounded), 1 + tuning.MAKING_UP * gap), relaxed

    start = unit, jnp.ones_like(unit[:, :1])
    (unit, _), stages = lax.scan(descend_and_round, start, jnp.stack([choice, integer]))
    found = space.decide(space.project(unit))
    found = _step(judge, tolerance, space, region, found, moves_key)
    return found, jnp.where(choice[None], space.to_unit(found), stages[0])


def best(cost: Float[Array, " q"], violation: Float[Array, " q"]) -> Int[Array, ""]:
    """The cheapest without a violation, or else the first with the least."""
    cheapest = jnp.argmin(jnp.where(violation <= 0, cost, jnp.inf))
    return jnp.where((violation <= 0).any(), cheapest, jnp.argmin(violation))


def _descend(
    judge: Judge,
    space: Space,
    region: Region,
    unit: Array,
    reach: Array | float,
    held: Bool[Array, " d"],
) -> Float[Array, "starts d"]:
    """Adam on an augmented Lagrangian, whose bounded multipliers let a limit be out of reach.

    Each start stays within the bounds, and `reach` half-widths from the region's middle.
    """
    ends = region.local(space.to_unit(jnp.asarray(space.bounds).T))
    least, most = jnp.clip(ends[:1], -reach, -1), jnp.clip(ends[1:], 1, reach)

    def values(local: Array) -> Array:
        unit = region.place(local)
        cost, shortfall = judge(unit)
        return jnp.column_stack([cost, shortfall, *_constraints(space, unit)])

    start = jnp.where(held[None], region.local(unit), jnp.clip(region.local(unit), -1, 1))
    # Differences across the region, since a slope can vanish at the start.
    sides = jnp.concatenate([jnp.eye(len(held)), -jnp.eye(len(held))]) * ~held[None]
    changes = values(start[:1] + sides / 2) - values(start[:1])
    scale = jnp.linalg.norm(jnp.nan_to_num(changes), axis=0, keepdims=True)
    scale = jnp.where(scale > 0, scale, jnp.inf)
    adam = optax.adam(
        optax.exponential_decay(_FIRST_STEP, _STEPS, _LAST_STEP / _FIRST_STEP), 0.7, 0.9
    )

    def step(_: int, carry: tuple) -> tuple:
        local, multipliers, moments = carry
        now, pull_back = jax.vjp(lambda local: values(local) / scale, local)
        excess = jnp.nan_to_num(now[:, 1:], nan=-1)
        pulls = jnp.clip(multipliers + _PENALTY * excess, 0, _MOST_MULTIPLIER)
        (slope,) = pull_back(jnp.column_stack([jnp.ones_like(now[:, 0]), pulls]))
        move, moments = adam.update(jnp.nan_to_num(slope), moments)
        local = jnp.where(
            held[None], local, jnp.clip(local + move.astype(local.dtype), least, most)
        )
        return local, jnp.clip(multipliers + _DUAL_STEP * excess, 0, _MOST_MULTIPLIER), moments

    none = jnp.zeros((len(start), scale.shape[1] - 1), start.dtype)
    local = lax.fori_loop(0, _STEPS, step, (start, none, adam.init(start)))[0]
    return jnp.where(held[None], unit, region.place(local))


def _constraints(space: Space, unit: Float[Array, "q d"]) -> list[Array]:
    """The known constraints, as columns that must be at most zero."""
    x, columns = space.from_unit(unit), []
    if (linear := space.linear) is not None:
        rows = jnp.matmul(x, linear.matrix.T, precision="highest")
        for side, sign in (linear.upper, 1), (linear.lower, -1):
            columns.append(jnp.where(jnp.isfinite(side)[None], sign * (rows - side[None]), 0))
    if space.constraint is not None:
        columns.append(jax.vmap(space.constraint)(x))
    return columns


def _step(
    judge: Judge, tolerance: Array, space: Space, region: Region, x: Array, key: Array
) -> Float[Array, "starts d"]:
    """Take the best of many moves, again and again: a choice, or up to three integers by one."""
    dimension, (lower, upper) = space.dimension, jnp.asarray(space.bounds).T
    whole = space.integer if space.categorical is None else space.integer & ~space.categorical
    eye = jnp.eye(dimension, dtype=x.dtype) * jnp.asarray(whole)[None]
    ends, turns = space.box.decide(jnp.stack([region.lower, region.upper])), dimension + 4

    def improve(x: Array, moves: Array) -> Array:
        tried = jnp.clip(x[None] + moves, *(each[None] for each in (lower, upper)))
        inside = (moves == 0) | ((tried >= ends[:1]) & (tried <= ends[1:]))
        cost, shortfall = judge(space.to_unit(tried))
        violation = jnp.maximum(shortfall - tolerance[None], 0).sum(axis=1)
        allowed = inside.all(axis=1) & space.feasible(tried)
        return tried[best(cost, jnp.where(allowed, violation, jnp.inf))]

    def turn(index: Array, x: Array) -> Array:
        lots = jax.random.uniform(jax.random.fold_in(key, index), (3, _MOVES))
        order = jnp.cumsum(eye.sum(axis=1))
        up, down, third = eye[jnp.searchsorted(order, lots * order[-1], method="compare_all")]
        swaps = up - down + third * (jnp.arange(_MOVES) % 3 - 1).astype(x.dtype)[:, None]
        moves = jnp.concatenate([0 * eye[:1], eye, -eye, swaps])
        moves = jnp.broadcast_to(moves, (len(x), *moves.shape))
        if space.categorical is not None:
            shape = 2, _MOVES, dimension
            lots, values = jax.random.uniform(jax.random.fold_in(key, turns + index), shape)
            changes = space.categorical[None] & (lots * space.categorical.sum() < 1)
            chosen = changes[None] * (space.box.decide(values)[None] - x[:, None])
            moves = jnp.concatenate([moves, chosen], axis=1)
        return jax.vmap(improve)(x, moves)

    return lax.fori_loop(0, turns, turn, x)
