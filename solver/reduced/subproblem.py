"""The convex subproblem of one iteration."""

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, TypeAlias

import numpy as np

from ..arrays import Floats, Ints
from .area_rows import AreaRows
from .coupled import solve_coupled
from .dual import INFEASIBLE, SOLVED, solve_dual

QP: TypeAlias = Literal["dual", "osqp"]  # who solves it
ROW_TOLERANCE_PU = 1e-7
GROUPED_FROM = 1000  # variables


@dataclass(slots=True)
class Subproblem:
    """Choose x = centre + d in the units' regions, with one slack s for each row, to minimise

        (gradient - rows' y) . d + curvature . d**2 / 2 + sum(s**2 / (2 * softness))

    subject to ``excess + rows @ d <= s``. A row of zero softness has no slack. `gradient` is that
    of the exact Lagrangian at the multipliers `y`, so errors in the rows slow the iteration but do
    not move its end. Solving updates both.

    This is the paper's (21), or with soft rows its (22), once the voltages are eliminated. x is in
    kW and kvar, `excess` and s in pu, `rows` in pu per kW or kvar, and `y` in cost per pu.
    """

    rows: Floats | AreaRows
    spans: Ints  # per row, the columns outside which it is zero
    excess: Floats
    softness: Floats
    y: Floats
    regions: Floats
    centre: Floats
    gradient: Floats
    curvature: Floats

    def solve(self, tolerance: float = ROW_TOLERANCE_PU) -> Floats | None:
        """The best x, or None if the rows cannot all be met to `tolerance` pu."""
        x = np.empty(len(self.centre))
        if isinstance(self.rows, AreaRows):
            units = self.regions, self.centre, self.gradient, self.curvature
            limits = self.excess, self.softness[: len(self.y)]
            status = solve_coupled(self.rows, limits, self.y, units, x, tolerance)
        elif len(x) > GROUPED_FROM:
            status = self._in_groups(self.rows, x, tolerance)
        else:
            status = self._whole(self.rows, x, tolerance)
        # A stalled answer is still a point of the regions, and the power flow will judge it.
        return None if status == INFEASIBLE else x

    def _whole(self, rows: Floats, x: Floats, tolerance: float) -> int:
        units = self.regions, self.centre, self.gradient, self.curvature
        return solve_dual(
            (rows, self.spans, self.excess, self.softness), self.y, units, x, tolerance
        )

    def _in_groups(self, rows: Floats, x: Floats, tolerance: float) -> int:
        """Feeders on a stiff bus share no row, so each is a subproblem of its own."""
        spans = self.spans[: len(self.y)]
        covered = np.zeros(len(x) + 1, int)
        np.add.at(covered, spans[:, 0] + 1, spans[:, 1] > spans[:, 0])
        np.subtract.at(covered, spans[:, 1], spans[:, 1] > spans[:, 0])
        starts = np.unique(spans[:, 0])
        cuts = np.unique([0, *starts[np.cumsum(covered)[starts] == 0], len(x)])
        if len(cuts) == 2:
            return self._whole(rows, x, tolerance)
        for first, last in pairwise(cuts):
            own, units = (spans[:, 0] >= first) & (spans[:, 0] < last), slice(first, last)
            part = rows[np.flatnonzero(own), units]
            group = Subproblem(
                part, spans[own] - first, self.excess[own],
                self.softness[: len(own)][own], self.y[own], self.regions[first // 2 : last // 2],
                self.centre[units], self.gradient[units], self.curvature[units],
            )  # fmt: skip
            if group._whole(part, x[units], tolerance) == INFEASIBLE:
                return INFEASIBLE
            self.y[own] = group.y
        return SOLVED
