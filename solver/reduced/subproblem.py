"""The convex subproblem of one iteration, and the two ways to solve it."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Ints
from .dual import INFEASIBLE, KVA, P_HIGH, P_LOW, Q_HIGH, Q_LOW, Q_PER_P, respond, solve_dual

QP: TypeAlias = Literal["dual", "osqp"]
ROW_TOLERANCE_PU = 1e-7
# OSQP sees each kVA circle as tangents, at these angles from the unit's present direction.
_FACETS = np.outer([-1, 1], [0.003, 0.01, 0.03, 0.07, 0.15, 0.3, 0.5, 0.8, 1.2]).ravel()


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
            return self._solve_by_osqp()
        x = np.empty(len(self.centre))
        status = solve_dual(
            self.rows, self.spans, self.excess, self.softness, self.y, self.regions,
            self.centre, self.pull, self.curvature, x, ROW_TOLERANCE_PU,
        )  # fmt: skip
        # A stalled answer is still a point of the regions, and the power flow will judge it.
        return None if status == INFEASIBLE else x

    def _solve_by_osqp(self) -> Floats | None:
        import osqp

        regions, size = self.regions, len(self.centre)
        low, high = regions[:, [P_LOW, Q_LOW]].ravel(), regions[:, [P_HIGH, Q_HIGH]].ravel()
        scale = np.repeat(np.maximum((high - low).reshape(-1, 2).max(axis=1), 1e-3), 2)
        rows = self.rows[: len(self.y)]
        gradient = self.pull - self.y @ rows
        norm = np.linalg.norm(rows * scale, axis=1) + 1e-9
        near = np.flatnonzero(self.excess + np.abs(rows) @ (high - low) > 0)
        soft = self.softness[near] > 0
        hessian = np.concatenate(
            [self.curvature * scale**2, norm[near][soft] ** 2 / self.softness[near][soft]]
        )
        unit = float(np.mean(hessian[:size] + np.abs(gradient * scale)))
        facets, facet_bounds = self._facets(scale)
        matrix = sp.block_array(
            [
                [rows[near] * scale / norm[near, None], -sp.eye_array(len(near)).tocsc()[:, soft]],
                [sp.eye_array(size), None],
                [facets, None],
            ]
        )
        upper = np.concatenate(
            [-self.excess[near] / norm[near], (high - self.centre) / scale, facet_bounds]
        )
        lower = np.full(len(upper), -np.inf)
        lower[len(near) : len(near) + size] = (low - self.centre) / scale
        solver = osqp.OSQP()
        solver.setup(
            sp.csc_matrix(sp.diags_array(hessian / unit)),
            np.concatenate([gradient * scale / unit, np.zeros(soft.sum())]),
            sp.csc_matrix(matrix), lower, upper,
            verbose=False, eps_abs=1e-6, eps_rel=1e-6, max_iter=20_000, adaptive_rho_interval=50,
        )  # fmt: skip
        result = solver.solve(raise_error=False)
        if "infeasible" in result.info.status or not np.isfinite(result.x).all():
            return None
        self.y[:] = 0.0
        self.y[near] = np.where(result.y[: len(near)] > 1e-7, result.y[: len(near)], 0.0)
        self.y *= unit / norm
        self.pull[:] = gradient + self.y @ rows
        return nearest(regions, self.centre + scale * result.x[:size])

    def _facets(self, scale: Floats) -> tuple[sp.csr_array, Floats]:
        """The power-factor cones and the tangents of the circles, in scaled steps."""
        regions, centre = self.regions, self.centre.view(complex)
        cones, circles = np.flatnonzero(regions[:, Q_PER_P] > 0), np.arange(len(regions))
        circles = circles[regions[:, KVA] < np.hypot(regions[:, P_HIGH], regions[:, KVA])]
        angles = np.angle(centre[circles])[:, None] + np.append(_FACETS, 0.0)
        around = np.repeat(circles, angles.shape[1])
        unit = np.concatenate([cones, cones, around])
        slope = regions[cones, Q_PER_P]
        normal = np.concatenate([1j - slope, -1j - slope, np.exp(1j * angles.ravel())])
        bound = np.concatenate([np.zeros(2 * len(cones)), regions[around, KVA]])
        bound = (bound - (normal.conj() * centre[unit]).real) / scale[2 * unit]
        at = np.repeat(np.arange(len(unit)), 2), np.column_stack([2 * unit, 2 * unit + 1]).ravel()
        return sp.csr_array((normal.view(float), at), shape=(len(unit), len(scale))), bound


def nearest(regions: Floats, target: Floats) -> Floats:
    """The point of the regions that is nearest to `target`."""
    size = len(target)
    x = np.empty(size)
    respond(regions, target, np.zeros(size), np.ones(size), x, np.empty((size // 2, 3)))
    return x
