"""Newton steps that take a trial point back onto the rows that should hold there."""

import time
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..arrays import Bools, Floats, Sparse
from .expansion import Expansion, moved, room
from .qcqp import QCQP

NEWTON_STEPS = 8
ROUND_OFF = 2e-13


def corrections(
    qcqp: QCQP,
    x: Floats,
    targets: Floats,
    give: Floats,
    pinned: Bools,
    metric: Sparse,
    deadline: float,
) -> Iterator[Floats]:
    """Points ever closer to `targets`, which are NaN for a row that need only keep its limits.

    Each step is the shortest in `metric` that leaves `pinned` variables alone. Where the rows
    cannot all hold, each misses its target in proportion to its `give`.
    """
    targets, pinned, last = targets.copy(), pinned | (qcqp.x_min == qcqp.x_max), np.inf
    for _ in range(NEWTON_STEPS):
        expansion = Expansion(qcqp, x)
        excess = qcqp.excess(expansion.values)
        broken = np.isnan(targets) & (abs(excess) > ROUND_OFF)
        targets[broken] = (expansion.values - excess)[broken]
        rows, free = np.flatnonzero(~np.isnan(targets)), np.flatnonzero(~pinned)
        error = (targets - expansion.values)[rows]
        size = float(abs(error).max(initial=0.0))
        if not ROUND_OFF < size < last or time.monotonic() >= deadline:
            return
        jacobian = expansion.jacobian[rows][:, free]
        blocks = [[metric[free][:, free], jacobian.T], [jacobian, sp.diags_array(-give[rows])]]
        try:
            factors = splu(sp.block_array(blocks, format="csc"))
        except RuntimeError:
            return
        step = np.zeros(len(x))
        step[free] = factors.solve(np.concatenate([np.zeros(len(free)), error]))[: len(free)]
        if not np.isfinite(step).all():
            return
        least, greatest = room(qcqp, x)
        stopped = ~pinned & ((step < least) | (step > greatest))
        pinned = pinned | stopped
        last = (2.0 if stopped.any() or broken.any() else 0.5) * size
        x = moved(qcqp, x, step)
        yield x
