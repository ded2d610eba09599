"""From a start to an answer: the optimum where the limits can be held, and else the relief."""

import numpy as np

from ..driver import Budget, Outcome, fpp_sca
from ..problem import Conditions
from .iterate import FEASIBLE_PU, Evaluator, Iterate
from .relief import Relief
from .subproblem import QP
from .surrogate import ReducedSurrogate

# A solve ends when the cost can fall by no more than this share.
COLD_GAP, WARM_GAP = 1e-6, 1e-4
SECOND_FLOW_PU = 2e-5  # by which a second power flow of the same setpoints may pass a limit
NEARLY_PU = 1e-4  # a relief that ends this near to the limits may have stopped short of them
CONCESSION_PU = 2e-4  # by which a slack may grow again, to lower a cost of the user's own
CHEAPENING_STEPS = 15  # the most that such a cost is given


class Search:
    """`run` may move the model's bounds. `binding` then holds the answer's multipliers."""

    def __init__(self, model: Evaluator, qp: QP) -> None:
        self._model, self.surrogate, self.relief = model, ReducedSurrogate(model, qp), Relief(model)
        self.binding, self._in_conflict = self.surrogate.pool, False

    def adopt(self, model: Evaluator) -> None:
        """Go on with the same feeder at other positions."""
        self._model = model
        self.surrogate.adopt(model)

    def run(
        self, start: Iterate, conditions: Conditions, gap: float, budget: Budget
    ) -> Outcome[Iterate]:
        surrogate, self.binding = self.surrogate, self.surrogate.pool
        relievable = self._model.can_move and not conditions.optional
        if relievable and self._in_conflict and not start.feasible:  # as a rule, conflicts last
            outcome = self._relieved(start, gap, budget)
        else:
            outcome = fpp_sca(surrogate, surrogate.begin(start, gap), budget)
            if relievable and (
                outcome.status == "infeasible" or (conditions.priced and self._dear(outcome.point))
            ):
                outcome = self._relieved(outcome.point, gap, budget)
        if relievable:
            self._in_conflict = outcome.status == "infeasible"
        if outcome.status == "infeasible":
            return outcome
        return self._clear_of_jumps(outcome, budget)

    def _dear(self, point: Iterate) -> bool:
        """Whether the last pu at the binding limits took more curtailment than relief may."""
        model = self._model
        available, curtailed, weighted = model.units.curtailment(
            point.x, model.ideal, point.cost_gradient
        )
        if curtailed <= 1e-3 * available:
            return False
        per_kw = model.supply_price - weighted / curtailed
        return bool(self.surrogate.pool.y.sum() > model.relief_price * available * per_kw)

    def _relieved(self, start: Iterate, gap: float, budget: Budget) -> Outcome[Iterate]:
        """Harm nobody, relieve what is worth its price, then be cheap."""
        model, surrogate = self._model, self.surrogate
        point = self.relief.solve(model, start, budget)
        if point.feasible:
            return fpp_sca(surrogate, surrogate.begin(point, gap), budget)
        if point.excess.max() < NEARLY_PU:  # no alarm for what may be the relief's own tolerance
            held = fpp_sca(
                surrogate, surrogate.begin(model.at(point.x, point.state) or point, gap), budget
            )
            if held.status != "infeasible" and not self._dear(held.point):
                return held
        self.binding = self.relief.pool
        if model.has_own_cost:
            ceilings = self.relief.conflict.ceilings - 2.0 * FEASIBLE_PU
            conceded = np.clip(ceilings, point.excess, point.excess + CONCESSION_PU)
            model.limits.bounds = model.limits.bounds + conceded * (point.excess > FEASIBLE_PU)
            start = surrogate.begin(model.at(point.x, point.state) or point, gap, CHEAPENING_STEPS)
            cheaper = fpp_sca(surrogate, start, budget).point
            point = cheaper if cheaper.feasible else point
        return Outcome("infeasible", point)

    def _clear_of_jumps(self, outcome: Outcome[Iterate], budget: Budget) -> Outcome[Iterate]:
        """Near a load law's jump, setpoints can have two power flows. Hold the limits in both."""
        model, surrogate = self._model, self.surrogate
        for _ in range(3):
            point = outcome.point
            if not (guesses := model.flow.other_guesses(point.state)):
                break
            others = (model.at(point.x, guess) for guess in guesses)
            other = next((o for o in others if o and o.excess.max() > SECOND_FLOW_PU), None)
            if other is None:
                break
            model.limits.bounds = model.limits.bounds - np.maximum(other.excess - point.excess, 0)
            start = model.at(point.x, point.state) or point
            safer = fpp_sca(surrogate, surrogate.begin(start, WARM_GAP), budget)
            if safer.status == "infeasible":
                break
            outcome = safer
        return outcome
