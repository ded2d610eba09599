"""A transmission case as a QCQP."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ..arrays import Bools, Complexes, Floats
from ..case import Case, Curve, Piecewise
from ..solution import SOLVED, Solution, Status
from .qcqp import QCQP, Builder, Forms, Label

# An angle limit is held as a half-plane, which would cut off usable angles beyond this one.
WIDEST_ANGLE_DEG = 90.0
# Voltages stay this near their limits. Otherwise a collapsed voltage, whose slack is at most one,
# would be the cheap way out of the large mismatches that taps and phase shifts give a flat start.
VOLTAGE_MARGIN_PU = 0.1
SMALLEST_VOLTAGE_PU = 0.01  # so that every bus has an angle


def case_qcqp(case: Case, tie_pu: float = 0.0) -> QCQP:
    """Rows: active balances, reactive balances, voltages, flows, angles, then definitions.

    A circuit of less than `tie_pu` has its current as a variable, because round-off in the voltage
    across it would swamp its flow.
    """
    builder, base, units = Builder(), case.base_mva, case.units
    ref = np.zeros(case.size, bool)
    ref[case.islands()[1]] = True
    flat = np.clip(1.0, case.buses.v_min, case.buses.v_max)
    real = builder.variables(flat, np.where(ref, SMALLEST_VOLTAGE_PU, -np.inf))
    imaginary = builder.variables(0 * flat, np.where(ref, 0, -np.inf), np.where(ref, 0, np.inf))
    v = builder.sum(real, imaginary.times(1j))
    p = builder.variables(_shared_demand(case), units.p_min_mw / base, units.p_max_mw / base)
    tied, ratio = _power_factors(case)
    reactive = ratio * builder.at_start(p).real
    q = builder.variables(reactive, units.q_min_mvar / base, units.q_max_mvar / base)
    dispatch = builder.sum(p, q.times(1j))
    into_bus, into_start, into_end, drops = _currents(builder, case, v, tie_pu)
    _add_buses(builder, case, v, into_bus, dispatch)
    _add_circuits(builder, case, v, into_start, into_end)
    for part in 1, 1j:
        builder.rows(0.0, 0.0, product=(drops, builder.constants(np.full(len(drops), part))))
    builder.rows(0.0, 0.0, linear=builder.sum(q, p.times(-ratio)).take(tied))
    _add_costs(builder, units.cost, p, base)
    _add_costs(builder, units.reactive_cost, q, base)
    lowest = np.maximum(case.buses.v_min - VOLTAGE_MARGIN_PU, SMALLEST_VOLTAGE_PU)
    magnitude_bounds = np.array([lowest, case.buses.v_max + VOLTAGE_MARGIN_PU])
    return replace(builder.build(v, dispatch, buses=case.size), magnitude_bounds=magnitude_bounds)


def case_point(case: Case, qcqp: QCQP, voltages: Complexes, output_mva: Complexes) -> Floats:
    """The variables for given bus voltages and units' output. All others are as at the start."""
    island, ref = case.islands()
    v, output = (
        voltages * np.exp(-1j * np.angle(voltages[ref]))[island],
        output_mva / case.base_mva,
    )
    known = np.concatenate([v.real, v.imag, output.real, output.imag])
    return np.clip(np.append(known, qcqp.start[len(known) :]), qcqp.x_min, qcqp.x_max)


def case_solution(
    case: Case,
    qcqp: QCQP,
    x: Floats,
    status: Status,
    iterations: int,
    seconds: float,
    stopped_early: bool = False,
) -> Solution:
    """The point `x` in the case's own terms. `generator_kva` follows its units."""
    island, ref = case.islands()
    angle = np.where(case.buses.reference, case.buses.angle_deg, 0.0)[ref][island]
    voltages = qcqp.voltages(x) * np.exp(1j * np.radians(angle))
    return Solution(
        status=status,
        cost=qcqp.cost(x),
        iterations=iterations,
        seconds=seconds,
        p_kw=np.zeros(0),
        q_kvar=np.zeros(0),
        generator_kva=qcqp.dispatch(x) * case.base_mva * 1000,
        voltages=voltages,
        node_voltages=voltages,
        slacks=() if status in SOLVED else qcqp.slacks(x),
        stopped_early=stopped_early,
    )


def _shared_demand(case: Case) -> Floats:
    """A first dispatch, in per unit: every unit at the same share of its range."""
    demand = case.buses.demand_mva.real.sum()
    largest = abs(demand) + case.base_mva
    low = np.where(np.isfinite(case.units.p_min_mw), case.units.p_min_mw, -largest)
    span = np.clip(case.units.p_max_mw - low, 0.0, 2 * largest)
    share = (demand - low.sum()) / span.sum() if span.sum() > 0 else 0.0
    return np.asarray((low + share * span) / case.base_mva)


def _currents(
    builder: Builder, case: Case, v: Forms, tie_pu: float
) -> tuple[Forms, Forms, Forms, Forms]:
    """Currents into buses, circuits' starts and their ends, and the error in each tie's drop."""
    circuits = case.circuits
    tie = abs(circuits.impedance) < tie_pu
    opened = replace(circuits, impedance=np.where(tie, np.inf, circuits.impedance))
    into_bus, into_start, into_end = map(v.mapped, replace(case, circuits=opened).admittances())
    current = builder.phasors(np.zeros(tie.sum(), complex))
    series = current.mapped(sp.eye_array(len(tie), format="csc")[:, np.flatnonzero(tie)])
    leaving, arriving = series.times(1 / circuits.tap.conj()), series.times(-1)
    start, end = case.at_buses(circuits.start), case.at_buses(circuits.end)
    sent, received = v.mapped(start).times(1 / circuits.tap), v.mapped(end)
    drops = builder.sum(sent, received.times(-1), series.times(-circuits.impedance))
    return (
        builder.sum(into_bus, leaving.mapped(start.T), arriving.mapped(end.T)),
        builder.sum(into_start, leaving),
        builder.sum(into_end, arriving),
        drops.take(tie),
    )


