"""A feeder at one operating point as a QCQP.

The variables are the node voltages, the current in each device branch and the setpoints.
Kirchhoff's law is then linear, and each branch has a balance ``u * conj(i) = power``.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from ..arrays import Complexes, Floats, Ints, Sparse
from ..flow import branch_power
from ..network import BASE_KVA, GROUND, Branches, Network
from ..problem import Conditions, Problem
from ..solution import SOLVED, Solution, Status
from .qcqp import QCQP, Builder, Forms, Label

LAW_STEP_PU = 1e-6


def feeder_qcqp(problem: Problem, conditions: Conditions) -> QCQP:
    """Rows: the active, then the reactive balances of `drawing_branches`, then all others."""
    builder, network = Builder(), problem.network
    loads = drawing_branches(problem)
    inverters = network.inverters.branches.take(network.live_branches(network.inverters.branches))
    index = np.array([generator.load for generator in problem.generators], np.int64)
    unit = np.full(len(network.loads.names), -1)
    unit[index] = np.arange(len(index))
    dispatched = (unit[network.loads.branches.device] >= 0) & network.live_branches(
        network.loads.branches
    )
    generators = network.loads.branches.take(dispatched)
    generators = replace(generators, device=unit[generators.device])

    parts = loads, inverters, generators
    currents = [builder.phasors(np.zeros(len(part.start), complex)) for part in parts]
    incidence = [part.incidence(network.size) for part in parts]
    drawn = builder.sum(*(i.mapped(c.T) for i, c in zip(currents, incidence, strict=True)))
    v, add_kirchhoff = _voltages(builder, network, loads, conditions.demand_kva)
    across = [v.mapped(c) for c in incidence]
    _add_loads(builder, network, loads, across[0], currents[0])
    add_kirchhoff(drawn)

    pv = _inverter_setpoints(builder, problem, conditions)
    output = _generator_setpoints(builder, problem, conditions, generators)
    for k, setpoints in (1, pv), (2, output):
        given = setpoints.take(parts[k].device).times(parts[k].share)
        builder.rows(0.0, 0.0, product=(across[k], currents[k]), linear=given)
        builder.rows(0.0, 0.0, product=(across[k], currents[k].times(1j)), linear=given.times(-1j))
    _add_limits(builder, problem, conditions, v)
    _add_network_costs(builder, problem, v, builder.stack(across), builder.stack(currents))
    qcqp = builder.build(v, builder.stack([pv, output]))
    return replace(qcqp, law=_load_law(loads, conditions.demand_kva))


def feeder_solution(
    problem: Problem,
    conditions: Conditions,
    qcqp: QCQP,
    x: Floats,
    status: Status,
    iterations: int,
    seconds: float,
    stopped_early: bool = False,
) -> Solution:
    """The point `x` in the feeder's own terms."""
    count = len(conditions.available_kw)
    dispatch, voltages = qcqp.dispatch(x) * BASE_KVA, qcqp.voltages(x)
    return Solution(
        status=status,
        cost=qcqp.cost(x),
        iterations=iterations,
        seconds=seconds,
        p_kw=dispatch[:count].real.copy(),
        q_kvar=dispatch[:count].imag.copy(),
        generator_kva=dispatch[count:],
        voltages=problem.network.probes.rows @ voltages,
        node_voltages=voltages,
        slacks=() if status in SOLVED else qcqp.slacks(x),
        stopped_early=stopped_early,
    )


def drawing_branches(problem: Problem) -> Branches:
    """The energised branches of the loads that are not dispatched."""
    network = problem.network
    drawing = np.ones(len(network.loads.names), bool)
    drawing[[generator.load for generator in problem.generators]] = False
    branches = network.loads.branches
    return branches.take(drawing[branches.device] & network.live_branches(branches))


