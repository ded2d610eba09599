"""Newton steps that take a trial point back onto the rows that should hold there."""

import time
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..arrays import Bools, Floats, Sparse
from .expansion import Expansion, moved, step_bounds
from .qcqp import QCQP

NEWTON_STEPS = 8
ROUND_OFF = 2e-13


def corrections(
    qcqp: QCQP,
    x: Floats,
    targets: Floats,
    regularisation: Floats,
    fixed: Bools,
    metric: Sparse,
    deadline: float,
) -> Iterator[Floats]:
    """Points ever closer to `targets`, which are NaN for a row that need only keep its limits.

    Each step d solves ``metric @ d + J.T @ y = 0`` and ``J @ d - regularisation * y = residual``
    in the variables that are not `fixed`: the shortest one that meets the linearised rows. Where
    they cannot all hold, each misses its target in proportion to its regularisation.
    """
    targets, fixed, last = targets.copy(), fixed | (qcqp.x_min == qcqp.x_max), np.inf
    for _ in range(NEWTON_STEPS):
        expansion = Expansion(qcqp, x)
        excess = qcqp.excess(expansion.values)
        broken = np.isnan(targets) & (abs(excess) > ROUND_OFF)
        targets[broken] = (expansion.values - excess)[broken]
        rows, free = np.flatnonzero(~np.isnan(targets)), np.flatnonzero(~fixed)
        residual = (targets - expansion.values)[rows]
        size = float(abs(residual).max(initial=0.0))
        if not ROUND_OFF < size < last or time.monotonic() >= deadline:
            return
        jacobian = expansion.jacobian[rows][:, free]
        blocks = [
            [metric[free][:, free], jacobian.T],
            [jacobian, sp.diags_array(-regularisation[rows])],
        ]
        try:
            factors = splu(sp.block_array(blocks, format="csc"))
        except RuntimeError:
            return
        step = np.zeros(len(x))
        step[free] = factors.solve(np.concatenate([np.zeros(len(free)), residual]))[: len(free)]
        if not np.isfinite(step).all():
            return
        least, greatest = step_bounds(qcqp, x)
        stopped = ~fixed & ((step < least) | (step > greatest))
        fixed = fixed | stopped
        last = (2.0 if stopped.any() or broken.any() else 0.5) * size
        x = moved(qcqp, x, step)
        yield x
