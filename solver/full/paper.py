"""FPP-SCA as Zamzam, Sidiropoulos and Dall'Anese give it, for cases and for feeders."""

import time
from dataclasses import replace

import numpy as np

from ..arrays import Complexes, Floats
from ..case import Case
from ..driver import Budget, fpp_sca
from ..flow import PowerFlow
from ..network import BASE_KVA
from ..problem import Conditions, Problem
from ..solution import Solution, Status
from .case_form import case_qcqp, case_solution
from .feeder_form import feeder_qcqp, feeder_solution
from .paper_socp import Subproblem
from .paper_surrogate import Iterate, PaperSurrogate
from .qcqp import QCQP

MAX_ITERATIONS = 1000
LIMIT_TOLERANCE_PU = 1e-6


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
        qcqp = feeder_qcqp(self.problem, conditions)
        if self._subproblem is None or not self._subproblem.fits(qcqp):
            self._subproblem, self._warm = Subproblem(qcqp), None
        x = np.clip(qcqp.start if self._warm is None else self._warm.x, qcqp.x_min, qcqp.x_max)
        has_flow = self._power_flow(qcqp, conditions, x) is not None
        surrogate = PaperSurrogate(qcqp, self._subproblem, budget, has_flow, self._warm)
        outcome = fpp_sca(surrogate, surrogate.start(x), budget)
        status, x = surrogate.status(outcome), outcome.point.x
        self._warm = surrogate.last if has_flow else None
        solution = feeder_solution(
            self.problem, conditions, qcqp, x, status, budget.iterations, 0.0, budget.exhausted
        )
        voltages = self._power_flow(qcqp, conditions, x)
        if voltages is not None and status != "failed":
            solution = self._as_flowing(solution, qcqp, x, voltages)
        return replace(solution, seconds=time.perf_counter() - started)

    def _power_flow(self, qcqp: QCQP, conditions: Conditions, x: Floats) -> Complexes | None:
        dispatch, count = qcqp.dispatch(x) * BASE_KVA, len(conditions.available_kw)
        demand = conditions.demand_kva.astype(complex)
        demand[[generator.load for generator in self.problem.generators]] = -dispatch[count:]
        return self._flow.solve(demand, dispatch[:count])

    def _as_flowing(
        self, solution: Solution, qcqp: QCQP, x: Floats, voltages: Complexes
    ) -> Solution:
        """The solution with the voltages, slacks and status that its setpoints really give."""
        x = x + (qcqp.voltages.matrix.conj().T @ (voltages - qcqp.voltages(x))).real
        broken = qcqp.slacks(x, LIMIT_TOLERANCE_PU)
        slacks = tuple(slack for slack in broken if not slack.constraint.endswith("balance"))
        met: Status = "optimal" if solution.status == "optimal" else "feasible"
        return replace(
            solution,
            status="infeasible" if slacks else met,
            slacks=slacks,
            node_voltages=voltages,
            voltages=self.problem.network.probes.rows @ voltages,
        )