def _add_buses(builder: Builder, case: Case, v: Forms, current: Forms, dispatch: Forms) -> None:
    """``v * conj(i) = generation - demand`` (5b, 5c) and limits on ``abs(v)**2`` (15e), in pu."""
    base, buses = case.base_mva, case.buses
    names = [str(number) for number in buses.number]
    net_load = builder.sum(
        builder.constants(buses.demand_mva / base),
        dispatch.mapped(-case.at_buses(case.units.bus).T),
    )
    active = [Label("active_balance", name, "", "MW", base) for name in names]
    reactive = [Label("reactive_balance", name, "", "MVAr", base) for name in names]
    builder.rows(0.0, 0.0, product=(v, current), linear=net_load, labels=active)
    builder.rows(
        0.0, 0.0, product=(v, current.times(1j)), linear=net_load.times(-1j), labels=reactive
    )
    lowest = np.where(buses.v_min > 0, buses.v_min**2, -np.inf)
    builder.rows(
        lowest, buses.v_max**2, product=(v, v), labels=[Label("voltage", n) for n in names]
    )


def _add_circuits(
    builder: Builder, case: Case, v: Forms, into_start: Forms, into_end: Forms
) -> None:
    """``abs(v * conj(i)) <= rating`` at both ends, in pu, and limits on the angle across."""
    circuits, base, names = case.circuits, case.base_mva, case.circuit_names()
    rated = np.flatnonzero(np.isfinite(circuits.rating_mva))
    for bus, into in (circuits.start, into_start), (circuits.end, into_end):
        builder.rows(
            -np.inf,
            circuits.rating_mva[rated] / base,
            product=(v.take(bus[rated]), into.take(rated)),
            labels=[Label("flow", names[k], "", "MVA", base) for k in rated],
            disc=True,
        )
    # Each row is the sine of the angle beyond the limit, times both magnitudes.
    for limit, side in (circuits.angle_max_deg, 1j), (circuits.angle_min_deg, -1j):
        kept = np.flatnonzero(abs(limit) <= WIDEST_ANGLE_DEG)
        rotated = v.take(circuits.end[kept]).times(side * np.exp(1j * np.radians(limit[kept])))
        builder.rows(
            -np.inf,
            0.0,
            product=(v.take(circuits.start[kept]), rotated),
            labels=[Label("angle", names[k], "", "deg", math.degrees(1)) for k in kept],
        )


def _power_factors(case: Case) -> tuple[Bools, Floats]:
    """Which units are dispatchable loads of constant power factor, and their Q over P."""
    units = case.units
    tied = (units.p_min_mw < 0) & (units.p_max_mw == 0)
    tied &= (units.q_min_mvar == 0) != (units.q_max_mvar == 0)
    tied &= np.isfinite([units.p_min_mw, units.q_min_mvar, units.q_max_mvar]).all(axis=0)
    ratio = np.zeros(len(tied))
    ratio[tied] = (units.q_min_mvar[tied] + units.q_max_mvar[tied]) / units.p_min_mw[tied]
    return tied, ratio


def _add_costs(builder: Builder, curves: tuple[Curve, ...], power: Forms, base: float) -> None:
    """The generation cost (6), per hour, with `power` in per unit of `base` MVA."""
    quadratic, linear = np.zeros(len(power)), np.zeros(len(power))
    for unit, curve in enumerate(curves):
        if isinstance(curve, Piecewise):
            _add_piecewise(builder, curve, power.take(np.array([unit])), base)
            continue
        terms = np.trim_zeros(np.array(curve.coefficients, float), "b")
        terms = np.append(terms * base ** np.arange(len(terms)), np.zeros(3))[: max(len(terms), 3)]
        builder.constant += terms[0]
        linear[unit] = terms[1]
        if len(terms) == 3 and terms[2] >= 0:
            quadratic[unit] = terms[2]
        else:
            _add_powers(builder, terms[2:], power.take(np.array([unit])))
    builder.add_cost(power, quadratic, linear)


def _add_piecewise(builder: Builder, curve: Piecewise, power: Forms, base: float) -> None:
    """Epigraph form: ``cost >= slope * power + intercept``, scaled to the size of the power."""
    slope, intercept = curve.lines()
    scale = max(float(abs(slope).max()) * base, 1.0)
    each = np.zeros(len(slope), np.int64)
    pieces = builder.sum(power.take(each).times(slope * base), builder.constants(intercept))
    epigraph = builder.variables(np.array([builder.at_start(pieces).real.max() / scale]))
    builder.rows(0.0, np.inf, linear=builder.sum(epigraph.take(each), pieces.times(-1 / scale)))
    builder.add_cost(epigraph, 0.0, scale)


def _add_powers(builder: Builder, coefficients: Floats, power: Forms) -> None:
    """``y[n] = y[n - 1] * power``: a variable for the second and each higher power."""
    lower = power
    for coefficient in coefficients:
        higher = builder.variables((builder.at_start(lower) * builder.at_start(power)).real)
        builder.rows(0.0, 0.0, product=(lower, power), linear=higher.times(-1))
        builder.add_cost(higher, 0.0, coefficient)
        lower = higher
