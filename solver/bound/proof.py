"""The bound of a case or a feeder: solve the relaxation, then prove it from the multipliers."""

import math
import time
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import breadth_first_order

from ..arrays import Sparse
from ..case import Case
from ..full.case_form import case_qcqp
from ..problem import Conditions, Problem
from .lifted import Lifted, NotCovered, proved_bound, proves_infeasible

__all__ = ["Bound", "NotCovered", "case_bound", "feeder_bound"]

MAX_BUSES = 2000
CASE_TOLERANCE_PU = 1e-8
STIFF_PU = 1e-3
LOOSE = 1e-3  # a bound this far below the solver's own estimate is pointed out
UNSOLVED = "The relaxation was not solved to full accuracy: the bound is valid, but may be loose."


@dataclass(frozen=True)
class Bound:
    value: float  # no feasible point costs less; infinite when there is none
    seconds: float
    note: str = ""  # sentences that qualify it

    @property
    def infeasible(self) -> bool:
        return self.value == math.inf


def case_bound(case: Case) -> Bound:
    """Raises `NotCovered` for a case that is too large or whose costs are not convex quadratics."""
    from .sdp import Relaxation

    started, lifted = time.perf_counter(), _lifted_case(case)
    basis = _across_stiff_circuits(case)  # the multipliers are the same in any basis
    relaxation = Relaxation(replace(lifted, left=lifted.left @ basis, right=lifted.right @ basis))
    value, solved = _plain_bound(lifted), False
    if found := relaxation.least_cost():
        multipliers, estimate = found
        value = max(value, proved_bound(lifted, multipliers))
        solved = estimate - value <= LOOSE * max(abs(estimate), 1.0)
    conflict = None if solved else relaxation.least_violation()
    if conflict is not None and proves_infeasible(lifted, conflict):
        value, solved = math.inf, True
    return Bound(value, time.perf_counter() - started, "" if solved else UNSOLVED)


def feeder_bound(problem: Problem, conditions: Conditions) -> Bound:
    """Raises `NotCovered` for a feeder that is too large or has floating nodes."""
    from .dense import DenseRelaxation
    from .feeder import lifted_feeder

    started = time.perf_counter()
    lifted, assumptions = lifted_feeder(problem, conditions)
    relaxation, value = DenseRelaxation(lifted), _plain_bound(lifted)
    for multipliers in relaxation.multipliers():
        if proves_infeasible(lifted, multipliers):
            return Bound(math.inf, time.perf_counter() - started, assumptions)
        value = max(value, proved_bound(lifted, multipliers))
    solved = relaxation.gap <= LOOSE * max(abs(value), LOOSE * relaxation.cost_scale)
    note = assumptions if solved else f"{UNSOLVED} {assumptions}".strip()
    return Bound(value, time.perf_counter() - started, note)


def _plain_bound(lifted: Lifted) -> float:
    """The least cost with no network at all."""
    return proved_bound(lifted, np.zeros(len(lifted.disc), complex))


def _across_stiff_circuits(case: Case) -> Sparse:
    """Voltages from phasors that hold the scaled drop along each very short circuit, not its end.

    Otherwise the power through it is a small difference of two large terms.
    """
    circuits, basis = case.circuits, sp.lil_array(sp.eye_array(case.size))
    stiff = (abs(circuits.impedance) < STIFF_PU) & (circuits.tap == 1)
    links = abs(circuits.impedance[stiff]), (circuits.start[stiff], circuits.end[stiff])
    graph = sp.csr_array(links, (case.size, case.size))
    graph, placed = graph + graph.T, set()
    for root in circuits.start[stiff]:
        if root not in placed:
            order, parent = breadth_first_order(graph, root)
            placed.update(order)
            for bus in order[1:]:
                basis[[bus]] = basis[[parent[bus]]]
                basis[bus, bus] = math.sqrt(graph[bus, parent[bus]])
    return sp.csr_array(basis)


def _lifted_case(case: Case) -> Lifted:
    buses = case.size
    if buses > MAX_BUSES:
        raise NotCovered(f"the bound covers up to {MAX_BUSES} buses, and this case has {buses}")
    if np.isinf(case.buses.v_max).any():
        number = case.buses.number[np.argmax(case.buses.v_max)]
        raise NotCovered(f"the bound needs an upper voltage limit, and bus {number} has none")
    qcqp, reals = case_qcqp(case), slice(2 * buses, None)
    if qcqp.left.matrix[:, reals].count_nonzero():
        raise NotCovered("the bound does not cover concave costs, or those above the second degree")
    left, right = qcqp.left.matrix[:, :buses], qcqp.right.matrix[:, :buses]
    w_max = np.sqrt(case.buses.v_max**2 + CASE_TOLERANCE_PU)
    # No unit need give more than the network can carry and the other units and the loads can take.
    limits = np.concatenate([qcqp.x_min, qcqp.x_max, qcqp.upper[: 2 * buses]])
    carried = ((abs(left) @ w_max) * (abs(right) @ w_max)).max()
    return Lifted(
        left=left,
        right=right,
        linear=qcqp.linear[:, reals],
        lower=qcqp.lower,
        upper=qcqp.upper,
        disc=qcqp.disc,
        tolerance=CASE_TOLERANCE_PU,
        w_max=w_max,
        t_min=qcqp.x_min[reals],
        t_max=qcqp.x_max[reals],
        t_abs_max=abs(qcqp.start[reals]) + 2 * (carried + abs(limits[np.isfinite(limits)]).sum()),
        quadratic=qcqp.quadratic[reals],
        price=qcqp.price[reals],
        constant=qcqp.constant,
    )
