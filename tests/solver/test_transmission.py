"""The full surrogate on transmission cases, judged circuit by circuit with none of its matrices."""

import csv
import functools
import time
from dataclasses import replace

import numpy as np
import pytest

from voltpursuit.federates.matpower import read_case
from voltpursuit.solver.case import Buses, Case, Circuits, Piecewise, Polynomial, Units
from voltpursuit.solver.driver import Budget
from voltpursuit.solver.full.case_form import case_qcqp
from voltpursuit.solver.full.expansion import Expansion, moved
from voltpursuit.solver.full.transmission import solve_case

PAPER = ["WB5", "case300", *(f"case{n}{kind}" for n in (14, 39, 57, 118) for kind in "QL")]
PGLIB = ["5_pjm", "30_ieee", "89_pegase", "300_ieee", "1354_pegase"]
PGLIB += ["118_ieee", "118_ieee__api", "118_ieee__sad"]
INF = np.inf


@functools.cache
def references(path):
    with path.open() as file:
        return {row["case"]: row for row in csv.DictReader(file)}


def assert_operating_point(case, solution, mismatch_mva=1e-8):
    v, output = solution.voltages, solution.generator_kva / 1000
    buses, units, circuits = case.buses, case.units, case.circuits
    surplus = -buses.demand_mva - abs(v) ** 2 * buses.shunt_mva.conj()
    np.add.at(surplus, units.bus, output)
    for k, (start, end) in enumerate(zip(circuits.start, circuits.end, strict=True)):
        sent, half = v[start] / circuits.tap[k], 0.5j * circuits.charging[k]
        series = (sent - v[end]) / circuits.impedance[k]
        for bus, at, current in (start, sent, series), (end, v[end], -series):
            flow = at * np.conj(current + half * at) * case.base_mva
            surplus[bus] -= flow
            assert abs(flow) <= circuits.rating_mva[k] + 1e-6
        angle = np.angle(v[start] / v[end], deg=True)
        assert circuits.angle_min_deg[k] - 1e-6 <= angle <= circuits.angle_max_deg[k] + 1e-6
    assert abs(surplus).max() <= mismatch_mva
    for low, value, high in (
        (buses.v_min, abs(v), buses.v_max),
        (units.p_min_mw, output.real, units.p_max_mw),
        (units.q_min_mvar, output.imag, units.q_max_mvar),
    ):
        assert ((low - 1e-8 <= value) & (value <= high + 1e-8)).all()
    assert solution.slacks == ()


def small_case(demand, units, circuits, **changes):
    """Units are (bus, cost) and circuits (start, end, impedance); `changes` replace any column."""
    n, g, m = len(demand), len(units), len(circuits)
    start, end, impedance = zip(*circuits, strict=True) if circuits else ((), (), ())
    parts = (
        Buses(
            *(np.arange(n) + 1, np.array(demand, complex), np.zeros(n, complex)),
            *(np.full(n, 0.9), np.full(n, 1.1), np.arange(n) == 0, np.zeros(n)),
        ),
        Units(
            np.array([bus for bus, _ in units]),
            *(np.zeros(g), np.full(g, 500.0), np.full(g, -INF), np.full(g, INF)),
            tuple(cost for _, cost in units),
        ),
        Circuits(
            *(np.array(start, int), np.array(end, int), np.array(impedance, complex), np.zeros(m)),
            *(np.ones(m, complex), np.full(m, INF), np.full(m, -INF), np.full(m, INF)),
        ),
    )

    def changed(part):
        own = {key: value for key, value in changes.items() if hasattr(part, key)}
        return replace(part, **{k: v if "cost" in k else np.array(v) for k, v in own.items()})

    return Case("small", 100.0, *map(changed, parts))


def linear(price):
    return Polynomial((0.0, price))


def solved(case, mismatch_mva=1e-8):
    solution = solve_case(case, Budget(15))
    assert solution.status == "optimal"
    assert_operating_point(case, solution, mismatch_mva)
    return solution, solution.generator_kva / 1000


@pytest.mark.parametrize("name", [*PAPER, "case9mod", "case9mod_tight", "case9mod_tight_v9_094"])
def test_reaches_the_best_known_cost_from_a_flat_start(shared, name):
    folder = shared / "data/matpower"
    case = read_case(folder / f"{name}.m")
    solution = solve_case(case)
    assert (solution.status, solution.stopped_early) == ("optimal", False)
    best = float(references(folder / "reference.csv")[name]["ipopt_best_cost"])
    assert solution.cost == pytest.approx(best, rel=1e-5)
    assert solution.iterations <= 40
    assert_operating_point(case, solution)


@pytest.mark.parametrize("name", PGLIB)
def test_reaches_pglib_s_published_cost(shared, name):
    folder, name = shared / "data/pglib", f"pglib_opf_case{name}"
    case = read_case(folder / f"{name}.m")
    solution = solve_case(case)
    assert solution.status == "optimal"
    published = float(references(folder / "reference.csv")[name]["ac_cost"])
    assert solution.cost == pytest.approx(published, rel=1e-4)
    assert_operating_point(case, solution)


def test_wb5_with_more_reactive_load_names_the_paper_s_conflict(shared):
    solution = solve_case(read_case(shared / "data/matpower/WB5_infeasible.m"))
    assert (solution.status, solution.stopped_early) == ("infeasible", False)
    lower, upper, balance = solution.slacks[:3]
    assert [slack[:2] for slack in (lower, upper, balance)] == [
        ("voltage_min", "2"),
        ("voltage_max", "1"),
        ("reactive_balance", "2"),
    ]
    assert lower.value == pytest.approx(0.95 - abs(solution.voltages[1]))
    assert lower.value == pytest.approx(0.95 - np.sqrt(0.95**2 - 1.3830e-3), rel=1e-2)
    assert (balance.value, balance.unit) == (pytest.approx(1.7337e-2, rel=1e-2), "MVAr")


