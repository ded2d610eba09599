"""A feeder in the form that is relaxed.

Every voltage is linear in w, which holds a one and then the current of each device branch. That
leaves out the nodes, with their switches of next to no impedance, and suits any connection.
"""

from dataclasses import dataclass, fields

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..arrays import Complexes, Floats, Sparse
from ..law import V_LOW, V_MAX, law_factors
from ..network import BASE_KVA, Branches
from ..problem import Conditions, Problem
from .bound_lifted import Lifted, NotCovered
from .feeder_form import drawing_branches, feeder_qcqp
from .qcqp import QCQP

MAX_BRANCHES = 150
# A device with no limit on its own voltage is taken to see at least this share of the unloaded one.
LEAST_VOLTAGE = 0.7
LIMIT_TOLERANCE_PU = 4e-6  # on a squared voltage, or on a current over its rating
BALANCE_TOLERANCE_PU = 1e-9
LAW_SAMPLES = 400


class _Rows:
    """Collects the rows of a `Lifted` from dense blocks."""

    def __init__(self, phasors: int, reals: int) -> None:
        self._widths = phasors, phasors, reals
        self._blocks: list[list[Complexes]] = []

    def add(
        self,
        lower: Floats | float,
        upper: Floats | float,
        left: Complexes | None = None,
        right: Complexes | None = None,
        linear: Complexes | Floats | None = None,
        disc: bool = False,
        tolerance: float = BALANCE_TOLERANCE_PU,
    ) -> None:
        count = next(len(part) for part in (left, linear) if part is not None)
        parts = zip((left, right, linear), self._widths, strict=True)
        block = [np.zeros((count, width)) if part is None else part for part, width in parts]
        block += [np.broadcast_to(each, count) for each in (lower, upper, disc, tolerance)]
        self._blocks.append([np.asarray(each) for each in block])

    def stacked(self) -> list[Sparse]:
        joined = [np.concatenate(parts) for parts in zip(*self._blocks, strict=True)]
        return [sp.csr_array(each) if each.ndim == 2 else each for each in joined]


@dataclass(frozen=True, eq=False)
class _Devices:
    """The branches that carry current: those of loads with a given demand come first."""

    branches: Branches
    demand_pu: Complexes  # of those first branches, at rated voltage
    output: Complexes  # of every branch, as a matrix on the dispatch variables
    most_output: Floats


def lifted_feeder(problem: Problem, conditions: Conditions) -> tuple[Lifted, bool]:
    """The problem, and whether it rests on `LEAST_VOLTAGE`."""
    network, cost = problem.network, problem.cost
    if len(network.floating):
        bus = network.nodes.bus[network.floating[0]]
        raise NotCovered(f"the bound does not cover nodes that only loads hold, as at bus {bus}")
    qcqp = feeder_qcqp(problem, conditions)
    dispatch = np.unique(qcqp.dispatch.matrix.indices)
    devices = _devices(problem, conditions, qcqp, dispatch)
    incidence = devices.branches.incidence(network.size)
    v = _voltages(problem, incidence)
    low, high, assumed = _voltage_ranges(problem, conditions, devices, incidence, incidence @ v)
    reach = np.append(1.0, _most_current(devices, low, high))
    v, current = v * reach, np.diag(reach)[1:] + 0j  # from here on, abs(w) <= 1
    across, unit = incidence @ v, np.eye(len(reach), dtype=complex)

    sources = network.source.nodes
    extra = len(sources) + len(current)  # the power from each source phase, and into each branch
    rows = _Rows(len(reach), len(dispatch) + extra)
    rows.add(np.append(1.0, np.full(len(current), -np.inf)), 1.0, unit, unit)
    given, output = len(devices.demand_pu), np.pad(devices.output, ((0, 0), (0, extra)))
    _add_loads(rows, devices, across[:given], current[:given], low[:given], high[:given])
    rows.add(0.0, 0.0, across[given:], current[given:], output[given:])
    rows.add(0.0, 0.0, across[given:], 1j * current[given:], -1j * output[given:])
    _add_regions(rows, qcqp, dispatch, extra)
    _add_limits(rows, problem, conditions, v)

    supply = np.outer(network.source.current, unit[0]) - network.source.admittance @ v
    at, through = np.vstack([v[sources], across]), np.vstack([supply[sources], current])
    supplied = np.arange(extra) < len(sources)
    quadratic = supplied * cost.generation.quadratic * BASE_KVA**2
    price = np.where(supplied, cost.generation.linear + cost.losses, -cost.losses) * BASE_KVA
    priced = (quadratic != 0) | (price != 0)
    defined = -np.eye(extra, len(dispatch) + extra, len(dispatch))
    rows.add(0.0, 0.0, at[priced], through[priced], defined[priced])
    most = abs(at).sum(axis=1) * abs(through).sum(axis=1) + 1e-6
    left, right, linear, lower, upper, disc, tolerance = rows.stacked()
    return Lifted(
        *(left, right, linear, lower, upper, disc, tolerance),
        reach=np.full(len(reach), 1 + BALANCE_TOLERANCE_PU),
        t_min=np.concatenate([qcqp.x_min[dispatch], -most]),
        t_max=np.concatenate([qcqp.x_max[dispatch], most]),
        t_reach=np.zeros(len(dispatch) + extra),
        quadratic=np.concatenate([qcqp.quadratic[dispatch], quadratic]),
        price=np.concatenate([qcqp.price[dispatch], price]),
        constant=qcqp.constant,
    ), assumed


