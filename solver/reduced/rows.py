"""Which limits get a sensitivity row, and when a row is made anew."""

import numpy as np

from ..arrays import Floats, Ints
from ..compiled import kernel
from .iterate import FEASIBLE_PU, Evaluator, Iterate
from .pool import Pool

STALE = 0.05  # a row that misses its forecast by this share is made anew
UPDATED_FROM_PU, UPDATED_WITHIN_PU = 2e-5, 2e-3


def admit(
    model: Evaluator, pool: Pool, point: Iterate, first_step: bool = False, batch: int = 1
) -> None:
    """Give rows to the worst broken limits that have none, and to a sample of the rest, by area."""
    excess = point.excess
    held, unheld = pool.worst(excess)
    # The first step mostly cures those that are less broken than the ones in hand.
    floor = max(held, FEASIBLE_PU) if first_step else FEASIBLE_PU
    if unheld > floor:
        broken = np.flatnonzero((excess > floor) & ~pool.holds)
        broken = broken[np.argsort(-excess[broken], kind="stable")]
        areas, chosen = pool.by_area(broken), []
        half = 3 + batch * (len(point.x) // (60 * len(areas)))
        for own in areas:
            rest = own[half:]
            chosen += [own[:half], rest[:: max(1, len(rest) // half)][:half]]
        pool.make(model, point, pool.claim(np.concatenate(chosen), excess))


def stale_rows(pool: Pool, before: Iterate, after: Iterate) -> Ints:
    """The binding or broken rows that did not predict what a step did to their limit."""
    binding = pool.in_play(after.excess)
    limits, (forecast, size) = pool.limits[binding], pool.forecast(binding, after.x - before.x)
    missed = np.abs(after.excess[limits] - before.excess[limits] - forecast)
    return np.asarray(binding[missed > STALE * (size + FEASIBLE_PU)])


def update_rows(pool: Pool, before: Iterate, after: Iterate) -> None:
    """A secant update: rescale each row's entries so that it would have predicted this step."""
    _secant_update(
        pool.rows, pool.spans, pool.area, pool.limits, pool.reserved, pool.size,
        *pool.split(after.x - before.x), before.excess, after.excess,
    )  # fmt: skip


@kernel
def _secant_update(
    rows: Floats,
    spans: Ints,
    area: Ints,
    limits: Ints,
    first: int,
    last: int,
    steps: Floats,
    through_hubs: Floats,
    excess: Floats,
    excess_after: Floats,
) -> None:
    for slot in range(first, last):
        row, d, limit = rows[slot], steps[area[slot]], limits[slot]
        if excess_after[limit] < -UPDATED_WITHIN_PU:
            continue
        missed, size = excess_after[limit] - excess[limit] - through_hubs[slot], 0.0
        for j in range(np.uint64(spans[slot, 0]), np.uint64(spans[slot, 1])):
            missed, size = missed - row[j] * d[j], size + abs(row[j] * d[j])
        # A larger miss is a jump or a sharp bend, which only a new row can follow.
        if size > UPDATED_FROM_PU and abs(missed) < 0.2 * size:
            share = missed / size
            for j in range(np.uint64(spans[slot, 0]), np.uint64(spans[slot, 1])):
                change = row[j] * d[j]
                row[j] *= 1.0 + (share if change > 0.0 else -share if change < 0.0 else 0.0)
