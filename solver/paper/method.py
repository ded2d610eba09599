"""FPP-SCA as Zamzam, Sidiropoulos and Dall'Anese give it, for cases and for feeders."""

import time
from dataclasses import replace

import numpy as np

from ..arrays import Complexes
from ..case import Case
from ..driver import Budget, fpp_sca
from ..flow import PowerFlow
from ..full.case_form import case_qcqp, case_solution
from ..full.feeder import at_power_flow
from ..full.feeder_form import feeder_qcqp, feeder_solution
from ..full.qcqp import QCQP
from ..network import BASE_KVA
from ..problem import Conditions, Problem
from ..solution import SOLVED, Solution
from .socp import Subproblem
from .surrogate import Iterate, PaperSurrogate

MAX_ITERATIONS = 1000
MAX_TIGHTENINGS, MARGIN_PU = 3, 1e-5


def solve_case(case: Case, budget: Budget | None = None) -> Solution:
    """Solve a transmission case from the flat start."""
    started, budget = time.perf_counter(), budget or Budget(MAX_ITERATIONS)
    qcqp = case_qcqp(case)
    surrogate = PaperSurrogate(qcqp, Subproblem(qcqp), budget)
    outcome = fpp_sca(surrogate, surrogate.start(qcqp.start), budget)
    status, seconds = surrogate.status(outcome), time.perf_counter() - started
    return case_solution(
        case, qcqp, outcome.point.x, status, budget.iterations, seconds, budget.exhausted
    )


class PaperFeederSolver:
    """Solves a feeder interval after interval, each time from where the last solve ended."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._flow = PowerFlow(problem.network)
        self._subproblem: Subproblem | None = None
        self._warm: Iterate | None = None

    def solve(self, conditions: Conditions, budget: Budget | None = None) -> Solution:
        started, budget = time.perf_counter(), budget or Budget(MAX_ITERATIONS)
        spent, problem = budget.iterations, self.problem
        qcqp = feeder_qcqp(problem, conditions)
        planned, solution = self._attempt(conditions, qcqp, qcqp, budget)
        # The true flow can differ from the planned one: a load's law jumps, or an inverter is
        # outside its own voltage range. Then tighten the broken limits by the difference.
        v_min = problem.v_min if conditions.v_min is None else conditions.v_min
        v_max = problem.v_max if conditions.v_max is None else conditions.v_max
        trial, low, high = solution, v_min, v_max
        for _ in range(MAX_TIGHTENINGS):
            if planned.slacks or not trial.slacks or budget.exhausted:
                break
            true, plan = abs(trial.voltages), abs(planned.voltages)
            low = np.where(true < v_min, np.maximum(low, v_min + plan - true + MARGIN_PU), low)
            high = np.where(true > v_max, np.minimum(high, v_max + plan - true - MARGIN_PU), high)
            tightened = feeder_qcqp(problem, replace(conditions, v_min=low, v_max=high))
            planned, trial = self._attempt(conditions, tightened, qcqp, budget)
            if trial.status in SOLVED:
                solution = replace(trial, status="feasible")
        seconds = time.perf_counter() - started
        return replace(solution, iterations=budget.iterations - spent, seconds=seconds)

    def _attempt(
        self, conditions: Conditions, qcqp: QCQP, original: QCQP, budget: Budget
    ) -> tuple[Solution, Solution]:
        """The answer to `qcqp`, and its power flow held against the limits of `original`."""
        if self._subproblem is None or not self._subproblem.fits(qcqp):
            self._subproblem, self._warm = Subproblem(qcqp), None
        x = np.clip(qcqp.start if self._warm is None else self._warm.x, qcqp.x_min, qcqp.x_max)
        has_flow = self._has_flow(conditions, qcqp.dispatch(x) * BASE_KVA)
        surrogate = PaperSurrogate(qcqp, self._subproblem, budget, has_flow, self._warm)
        outcome = fpp_sca(surrogate, surrogate.start(x), budget)
        status, x = surrogate.status(outcome), outcome.point.x
        self._warm = surrogate.last if has_flow else None
        planned = feeder_solution(
            self.problem, conditions, qcqp, x, status, 0, 0.0, budget.exhausted
        )
        if status == "failed":
            return planned, planned
        return planned, at_power_flow(self._flow, self.problem, conditions, original, x, planned)

    def _has_flow(self, conditions: Conditions, dispatch_kva: Complexes) -> bool:
        demand, count = conditions.demand_kva.astype(complex), len(conditions.available_kw)
        demand[[generator.load for generator in self.problem.generators]] = -dispatch_kva[count:]
        return self._flow.solve(demand, dispatch_kva[:count]) is not None
