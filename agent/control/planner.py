"""Chooses the setpoints: the first of an ordered list of candidates to pass one test."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...solver.arrays import Floats
from ...solver.driver import Budget
from ...solver.opf.fair import solve_fairly
from ...solver.opf.feeder import Assessment, FeederSolver
from ...solver.problem import Conditions, Window
from ...solver.solution import HARM_PU, SOLVED, Slack, Solution, Status
from . import constants as c
from .forecast import Forecast
from .margins import Margins
from .positions.history import Prospect
from .preview import Preview


class Plan(NamedTuple):
    """`solution` speaks of the present, but for its P and Q, which are the setpoints."""

    solution: Solution
    margin_pu: float = 0.0
    fairness_kw: float = 0.0


@dataclass(eq=False)
class Planner:
    """For one decision. What lasts to the next is in its first three parts."""

    solver: FeederSolver
    preview: Preview
    margins: Margins
    forecast: Forecast
    fair: bool
    budget: Budget

    def plan(self) -> Plan:
        """The first candidate with no shortfall, or else the one with the least."""
        if self.forecast.certain and not self.forecast.taps:
            return self._with_headroom(self._optimum)
        best, least = None, np.inf
        for candidate in self._candidates():
            plan = candidate()
            if plan and (point := self.preview.now(self.forecast, plan.solution)):
                if (shortfall := self._shortfall(plan.solution, point)) < least:
                    best, least = (plan, point), shortfall
                if shortfall <= 0.0:
                    break
        return self._with_headroom(self._optimum if best is None else self._as_it_acts(*best))

    def prospect(self) -> Prospect:
        """What the choice of positions needs to know."""
        forecast, problem = self.forecast, self.solver.problem
        margin_pu = None if forecast.certain else forecast.margin_pu
        response = forecast.taps.response if forecast.taps else None
        return Prospect(
            problem, forecast.now, forecast.low_kw, forecast.high_kw, margin_pu, response
        )

    def dimmest_pu(self, plan: Solution) -> Floats | None:
        return self.preview.dimmest_pu(self.forecast, plan)

    def _candidates(self) -> list[Callable[[], Plan | None]]:
        guarded = [self._within_margins, lambda: self._trimmed(self._optimum)]
        exact = [lambda: self._optimum, self._with_taps_at_rest]
        ordered = exact + guarded if self.forecast.certain else guarded + exact
        return [*ordered, lambda: self._uncontrolled]

    def _shortfall(self, plan: Solution, point: Assessment) -> float:
        """By how many pu a plan breaks a limit more than the optimum must, now or once the taps
        have answered. It is infinite for a plan that does harm, to a voltage or to the harvest."""
        if self._curtails_needlessly(plan):
            return np.inf
        now, later = point.excess, self.forecast.answered(point)
        if point.feasible and (later is now or later.max() <= c.PREDICTION_PU):
            return 0.0
        if free := self._free:
            allowed = np.maximum(self.forecast.answered(free), 0.0)
            harm = np.maximum(later - allowed, now - np.maximum(allowed, free.excess))
            if harm.max() > HARM_PU:
                return np.inf
        optimum = self.preview.now(self.forecast, self._optimum.solution)
        if optimum is None or optimum.excess.max() < c.STEADY_PU:
            # The limits can be held, so a margin may raise no alarm.
            return float(np.max(np.maximum(now * (not point.feasible), later - c.PREDICTION_PU)))
        slacks = np.maximum(optimum.excess, 0.0)
        return float(np.max(np.maximum(now, later) - slacks)) - c.PREDICTION_PU

    def _curtails_needlessly(self, plan: Solution) -> bool:
        """Whether it gives up more sun than the optimum, though the limits hold uncontrolled."""
        sun_kw = self.forecast.now.available_kw
        least_kw = c.NEEDLESS * sun_kw.sum()
        if np.maximum(sun_kw - plan.p_kw, 0.0).sum() <= least_kw or self._free is None:
            return False
        if self.forecast.answered(self._free).max() > c.PREDICTION_PU:
            return False
        return bool((self._optimum.solution.p_kw - np.minimum(plan.p_kw, sun_kw)).sum() > least_kw)

    def _within_margins(self) -> Plan:
        """For the brightest sun and the margins, made again if its own shade widens them."""
        forecast, margins = self.forecast, self.margins.at(self.forecast)
        kvar = self._damping_kvar()
        for _ in range(2):
            ahead = forecast.brightest(
                narrowed=True, preferred_kvar=kvar, **forecast.within(margins)
            )
            solution, _, fairness_kw = self._solve(ahead)
            plan = Plan(solution, float(margins.max(initial=0.0)), fairness_kw)
            if solution.status == "failed":
                return plan
            sunny, self.margins.shade = self.preview.shade(forecast, solution)
            if solution.slacks:  # its margins are already cut short
                return plan
            margins = self.margins.at(forecast)
            room = np.array([forecast.v_max - sunny, sunny - forecast.v_min])
            if (margins - room).max() < c.REPLAN_PU:
                break
        return self._trimmed(plan) if forecast.taps else plan

    def _damping_kvar(self) -> Floats | None:
        """Prefer to absorb Q, which the power-factor limit cuts in shade: that spares the taps."""
        forecast = self.forecast
        if not (forecast.taps and self.solver.problem.min_power_factor):
            return None
        swing_kw = 0.5 * (forecast.high_kw - forecast.low_kw)
        return -np.minimum(self.preview.room(forecast.high_kw), swing_kw)

    def _trimmed(self, plan: Plan) -> Plan:
        """The nearest Q that keeps a margin at the present taps too, and calls for no higher."""
        ahead, forecast, taps = plan.solution, self.forecast, self.forecast.taps
        if ahead.status == "failed":
            return plan
        now, output = forecast.now, self.preview.output(ahead, forecast.now.available_kw)
        window = now.window or Window.open(len(output.p_kw))
        near = replace(
            now, window=replace(window, p_min_kw=output.p_kw, p_max_kw=output.p_kw), optional=True,
            sensed_band=np.maximum(taps.resting, [-np.inf, np.inf]) if taps else None,
            preferred_kvar=output.q_kvar,
        )  # fmt: skip
        margins = self.margins.at(forecast, present=True)
        for share in c.TRIM_SHARES:
            trim = self.solver.solve(replace(near, **forecast.within(share * margins)), self.budget)
            if trim.status in SOLVED:
                moved = np.abs(trim.q_kvar - output.q_kvar) > 1e-6
                q_kvar = np.where(moved, trim.q_kvar, ahead.q_kvar)
                p_kw = np.minimum(ahead.p_kw, self.preview.room(q_kvar))
                return plan._replace(solution=replace(ahead, p_kw=p_kw, q_kvar=q_kvar))
        return plan

    @cached_property
    def _optimum(self) -> Plan:
        """For the present sun and taps, and the limits as given."""
        return self._solve(self.forecast.now)

    def _with_taps_at_rest(self) -> Plan | None:
        taps = self.forecast.taps
        return self._solve(replace(self.forecast.now, sensed_band=taps.resting)) if taps else None

    @cached_property
    def _uncontrolled(self) -> Plan | None:
        solution = self.solver.uncontrolled(self.forecast.now)
        return None if solution is None else Plan(solution)

    @cached_property
    def _free(self) -> Assessment | None:
        """The feeder without control."""
        return self._uncontrolled and self.preview.now(self.forecast, self._uncontrolled.solution)

    def _solve(self, conditions: Conditions) -> Plan:
        if not self.fair:
            return Plan(self.solver.solve(conditions, self.budget))
        solution, price_kw = solve_fairly(self.solver, conditions, self.budget)
        return Plan(solution, fairness_kw=price_kw)

    def _as_it_acts(self, plan: Plan, point: Assessment) -> Plan:
        """The plan, with the status and slacks that it has under the true limits, now."""
        solution, now = plan.solution, self.forecast.now
        unsettled = solution.status == "feasible" or solution.stopped_early
        status: Status = "feasible" if unsettled else "optimal"
        slacks: tuple[Slack, ...] = ()
        if not point.feasible and (solution.slacks or point.excess.max() > c.STEADY_PU):
            output = self.preview.output(solution, now.available_kw)
            status, slacks = "infeasible", self.solver.slacks(now, output, point.state)
        voltages = point.phasors[: len(solution.voltages)]
        acting = replace(solution, status=status, slacks=slacks, cost=point.cost, voltages=voltages)
        return Plan(acting, plan.margin_pu, plan.fairness_kw)

    def _asking_more(self, plan: Plan) -> Plan:
        """Ask a bounded generator for what it would be given unbounded, as far as that is safe."""
        now, planned = self.forecast.now, plan.solution
        if now.window is None or (most_kw := now.window.generator_kw) is None:
            return plan
        unbounded = replace(now, window=replace(now.window, generator_kw=None))
        wanted = self.solver.solve(unbounded, self.budget).generator_kva - planned.generator_kva
        more_kw, before = (
            wanted.real.clip(0.0) * np.isfinite(most_kw),
            self.preview.now(self.forecast, planned),
        )
        for share in *c.HEADROOMS, c.NUDGE:
            asking = replace(planned, generator_kva=planned.generator_kva + share * more_kw)
            after = self.preview.now(self.forecast, asking)
            if before and after and (after.excess <= before.excess.clip(0.0) + c.ROUGH_PU).all():
                break
        return plan._replace(solution=asking)

    def _with_headroom(self, plan: Plan) -> Plan:
        """Lift the limits on P that no voltage needs, so that a rising sun is not lost."""
        forecast, suns, plan = self.forecast, self.forecast.headroom_kw, self._asking_more(plan)
        planned_kw = forecast.high_kw if plan.margin_pu else forecast.now.available_kw
        if not (suns := tuple(sun_kw for sun_kw in suns if sun_kw is not planned_kw)):
            return plan
        return plan._replace(
            solution=self.preview.lifted(forecast, plan.solution, suns, planned_kw)
        )
