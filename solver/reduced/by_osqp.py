"""The subproblem as a plain QP for OSQP, with tangents in place of the kVA circles."""

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Sparse
from .dual import KVA, P_HIGH, P_LOW, Q_HIGH, Q_LOW, Q_PER_P, nearest
from .subproblem import Subproblem

TANGENTS = np.array([0.0, -0.3, 0.3, -0.8, 0.8])  # radians from each unit's present direction
ACCURACY = 1e-6


def solve_by_osqp(step: Subproblem) -> Floats | None:
    """Solve in steps scaled by each unit's range, with rows of unit length."""
    import osqp

    regions, size = step.regions, len(step.centre)
    low, high = regions[:, [P_LOW, Q_LOW]].ravel(), regions[:, [P_HIGH, Q_HIGH]].ravel()
    scale = np.repeat(np.maximum((high - low).reshape(-1, 2).max(axis=1), 1e-3), 2)
    assert isinstance(step.rows, np.ndarray)  # OSQP is given whole rows
    rows = step.rows[: len(step.y)]
    gradient = step.gradient - step.y @ rows
    near = np.flatnonzero(step.excess + np.abs(rows) @ (high - low) > 0)
    norm = np.linalg.norm(rows[near] * scale, axis=1) + 1e-9
    soft = step.softness[near] > 0
    curvature = (step.curvature + _circle_curvature(step)) * scale**2
    hessian = np.concatenate([curvature, norm[soft] ** 2 / step.softness[near][soft]])
    unit = float(np.mean(curvature + np.abs(gradient * scale)))
    facets, room = _facets(step, scale)
    slack_columns = -sp.eye_array(len(near), format="csc")[:, soft]
    blocks = [
        [sp.csr_array(rows[near] * scale / norm[:, None]), slack_columns],
        [sp.eye_array(size), None],
        [facets, None],
    ]
    upper = np.concatenate([-step.excess[near] / norm, (high - step.centre) / scale, room])
    lower = np.full(len(upper), -np.inf)
    lower[len(near) : len(near) + size] = (low - step.centre) / scale
    solver = osqp.OSQP()
    solver.setup(
        sp.csc_matrix(sp.diags_array(hessian / unit)),
        np.concatenate([gradient * scale / unit, np.zeros(soft.sum())]),
        sp.csc_matrix(sp.block_array(blocks)),
        lower,
        upper,
        verbose=False,
        eps_abs=ACCURACY,
        eps_rel=ACCURACY,
        max_iter=10_000,
        adaptive_rho_interval=50,  # by count and not by time, so that runs repeat exactly
    )
    result = solver.solve(raise_error=False)
    if "infeasible" in result.info.status or not np.isfinite(result.x).all():
        return None
    y = result.y[: len(near)]
    step.y[:] = 0.0
    step.y[near] = np.where(y > 1e-9, y, 0.0) * unit / norm
    step.gradient[:] = gradient + step.y @ rows
    x = step.centre + scale * result.x[:size]
    x = np.where(x > high - 3 * ACCURACY * scale, high, x)
    return nearest(regions, x)


def _circle_curvature(step: Subproblem) -> Floats:
    """The multiplier of each binding kVA circle, which is curvature that a tangent lacks."""
    centre, kva = step.centre.view(complex), np.maximum(step.regions[:, KVA], 1e-9)
    multiplier = -(step.gradient.view(complex) * centre.conj()).real / kva**2
    return np.repeat(np.where(np.abs(centre) > 0.999 * kva, np.maximum(multiplier, 0.0), 0.0), 2)


def _facets(step: Subproblem, scale: Floats) -> tuple[Sparse, Floats]:
    """The sides of the power-factor cones and the tangents, and the room left to each."""
    regions, centre = step.regions, step.centre.view(complex)
    cones = np.flatnonzero(regions[:, Q_PER_P] > 0)
    corner = np.hypot(regions[:, P_HIGH], np.abs(regions[:, [Q_LOW, Q_HIGH]]).max(axis=1))
    circles = np.flatnonzero(corner > regions[:, KVA])
    angles = np.angle(centre[circles])[:, None] + TANGENTS
    around = np.repeat(circles, len(TANGENTS))
    unit, slope = np.concatenate([cones, cones, around]), regions[cones, Q_PER_P]
    normal = np.concatenate([1j - slope, -1j - slope, np.exp(1j * angles.ravel())])
    bound = np.concatenate([np.zeros(2 * len(cones)), regions[around, KVA]])
    room = (bound - (normal.conj() * centre[unit]).real) / scale[2 * unit]
    at = np.repeat(np.arange(len(unit)), 2), np.column_stack([2 * unit, 2 * unit + 1]).ravel()
    return sp.csr_array((normal.view(float), at), shape=(len(unit), len(scale))), room
