"""Which limits get a sensitivity row, and when a row is made anew."""

import numpy as np

from ..arrays import Ints
from .iterate import FEASIBLE_PU, Evaluator, Iterate
from .pool import Pool

STALE = 0.05  # a row that misses its forecast by this share is made anew


def make_rows(model: Evaluator, pool: Pool, point: Iterate, slots: Ints) -> None:
    for slot in slots.tolist():
        functional = model.limits.functional(point.phasors, pool.limits[slot : slot + 1])
        pool.put(slot, model.gradient(point, functional))


def admit(model: Evaluator, pool: Pool, point: Iterate, first_step: bool = False) -> None:
    """Give rows to the worst broken limits that have none, and to a sample of the rest."""
    excess = point.excess
    broken = ((excess > FEASIBLE_PU) > pool.holds).nonzero()[0]
    if len(broken) and first_step and pool.size > pool.reserved:
        # The first step mostly cures those that are less broken than the ones in hand.
        broken = broken[excess[broken] > excess[pool.limits[pool.reserved : pool.size]].max()]
    if len(broken):
        broken = broken[np.argsort(-excess[broken], kind="stable")]
        half = 3 + len(point.x) // 60
        rest = broken[half:]
        chosen = np.concatenate([broken[:half], rest[:: max(1, len(rest) // half)][:half]])
        make_rows(model, pool, point, pool.claim(chosen, excess))


def stale_rows(pool: Pool, before: Iterate, after: Iterate) -> Ints:
    """The binding or broken rows that did not foresee what a step did to their limit."""
    binding, d, moved = pool.in_play(after.excess), after.x - before.x, after.excess - before.excess
    rows = pool.rows[binding]
    missed = np.abs(moved[pool.limits[binding]] - rows @ d)
    return np.asarray(binding[missed > STALE * (np.abs(rows) @ np.abs(d) + FEASIBLE_PU)])
