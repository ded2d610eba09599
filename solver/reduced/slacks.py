"""Pursuit when the linearised limits conflict: Levenberg-Marquardt on the squared slacks.

It minimises ``sum(max(excess, 0)**2)`` in pu**2, as the paper's (22) does.
"""

import numpy as np

from ..arrays import Floats
from .dual import least_value
from .iterate import ADJOINT_ERROR, Evaluator, Iterate
from .pool import Pool
from .rows import admit
from .subproblem import Subproblem

SLACK_GAP_PU = 1e-5  # slacks are settled when their norm cannot fall by more


class SlackDescent:
    def __init__(self, model: Evaluator, pool: Pool, start: Iterate) -> None:
        self._model, self._pool = model, pool
        self.start_violation = start.violation
        self._slack_gradient = self._gradient(start)
        self._damping = 0.003 * _mean_size(self._slack_gradient) + 1e-300

    def step(self, point: Iterate, excess: Floats) -> Iterate:
        """A point with smaller slacks, or the same one. `excess` is that of the pool's rows."""
        model, pool = self._model, self._pool
        if point.settled:
            return point
        # The pooled limits stand in for the curvature of the other broken ones.
        held, squares = np.maximum(excess, 0.0), point.violation**2
        softness = np.full(pool.size, min(max(held.dot(held) / (squares + 1e-300), 1e-3), 1.0))
        softness[: pool.reserved] = 1e30
        x = Subproblem(
            pool.matrix(), pool.spans, excess, softness, held / softness, model.regions,
            point.x, self._slack_gradient.copy(), self._damping / model.units.ratings,
        ).solve()  # fmt: skip
        following = None if x is None else model.at(x, point.state)
        if following is None or following.violation >= point.violation:
            # Limits that had no row may be to blame, rather than the length of the step.
            rows = pool.size
            if following is not None:
                admit(model, pool, following)
            self._damping *= 10.0 if pool.size == rows else 2.0
            moved = 1.0 if x is None else np.abs((x - point.x) / model.units.ratings).max()
            point.settled = not point.feasible and bool(moved < 1e-3)
            return point
        if not following.feasible:
            self._damping /= 3.0
            self._slack_gradient = self._gradient(following)
            fall = point.violation - following.violation
            following.settled |= fall < min(0.1 * SLACK_GAP_PU, 1e-3 * point.violation)
        return following

    def _gradient(self, point: Iterate) -> Floats:
        """The gradient of half the squared slacks. Settles the point if no step can lower them."""
        model, size = self._model, point.violation
        broken = np.flatnonzero(point.excess > 0.0)
        functional = model.limits.functional(point.phasors, broken, point.excess[broken])
        gradient = model.gradient(point, functional, ADJOINT_ERROR)
        faint = (1e-4 * _mean_size(gradient) + 1e-300) / model.units.ratings
        fall = -least_value(model.regions, point.x, gradient, faint)
        point.settled = not point.feasible and fall <= size * min(SLACK_GAP_PU, 0.1 * size)
        return gradient


def _mean_size(gradient: Floats) -> float:
    return float(np.abs(gradient).sum()) / max(len(gradient), 1)  # a feeder may have no unit
