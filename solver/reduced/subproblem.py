"""The convex subproblem of one iteration."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from ..arrays import Floats, Ints
from .dual import INFEASIBLE, respond, solve_dual

QP: TypeAlias = Literal["dual", "osqp"]
ROW_TOLERANCE_PU = 1e-7


@dataclass(slots=True)
class Subproblem:
    """Choose x = centre + d in the units' regions, with one slack s for each row, to minimise

        (pull - rows' y) . d + curvature . d**2 / 2 + sum(s**2 / (2 * softness))

    subject to ``excess + rows @ d <= s``. A row of zero softness has no slack. `pull` is the exact
    gradient of the Lagrangian at the multipliers `y`, so errors in the rows slow the iteration
    but do not move its end. Solving updates both.
    """

    rows: Floats
    spans: Ints  # per row, the columns outside which it is zero
    excess: Floats
    softness: Floats
    y: Floats
    regions: Floats
    centre: Floats
    pull: Floats
    curvature: Floats

    def solve(self, qp: QP) -> Floats | None:
        """The best x, or None if the rows cannot all be met."""
        if qp == "osqp":
            from .by_osqp import solve_by_osqp

            return solve_by_osqp(self)
        x = np.empty(len(self.centre))
        status = solve_dual(
            self.rows, self.spans, self.excess, self.softness, self.y, self.regions,
            self.centre, self.pull, self.curvature, x, ROW_TOLERANCE_PU,
        )  # fmt: skip
        # A stalled answer is still a point of the regions, and the power flow will judge it.
        return None if status == INFEASIBLE else x


def least_value(regions: Floats, centre: Floats, pull: Floats, curvature: Floats) -> float:
    """The least of ``pull . d + curvature . d**2 / 2`` with centre + d in the regions."""
    size = len(centre)
    return respond(regions, centre, pull, curvature, np.empty(size), np.empty((size // 2, 3)))


def nearest(regions: Floats, target: Floats) -> Floats:
    """The point of the regions that is nearest to `target`."""
    size = len(target)
    x = np.empty(size)
    respond(regions, target, np.zeros(size), np.ones(size), x, np.empty((size // 2, 3)))
    return x
