"""Finds setpoints that hold until the next decision, giving up margins before limits."""

from dataclasses import dataclass, replace

import numpy as np

from ...federates.signals import Setpoints
from ...solver.arrays import Complexes, Floats
from ...solver.driver import Budget
from ...solver.fair import solve_fairly
from ...solver.feeder import FeederSolver
from ...solver.problem import Conditions
from ...solver.reduced.iterate import Iterate
from ...solver.solution import Solution
from .response import Response

AUTHORITY_SHARE = 0.1  # a margin takes at most this much of what the fleet can move at its bus
REPAIR_PU = 1e-3  # shade may eat this much of a margin before the plan is made again


@dataclass(frozen=True, eq=False)
class Prospect:
    """The present, with the true limits, and what may come of it within the interval."""

    now: Conditions
    v_min: Floats
    v_max: Floats
    low_kw: Floats
    high_kw: Floats
    margin_pu: Floats  # per probe


@dataclass(frozen=True, eq=False)
class Plan:
    """`solution` speaks of the present, but for its P and Q, which are the setpoints."""

    solution: Solution
    margin_pu: float = 0.0
    fairness_kw: float = 0.0


class Planner:
    def __init__(self, solver: FeederSolver, response: Response, fair: bool) -> None:
        self._solver, self._response, self._fair = solver, response, fair
        self._probes = len(solver.problem.v_max)
        self.shade = np.zeros((2, self._probes))  # how far above and below the plan shade goes
        self.rung = np.array(0)
        self._states: dict[int, Complexes] = {}

    def rebase(self, authority_pu: Floats) -> None:
        """Take how far the whole fleet, in full sun, can move each voltage."""
        self._authority_pu, self._states = authority_pu, {}

    def plain(self, now: Conditions, budget: Budget) -> Plan:
        if not self._fair:
            return Plan(self._solver.solve(now, budget))
        solution, price_kw = solve_fairly(self._solver, now, budget)
        return Plan(solution, fairness_kw=price_kw)

    def guarded(self, prospect: Prospect, budget: Budget) -> Plan:
        """Try the most guarded plan first. Only the last, plain one can raise an alarm."""
        rungs = (self._for_sun_and_shade, self._for_sun, self._for_now)
        if not prospect.now.available_kw.any() and not self._solver.problem.generators:
            if self._solver.problem.min_power_factor > 0:
                self.rung = np.array(len(rungs) + 1)
        # Climbing back by one rung per decision keeps a long emergency from costing four solves.
        for rung in range(max(int(self.rung) - 1, 0), len(rungs)):
            if (plan := rungs[rung](prospect, budget)) is not None:
                self.rung = np.array(rung)
                return plan
        plan = self.plain(prospect.now, budget)
        self.rung = np.array(len(rungs) + 1 if plan.solution.slacks else 0)
        return self._with_room(plan, prospect)

    def _for_sun_and_shade(self, prospect: Prospect, budget: Budget) -> Plan | None:
        plan, cap = None, self._cap(prospect)
        for _ in range(2):
            margins = np.minimum(prospect.margin_pu + self.shade, cap)
            plan = self._within(prospect, prospect.high_kw, margins, budget)
            if plan is None:
                return None
            sunny = np.abs(plan.solution.voltages)
            self.shade = self._shade(prospect, plan.solution, sunny)
            wanted = np.minimum(prospect.margin_pu + self.shade, cap)
            short = max(
                np.max(sunny + wanted[0] - prospect.v_max, initial=0.0),
                np.max(prospect.v_min + wanted[1] - sunny, initial=0.0),
            )
            if short < REPAIR_PU:
                break
        return plan and self._as_it_is_now(plan, prospect)

    def _for_sun(self, prospect: Prospect, budget: Budget) -> Plan | None:
        margins = np.minimum(prospect.margin_pu, self._cap(prospect)) * [[1.0], [0.0]]
        plan = self._within(prospect, prospect.high_kw, margins, budget)
        return plan and self._as_it_is_now(plan, prospect)

    def _for_now(self, prospect: Prospect, budget: Budget) -> Plan | None:
        margins = np.minimum(prospect.margin_pu, self._cap(prospect)) * [[1.0], [1.0]]
        plan = self._within(prospect, prospect.now.available_kw, margins, budget)
        return plan and self._with_room(plan, prospect)

    def _cap(self, prospect: Prospect) -> Floats:
        problem = self._solver.problem
        sun = prospect.high_kw.sum() / (problem.network.inverters.kva.sum() + 1e-9)
        always = problem.min_power_factor == 0 or problem.generators
        cap = AUTHORITY_SHARE * (max(sun, 0.5) if always else min(sun, 1.0)) * self._authority_pu
        return np.asarray(np.minimum(cap, 0.3 * (prospect.v_max - prospect.v_min)))

    def _within(
        self, prospect: Prospect, available_kw: Floats, margins: Floats, budget: Budget
    ) -> Plan | None:
        """The plan at this sun, inside the upper and lower margins; None if there is none."""
        v_max, v_min = prospect.v_max - margins[0], prospect.v_min + margins[1]
        now = prospect.now
        plan = self.plain(Conditions(now.demand_kva, available_kw, now.window, v_min, v_max), budget)
        if plan.solution.status not in ("optimal", "feasible"):
            return None
        widest = max(margins[0, v_max < np.inf].max(initial=0), margins[1, v_min > 0].max(initial=0))
        return Plan(plan.solution, float(widest), plan.fairness_kw)

    def _shade(self, prospect: Prospect, plan: Solution, sunny: Floats) -> Floats:
        """How far above and below the plan the voltages go as the sun dims.

        The extremes lie at the dimmest, or where the power-factor limit starts to cut Q.
        """
        knee_kw = np.abs(plan.q_kvar) / max(self._solver.problem.q_per_p, 1e-9)
        levels = [prospect.low_kw]
        if (knee_kw > prospect.low_kw).any():
            levels.append(np.maximum(0.5 * knee_kw, prospect.low_kw))
            levels.append(np.maximum(knee_kw, prospect.low_kw))
        shade = np.zeros((2, self._probes))
        for slot, available_kw in enumerate(levels, 1):
            if (point := self._under(prospect, plan, available_kw, slot)) is not None:
                rise = np.abs(point.phasors[: self._probes]) - sunny
                np.maximum(shade[0], rise, out=shade[0])
                np.maximum(shade[1], -rise, out=shade[1])
        return shade

    def _under(
        self, prospect: Prospect, plan: Solution, available_kw: Floats, slot: int
    ) -> Iterate | None:
        """The feeder under a plan's setpoints at another sun."""
        kw, kvar = self._response.output(Setpoints(plan.p_kw, plan.q_kvar), available_kw)
        units = np.concatenate([kw + 1j * kvar, plan.generator_kva])
        point = self._solver.assess(prospect.now, units, self._states.get(slot))
        if point is not None:
            self._states[slot] = point.state
        return point

    def _as_it_is_now(self, plan: Plan, prospect: Prospect) -> Plan | None:
        point = self._under(prospect, plan.solution, prospect.now.available_kw, 0)
        if point is None or not point.feasible:
            return None
        present = replace(plan.solution, cost=point.cost, voltages=point.phasors[: self._probes])
        return Plan(present, plan.margin_pu, plan.fairness_kw)

    def _with_room(self, plan: Plan, prospect: Prospect) -> Plan:
        """Let the uncurtailed inverters follow a rising sun, if that worsens no limit."""
        solution, now = plan.solution, prospect.now
        ceiling = np.sqrt(np.maximum(self._kva**2 - solution.q_kvar**2, 0.0))
        if now.window is not None:
            ceiling = np.minimum(ceiling, now.window.p_max_kw)
        raised = np.maximum(np.minimum(prospect.high_kw, ceiling), solution.p_kw)
        p_kw = np.where(solution.p_kw >= now.available_kw - 1e-9, raised, solution.p_kw)
        roomy = replace(solution, p_kw=p_kw)
        before = self._under(prospect, solution, now.available_kw, 0)
        after = self._under(prospect, roomy, prospect.high_kw, 4)
        if before is None or after is None:
            return plan
        safe = (after.excess <= np.maximum(before.excess, 0.0) + REPAIR_PU / 2).all()
        return replace(plan, solution=roomy) if safe else plan

    @property
    def _kva(self) -> Floats:
        return self._solver.problem.network.inverters.kva
