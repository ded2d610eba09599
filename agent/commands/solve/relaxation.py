"""Small changes to an infeasible problem, each confirmed by solving it again."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ....solver.arrays import Complexes, Floats, Ints
from ....solver.case import Case
from ....solver.driver import Budget
from ....solver.problem import Conditions, Problem
from ....solver.solution import SOLVED, Solution
from .diagnosis import Change, Relaxation

MARGINS = (1.01, 1.5, 4.0)  # times the least change, tried in turn
CONFIRMING_SUBPROBLEMS = 80
VOLTAGE_STEP_PU = 0.001
NEGLIGIBLE = 1e-7  # per unit
ROUND_OFF = 1e-13  # of a bus's admittance
SHED_STEPS = 20  # demand is shed in steps of 5%
FEW_LOADS = 3


class _Changes:
    """Moves limits outward to round figures, and keeps the list."""

    def __init__(self, margin: float) -> None:
        self._margin = margin
        self._made: dict[tuple[str, str], Change] = {}

    def move(
        self, quantity: str, unit: str, where: Callable[[int], str], old: Floats, shift: Floats
    ) -> Floats:
        """`old` plus at least `shift`, wherever that is not zero."""
        new = old.astype(float)
        for k in np.flatnonzero(shift).tolist():
            wanted = self._margin * float(shift[k])
            step = VOLTAGE_STEP_PU if unit == "pu" else 10.0 ** (math.floor(_digits(wanted)) - 1)
            outward = math.ceil if wanted > 0 else math.floor
            new[k] = round(outward((old[k] + wanted) / step) * step, 9)
            if old[k] * new[k] < 0 and abs(shift[k]) <= abs(old[k]) * MARGINS[0]:
                new[k] = 0.0  # a demand that is cut off must go, and no further
            self._made[quantity, where(k)] = Change(quantity, where(k), old[k], new[k], unit)
        return new

    def made(self) -> tuple[Change, ...]:
        return tuple(self._made.values())


def _digits(change: float) -> float:
    """The order of a change, but never so fine that six figures could not show the result."""
    return max(math.log10(abs(change)), -1.0)


def _beyond(values: Floats, limits: Floats, side: int, scale: float = 1.0) -> Floats:
    """How far each limit must move to admit its value; `side` is 1 for upper limits, else -1."""
    with np.errstate(invalid="ignore"):
        return np.where(side * (values - limits) > NEGLIGIBLE * scale, values - limits, 0.0)


def relax_case(case: Case, least_violating: Solution) -> Relaxation | None:
    from ....solver.full.elastic import sparsest_violation
    from ....solver.full.transmission import solve_case

    v, output_mva = sparsest_violation(case, least_violating)
    # The flat start comes first, because that is what the user will try.
    for margin, start in (*((margin, None) for margin in MARGINS), (MARGINS[0], (v, output_mva))):
        changes = _Changes(margin)
        relaxed = _admit_balances(_admit_limits(case, v, changes), v, output_mva, changes)
        solution = solve_case(relaxed, Budget(CONFIRMING_SUBPROBLEMS), start)
        if solution.status in SOLVED:
            return Relaxation(changes.made(), solution.cost)
    return None


def _admit_limits(case: Case, v: Complexes, changes: _Changes) -> Case:
    buses, circuits, names = case.buses, case.circuits, case.circuit_names()
    _, into_start, into_end = case.admittances()
    start, end = v[circuits.start], v[circuits.end]
    flow = case.base_mva * np.maximum(abs(start * (into_start @ v)), abs(end * (into_end @ v)))
    angle = np.angle(start * end.conj(), deg=True)

    def at_bus(quantity: str, old: Floats, side: int) -> Floats:
        shift = _beyond(np.abs(v), old, side)
        return changes.move(quantity, "pu", lambda k: f"at bus {buses.number[k]}", old, shift)

    def of_line(quantity: str, unit: str, values: Floats, old: Floats, side: int) -> Floats:
        shift = _beyond(values, old, side, case.base_mva)
        return changes.move(quantity, unit, lambda k: f"of line {names[k]}", old, shift)

    return replace(
        case,
        buses=replace(
            buses, v_min=at_bus("v_min", buses.v_min, -1), v_max=at_bus("v_max", buses.v_max, 1)
        ),
        circuits=replace(
            circuits,
            rating_mva=of_line("the rating", "MVA", flow, circuits.rating_mva, 1),
            angle_min_deg=of_line("the least angle", "deg", angle, circuits.angle_min_deg, -1),
            angle_max_deg=of_line("the largest angle", "deg", angle, circuits.angle_max_deg, 1),
        ),
    )


def _admit_balances(case: Case, v: Complexes, output_mva: Complexes, changes: _Changes) -> Case:
    """What a bus lacks is asked of its first unit or, if it has none, taken from its demand."""
    buses, units = case.buses, case.units
    admittance = case.admittances()[0]
    leaving = v * np.conj(admittance @ v) * case.base_mva
    lacking = leaving + buses.demand_mva - case.at_buses(units.bus).T @ output_mva
    noise = case.base_mva * (NEGLIGIBLE + ROUND_OFF * abs(admittance).sum(axis=1))
    active, reactive = (part * (abs(part) > noise) for part in (lacking.real, lacking.imag))
    lacking = active + 1j * reactive
    supplied, first = np.unique(units.bus, return_index=True)
    asked = output_mva.copy()
    asked[first] += lacking[supplied]
    lacking[supplied] = 0.0

    def of_unit(quantity: str, unit: str, values: Floats, old: Floats, side: int) -> Floats:
        shift = _beyond(values, old, side, case.base_mva)
        at = buses.number[units.bus]
        return changes.move(
            quantity, unit, lambda k: f"of the generator at bus {at[k]}", old, shift
        )

    def at_bus(quantity: str, unit: str, old: Floats, lack: Floats) -> Floats:
        return changes.move(quantity, unit, lambda k: f"at bus {buses.number[k]}", old, -lack)

    active = at_bus("the demand", "MW", buses.demand_mva.real, lacking.real)
    reactive = at_bus("the reactive demand", "MVAr", buses.demand_mva.imag, lacking.imag)
    units = replace(
        units,
        p_min_mw=of_unit("p_min", "MW", asked.real, units.p_min_mw, -1),
        p_max_mw=of_unit("p_max", "MW", asked.real, units.p_max_mw, 1),
        q_min_mvar=of_unit("q_min", "MVAr", asked.imag, units.q_min_mvar, -1),
        q_max_mvar=of_unit("q_max", "MVAr", asked.imag, units.q_max_mvar, 1),
    )
    return replace(case, buses=replace(buses, demand_mva=active + 1j * reactive), units=units)


def relax_feeder(
    problem: Problem, conditions: Conditions, solution: Solution | None
) -> Relaxation | None:
    """Shed load if there is no power flow, then widen the limits that are still broken.

    `solution` is the default method's, if that is at hand.
    """
    from ....solver.opf.feeder import FeederSolver

    solution = solution or FeederSolver(problem).solve(conditions)
    shed: tuple[Change, ...] = ()
    if unserved := _unserved(problem, solution):
        conditions, shed = _shed(problem, conditions, unserved)
        solution = FeederSolver(problem).solve(conditions)
        if solution.status in SOLVED:
            return Relaxation(shed, solution.cost)
    for margin in MARGINS:
        changes = _Changes(margin)
        again = FeederSolver(_widened(problem, solution, changes)).solve(conditions)
        if again.status in SOLVED:
            return Relaxation(shed + changes.made(), again.cost)
    return None


def _unserved(problem: Problem, solution: Solution) -> list[int]:
    index = {name: load for load, name in enumerate(problem.network.loads.names)}
    balances = (slack for slack in solution.slacks if slack.constraint.endswith("balance"))
    return list(dict.fromkeys(index[slack.element] for slack in balances))


def _shed(
    problem: Problem, conditions: Conditions, unserved: list[int]
) -> tuple[Conditions, tuple[Change, ...]]:
    """Scale down the worst load, else the worst few, else all, until no voltage is too low."""
    from ....solver.flow import PowerFlow
    from ....solver.opf.feeder import FeederSolver

    network, demand = problem.network, conditions.demand_kva

    def scaled(loads: Ints, steps: int) -> Conditions:
        lighter = demand.copy()
        lighter[loads] *= steps / SHED_STEPS
        return replace(conditions, demand_kva=lighter)

    def holds(lighter: Conditions) -> bool:
        if (
            PowerFlow(network).solve(lighter.demand_kva, lighter.available_kw.astype(complex))
            is None
        ):
            return False
        slacks = FeederSolver(problem).solve(lighter).slacks
        return all(slack.constraint == "voltage_max" for slack in slacks)

    groups = [np.array(unserved[:count]) for count in range(1, FEW_LOADS + 1)]
    few = next((group for group in groups if holds(scaled(group, 0))), None)
    loads = np.arange(len(demand)) if few is None else few
    low, high = 0, SHED_STEPS
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if holds(scaled(loads, middle)) else (low, middle)
    places = (
        ["of every load"] if few is None else [f"of load {network.loads.names[k]}" for k in few]
    )
    share = 100 * low / SHED_STEPS
    return scaled(loads, low), tuple(Change("the demand", at, 100, share, "%") for at in places)


def _widened(problem: Problem, solution: Solution, changes: _Changes) -> Problem:
    network = problem.network
    probes, lines = network.probes, network.lines

    def worst(constraint: str, names: Sequence[str]) -> Floats:
        """Each element's largest slack, on all of its phases."""
        largest: dict[str, float] = {}
        for slack in solution.slacks:
            if slack.constraint == constraint:
                largest.setdefault(slack.element, slack.value)
        return np.array([largest.get(name, 0.0) for name in names])

    def at_bus(quantity: str, old: Floats, shift: Floats) -> Floats:
        shift = np.where(np.isfinite(old), shift, 0.0)
        return changes.move(quantity, "pu", lambda k: f"at bus {probes.bus[k]}", old, shift)

    overload = worst("flow", lines.names)
    rating = changes.move(
        "the rating", "A", lambda k: f"of line {lines.names[k]}", lines.rating_a, overload
    )
    rows = sp.csr_array(sp.diags_array(lines.rating_a / rating) @ lines.rows)

    def at_source(way: str, old_kw: float) -> float:
        shift = worst(f"source_{way}", [network.nodes.bus[network.source.nodes[0]]])
        if not shift.any():
            return old_kw
        return float(
            changes.move(f"{way}_kw", "kW", lambda _: "of the source", np.array([old_kw]), shift)[0]
        )

    return replace(
        problem,
        import_kw=at_source("import", problem.import_kw),
        export_kw=at_source("export", problem.export_kw),
        network=replace(network, lines=replace(lines, rows=rows, rating_a=rating)),
        v_min=at_bus("v_min", problem.v_min, -worst("voltage_min", probes.bus)),
        v_max=at_bus("v_max", problem.v_max, worst("voltage_max", probes.bus)),
    )
