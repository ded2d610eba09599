"""Solves a transmission case with the full surrogate.

Slacks that settle above zero may be a local minimum, so seeded restarts come before a verdict of
infeasible. Costs have local minima too: from the flat start alone, case9mod ends 38% too high.
"""

import time
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..arrays import Complexes, Floats, Sparse
from ..case import Case
from ..driver import Budget, Outcome, fpp_sca
from ..solution import Solution
from .case_form import case_point, case_qcqp, case_solution
from .expansion import Expansion
from .qcqp import QCQP
from .surrogate import FullSurrogate, Iterate

MAX_SUBPROBLEMS = 600
TIE_PU = 2e-6
RESTARTS = 12
RESTARTED_BUSES = 1500  # all restarts together cover about this many, but there are at least two
SEED = 2016
# Small cases are quick to solve, and the ones known for having several local optima. Unless their
# first optimum is provably global, other starts are tried up to this many subproblems in all.
SEARCHED_BUSES, SEARCHED_SUBPROBLEMS = 30, 36


def solve_case(
    case: Case, budget: Budget | None = None, start: tuple[Complexes, Complexes] | None = None
) -> Solution:
    """Solve from the flat start, or from `start`: bus voltages and the units' MVA."""
    began, budget = time.perf_counter(), budget or Budget(MAX_SUBPROBLEMS)
    qcqp = case_qcqp(case, TIE_PU)
    metric, weight, starts = step_metric(case, qcqp), np.ones(len(qcqp.lower)), _starts(case, qcqp)

    def descend(x: Floats, restarts: Iterable[Floats], budget: Budget) -> Outcome[Iterate]:
        surrogate = FullSurrogate(qcqp, metric, weight, restarts, budget.deadline)
        return fpp_sca(surrogate, surrogate.at(x), budget)

    best = descend(qcqp.start if start is None else case_point(case, qcqp, *start), starts, budget)
    search = replace(budget, max_iterations=min(budget.max_iterations, SEARCHED_SUBPROBLEMS))
    if best.status == "optimal" and case.size <= SEARCHED_BUSES:
        for x in starts:
            if search.exhausted or _is_global(qcqp, best.point):
                break
            other, cost = descend(x, (), search), best.point.cost
            if other.status == "optimal" and other.point.cost < cost - 1e-6 * abs(cost):
                best = other
    budget.iterations, seconds = search.iterations, time.perf_counter() - began
    return case_solution(
        case, qcqp, best.point.x, best.status, budget.iterations, seconds, budget.exhausted
    )


def _is_global(qcqp: QCQP, point: Iterate) -> bool:
    """A stationary point of a convex Lagrangian is its minimum, so no other point costs less."""
    assert point.duals is not None
    rectangular = Expansion(replace(qcqp, buses=0), point.x)
    curvature = rectangular.hessian(point.duals.multipliers[: len(qcqp.lower)])
    eigenvalues = np.linalg.eigvalsh(curvature.toarray())
    return bool(eigenvalues[0] >= -1e-6 * max(eigenvalues[-1], 1.0))


def _laplacian(case: Case) -> Sparse:
    """``A.T @ diag(1 / abs(z)) @ A`` in pu, for the circuits' incidence A and impedances z."""
    across = case.at_buses(case.circuits.start) - case.at_buses(case.circuits.end)
    return across.T @ sp.diags_array(1 / np.maximum(abs(case.circuits.impedance), TIE_PU)) @ across


def step_metric(case: Case, qcqp: QCQP) -> Sparse:
    """A step is long if it changes the voltages across circuits, in which flows are nonlinear."""
    laplacian, own = _laplacian(case), sp.eye_array(case.size)
    others = sp.eye_array(len(qcqp.start) - 2 * case.size)
    return sp.block_diag([laplacian + own, laplacian + 1e-3 * own, 0.01 * others], format="csr")


def _starts(case: Case, qcqp: QCQP) -> Iterator[Floats]:
    """Random dispatches, with the angles of their lossless power flows."""
    n, units = case.size, len(case.units.bus)
    random = np.random.default_rng(SEED)
    island, ref = case.islands()
    angles = splu(sp.csc_array(_laplacian(case) + 1e-6 * sp.eye_array(n)))
    demand = case.buses.demand_mva.real / case.base_mva
    for _ in range(np.clip(RESTARTED_BUSES // n, 2, RESTARTS)):
        x = qcqp.start.copy()
        low, high = qcqp.x_min[2 * n :][:units], qcqp.x_max[2 * n :][:units]
        largest = abs(demand).sum() + 1
        low = np.maximum(low, -largest)
        p = low + (np.minimum(high, low + 2 * largest) - low) * random.beta(0.5, 0.5, units)
        injected = case.at_buses(case.units.bus).T @ p - demand
        injected -= (np.bincount(island, injected) / np.bincount(island))[island]
        angle = angles.solve(injected)
        v = x[:n] * np.exp(1j * (angle - angle[ref][island]))
        x[:n], x[n : 2 * n], x[2 * n : 2 * n + units] = v.real, v.imag, p
        yield x
