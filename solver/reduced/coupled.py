"""Newton's method on the dual, as in `dual`, for rows that are an area's own plus a shared part.

The Hessian is then a dense block for each area, plus a term of low rank that joins them. Only the
blocks are ever formed.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy.linalg.lapack import dpotrs, dtrtrs

from ..arrays import Bools, Floats, Ints
from .area_rows import AreaRows
from .dual import (
    INFEASIBLE,
    MAX_NEWTON_STEPS,
    SOLVED,
    STALLED,
    Model,
    hessian_roots,
    line_search,
    next_damping,
    nonnegative_newton,
    respond,
)

MOST_ROUNDS = 12  # over the blocks, in one Newton step
ALL_ROUNDS = 160  # in one subproblem, so that no step long outlasts a deadline
MOST_DROPS = 8  # times that negative multipliers are dropped in one round
ROUND_ERROR = 0.02  # the share of the dual's slope that a Newton step may leave


class _Block:
    """One area's working rows. Its Hessian with another's is ``ties @ other.swapped.T``."""

    def __init__(
        self, rows: Ints, roots: Floats, mixed: Floats, shared: Floats, ridge: Floats
    ) -> None:
        self.rows, self.ridge, size = rows, ridge, len(rows)
        self.ties, self.swapped = np.hstack([mixed, shared]), np.hstack([shared, mixed])
        self.gram = roots @ roots.T
        self.gram += self.ties @ self.swapped.T
        self.gram.flat[:: size + 1] += ridge
        self._factor = np.empty((size, size)), np.empty(size, np.int64), np.zeros(size, np.bool_)

    def best(self, z: Floats, slope: Floats, pull: Floats, tolerance: float) -> Floats:
        """The best step of its own multipliers, if the others' steps come to `pull`."""
        found, slope = z[self.rows], slope[self.rows] - self.ties @ pull
        nonnegative_newton(self.gram, self.ridge, slope, found, tolerance, self._factor)
        return found - z[self.rows]

    def keep_free(self, z: Floats) -> None:
        """Let just the positive multipliers be free."""
        own, is_free = z[self.rows], self._factor[2]
        if (is_free != (own > 0.0)).any():
            is_free[:] = False
            nonnegative_newton(self.gram, self.ridge, 0.0 * own, own, np.inf, self._factor)

    def unbounded(self, slope: Floats, pull: Floats) -> Floats:
        """Like `best`, if the free multipliers could be negative and no other could move."""
        cholesky, order, is_free = self._factor
        free, step = order[: np.count_nonzero(is_free)], np.zeros(len(self.rows))
        if len(free):
            left = slope[self.rows[free]] - self.ties[free] @ pull
            step[free] = dpotrs(cholesky[: len(free), : len(free)].T, left)[0]
        return step

    def response(self, slope: Floats) -> Floats:
        """``[B, a]``, where ``swapped.T @ best`` is ``a - B pull`` if the same rows stay free."""
        cholesky, order, is_free = self._factor
        free, half = order[: np.count_nonzero(is_free)], self.ties.shape[1] // 2
        solved = np.column_stack([self.ties[free], slope[self.rows[free]]])
        if len(free):
            solved = dtrtrs(cholesky[: len(free), : len(free)].T, solved, trans=1)[0]
        products = solved[:, :-1].T @ solved
        return np.vstack([products[half:], products[:half]])


def solve_coupled(
    matrix: AreaRows,
    limits: tuple[Floats, Floats],
    y: Floats,
    units: Model,
    x: Floats,
    tolerance: float,
) -> int:
    """Like `solve_dual`. `limits` are the rows' excess and softness."""
    (excess, softness), (regions, centre, gradient, curvature) = limits, units
    ceiling, factors = _cost_ceiling(matrix, limits, y, units), np.empty((len(regions), 3))
    value = respond(regions, centre, gradient, curvature, x, factors)
    damping, norms = 1e-9, np.zeros(len(y))  # a row has its norm once it is in the working set
    rounds = iter(range(ALL_ROUNDS))
    for _ in range(MAX_NEWTON_STEPS):
        slope = excess + matrix.times(x - centre) - softness * y
        if (residual := _residual(y, slope)) <= tolerance:
            return SOLVED
        if not value + y @ (excess - 0.5 * softness * y) <= ceiling:
            return INFEASIBLE
        joining = np.flatnonzero((norms == 0.0) & ((y > 0.0) | (slope > tolerance)))
        norms[joining] = matrix.squared_norms(joining, curvature)
        blocks = _blocks(matrix, norms > 0.0, factors, softness + damping * norms)
        rise = np.where(norms > 0.0, slope, 0.0)
        step = _newton_step(blocks, y, rise, (0.25 * tolerance, ROUND_ERROR * residual), rounds)
        if not (gain := float(step @ slope)) > 0.0:
            return STALLED
        dual = value, gain, float(step @ (excess - softness * y)), float(softness @ step**2)
        t, value = line_search(units, matrix.transposed_times(step), dual, x, factors)
        y[:], damping = np.maximum(y + t * step, 0.0), next_damping(damping, t)
    return STALLED


def _residual(y: Floats, slope: Floats) -> float:
    return float(np.where(y > 0.0, np.abs(slope), slope).max(initial=0.0))