def _devices(problem: Problem, conditions: Conditions, qcqp: QCQP, dispatch: Sparse) -> _Devices:
    network, loads = problem.network, drawing_branches(problem, conditions)
    setpoints = qcqp.dispatch.matrix[:, dispatch].toarray()
    widest = np.maximum(abs(qcqp.x_min), abs(qcqp.x_max))[dispatch]
    if not np.isfinite(widest).all():
        raise NotCovered("on a feeder, the bound needs finite limits on every generator")
    count = len(network.inverters.names)
    most = np.append(np.sqrt(abs(setpoints) ** 2 @ widest**2), 0.0)
    most[:count] = np.minimum(most[:count], network.inverters.kva / BASE_KVA)
    generator = np.full(len(network.loads.names), -1)
    generator[[each.load for each in problem.generators]] = np.arange(count, len(setpoints))
    pools = network.inverters.branches, network.loads.branches
    unit = np.concatenate([pools[0].device, generator[pools[1].device]])
    kept = np.concatenate([network.live_branches(pool) for pool in pools]) & (most[unit] > 0)
    given, unit = len(loads.start), unit[kept]
    if given + len(unit) > MAX_BRANCHES:
        raise NotCovered(
            f"the bound covers feeders with up to {MAX_BRANCHES} phases of loads and inverters, "
            f"and this one has {given + len(unit)}"
        )
    kept = np.append(np.ones(given, bool), kept)
    names = [field.name for field in fields(Branches)]
    branches = Branches(
        *(np.concatenate([getattr(part, name) for part in (loads, *pools)])[kept] for name in names)
    )
    share = branches.share[given:]
    return _Devices(
        branches,
        conditions.demand_kva[loads.device] * loads.share / BASE_KVA,
        np.pad(setpoints[unit] * share[:, None], ((given, 0), (0, 0))),
        most[unit] * share,
    )


def _voltages(problem: Problem, incidence: Sparse) -> Complexes:
    """The node voltages as a matrix on w."""
    network = problem.network
    live = np.flatnonzero(network.nodes.energised)
    injected = np.column_stack([network.source.current, -incidence.T.toarray()])
    factors = splu(sp.csc_array(sp.csr_array(network.admittance)[live][:, live], dtype=complex))
    v = np.zeros(injected.shape, complex)
    v[live] = factors.solve(injected[live])
    return v


def _limits(problem: Problem, conditions: Conditions) -> tuple[Sparse, Floats, Floats]:
    v_min = problem.v_min if conditions.v_min is None else conditions.v_min
    v_max = problem.v_max if conditions.v_max is None else conditions.v_max
    probes = problem.network.probes.rows
    kept = ((v_min > 0) | np.isfinite(v_max)) & problem.network.live_rows(probes)
    return probes[np.flatnonzero(kept)], np.maximum(v_min[kept], 0.0), v_max[kept]


