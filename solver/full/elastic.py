"""The few limits of a case that must be relaxed for it to have a feasible point."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..arrays import Complexes, Floats, Ints, Sparse
from ..case import Case
from ..driver import Budget, fpp_sca
from ..solution import Solution
from .case_form import case_point, case_qcqp
from .qcqp import QCQP, Forms
from .surrogate import FullSurrogate
from .transmission import TIE_PU, step_metric

# The price of a per-unit slack: limits are relaxed first, then generators, then demand.
VOLTAGE_PRICE, FLOW_PRICE, ANGLE_PRICE, UNIT_PRICE = 1.0, 0.5, 0.5, 2.0
SHED_PRICE, ADDED_DEMAND_PRICE = 20.0, 60.0
LARGEST_VOLTAGE_SLACK = 0.2  # on a squared voltage: about 0.1 pu
MAX_SUBPROBLEMS = 40


def sparsest_violation(case: Case, start: Solution) -> tuple[Complexes, Complexes]:
    """Bus voltages and units' MVA that minimise the priced sum of the slacks.

    Squared slacks spread over every constraint in the conflict. Their plain sum leaves most of
    them at zero.
    """
    qcqp = case_qcqp(replace(case, units=replace(case.units, cost=(), reactive_cost=())), TIE_PU)
    x = case_point(case, qcqp, start.voltages, start.generator_kva / 1000)
    elastic = _with_slack_variables(qcqp, x, *_slack_columns(case, qcqp))
    surrogate = FullSurrogate(elastic, step_metric(case, elastic), np.ones(len(qcqp.lower)))
    x = fpp_sca(surrogate, surrogate.at(elastic.start), Budget(MAX_SUBPROBLEMS)).point.x[: len(x)]
    return qcqp.voltages(x), qcqp.dispatch(x) * case.base_mva


def _slack_columns(case: Case, qcqp: QCQP) -> tuple[Ints, Floats, Floats, Floats]:
    """For each slack: its row, its side (1 above the limit, -1 below), its price and its most."""
    voltage = np.array([label.kind == "voltage" for label in qcqp.labels])
    price = np.where(voltage, VOLTAGE_PRICE, ANGLE_PRICE)
    price[qcqp.disc] = FLOW_PRICE / qcqp.upper[qcqp.disc]
    has_unit = np.tile(np.isin(np.arange(case.size), case.units.bus), 2)
    price[: 2 * case.size] = np.where(has_unit, UNIT_PRICE, ADDED_DEMAND_PRICE)
    s_max = np.where(voltage, LARGEST_VOLTAGE_SLACK, np.inf)
    upper, lower = (np.flatnonzero(qcqp.soft & np.isfinite(b)) for b in (qcqp.upper, qcqp.lower))
    demand = np.concatenate([case.buses.demand_mva.real, case.buses.demand_mva.imag])
    shed = np.flatnonzero((demand != 0) & ~has_unit)
    return (
        np.concatenate([upper, lower, shed]),
        np.concatenate([np.ones(len(upper)), -np.ones(len(lower)), np.sign(demand[shed])]),
        np.concatenate([price[upper], price[lower], np.full(len(shed), SHED_PRICE)]),
        np.concatenate([s_max[upper], s_max[lower], abs(demand[shed]) / case.base_mva]),
    )


def _with_slack_variables(
    qcqp: QCQP, x: Floats, rows: Ints, sides: Floats, price: Floats, s_max: Floats
) -> QCQP:
    """Minimise ``price @ s``, with ``row - side * s`` within limits and ``0 <= s <= s_max``."""
    count = len(rows)
    columns = sp.csr_array((-sides, (rows, np.arange(count))), shape=(len(qcqp.soft), count))
    slacks = np.clip(sides * qcqp.excess(qcqp.values(x))[rows], 0.0, s_max) * (price != SHED_PRICE)

    def beside(matrix: Sparse, more: Sparse) -> Sparse:
        return sp.csr_array(sp.hstack([matrix, more]))

    def widened(forms: Forms) -> Forms:
        return Forms(beside(forms.matrix, sp.csr_array((len(forms), count))), forms.offset)

    return replace(
        qcqp,
        left=widened(qcqp.left),
        right=widened(qcqp.right),
        linear=beside(qcqp.linear, columns),
        x_min=np.append(qcqp.x_min, np.zeros(count)),
        x_max=np.append(qcqp.x_max, s_max),
        quadratic=np.zeros(len(x) + count),
        price=np.append(np.zeros(len(x)), price),
        start=np.append(x, slacks),
        voltages=widened(qcqp.voltages),
        dispatch=widened(qcqp.dispatch),
    )
