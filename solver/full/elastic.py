"""The few limits of a case that must give way for it to have a feasible point."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..arrays import Complexes, Floats, Sparse
from ..case import Case
from ..driver import Budget, fpp_sca
from ..solution import Solution
from .case_form import case_qcqp
from .qcqp import QCQP, Forms
from .surrogate import FullSurrogate
from .transmission import TIE_PU, step_metric

# The price of a per-unit slack: limits give way before generators do, and those before demand.
VOLTAGE_PRICE, FLOW_PRICE, ANGLE_PRICE, UNIT_PRICE = 1.0, 0.5, 0.5, 2.0
SHED_PRICE, ADDED_DEMAND_PRICE = 20.0, 60.0
VOLTAGE_REACH = 0.2  # the largest slack on a squared voltage: about 0.1 pu
MAX_SUBPROBLEMS = 40


def sparsest_violation(case: Case, start: Solution) -> tuple[Complexes, Complexes]:
    """Bus voltages and units' MVA that minimise the priced sum of the slacks.

    Squared slacks spread over every constraint in the conflict. Their plain sum leaves most of
    them at zero.
    """
    qcqp = case_qcqp(replace(case, units=replace(case.units, cost=(), reactive_cost=())), TIE_PU)
    island, held = case.islands()
    v = start.voltages * np.exp(-1j * np.angle(start.voltages[held]))[island]
    output = start.generator_kva / 1000 / case.base_mva
    known = np.concatenate([v.real, v.imag, output.real, output.imag])
    x = np.clip(np.append(known, qcqp.start[len(known) :]), qcqp.x_min, qcqp.x_max)
    elastic = _with_slack_variables(qcqp, x, *_prices(case, qcqp))
    surrogate = FullSurrogate(elastic, step_metric(case, elastic), np.ones(len(qcqp.lower)))
    x = fpp_sca(surrogate, surrogate.at(elastic.start), Budget(MAX_SUBPROBLEMS)).point.x[: len(x)]
    return qcqp.voltages(x), qcqp.dispatch(x) * case.base_mva


def _prices(case: Case, qcqp: QCQP) -> tuple[Floats, Floats]:
    """For each row, the price of passing its upper limit and that of passing its lower one."""
    kinds = np.array([label.kind for label in qcqp.labels])
    above = np.where(kinds == "voltage", VOLTAGE_PRICE, ANGLE_PRICE)
    above[qcqp.disc] = FLOW_PRICE / qcqp.upper[qcqp.disc]
    below, balances = above.copy(), slice(2 * case.size)
    has_unit = np.tile(np.isin(np.arange(case.size), case.units.bus), 2)
    demand = np.concatenate([case.buses.demand_mva.real, case.buses.demand_mva.imag])
    for prices, shed in (above, demand > 0), (below, demand < 0):
        prices[balances] = np.select([has_unit, shed], [UNIT_PRICE, SHED_PRICE], ADDED_DEMAND_PRICE)
    return above, below


def _with_slack_variables(qcqp: QCQP, x: Floats, above: Floats, below: Floats) -> QCQP:
    upper, lower = (np.flatnonzero(qcqp.soft & np.isfinite(b)) for b in (qcqp.upper, qcqp.lower))
    rows, count = np.concatenate([upper, lower]), len(upper) + len(lower)
    signs = np.concatenate([-np.ones(len(upper)), np.ones(len(lower))])
    columns = sp.csr_array((signs, (rows, np.arange(count))), shape=(len(above), count))
    reach = np.array([VOLTAGE_REACH if qcqp.labels[k].kind == "voltage" else np.inf for k in rows])
    slacks = np.clip(-signs * qcqp.excess(qcqp.values(x))[rows], 0.0, reach)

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
        x_max=np.append(qcqp.x_max, reach),
        quadratic=np.zeros(len(x) + count),
        price=np.concatenate([np.zeros(len(x)), above[upper], below[lower]]),
        start=np.append(x, slacks),
        voltages=widened(qcqp.voltages),
        dispatch=widened(qcqp.dispatch),
    )