def test_a_solve_that_is_cut_short_says_so(shared):
    case = read_case(shared / "data/matpower/case118L.m")
    early = solve_case(case, Budget(4))
    assert (early.status, early.stopped_early, early.iterations) == ("feasible", True, 4)
    assert_operating_point(case, early, mismatch_mva=1e-6)
    late = solve_case(case, Budget(deadline=time.monotonic()))
    assert (late.status, late.stopped_early, late.iterations) == ("infeasible", True, 0)


def test_derivatives_match_differences_along_a_step(shared):
    qcqp = case_qcqp(read_case(shared / "data/pglib/pglib_opf_case30_ieee.m"))
    qcqp = replace(qcqp, x_min=np.full_like(qcqp.start, -INF), x_max=np.full_like(qcqp.start, INF))
    random = np.random.default_rng(0)
    x = moved(qcqp, qcqp.start, random.uniform(-0.05, 0.05, len(qcqp.start)))
    step, weights = random.normal(0, 1e-5, len(x)), random.random(len(qcqp.lower))
    at = Expansion(qcqp, x)
    ahead, behind = (qcqp.values(moved(qcqp, x, side * step)) for side in (1, -1))
    assert (ahead - behind) / 2 == pytest.approx(at.jacobian @ step, abs=1e-8)
    curvature = step @ (at.hessian(weights) + at.disc_hessian(weights)) @ step
    assert weights @ (ahead + behind - 2 * at.values) == pytest.approx(curvature, rel=1e-3)


@pytest.mark.parametrize(
    ("curve", "power", "cost"),
    [
        (Polynomial((7.0, 0.0, 0.25)), 40.0, 407.0),
        (Polynomial((0.0, 8.0, 0.0, 0.01)), 20.0, 240.0),
        (Polynomial((0.0, 15.0, -0.01)), 100.0, 1400.0),
        (Piecewise(((0.0, 0.0), (30.0, 300.0), (200.0, 5400.0))), 30.0, 300.0),
    ],
)
def test_each_kind_of_cost_is_dispatched_against_a_price_of_twenty(curve, power, cost):
    solution, output = solved(small_case([100], [(0, curve), (0, linear(20))], []))
    assert output.real == pytest.approx([power, 100 - power], abs=0.05)
    assert solution.cost == pytest.approx(cost + 20 * (100 - power), rel=1e-6)


def test_reactive_costs_share_the_reactive_load():
    costs = Polynomial((0, 0, 1.0)), Polynomial((0, 0, 3.0))
    _, output = solved(small_case([50 + 40j], [(0, linear(1))] * 2, [], reactive_cost=costs))
    assert output.imag == pytest.approx([30, 10], abs=0.01)


def test_a_dispatchable_load_keeps_its_power_factor():
    units = [(0, Polynomial((0, 0, 0.5))), (1, linear(40))]
    limits = {"p_min_mw": [0, -80], "p_max_mw": [500, 0], "q_min_mvar": [-INF, -20]}
    _, output = solved(small_case([0, 0], units, [(0, 1, 0.1j)], q_max_mvar=[INF, 0], **limits))
    assert output[1] == pytest.approx(-40 - 10j, abs=0.02)


def test_an_angle_limit_binds_across_a_phase_shifter():
    shift = {"tap": [np.exp(1j * np.radians(-2))], "angle_max_deg": [1.0], "angle_deg": [30.0, 0]}
    case = small_case([0, 200], [(0, linear(1)), (1, linear(9))], [(0, 1, 0.1j)], **shift)
    solution, output = solved(case)
    assert output[0].real == pytest.approx(100 * 1.1**2 * np.sin(np.radians(3)) / 0.1, rel=1e-5)
    assert np.angle(solution.voltages, deg=True) == pytest.approx([30, 29])


@pytest.mark.parametrize("reactance", [1e-6, 1e-10])
def test_a_bus_tie_carries_its_rating(reactance):
    units, circuits = [(0, linear(1)), (2, linear(9))], [(0, 1, 1j * reactance), (1, 2, 0.1j)]
    case = small_case([0, 20, 80], units, circuits, rating_mva=[60, INF])
    solution = solve_case(case, Budget(15))
    assert solution.status == "optimal"
    assert solution.generator_kva.real / 1000 == pytest.approx([60, 40], abs=1e-3)


def test_each_island_has_its_own_supply():
    circuits = [(0, 1, 0.1j), (2, 3, 0.1j)]
    _, output = solved(small_case([0, 30, 0, 50], [(0, linear(1)), (2, linear(9))], circuits))
    assert output.real == pytest.approx([30, 50])
    cut_off = solve_case(small_case([0, 30, 50], [(0, linear(1))], circuits[:1]))
    assert cut_off.status == "infeasible"
    assert cut_off.slacks[0][:5] == ("active_balance", "3", "", pytest.approx(50), "MW")


def test_flow_and_angle_slacks_are_in_their_own_units():
    limits = {"rating_mva": [90.0], "angle_max_deg": [3.0]}
    solution = solve_case(small_case([0, 100], [(0, linear(1))], [(0, 1, 0.1j)], **limits))
    slacks, (sent, received) = {s.constraint: s for s in solution.slacks}, solution.voltages
    flow = 100 * max(abs(sent), abs(received)) * abs(sent - received) / 0.1
    assert slacks["flow"][1:5] == ("1-2", "", pytest.approx(flow - 90), "MVA")
    angle = np.angle(sent / received, deg=True)
    assert slacks["angle"][1:5] == ("1-2", "", pytest.approx(angle - 3), "deg")
