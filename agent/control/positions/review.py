"""When the positions are worth a search, which costs as much as a hundred decisions."""

from typing import NamedTuple

import numpy as np

from ....solver.arrays import Bools, Floats
from ....solver.positions.search import price_of_curtailment
from ....solver.problem import Problem
from ....solver.solution import Solution
from .constants import MEMORY_S, PERIOD_S, WORSE_COST, WORSE_PU
from .history import Prospect


class Shortfall(NamedTuple):
    """What a decision leaves to be desired."""

    slack_pu: float = 0.0
    margin_pu: float = 0.0  # by which the worst voltage is inside its margin
    cost_kw: float = 0.0  # in kW of curtailment
    over_pu: float = 0.0  # the worst overvoltage, which a deeper undervoltage would hide


class Review:
    def __init__(self, problem: Problem, interval_s: float, operation_kwh: float) -> None:
        cost = problem.cost
        self._interval_h, self._operation_kwh = interval_s / 3600, operation_kwh
        self._kw_price = price_of_curtailment(problem)
        # Such a cost is never zero, so its size does not tell what could be saved.
        supply = cost.losses or cost.generation.linear or cost.generation.quadratic
        self._open_ended = bool(supply or problem.generators)
        self._left, self._excess_kwh, self._searched_s = Shortfall(), 0.0, -np.inf
        self._resting: Bools | None = None
        self.called_for = True

    def shortfall(self, plan: Solution, prospect: Prospect, dimmest: Floats | None) -> Shortfall:
        """`dimmest` holds the voltages under the plan in the least sun that may come."""
        now, margin_pu = prospect.now, prospect.margin_pu
        slack_pu, lost_pu = plan.slacks[0].per_unit if plan.slacks else 0.0, 0.0
        if margin_pu is not None:
            v, problem = np.abs(plan.voltages), prospect.problem
            v_min = problem.v_min if now.v_min is None else now.v_min
            v_max = problem.v_max if now.v_max is None else now.v_max
            low = v if dimmest is None else np.minimum(v, dimmest)
            lost = (np.maximum(v - v_max, v_min - low) + margin_pu)[v > 0]  # not on a dead bus
            lost_pu = float(lost.max(initial=0.0))
        cost_kw = plan.cost / self._kw_price
        if self._open_ended:
            cost_kw = float(np.maximum(now.available_kw - plan.p_kw, 0.0).sum())
        over = (slack.per_unit for slack in plan.slacks if slack.constraint == "voltage_max")
        return Shortfall(slack_pu, lost_pu, cost_kw, next(over, 0.0))

    def is_due(self, time_s: float, now: Shortfall, resting: Bools) -> bool:
        left = self._left = self._left._replace(
            slack_pu=min(self._left.slack_pu, now.slack_pu),
            over_pu=min(self._left.over_pu, now.over_pu),
        )
        self._excess_kwh += max(now.cost_kw - WORSE_COST * left.cost_kw, 0.0) * self._interval_h
        if self.called_for or self._excess_kwh > self._operation_kwh:
            return True
        if now.slack_pu > (left.slack_pu and left.slack_pu + WORSE_PU):
            return True
        if now.over_pu > left.over_pu + WORSE_PU:
            return True
        if now.margin_pu > left.margin_pu + 2 * WORSE_PU:
            return True
        if now.slack_pu and self._resting is not None and (self._resting & ~resting).any():
            return True
        dear = now.cost_kw * MEMORY_S / 3600 > self._operation_kwh
        wanting = now.slack_pu or now.margin_pu > WORSE_PU or dear
        period_s = PERIOD_S if wanting else MEMORY_S if self._open_ended else np.inf
        return time_s >= self._searched_s + period_s

    def searched(self, time_s: float, left: Shortfall, resting: Bools) -> None:
        self._left, self._excess_kwh, self._searched_s = left, 0.0, time_s
        self._resting, self.called_for = resting, False