def _voltage_ranges(
    problem: Problem, conditions: Conditions, devices: _Devices, incidence: Sparse, u: Complexes
) -> tuple[Floats, Floats, bool]:
    """What each branch's voltage can be, from its limits and from the most current there can be."""
    probes, v_min, v_max = _limits(problem, conditions)
    overlap = abs(incidence @ probes.T).toarray()
    own, probed = (np.asarray(abs(rows).power(2).sum(axis=1)) for rows in (incidence, probes))
    branch, probe = np.nonzero(np.isclose(overlap**2, np.outer(own, probed)))  # the same voltage
    ratio, unloaded = overlap[branch, probe] / probed[probe], abs(u[:, 0])
    low, high = np.zeros(len(u)), np.full(len(u), np.inf)
    np.maximum.at(low, branch, ratio * (v_min[probe] - LIMIT_TOLERANCE_PU))
    np.minimum.at(high, branch, ratio * (v_max[probe] + LIMIT_TOLERANCE_PU))
    assumed = bool((low == 0).any() or np.isinf(high).any())
    low = np.where(low == 0, LEAST_VOLTAGE * unloaded, low)
    high = np.maximum(np.where(np.isinf(high), unloaded / LEAST_VOLTAGE, high), low)
    if not np.all(low > 1e-3):
        raise NotCovered("the bound does not cover devices that have no voltage across them")
    for _ in range(4):
        drop = abs(u[:, 1:]) @ _most_current(devices, low, high)
        low, high = np.clip(unloaded - drop, low, high), np.clip(unloaded + drop, low, high)
    return low, high, assumed


def _drawn(devices: _Devices, low: Floats, high: Floats) -> tuple[Floats, Complexes]:
    """Each load's voltage and power, sampled over its range and on both sides of its thresholds."""
    count = len(devices.demand_pu)
    low, high = low[:count, None], high[:count, None]
    laws, rated = devices.branches.law[:count], devices.branches.rated_pu[:count, None]
    corners = [laws[:, V_LOW : V_MAX + 1] * rated + side for side in (-1e-12, 1e-12)]
    grid = low + (high - low) * np.linspace(0, 1, LAW_SAMPLES)
    at = np.sort(np.clip(np.hstack([grid, *corners]), low, high), axis=1)
    factors = law_factors(np.repeat(laws, at.shape[1], axis=0), (at / rated).ravel())
    on_p, on_q = (factor.reshape(at.shape) for factor in factors)
    demand = devices.demand_pu[:, None]
    return at, demand.real * on_p + 1j * demand.imag * on_q


def _most_current(devices: _Devices, low: Floats, high: Floats) -> Floats:
    at, power = _drawn(devices, low, high)
    loads = (abs(power) / at).max(axis=1)
    return np.concatenate([loads, devices.most_output / low[len(at) :]]) * (1 + 1e-5) + 1e-9


def _add_loads(
    rows: _Rows, devices: _Devices, u: Complexes, i: Complexes, low: Floats, high: Floats
) -> None:
    """A law is held between parallel lines in the squared voltage: level ones, and its chord's.

    That is exact for constant power and for constant impedance.
    """
    at, power = _drawn(devices, low, high)
    for part, turn in (power.real, 1), (power.imag, 1j):
        chord = (part[:, -1] - part[:, 0]) / np.maximum(at[:, -1] ** 2 - at[:, 0] ** 2, 1e-9)
        for slope, kept in (0 * chord, slice(None)), (chord, chord != 0):
            rest = part - slope[:, None] * at**2
            between_samples = np.ptp(rest, axis=1) / LAW_SAMPLES
            lower, upper = rest.min(axis=1) - between_samples, rest.max(axis=1) + between_samples
            rows.add(lower[kept], upper[kept], u[kept], (turn * i - slope[:, None] * u)[kept])


def _add_regions(rows: _Rows, qcqp: QCQP, dispatch: Sparse, extra: int) -> None:
    """The inverters' circles and power factors: the rows of the QCQP on the dispatch alone."""
    others = np.ones(len(qcqp.start))
    others[dispatch] = 0.0
    used = abs(qcqp.left.matrix) + abs(qcqp.right.matrix) + abs(qcqp.linear)
    alone = ~qcqp.soft & (used @ others == 0)
    for matrix, disc in (qcqp.left.matrix, True), (qcqp.linear, False):
        kept = np.flatnonzero(alone & (qcqp.disc == disc))
        linear = np.pad(matrix[kept][:, dispatch].toarray(), ((0, 0), (0, extra)))
        rows.add(qcqp.lower[kept], qcqp.upper[kept], linear=linear, disc=disc)


def _add_limits(rows: _Rows, problem: Problem, conditions: Conditions, v: Complexes) -> None:
    probes, v_min, v_max = _limits(problem, conditions)
    rows.add(v_min**2, v_max**2, probes @ v, probes @ v, tolerance=LIMIT_TOLERANCE_PU)
    if problem.ampacity:
        lines = problem.network.lines.rows
        loading = (lines @ v)[problem.network.live_rows(lines)]
        rows.add(-np.inf, 1.0, loading, loading, tolerance=LIMIT_TOLERANCE_PU)
