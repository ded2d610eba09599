"""The full surrogate: voltages stay variables, and the power balances get slacks too.

It solves transmission cases, and feeders that have no power flow. The paper splits each constraint
into a convex and a concave part. Those terms nearly cancel, so here their multiplier-weighted sum
is made convex once, by penalising the distance from the rows that bind; along those rows the
curvature stays exact. Each row keeps a slack in both phases, since without one the two halves of a
balance pin the iterate.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from ..arrays import Bools, Floats, Sparse
from .correction import corrections
from .expansion import Expansion, moved
from .qcqp import QCQP
from .subproblem import Duals, Model, Step, solve_model

TOLERANCE_PU = 1e-8  # on every row of a feasible point
COST_TOLERANCE = 1e-7  # a predicted decrease below this share of the cost ends the solve
SLACK_TOLERANCE = 1e-5  # likewise, for the sum of squared slacks
FIRST_DAMPING = 0.1
LEAST_DAMPING = 1e-7
TRUSTED_DAMPING = 1e-2  # above this, a short step may be the damping's doing
COST_PHASE_WEIGHT = 1e6  # of a squared slack, against the cost of one per-unit of power
MONITORED_LOADING = 0.7  # a disc enters the subproblems once it has been this full
MAX_RESETS = 3
STEP_LENGTHS = (1.0, 0.5, 0.2, 0.05, 0.01)
SUFFICIENT, GOOD = 0.05, 0.6  # shares of the predicted decrease


@dataclass(frozen=True, eq=False)
class Iterate:
    x: Floats
    excess: Floats  # of each row over its limits
    cost: float
    violation: float  # half the weighted sum of squared slacks
    feasible: bool
    settled: bool = False
    duals: Duals | None = None  # of the subproblem that led here
    pursuing: bool = True  # the phase that `duals` and `damping` belong to
    damping: float = FIRST_DAMPING


class FullSurrogate:
    """Sequential convex quadratic subproblems, each followed by a Newton correction.

    `metric` measures the length of a step, and `weight` each row's squared slack.
    """

    def __init__(
        self,
        qcqp: QCQP,
        metric: Sparse,
        weight: Floats,
        starts: Iterable[Floats] = (),
        deadline: float = math.inf,
    ) -> None:
        self._qcqp, self._metric, self._starts, self._deadline = qcqp, metric, starts, deadline
        self._convex = ~qcqp.soft & (np.diff(qcqp.right.matrix.indptr) == 0)
        self._weight = weight
        self._equal = qcqp.lower == qcqp.upper
        self._monitored = ~qcqp.disc | ~qcqp.soft
        prices = abs(qcqp.price + 2 * qcqp.quadratic * qcqp.start) + 0.01 * qcqp.quadratic
        self._price = float(np.median(prices[prices > 0])) if prices.any() else 1.0
        self._penalty, self._resets = np.zeros(len(weight)), 0

    def at(self, x: Floats) -> Iterate:
        excess = self._qcqp.excess(self._qcqp.values(x))
        feasible = bool(abs(excess).max(initial=0.0) <= TOLERANCE_PU)
        return Iterate(x, excess, self._qcqp.cost(x), self._violation(excess), feasible)

    def restarts(self) -> Iterable[Iterate]:
        return map(self.at, self._starts)

    def concede(self, point: Iterate) -> None:
        """Squared slacks have one minimum, so no cheaper point is left to choose."""

    def pursue(self, point: Iterate) -> Iterate | None:
        """Minimise ``weight @ s**2 / 2``, a weighted (24a), scaled for multipliers near one."""
        size, count = len(point.x), len(point.excess)
        slack_gradient = abs(self._weight * point.excess)
        scale = float(slack_gradient[self._qcqp.soft].max(initial=0.0) or slack_gradient.max())
        last = self._duals(point, pursuing=True)
        last = replace(last, multipliers=last.multipliers / scale)
        expansion = self._expansion(point)
        weight = np.where(self._convex, np.inf, self._weight / scale)
        hessian = expansion.hessian(last.multipliers[:count])
        discs = self._qcqp.disc
        model = Model(
            expansion,
            np.zeros(size),
            hessian,
            np.zeros(count),
            weight,
            discs & self._monitored,
            ~discs,
            last,
        )
        damping = point.damping if point.pursuing else FIRST_DAMPING
        step = solve_model(model, self._metric, damping, self._deadline)
        if step is None:
            return self._more_damped(point, damping, pursuing=True)
        remaining = self._violation(self._qcqp.excess(step.values) * self._monitored)
        predicted = (
            point.violation - remaining - scale * step.direction @ hessian @ step.direction / 2
        )
        regularisation = np.where(self._convex, 1e-13, step.damping / weight)
        following = self._line_search(
            point, expansion, step, lambda trial: trial.violation, predicted, regularisation
        )
        if remaining < 0.1 * point.violation:
            projected = self._projected(following)
            following = min(following, projected, key=lambda trial: trial.violation)
        small = _is_small(predicted, step, SLACK_TOLERANCE * point.violation)
        return replace(
            following,
            settled=small and not following.feasible,
            duals=replace(step.duals, multipliers=step.duals.multipliers * scale),
            pursuing=True,
        )

    def improve(self, point: Iterate) -> Iterate | None:
        """Minimise the cost (5a). Slacks cost their multipliers, and much more when squared."""
        qcqp, count = self._qcqp, len(point.excess)
        last = self._duals(point, pursuing=False)
        multipliers, expansion = last.multipliers[:count], self._expansion(point)
        linearised = ~qcqp.disc | last.binding[:count]
        cones = ~linearised & self._monitored
        gradient = (qcqp.price + 2 * qcqp.quadratic * point.x) / self._price
        hessian = expansion.hessian(multipliers) + expansion.disc_hessian(multipliers)
        hessian = hessian + sp.diags_array(2 * qcqp.quadratic / self._price)
        weight = np.where(self._convex, np.inf, COST_PHASE_WEIGHT * min(last.scale, 100))
        model = Model(expansion, gradient, hessian, multipliers, weight, cones, linearised, last)
        damping = FIRST_DAMPING if point.pursuing else point.damping
        step = solve_model(model, self._metric, damping, self._deadline)
        if step is None:
            return self._more_damped(point, damping, pursuing=False)

        sizes = abs(step.duals.multipliers[:count])
        self._penalty = np.maximum(2 * sizes + 1.0, (self._penalty + sizes) / 2)
        # The correction takes the step's slacks away again, at the price of their multipliers.
        slacks = qcqp.excess(step.values) * self._monitored
        curvature = max(float(step.direction @ hessian @ step.direction), 0.0)
        change = float(gradient @ step.direction) + curvature / 2
        change += float(step.duals.multipliers[:count] @ slacks)
        predicted = float(self._penalty @ np.maximum(abs(point.excess) - abs(slacks), 0)) - change
        following = self._line_search(point, expansion, step, self._merit, predicted, None)
        tolerance = COST_TOLERANCE * max(abs(point.cost - qcqp.constant) / self._price, 0.01)
        if abs(predicted) < tolerance:
            following = replace(following, damping=max(step.damping / 30, LEAST_DAMPING))
        elif following.x is point.x and last.scale > 1 and self._resets < MAX_RESETS:
            # Multipliers from a poor step distort the Hessian, and so the next step: reset them.
            self._penalty, self._resets = np.zeros(count), self._resets + 1
            return replace(point, duals=None, pursuing=False, damping=min(damping, 1.0) * 10)
        small = _is_small(abs(change), step, tolerance)
        if small:
            following = self._projected(following)
        return replace(
            following, settled=small and following.feasible, duals=step.duals, pursuing=False
        )

    def _violation(self, excess: Floats) -> float:
        return float(self._weight @ np.where(self._convex, 0.0, excess) ** 2 / 2)

    def _merit(self, point: Iterate) -> float:
        """The exact penalty function, in pu of power: ``cost / price + penalty @ abs(excess)``."""
        return point.cost / self._price + float(self._penalty @ abs(point.excess))

    def _duals(self, point: Iterate, pursuing: bool) -> Duals:
        if point.duals is not None and point.pursuing == pursuing:
            return point.duals
        count = len(point.excess) + len(point.x)
        return Duals(np.zeros(count), np.zeros(count, bool))

    def _expansion(self, point: Iterate) -> Expansion:
        expansion = Expansion(self._qcqp, point.x)
        self._monitor(expansion.values)
        return expansion

    def _monitor(self, values: Floats) -> None:
        self._monitored = self._monitored | (values > MONITORED_LOADING * self._qcqp.upper)

    def _more_damped(self, point: Iterate, damping: float, pursuing: bool) -> Iterate | None:
        """After a subproblem that could not be solved, ask for a shorter step."""
        if damping > 1e3:
            return None
        return replace(point, duals=None, pursuing=pursuing, damping=max(100 * damping, 1e-3))

    def _line_search(
        self,
        point: Iterate,
        expansion: Expansion,
        step: Step,
        merit: Callable[[Iterate], float],
        predicted: float,
        regularisation: Floats | None,
    ) -> Iterate:
        """Backtrack until the corrected step gives `SUFFICIENT` of the predicted decrease."""
        qcqp, count = self._qcqp, len(point.excess)
        binding, fixed = step.duals.binding[:count], step.duals.binding[count:]
        goal = step.values
        if regularisation is None:
            goal = np.clip(goal, qcqp.lower, qcqp.upper)
            regularisation = self._least_regularisation()
        self._monitor(step.values)
        for length in STEP_LENGTHS:
            x = moved(qcqp, point.x, length * step.direction)
            targets = np.where(
                binding, expansion.values + length * (goal - expansion.values), np.nan
            )
            targets = np.where(self._convex, np.clip(targets, qcqp.lower, qcqp.upper), targets)
            tried = corrections(
                qcqp, x, targets, regularisation, fixed, self._metric, self._deadline
            )
            trial = min(map(self.at, (x, *tried)), key=merit)
            actual = merit(point) - merit(trial)
            if actual >= SUFFICIENT * length * predicted and actual >= 0:
                good = length == 1 and actual > GOOD * predicted
                factor = 0.1 if good else 1.0 if length == 1 else 2 / length
                return replace(trial, damping=max(factor * step.damping, LEAST_DAMPING))
        return replace(point, damping=100 * step.damping)

    def _least_regularisation(self) -> Floats:
        """For an exact correction. If rows conflict, a limit is missed long before a balance."""
        return np.where(self._equal, 1e-13, 1e-8)

    def _projected(self, point: Iterate) -> Iterate:
        """The nearest point that meets every row to round-off, if Newton's method finds it."""
        qcqp, regularisation = self._qcqp, self._least_regularisation()
        targets = np.where(self._equal, qcqp.upper, np.nan)
        fixed: Bools = (point.x == qcqp.x_min) | (point.x == qcqp.x_max)
        tried = corrections(
            qcqp, point.x, targets, regularisation, fixed, self._metric, self._deadline
        )
        best = min([point, *map(self.at, tried)], key=lambda trial: trial.violation)
        return replace(best, damping=point.damping)


def _is_small(predicted: float, step: Step, tolerance: float) -> bool:
    """The stopping test, made stricter where damping or augmentation shortened the step."""
    uncertainty = max(step.damping / step.duals.scale / TRUSTED_DAMPING, 1.0)
    return predicted * (uncertainty * (100 if step.impeded else 1)) <= tolerance