def _voltages(
    builder: Builder, network: Network, loads: Branches, demand_kva: Complexes
) -> tuple[Forms, Callable[[Forms], None]]:
    """Node voltages, and a function that ties them to the currents drawn from the nodes.

    A closed switch puts 1e11 into the admittance matrix, and no scaling of its rows keeps both
    the voltage across the switch and the current through it. The two triangular factors do: the
    lower one sums currents and the upper one drops voltages, each with entries near one.
    """
    live = np.flatnonzero(network.nodes.energised)
    spread = sp.csr_array(sp.eye_array(network.size, format="csc")[:, live])
    shunts = _floating_shunts(network, loads, demand_kva)
    lu = splu(
        sp.csc_array(spread.T @ (network.admittance + shunts) @ spread, dtype=complex),
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.1,
    )
    unloaded = lu.solve(np.asarray(network.source.current[live], complex))
    change = builder.phasors(np.zeros(len(live), complex))
    summed = builder.phasors(np.zeros(len(live), complex))
    v = builder.sum(change, builder.constants(unloaded)).mapped(spread)

    def add_kirchhoff(drawn: Forms) -> None:
        injected = builder.sum(v.mapped(shunts), drawn.times(-1))
        by_pivot = injected.take(live[np.argsort(lu.perm_r)])
        sums = builder.sum(summed.mapped(sp.csr_array(lu.L)), by_pivot.times(-1))
        drops = change.take(np.argsort(lu.perm_c)).mapped(sp.csr_array(lu.U))
        drops = builder.sum(drops, summed.times(-1)).times(1 / np.maximum(abs(lu.U.diagonal()), 1))
        for rows in sums, drops:
            builder.rows(0.0, 0.0, linear=rows)
            builder.rows(0.0, 0.0, linear=rows.times(-1j))

    return v, add_kirchhoff


def _floating_shunts(network: Network, loads: Branches, demand_kva: Complexes) -> Sparse:
    """The rated admittance ``abs(S) / V**2``, in pu, of loads that alone hold floating nodes."""
    holding = np.isin(loads.start, network.floating) | np.isin(loads.end, network.floating)
    rated = abs(demand_kva[loads.device]) * loads.share / BASE_KVA / loads.rated_pu**2
    incidence = loads.incidence(network.size)
    return incidence.T @ sp.diags_array(rated * holding) @ incidence


def _add_loads(
    builder: Builder, network: Network, loads: Branches, across: Forms, current: Forms
) -> None:
    """The balances (5b, 5c) per branch, ``u * conj(i) = S(abs(u))`` in pu; `_load_law` gives S."""
    phase = network.nodes.phase
    places = [
        (network.loads.names[device], phase[start] + ("" if end == GROUND else phase[end]))
        for device, start, end in zip(loads.device, loads.start, loads.end, strict=True)
    ]
    active = [Label("active_balance", *place, "kW", BASE_KVA) for place in places]
    reactive = [Label("reactive_balance", *place, "kvar", BASE_KVA) for place in places]
    builder.rows(0.0, 0.0, product=(across, current), labels=active)
    builder.rows(0.0, 0.0, product=(across, current.times(1j)), labels=reactive)


def _load_law(loads: Branches, demand_kva: Complexes) -> Callable[[Floats], tuple[Floats, Floats]]:
    """``-P(abs(u))`` and ``-Q(abs(u))`` in pu, and their derivatives by a forward difference."""
    count = len(loads.start)

    def law(magnitude: Floats) -> tuple[Floats, Floats]:
        across = magnitude[:count].astype(complex)
        power = branch_power(loads, across, demand_kva)
        slope = (branch_power(loads, across + LAW_STEP_PU, demand_kva) - power) / LAW_STEP_PU
        rest = np.zeros(len(magnitude) - 2 * count)
        return (
            np.concatenate([-power.real, -power.imag, rest]),
            np.concatenate([-slope.real, -slope.imag, rest]),
        )

    return law


def _inverter_setpoints(builder: Builder, problem: Problem, conditions: Conditions) -> Forms:
    """P + jQ in pu within the region (1), at the costs of curtailment (7) and vars (8)."""
    inverters, available = problem.network.inverters, conditions.available_kw
    live = problem.network.live_devices(inverters)
    available = np.where(live, np.maximum(available, 0.0), 0.0)
    window, kva = conditions.window, inverters.kva
    if window is not None and window.kva is not None:
        kva = np.minimum(kva, window.kva)
    p_min, p_max = np.zeros(len(available)), np.minimum(available, kva)
    has_vars = live & (available >= inverters.vars_from_kw)
    q_min, q_max = -inverters.absorb_kvar * has_vars, inverters.inject_kvar * has_vars
    if window is not None:
        p_max = np.clip(window.p_max_kw, 0.0, p_max)
        p_min = np.clip(window.p_min_kw, 0.0, p_max)
        q_limit = np.sqrt(kva**2 - p_max**2)
        if np.isfinite(problem.q_per_p):
            q_limit = np.minimum(q_limit, problem.q_per_p * p_max)
        q_min, q_max = (
            np.clip(window.q_min_kvar, q_min, np.minimum(q_max, q_limit)),
            np.clip(window.q_max_kvar, np.maximum(q_min, -q_limit), q_max),
        )
    p = builder.variables(p_max / BASE_KVA, p_min / BASE_KVA, p_max / BASE_KVA)
    q = builder.variables(0 * p_max, q_min / BASE_KVA, q_max / BASE_KVA)
    setpoints, rated = builder.sum(p, q.times(1j)), np.flatnonzero(inverters.kva > 0)
    one = builder.constants(np.ones(len(rated)))
    circle = kva[rated] / BASE_KVA
    builder.rows(-np.inf, circle, product=(setpoints.take(rated), one), disc=True)
    if np.isfinite(problem.q_per_p):
        for side in 1, -1:
            builder.rows(-np.inf, 0.0, linear=builder.sum(q.times(side), p.times(-problem.q_per_p)))

    curtail_2, curtail_1, reactive_2, reactive_1 = problem.cost.inverter_prices(inverters.kva)
    builder.add_cost(
        p, curtail_2 * BASE_KVA**2, -(2 * curtail_2 * available + curtail_1) * BASE_KVA
    )
    builder.constant += float(curtail_2 @ available**2 + curtail_1 @ available)
    builder.add_cost(q, reactive_2 * BASE_KVA**2, reactive_1 * BASE_KVA)
    return setpoints


