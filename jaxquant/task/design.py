"""The first decisions to try: spread over the space, and over the inside of its feasible set."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, Key

from jaxquant._pytree import Leaf
from jaxquant.task.space import Space

_SPARE_DESIGNS = 16
_WALKERS = 4  # for each row of the design
_STEPS = 30  # of a walk, for each coordinate
_NEAREST = 2.0**-8  # of the way from a known point to a random one


def design(
    space: Space,
    key: Key[Array, ""],
    rows: int,
    points: Int[Leaf, ""],
    known: Float[Leaf, "given d"],
) -> tuple[Float[Array, "all d"], Bool[Array, " all"]]:
    """The `known` decisions and `rows` more, and which to run: the known and `points` others.

    The others are a Latin hypercube, in which further points stand in for any that are infeasible
    or come twice. So a space of no more than `points` decisions is tried whole. A constraint that
    leaves fewer than two leaves nothing to search, and none is to be run.
    """
    known = jnp.asarray(known)
    if space.integer is None and not space.constrained:
        x = space.decide(_hypercube(key, rows, points, space))
    else:
        x = _pool(space, key, rows, points, known)
        x = x[
            jnp.argsort(~_first_feasible(space, jnp.concatenate([known, x]))[len(known) :])[:rows]
        ]
    x = jnp.concatenate([known, x])
    wanted = space.feasible(x) & ~repeated(x) & (jnp.arange(len(x)) < len(known) + points)
    return x, wanted & (wanted.sum() > int(space.constrained))


def repeated(x: Float[Array, "n d"]) -> Bool[Array, " n"]:
    """Which rows equal an earlier one."""
    return jnp.tril((x[:, None] == x[None]).all(axis=-1), -1).any(axis=1)


def _hypercube(key: Array, rows: int, points: Int[Leaf, ""], space: Space) -> Array:
    """A Latin hypercube in the first `points` rows, and uniform points in the rest."""
    order, offset = jax.random.uniform(key, (2, rows, space.dimension))
    slices = jnp.argsort(jnp.where(jnp.arange(rows)[:, None] < points, order, 2), axis=0)
    inner = offset
    if space.categorical is not None:  # equal steps miss no value of a choice
        inner = jnp.where(jnp.asarray(space.categorical)[None], offset[:1], offset)
    return jnp.where(slices < points, (slices + inner) / points, offset)


def _pool(space: Space, key: Array, rows: int, points: Int[Leaf, ""], known: Array) -> Array:
    """Many decisions, in order of preference: those that had to be moved to be feasible last."""
    walk_key, *keys = jax.random.split(key, 3)
    first = _hypercube(keys[0], rows, points, space)
    unit = jnp.concatenate(
        [first, jax.random.uniform(keys[1], (_SPARE_DESIGNS * rows, len(first.T)))]
    )
    as_drawn = space.box.decide(unit)
    if not space.constrained:
        return as_drawn
    if space.linear is not None:
        unit = space.to_unit(_walk(space, walk_key, unit, _WALKERS * rows))
    if space.constraint is not None:
        # Where slopes do not lead to the feasible set, it may still be found around a known point.
        centres = space.to_unit(known)[np.arange(rows) % len(known)] if len(known) else first
        near = centres + jnp.geomspace(1, _NEAREST, rows)[:, None] * (first - centres)
        unit = jnp.concatenate([unit, space.project(jnp.concatenate([unit, near]))])
    return jnp.concatenate([as_drawn, space.decide(unit)])


def _walk(space: Space, key: Array, unit: Array, walkers: int) -> Array:
    """Points that are uniform, on the parameters' own scales, where the linear constraints hold.

    This is hit-and-run (Smith, 1984). Its directions are differences of feasible points, which
    keep the equalities and are long where the set is long.
    """
    assert space.linear is not None
    linear, only_linear = space.linear, space.replace(constraint=None)
    lower, upper = jnp.asarray(space.bounds).T
    pool = space.from_unit(only_linear.project(unit))
    pool = jnp.where(jax.vmap(linear.contains)(pool, space.slope(pool))[:, None], pool, jnp.nan)
    centre = jnp.clip(jnp.nanmean(pool, axis=0), lower, upper)

    def step(x: Array, draws: Array) -> Array:
        ends = pool[(draws[:2] * len(pool)).astype(jnp.int32)]
        direction = jnp.nan_to_num(ends[0] - ends[1])
        least, greatest = linear.chord(x, direction, lower, upper)
        moved = jnp.clip(x + (least + draws[2] * (greatest - least)) * direction, lower, upper)
        if space.log is None:
            return moved
        # Metropolis's rule, for the density 1 / x of a log scale.
        return jnp.where(draws[3] < jnp.prod(x / moved, where=jnp.asarray(space.log)), moved, x)

    def step_all(index: Array, x: Array) -> Array:
        return jax.vmap(step)(x, jax.random.uniform(jax.random.fold_in(key, index), (walkers, 4)))

    return jax.lax.fori_loop(0, _STEPS * space.dimension, step_all, jnp.tile(centre, (walkers, 1)))


def _first_feasible(space: Space, x: Array) -> Bool[Array, " n"]:
    """Which decisions are feasible and have not come before. Equal ones meet in a sort by hash."""
    unit = abs(space.to_unit(x)).astype(jnp.float32)
    factors = np.random.default_rng(0).integers(2**31, size=(1, space.dimension), dtype=np.uint32)
    bits = jax.lax.bitcast_convert_type(unit, jnp.uint32)
    hashes = jnp.sum((bits ^ (bits >> 15)) * (2 * factors + 1), axis=1, dtype=jnp.uint32)
    order = jnp.argsort(hashes)
    first = jnp.append(True, jnp.diff(hashes[order]) != 0)
    return space.feasible(x) & first.at[order].set(first)
