from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from paper_rig import (
    PRICED,
    SETTINGS,
    VARIANTS,
    operating_point,
    published,
    small_feeder,
    two_buses,
)

from voltpursuit.solver.bound import sdp
from voltpursuit.solver.bound.proof import NotCovered, case_bound, feeder_bound
from voltpursuit.solver.bound.sdp import chordal_cliques
from voltpursuit.solver.opf.feeder import FeederSolver


@pytest.mark.parametrize(
    "name", [f"case{buses}{kind}" for buses in (14, 39, 57, 118) for kind in "QL"] + ["case300"]
)
def test_the_papers_bounds(shared, name):
    case, row = published(shared, name)
    bound = case_bound(case)
    assert bound.value == pytest.approx(float(row["paper_sdr_bound"]), rel=1e-3)
    assert bound.value < float(row["ipopt_best_cost"])
    assert bound.note == ""


def test_wb5_agrees_with_the_relaxation_written_out_in_full(shared):
    case, _ = published(shared, "WB5")
    buses, units = case.buses, case.units
    w, p, q = cp.Variable((5, 5), hermitian=True), cp.Variable(2), cp.Variable(2)
    leaving = 100 * cp.diag(w @ case.admittances()[0].toarray().conj().T)
    limits = [
        (cp.real(cp.diag(w)), buses.v_min**2, buses.v_max**2),
        (p, units.p_min_mw, units.p_max_mw),
        (q, units.q_min_mvar, units.q_max_mvar),
    ]
    constraints = [w >> 0, leaving == np.eye(5)[:, units.bus] @ (p + 1j * q) - buses.demand_mva]
    constraints += [side for x, low, high in limits for side in (x >= low, x <= high)]
    dense = cp.Problem(cp.Minimize(4 * p[0] + p[1]), constraints).solve("SCS", eps=1e-8)
    assert dense == pytest.approx(1136.726, abs=1e-2)
    assert case_bound(case).value == pytest.approx(dense, rel=1e-5)


@pytest.mark.parametrize(("edits", "cost"), VARIANTS.values(), ids=VARIANTS)
def test_a_tight_bound_is_just_below_the_cost(tmp_path, edits, cost):
    assert cost * (1 - 1e-3) - 1e-3 < case_bound(two_buses(tmp_path, edits)).value <= cost


@pytest.mark.parametrize("steps", [1, 3, 6])
def test_a_solver_stopped_early_only_loosens_the_bound(shared, monkeypatch, steps):
    case, row = published(shared, "case14Q")
    monkeypatch.setitem(sdp.SOLVER, "max_iter", steps)
    assert 0 <= case_bound(case).value + 1e-6 < float(row["ipopt_best_cost"])


def test_infeasibility_is_proved_only_where_it_holds(shared):
    assert case_bound(published(shared, "WB5_infeasible")[0]).infeasible
    assert case_bound(published(shared, "case9mod_tight")[0]).value < 4786.09


@pytest.mark.parametrize(("most_mw", "infeasible"), [(37.49, True), (37.51, False)])
def test_the_edge_of_feasibility(tmp_path, most_mw, infeasible):
    assert case_bound(two_buses(tmp_path, f"mpc.gen(:, 9) = {most_mw};")).infeasible == infeasible


@pytest.mark.parametrize(
    ("edits", "reason"),
    [
        ("mpc.gencost(1, 4:8) = [4 0.001 0.1 10 0];", "above the second degree"),
        ("mpc.gencost(1, 5) = -0.1;", "concave"),
        ("mpc.bus(2, 12) = Inf;", "bus 2 has none"),
        ("mpc.bus = [(1:2001)' ones(2001, 1) * mpc.bus(2, 2:end)];", "up to 2000 buses"),
    ],
)
def test_cases_that_are_not_covered(tmp_path, edits, reason):
    with pytest.raises(NotCovered, match=reason):
        case_bound(two_buses(tmp_path, edits))


@settings(max_examples=50)
@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 9)), min_size=1, max_size=25))
def test_cliques_cover_every_edge_and_are_chordal(edges):
    cliques = [set(clique) for clique in chordal_cliques(10, *np.array(edges).T)]
    assert all(any({*edge} <= clique for clique in cliques) for edge in edges)
    assert set().union(*cliques) == set(range(10))
    while len(cliques) > 1:  # in a clique tree, some leaf meets all the others within one of them
        for leaf in cliques:
            others = [clique for clique in cliques if clique is not leaf]
            if any(leaf & set().union(*others) <= other for other in others):
                break
        else:
            pytest.fail("the cliques form no tree")
        cliques = others


@pytest.mark.parametrize("name", SETTINGS)
def test_a_feeders_bound_is_below_its_cost_and_near_it(tmp_path, name):
    problem, conditions = operating_point(small_feeder(tmp_path, SETTINGS[name]))
    cost, bound = FeederSolver(problem).solve(conditions).cost, feeder_bound(problem, conditions)
    assert cost - 0.25 * abs(cost) < bound.value <= cost
    assert "70% to 143%" in bound.note  # the delta load's own voltage has no limit


@pytest.mark.parametrize(("name", "gap"), [("single_1pm", 0.02), ("single_7pm", 1e-4)])
def test_the_37_node_study(name, gap):
    problem, conditions = operating_point(f"paper37_{name}")
    cost, bound = FeederSolver(problem).solve(conditions).cost, feeder_bound(problem, conditions)
    assert cost * (1 - gap) < bound.value <= cost
    assert bound.note == ""


def test_a_feeder_is_proved_infeasible_only_when_it_is(tmp_path):
    problem, noon = operating_point(small_feeder(tmp_path, "[limits]\nmin_power_factor = 0.7\n"))
    for load, status in (0, "optimal"), (1, "optimal"), (4, "infeasible"):
        night = replace(noon, demand_kva=load * noon.demand_kva, available_kw=0 * noon.available_kw)
        assert FeederSolver(problem).solve(night).status == status
        assert feeder_bound(problem, night).value == (np.inf if load == 4 else pytest.approx(0))


def test_ieee_37_at_noon_and_in_the_evening(shared):
    noon = feeder_bound(*operating_point(shared / "scenarios/ieee37_noon.toml"))
    assert 0.98 * 27967.5 < noon.value < 27967.5
    assert feeder_bound(*operating_point(shared / "scenarios/ieee37_evening.toml")).infeasible


@pytest.mark.parametrize(
    ("more", "reason"),
    [
        ("".join(f"new load.x{k} bus1=mid kv=4.16 kw=1\n" for k in range(70)), "up to 200 phases"),
        ("new load.star bus1=mid.1.2.3.4 kv=4.16 kw=30\n", "only loads hold"),
    ],
    ids=["large", "floating"],
)
def test_feeders_that_are_not_covered(tmp_path, more, reason):
    with pytest.raises(NotCovered, match=reason):
        feeder_bound(*operating_point(small_feeder(tmp_path, PRICED, more)))