def _cost_ceiling(
    matrix: AreaRows, limits: tuple[Floats, Floats], y: Floats, units: Model
) -> float:
    """More than any point of the regions can cost, or infinity if no row is hard."""
    (excess, softness), (regions, centre, gradient, curvature) = limits, units
    if (soft := softness > 0.0).all():
        return np.inf
    span = np.abs(regions[:, :4].reshape(-1, 2) - centre[:, None]).max(axis=1)
    ceiling = span @ (np.abs(gradient - matrix.transposed_times(y)) + curvature * span)
    if soft.any():
        ceiling += ((np.abs(excess) + matrix.reach(span))[soft] ** 2 / softness[soft]).sum()
    return float(ceiling)


def _blocks(matrix: AreaRows, working: Bools, factors: Floats, ridge: Floats) -> list[_Block]:
    """With L, H and C the roots of the own rows, of the hubs' and the shared part, the Hessian is

    (L + C H)(L + C H)' = L L' + E C' + C E',  where  E = L H' + C H H' / 2
    """
    every = np.arange(len(matrix.hub_rows))
    hubs = hessian_roots(matrix.hub_rows, every, factors)
    of_hubs, blocks = hubs @ hubs.T, []
    for area, columns in enumerate(matrix.areas.columns):
        if len(rows := np.flatnonzero(working & (matrix.area == area))):
            local, shared = factors[columns[::2] // 2], matrix.shared[rows]
            roots = hessian_roots(matrix.own, rows, local)
            hubs = hessian_roots(matrix.hub_rows.take(columns, axis=1), every, local)
            mixed = roots @ hubs.T + 0.5 * shared @ of_hubs
            blocks.append(_Block(rows, roots, mixed, shared, ridge[rows]))
    return blocks


def _newton_step(
    blocks: list[_Block],
    y: Floats,
    slope: Floats,
    errors: tuple[float, float],
    rounds: Iterator[int],
) -> Floats:
    """The step to the top of the dual's quadratic model, with the multipliers kept positive.

    The blocks move in turn, which always gains but is slow where they are tied closely. So they
    then move together, in one way and, if that overshoots, in another.
    """
    z, tolerance, enough = y, errors[0], max(errors)
    for _ in islice(rounds, MOST_ROUNDS):
        z, slope, t = _along(blocks, z, slope, _in_turn(blocks, z, slope, tolerance), whole=True)
        if _residual(z, slope) <= enough:
            break
        z, slope, t = _along(blocks, z, slope, _together(blocks, z, slope, tolerance))
        if t < 1.0:
            z, slope, t = _along(blocks, z, slope, _by_dropping(blocks, z, slope))
        if _residual(z, slope) <= enough:
            break
    return z - y


def _along(
    blocks: list[_Block], z: Floats, slope: Floats, step: Floats, whole: bool = False
) -> tuple[Floats, Floats, float]:
    """The best multipliers on the way, their slope, and the share of the step that they take."""
    bent = _hessian_times(blocks, step)
    t = max(float(step @ slope), 0.0) / (abs(float(step @ bent)) + 1e-300)
    t = 1.0 if whole or t > 0.6 else t  # a whole step still gains, and lets multipliers reach zero
    return np.maximum(z + t * step, 0.0), slope - t * bent, t


def _in_turn(blocks: list[_Block], z: Floats, slope: Floats, tolerance: float) -> Floats:
    step, pull = np.zeros(len(z)), np.zeros(blocks[0].ties.shape[1])
    for block in blocks:
        step[block.rows] = block.best(z, slope, pull, tolerance)
        pull += step[block.rows] @ block.swapped
    return step


def _together(blocks: list[_Block], z: Floats, slope: Floats, tolerance: float) -> Floats:
    """Each block takes its best step against what the others would do with their free rows."""
    step = np.zeros(len(z))
    for block, pull in zip(blocks, _expected_pulls(blocks, slope), strict=True):
        step[block.rows] = block.best(z, slope, pull, tolerance)
    return step


def _by_dropping(blocks: list[_Block], z: Floats, slope: Floats) -> Floats:
    """The step to the exact top over the free multipliers, less those that it makes negative."""
    kept, step = z.copy(), np.zeros(len(z))
    for _ in range(MOST_DROPS):
        left = slope - _hessian_times(blocks, kept - z)
        for block in blocks:
            block.keep_free(kept)
        for block, pull in zip(blocks, _expected_pulls(blocks, left), strict=True):
            step[block.rows] = block.unbounded(left, pull)
        if not (negative := kept + step < 0.0).any():
            break
        kept[negative] = 0.0
    return np.maximum(kept + step, 0.0) - z


def _hessian_times(blocks: list[_Block], step: Floats) -> Floats:
    pulls = np.array([step[block.rows] @ block.swapped for block in blocks])
    product = np.zeros(len(step))
    for block, others in zip(blocks, pulls.sum(axis=0) - pulls, strict=True):
        product[block.rows] = block.gram @ step[block.rows] + block.ties @ others
    return product


def _expected_pulls(blocks: list[_Block], slope: Floats) -> Floats:
    """For each block, the sum of the others' ``p = a - B w``, where w is that sum for each."""
    responses = np.array([block.response(slope) for block in blocks])
    a, b = responses[:, :, -1], responses[:, :, :-1]
    others = 1.0 - np.eye(len(blocks))
    system = np.eye(a.size) + (others[:, None, :, None] * b[:, :, None, :]).reshape(a.size, a.size)
    try:
        return np.asarray(others @ np.linalg.solve(system, a.ravel()).reshape(a.shape))
    except np.linalg.LinAlgError:
        return np.zeros(a.shape)
