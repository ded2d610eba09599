"""A feeder in the form that is relaxed.

Every voltage is linear in a one and the currents of the device branches. With those as phasors
the nodes drop out, and with them switches of next to no impedance, for any connection. The plain
relaxation would burn surplus power in currents that do not exist, so rows that every power flow
meets tie each squared current to its branch's power and voltage.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..arrays import Complexes, Floats, Ints, Sparse
from ..full.feeder_form import feeder_qcqp
from ..full.qcqp import QCQP
from ..network import BASE_KVA, Network
from ..problem import Conditions, Problem
from .devices import (
    LAW_SAMPLES,
    LEAST_VOLTAGE,
    LIMIT_TOLERANCE_PU,
    Devices,
    carrying_devices,
    voltage_limits,
    voltage_ranges,
)
from .lifted import Lifted, NotCovered, Terms

MAX_BRANCHES = 200
MAX_LIMITS = 1500


def lifted_feeder(problem: Problem, conditions: Conditions) -> tuple[Lifted, str]:
    """The problem, and the assumptions that it rests on, in words."""
    network, limits = problem.network, voltage_limits(problem, conditions)
    qcqp = feeder_qcqp(problem, conditions)
    dispatch = qcqp.dispatch.matrix  # picks each unit's P and Q from the QCQP's variables
    columns = np.concatenate([dispatch.real.nonzero()[1], dispatch.imag.nonzero()[1]])
    widest = np.maximum(abs(qcqp.x_min), abs(qcqp.x_max))[columns]
    rating = np.append(network.inverters.kva / BASE_KVA, np.full(len(problem.generators), np.inf))
    devices = carrying_devices(
        problem, conditions, np.minimum(np.hypot(*widest.reshape(2, -1)), rating)
    )
    _check_covered(problem, devices, len(limits[1]))
    incidence = devices.branches.incidence(network.size)
    v = _node_voltages(network, incidence)
    low, high, assumed = voltage_ranges(devices, limits, incidence, incidence @ v)

    # The phasors are a one, the currents and the setpoints, each over its largest size.
    most = devices.max_current(low, high)
    moving = qcqp.x_max[columns] > qcqp.x_min[columns]
    w_max = np.concatenate([[1.0], most, widest[moving]])
    terms, phasors = Terms(len(w_max)), np.diag(w_max) + 0j
    one, i, v = phasors[:1], phasors[1 : 1 + len(most)], v @ phasors[: 1 + len(most)]
    u = incidence @ v
    terms.product(one, one, 1.0, 1.0)
    p, q = terms.product(u, i, -high * most, high * most), terms.product(u, 1j * i)
    u2, i2 = terms.product(u, u, low**2, high**2), terms.product(i, i, 0.0, most**2)
    given = len(devices.demand_pu)
    _add_loads(terms, *devices.drawn(low, high), p[:given], q[:given], u2[:given], i2[:given])

    x, x2 = _add_setpoints(terms, qcqp, columns, one, phasors[1 + len(most) :])
    _add_regions(terms, problem, x, x2)
    share, (p_unit, q_unit) = devices.branches.share[given:], x.reshape(2, -1)[:, devices.unit]
    terms.relate(0.0, 0.0, (p[given:], 1.0), (p_unit, share))
    terms.relate(0.0, 0.0, (q[given:], 1.0), (q_unit, share))
    # u2 * i2 is the squared power, and lies above these two planes (McCormick's).
    power = [(part, -(share**2)) for part in x2.reshape(2, -1)[:, devices.unit]]
    u2, i2, top = u2[given:], i2[given:], most[given:] ** 2
    terms.relate(-np.inf, 0.0, (i2, low[given:] ** 2), *power)
    terms.relate(-np.inf, top * high[given:] ** 2, (i2, high[given:] ** 2), (u2, top), *power)

    probed = limits[0] @ v
    terms.limit(probed, probed, limits[1] ** 2, limits[2] ** 2)
    if problem.ampacity:
        loading = (network.lines.rows @ v)[network.live_rows(network.lines.rows)]
        terms.limit(loading, loading, -np.inf, (1 + LIMIT_TOLERANCE_PU) ** 2)
    _add_network_costs(terms, problem, v, p)
    return terms.lifted(qcqp.constant), _assumptions(assumed, devices.can_miss_setpoints(low, high))


def _check_covered(problem: Problem, devices: Devices, limits: int) -> None:
    network, branches = problem.network, len(devices.branches.start)
    limits += problem.ampacity * len(network.lines.names)
    if len(network.floating):
        bus = network.nodes.bus[network.floating[0]]
        raise NotCovered(f"the bound does not cover nodes that only loads hold, as at bus {bus}")
    if branches > MAX_BRANCHES or limits > MAX_LIMITS:
        raise NotCovered(
            f"the bound covers feeders with up to {MAX_BRANCHES} phases of loads and inverters "
            f"and {MAX_LIMITS} limits, and this one has {branches} and {limits}"
        )
    ranges = [(g.p_min_kw, g.p_max_kw, g.q_min_kvar, g.q_max_kvar) for g in problem.generators]
    if not np.isfinite(ranges).all():
        raise NotCovered("on a feeder, the bound needs finite limits on every generator")


def _node_voltages(network: Network, incidence: Sparse) -> Complexes:
    """``v = inv(Y) @ (source current - incidence.T @ i)`` in pu, as a matrix on ``[1, i]``."""
    live = np.flatnonzero(network.nodes.energised)
    injected = np.column_stack([network.source.current, -incidence.T.toarray()])
    factors = splu(sp.csc_array(sp.csr_array(network.admittance)[live][:, live], dtype=complex))
    v = np.zeros(injected.shape, complex)
    v[live] = factors.solve(injected[live])
    return v


def _add_loads(
    terms: Terms, at: Floats, power: Complexes, p: Ints, q: Ints, u2: Ints, i2: Ints
) -> None:
    """Hold power and squared current within their ranges, and near their chords against u2.

    That is exact for the power of a constant-power or a constant-impedance load.
    """
    for variable, samples in (p, power.real), (q, power.imag), (i2, abs(power / at) ** 2):
        terms.narrow(variable, *_range(np.asarray(samples)))
        rise, run = samples[:, -1] - samples[:, 0], at[:, -1] ** 2 - at[:, 0] ** 2
        kept = (abs(rise) > 1e-12 * abs(samples[:, 0])) & (run > 1e-9)
        slope = rise[kept] / run[kept]
        rest = samples[kept] - slope[:, None] * at[kept] ** 2
        terms.relate(*_range(rest), (variable[kept], 1.0), (u2[kept], -slope))


def _range(samples: Floats) -> tuple[Floats, Floats]:
    between = np.ptp(samples, axis=1) / LAW_SAMPLES  # more than a smooth curve can hide
    return samples.min(axis=1) - between, samples.max(axis=1) + between


def _add_setpoints(
    terms: Terms, qcqp: QCQP, columns: Ints, one: Complexes, phasors: Complexes
) -> tuple[Ints, Ints]:
    """The setpoints x in pu, and their squares x2 under the chord, which carry the prices."""
    low, high = qcqp.x_min[columns], qcqp.x_max[columns]
    moving, widest = high > low, np.maximum(low**2, high**2)
    x, x2 = terms.variables(low, high), terms.variables(np.where(moving, 0.0, widest), widest)
    terms.define(x[moving], phasors, np.repeat(one, len(phasors), axis=0))
    terms.define(x2[moving], phasors, phasors)
    low, high = low[moving], high[moving]
    terms.relate(-np.inf, -low * high, (x2[moving], 1.0), (x[moving], -low - high))
    terms.add_cost(x, 0.0, qcqp.price[columns])
    terms.add_cost(x2, 0.0, qcqp.quadratic[columns])
    return x, x2


def _add_regions(terms: Terms, problem: Problem, x: Ints, x2: Ints) -> None:
    """The inverters' region (1): ``P**2 + Q**2 <= S**2`` and ``abs(Q) <= q_per_p * P``, in pu."""
    kva = problem.network.inverters.kva
    (p, q), (p2, q2) = (each.reshape(2, -1)[:, : len(kva)] for each in (x, x2))
    terms.relate(-np.inf, (kva / BASE_KVA) ** 2, (p2, 1.0), (q2, 1.0))
    if np.isfinite(problem.q_per_p):
        for side in 1.0, -1.0:
            terms.relate(-np.inf, 0.0, (q, side), (p, -problem.q_per_p))


def _add_network_costs(terms: Terms, problem: Problem, v: Complexes, drawn: Ints) -> None:
    """The cost (6) of the source's power, and of losses, as in `feeder_qcqp`."""
    cost, source = problem.cost, problem.network.source
    if cost.losses or cost.generation.quadratic or cost.generation.linear:
        supply = -(source.admittance @ v)
        supply[:, 0] += source.current
        supplied, price = terms.product(v[source.nodes], supply[source.nodes]), cost.generation
        terms.add_cost(
            supplied, price.quadratic * BASE_KVA**2, (price.linear + cost.losses) * BASE_KVA
        )
        terms.add_cost(drawn, 0.0, -cost.losses * BASE_KVA)


def _assumptions(unlimited: bool, can_miss_setpoints: bool) -> str:
    clauses = [
        f"each device with no voltage limit of its own sees {LEAST_VOLTAGE:.0%} to "
        f"{1 / LEAST_VOLTAGE:.0%} of its unloaded voltage"
    ] * unlimited
    clauses += ["each inverter gives its setpoint"] * can_miss_setpoints
    return f"The lower bound holds wherever {' and '.join(clauses)}." if clauses else ""
