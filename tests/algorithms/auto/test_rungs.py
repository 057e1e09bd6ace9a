"""What the choice of the next rung takes from the rungs so far."""

import jax.numpy as jnp

import jaxquant as jq
from jaxquant.algorithms.auto.local.model import Runs
from jaxquant.algorithms.auto.local.rungs import exploded
from jaxquant.algorithms.core.ladder import Ladder
from jaxquant.algorithms.core.store import Store

TASK = jq.auto(
    {"rate": (0.01, 100), "crew": jq.Integer(1, 5)},
    objective=jq.Mean("cost"),
    subject_to=[jq.Mean("wait") <= 1],
    budget=2_000,
).task
# A rung's plan and cost, and whether its cost has exploded.
RUNGS = [
    ([3, 3], 25, False),
    ([0.01, 3], 700, True),
    ([100, 3], 30, True),
    ([0.01, 2], 25.5, False),  # within the noise
    ([0.01, 4], 20, False),
    ([5, 3], 40, False),  # a safer try
    ([4, 5], 40, False),  # the scattered points reach the bounds of an integer
]


def ladder():
    blank, count = Ladder.blank(TASK), len(RUNGS)
    x, costs, _ = (jnp.array(column, float) for column in zip(*RUNGS, strict=True))
    interval = blank.evidence.interval.at[:count].set(jnp.column_stack([costs - 1, costs + 1]))
    return blank.replace(
        x=blank.x.at[:count].set(x),
        runs=blank.runs.at[:count].set(2),
        owner=blank.owner.at[: 2 * count].set(jnp.arange(2 * count) // 2),
        evidence=blank.evidence.replace(interval=interval),
    )


def test_a_rung_has_exploded_if_it_went_to_a_bound_and_proved_dearer_than_the_first():
    assert exploded(TASK.space, ladder()).tolist() == [*(rung[2] for rung in RUNGS), False]


def test_the_fit_gets_no_run_of_a_rung_that_is_not_kept():
    store = Store.empty(jnp.ones(2), 4, 8, TASK.columns, owners=True)
    runs = Runs.of(store, None).with_rungs(ladder(), ~exploded(TASK.space, ladder()))
    owned = jnp.bincount(runs.owner, length=len(runs.x))
    assert owned.tolist() == runs.replications.tolist() == [0] * 4 + [2, 0, 0, 2, 2, 2, 2, 0]