def _generator_setpoints(
    builder: Builder, problem: Problem, conditions: Conditions, branches: Branches
) -> Forms:
    """P + jQ in pu within the limits (5d, 5e), at the generation cost (6)."""
    units = problem.generators
    live = np.isin(np.arange(len(units)), branches.device)
    limits = [(g.p_min_kw, g.p_max_kw, g.q_min_kvar, g.q_max_kvar) for g in units]
    p_min, p_max, q_min, q_max = np.where(live, np.reshape(limits, (-1, 4)).T, 0.0) / BASE_KVA
    if conditions.generator_kw is not None:
        p_min, p_max = live * conditions.generator_kw[::2] / BASE_KVA
    if conditions.window is not None and conditions.window.generator_kw is not None:
        p_min, p_max = np.minimum([p_min, p_max], conditions.window.generator_kw / BASE_KVA)
    p = builder.variables(np.zeros(len(units)), p_min, p_max)
    q = builder.variables(np.zeros(len(units)), q_min, q_max)
    quadratic, linear = np.reshape([(g.price.quadratic, g.price.linear) for g in units], (-1, 2)).T
    builder.add_cost(p, quadratic * BASE_KVA**2, linear * BASE_KVA)
    return builder.sum(p, q.times(1j))


def _add_limits(builder: Builder, problem: Problem, conditions: Conditions, v: Forms) -> None:
    """``v_min**2 <= abs(v)**2 <= v_max**2`` in pu (15e), and ``abs(current) / rating <= 1``."""
    network = problem.network
    probes, lines = network.probes, network.lines
    v_min = problem.v_min if conditions.v_min is None else conditions.v_min
    v_max = problem.v_max if conditions.v_max is None else conditions.v_max
    kept: Ints = np.flatnonzero(((v_min > 0) | np.isfinite(v_max)) & network.live_rows(probes.rows))
    probed = v.mapped(probes.rows[kept])
    builder.rows(
        np.where(v_min > 0, v_min**2, -np.inf)[kept],
        v_max[kept] ** 2,
        product=(probed, probed),
        labels=[Label("voltage", probes.bus[k], probes.phase[k]) for k in kept],
    )
    if problem.ampacity:
        kept = np.flatnonzero(network.live_rows(lines.rows))
        builder.rows(
            -np.inf,
            1.0,
            product=(v.mapped(lines.rows[kept]), builder.constants(np.ones(len(kept)))),
            labels=[
                Label("flow", lines.names[k], lines.phase[k], "A", lines.rating_a[k]) for k in kept
            ],
            disc=True,
        )


def _add_network_costs(
    builder: Builder, problem: Problem, v: Forms, across: Forms, currents: Forms
) -> None:
    """The cost (6) of the source's power, and of losses: that power less the devices' draw."""
    cost, source = problem.cost, problem.network.source
    if not (cost.losses or cost.generation.quadratic or cost.generation.linear):
        return
    supply = builder.sum(builder.constants(source.current), v.mapped(-source.admittance))
    supplied = builder.variables(np.zeros(len(source.nodes)))
    terminals = v.take(source.nodes), supply.take(source.nodes)
    builder.rows(0.0, 0.0, product=terminals, linear=supplied.times(-1))
    price = cost.generation
    builder.add_cost(
        supplied, price.quadratic * BASE_KVA**2, (price.linear + cost.losses) * BASE_KVA
    )
    if cost.losses:
        drawn = builder.variables(np.zeros(len(across)))
        builder.rows(0.0, 0.0, product=(across, currents), linear=drawn.times(-1))
        builder.add_cost(drawn, 0.0, -cost.losses * BASE_KVA)
