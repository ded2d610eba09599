"""The optimal power flow of a feeder that may have no power flow at all."""

import time
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..arrays import Floats, Sparse
from ..driver import Budget, fpp_sca
from ..flow import PowerFlow
from ..network import BASE_KVA
from ..problem import Conditions, Problem
from ..solution import Solution, Status, failed_solution
from .feeder_form import drawing_branches, feeder_qcqp, feeder_solution
from .qcqp import QCQP
from .surrogate import FullSurrogate

LIMIT_TOLERANCE_PU = 1e-6
SMALLEST_SHARE = 1e-9  # of the whole demand: the size given to an idle load, and to definitions


class FullFeederSolver:
    """Says which loads cannot be served, and by how much. It keeps nothing between solves."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._flow = PowerFlow(problem.network)

    def solve(self, conditions: Conditions, budget: Budget | None = None) -> Solution:
        began, budget = time.perf_counter(), budget or Budget()
        if not np.isfinite([*conditions.demand_kva, *conditions.available_kw]).all():
            return failed_solution(self.problem)
        spent, qcqp = budget.iterations, feeder_qcqp(self.problem, conditions)
        weight = _weights(self.problem, conditions, qcqp)
        metric = _metric(qcqp, _total_power_pu(conditions))
        surrogate = FullSurrogate(qcqp, metric, weight, deadline=budget.deadline)
        outcome = fpp_sca(surrogate, surrogate.at(qcqp.start), budget)
        x, steps = outcome.point.x, budget.iterations - spent
        solution = feeder_solution(
            self.problem, conditions, qcqp, x, outcome.status, steps, 0.0, budget.exhausted
        )
        if time.monotonic() < budget.deadline:
            solution = at_power_flow(self._flow, self.problem, conditions, qcqp, x, solution)
        return replace(solution, seconds=time.perf_counter() - began)


def at_power_flow(
    flow: PowerFlow,
    problem: Problem,
    conditions: Conditions,
    qcqp: QCQP,
    x: Floats,
    solution: Solution,
) -> Solution:
    """If the setpoints have a power flow, its voltages, slacks and status; else `solution`."""
    demand = conditions.demand_kva.astype(complex)
    demand[[generator.load for generator in problem.generators]] = -solution.generator_kva
    voltages = flow.solve(demand, solution.p_kw + 1j * solution.q_kvar)
    if voltages is None:
        return solution
    x = x + (qcqp.voltages.matrix.conj().T @ (voltages - qcqp.voltages(x))).real
    broken = qcqp.slacks(x, LIMIT_TOLERANCE_PU)
    slacks = tuple(slack for slack in broken if not slack.constraint.endswith("balance"))
    met: Status = "optimal" if solution.status == "optimal" else "feasible"
    return replace(
        solution,
        status="infeasible" if slacks else met,
        slacks=slacks,
        node_voltages=voltages,
        voltages=problem.network.probes.rows @ voltages,
    )


def _total_power_pu(conditions: Conditions) -> float:
    return float(abs(conditions.demand_kva).sum() + conditions.available_kw.sum()) / BASE_KVA or 1.0


def _weights(problem: Problem, conditions: Conditions, qcqp: QCQP) -> Floats:
    """Weigh the mean squared share of the demand left unserved against the mean squared excess.

    So the answer does not depend on the power base, nor on how finely the feeder is modelled, and
    no load is given a slack out of proportion to its demand.
    """
    loads = drawing_branches(problem)
    demand = conditions.demand_kva[loads.device] * loads.share / BASE_KVA
    total = _total_power_pu(conditions)
    parts = np.concatenate(
        [demand.real * np.cos(np.angle(demand)), demand.imag * np.sin(np.angle(demand))]
    )
    balances = 1 / (total * np.maximum(parts, SMALLEST_SHARE * total))
    limits = max(qcqp.soft.sum() - len(balances), 1)
    weight = np.where(qcqp.soft, 1 / limits, 1 / (SMALLEST_SHARE * total**2))
    weight[: len(balances)] = balances
    return weight


def _metric(qcqp: QCQP, demand_pu: float) -> Sparse:
    """A step is long if it moves the voltages and currents whose products are linearised."""
    voltage = abs(qcqp.voltages.matrix).sum(axis=0) > 0
    current = (abs(qcqp.right.matrix).sum(axis=0) > 0) & ~voltage
    sizes = demand_pu / voltage.sum(), current.sum() / demand_pu
    return sp.diags_array(np.select([voltage, current], sizes, 1e-3 / demand_pu), format="csr")
