"""Finds setpoints that hold until the next decision, giving up margins before limits."""

from dataclasses import dataclass, replace

import numpy as np

from ...federates.signals import Setpoints
from ...solver.arrays import Complexes, Floats
from ...solver.driver import Budget
from ...solver.opf.fair import solve_fairly
from ...solver.opf.feeder import Assessment, FeederSolver
from ...solver.problem import Conditions
from ...solver.solution import Solution
from .margins import Authority, Prospect, intrusion_pu, narrowed, widen
from .regulators import Taps
from .response import Response

REPAIR_PU = 1e-3  # shade may eat this much of a margin before the plan is made again
SHADE_PU = 1e-4  # how exact a power flow in shade need be
KNEE_SHARES = (0.0, 0.5, 1.0)  # of the sun below which Q is cut
ANSWER_PU = 5e-4  # the taps' answer is foreseen no better than this


@dataclass(frozen=True, eq=False)
class Plan:
    """`solution` speaks of the present, but for its P and Q, which are the setpoints."""

    solution: Solution
    margin_pu: float = 0.0
    fairness_kw: float = 0.0


class Planner:
    authority: Authority

    def __init__(self, solver: FeederSolver, response: Response, fair: bool) -> None:
        self._solver, self._response, self._fair = solver, response, fair
        problem = solver.problem
        self._probes, self._kva = len(problem.v_max), problem.network.inverters.kva
        self._needs_sun = problem.min_power_factor > 0 and not problem.generators
        self.shade = np.zeros((2, self._probes))  # how far above and below the plan shade goes
        self._first_rung = 0
        self._states: dict[int | str, Complexes] = {}

    def plain(self, now: Conditions, budget: Budget) -> Plan:
        if not self._fair:
            return Plan(self._solver.solve(now, budget))
        solution, price_kw = solve_fairly(self._solver, now, budget)
        return Plan(solution, fairness_kw=price_kw)

    def guarded(self, prospect: Prospect, budget: Budget) -> Plan:
        """Try the most guarded plan first. Only the last, plain one can raise an alarm."""
        rungs = (self._for_sun_and_shade, self._for_sun, self._for_now)
        if self._first_rung == len(rungs):  # in an emergency, see first whether it is over
            plan = self.plain(prospect.now, budget)
            if plan.solution.slacks:
                return self._with_room(plan, prospect)
            self._first_rung = 0
        if not self._needs_sun or np.count_nonzero(prospect.now.available_kw):
            if prospect.taps and prospect.high_kw is prospect.low_kw:
                # Nothing will move but the taps, so a plan that leaves them at rest is exact.
                plan = self.plain(prospect.taps.unprovoked(prospect.now, prospect.high_kw), budget)
                if plan.solution.status == "optimal":
                    return self._safe_from_taps(plan, prospect, budget)
            for rung in range(self._first_rung, len(rungs)):
                if (found := rungs[rung](prospect, budget)) is not None:
                    self._first_rung = max(rung - 1, 0)
                    return self._safe_from_taps(found, prospect, budget)
        plan = self.plain(prospect.now, budget)
        self._first_rung = len(rungs) if plan.solution.slacks else 0
        plan = self._with_room(plan, prospect)
        return plan if plan.solution.slacks else self._safe_from_taps(plan, prospect, budget)

    def _for_sun_and_shade(self, prospect: Prospect, budget: Budget) -> Plan | None:
        """Plan for the brightest sun, with margins widened by what shade does to that plan."""
        plan, margins = None, self.authority.ahead(prospect, self.shade)
        for _ in range(2):
            plan = self._within(self._brightest(prospect), prospect, margins, budget)
            if plan is None:
                return None
            sunny = np.abs(plan.solution.voltages)
            if prospect.taps:
                sensed = self._solver.problem.network.regulators.rows @ plan.solution.node_voltages
                sunny = prospect.taps.settled(np.concatenate([sunny, np.abs(sensed)]))
            self.shade = self._shade(prospect, plan.solution, sunny)
            margins = self.authority.ahead(prospect, self.shade)
            if intrusion_pu(sunny, prospect.v_min, prospect.v_max, margins) < REPAIR_PU:
                break
        return plan and self._as_it_is_now(plan, prospect, budget)

    def _for_sun(self, prospect: Prospect, budget: Budget) -> Plan | None:
        margins = self.authority.ahead(prospect, np.zeros((2, self._probes))) * [[0.5], [0.0]]
        plan = self._within(self._brightest(prospect), prospect, margins, budget)
        return plan and self._as_it_is_now(plan, prospect, budget)

    def _for_now(
        self, prospect: Prospect, budget: Budget, fall: Floats | float = 0.0
    ) -> Plan | None:
        """Plan for the present, with room for each voltage to `fall`."""
        now, shares = prospect.now, [1.0]
        if prospect.taps:  # a margin that is bought with a higher tap is soon gone again
            band = prospect.taps.no_higher if now.sensed_band is None else now.sensed_band
            now, shares = replace(now, sensed_band=band), [1.0, 0.3, 0.0]
        wanted = self.authority.present(prospect)
        for share in shares:
            margins = wanted * [[share], [0.5 * share]]
            margins[1] += fall
            if plan := self._within(now, prospect, margins, budget):
                return self._with_room(plan, prospect)
        return None

    def _brightest(self, prospect: Prospect) -> Conditions:
        now, high_kw, taps = prospect.now, prospect.high_kw, prospect.taps
        if taps is None:
            return Conditions(now.demand_kva, high_kw, now.window)
        # Absorbed Q that the power-factor limit cuts in shade offsets the sun's swings, which
        # spares the taps.
        free = np.sqrt(np.maximum(self._kva**2 - high_kw**2, 0.0))
        damping = -np.minimum(free, 0.5 * (high_kw - prospect.low_kw))
        return Conditions(
            now.demand_kva, high_kw, now.window,
            tap_response=taps.response, sensed_band=taps.resting * taps.travel,
            preferred_kvar=damping if self._solver.problem.min_power_factor > 0 else None,
        )  # fmt: skip

    def _within(
        self, conditions: Conditions, prospect: Prospect, margins: Floats, budget: Budget
    ) -> Plan | None:
        """The plan inside the upper and lower margins, or None if there is none."""
        v_min, v_max, widest = narrowed(prospect.v_min, prospect.v_max, margins)
        plan = self.plain(replace(conditions, v_min=v_min, v_max=v_max, optional=True), budget)
        if plan.solution.status not in ("optimal", "feasible"):
            return None
        return Plan(plan.solution, widest, plan.fairness_kw)

    def _shade(self, prospect: Prospect, plan: Solution, sunny: Floats) -> Floats:
        """How far above and below the plan the voltages go as the sun dims.

        The extremes lie at the dimmest, or where the power-factor limit starts to cut Q.
        """
        shade = np.zeros((2, self._probes))
        if prospect.low_kw is prospect.high_kw:
            return shade
        knee_kw = np.abs(plan.q_kvar) / max(self._solver.problem.q_per_p, 1e-9)
        shares = KNEE_SHARES if np.count_nonzero(knee_kw > prospect.low_kw) else KNEE_SHARES[:1]
        for level, share in enumerate(shares):
            output = self._output(plan, np.maximum(share * knee_kw, prospect.low_kw))
            guess = self._states.pop(level, None)
            if dim := self._solver.voltages(prospect.now.demand_kva, output, guess, SHADE_PU):
                self._states[level] = dim.state
                levels = prospect.taps.settled(dim.magnitudes) if prospect.taps else dim.magnitudes
                widen(shade, sunny, levels)
        return shade

    def _output(self, plan: Solution, available_kw: Floats) -> Setpoints:
        """What the units give under a plan's setpoints."""
        return Setpoints(*self._response.output(plan, available_kw), plan.generator_kva)

    def _under(self, conditions: Conditions, plan: Solution, sun: str = "now") -> Assessment | None:
        """The feeder under a plan's setpoints. Each named sun keeps its own warm start."""
        output = self._output(plan, conditions.available_kw)
        point = self._solver.assess(conditions, output, self._states.pop(sun, None))
        if point is not None:
            self._states[sun] = point.state
        return point

    def _as_it_is_now(self, plan: Plan, prospect: Prospect, budget: Budget) -> Plan | None:
        """The plan as it acts on the present, or None if it breaks a limit there."""
        if prospect.taps:
            plan = self._trimmed(plan, prospect, prospect.taps, budget) or plan
        point = self._under(prospect.now, plan.solution)
        if point is None or not point.feasible:
            return None
        present = replace(plan.solution, cost=point.cost, voltages=point.phasors[: self._probes])
        return Plan(present, plan.margin_pu, plan.fairness_kw)

    def _trimmed(self, plan: Plan, prospect: Prospect, taps: Taps, budget: Budget) -> Plan | None:
        """The nearest setpoints that keep a margin at the present taps, and call for no higher."""
        ahead, now = plan.solution, prospect.now
        kw, kvar = self._response.output(ahead, now.available_kw)
        near = replace(taps.unprovoked(now, kw), preferred_kvar=kvar)
        margins = self.authority.present(prospect)
        for share in (1.0, 0.5, 0.2):
            if found := self._within(near, prospect, share * np.array([margins, margins]), budget):
                trim = found.solution
                q_kvar = np.where(np.abs(trim.q_kvar - kvar) > 1e-6, trim.q_kvar, ahead.q_kvar)
                p_kw = np.where(trim.p_kw < kw - 1e-6, trim.p_kw, self._room(ahead.p_kw, q_kvar))
                return replace(plan, solution=replace(trim, p_kw=p_kw, q_kvar=q_kvar))
        return None

    def _safe_from_taps(self, plan: Plan, prospect: Prospect, budget: Budget) -> Plan:
        """If the taps' answer to the plan would break a limit, one that allows for it."""
        if not ((taps := prospect.taps) and (point := self._under(prospect.now, plan.solution))):
            return plan
        after = taps.answered(np.abs(point.phasors))
        if np.maximum(after - prospect.v_max, prospect.v_min - after).max() < ANSWER_PU:
            return plan
        fall = np.maximum(np.abs(point.phasors[: self._probes]) - after, 0.0)
        kvar = self._output(plan.solution, prospect.now.available_kw).q_kvar
        near = replace(prospect.now, preferred_kvar=kvar)
        at_rest = replace(near, sensed_band=taps.resting)
        safer = self._for_now(replace(prospect, now=near), budget, fall)
        return safer or self._for_now(replace(prospect, now=at_rest), budget) or plan

    def _with_room(self, plan: Plan, prospect: Prospect) -> Plan:
        """Let the uncurtailed inverters follow a rising sun, if that worsens no limit."""
        solution, now = plan.solution, prospect.now
        if prospect.high_kw is now.available_kw or solution.status == "failed":
            return plan
        raised = self._room(prospect.high_kw, solution.q_kvar)
        if now.window is not None:
            raised = np.minimum(raised, now.window.p_max_kw)
        free = solution.p_kw >= now.available_kw - 1e-9
        roomy = replace(solution, p_kw=np.maximum(solution.p_kw, free * raised))
        before = self._under(now, solution)
        response = prospect.taps.response if prospect.taps else None
        later = replace(now, available_kw=prospect.high_kw, tap_response=response)
        after = self._under(later, roomy, "brightest")
        if before is None or after is None:
            return plan
        safe = (after.excess <= np.maximum(before.excess, 0.0) + REPAIR_PU / 2).all()
        return replace(plan, solution=roomy) if safe else plan

    def _room(self, p_kw: Floats, q_kvar: Floats) -> Floats:
        return np.minimum(p_kw, np.sqrt(np.maximum(self._kva**2 - q_kvar**2, 0.0)))
