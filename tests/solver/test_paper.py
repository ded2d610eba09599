from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from opendss_judge import Judge
from paper_rig import (
    PRICED,
    SETTINGS,
    VARIANTS,
    operating_point,
    published,
    small_feeder,
    two_buses,
)

from voltpursuit.agent.control.controller import Controller
from voltpursuit.agent.scenario import load_scenario
from voltpursuit.agent.scenario.simulators import open_model, open_plant
from voltpursuit.solver.driver import Budget
from voltpursuit.solver.full.case_form import case_qcqp
from voltpursuit.solver.opf.feeder import FeederSolver
from voltpursuit.solver.paper import method as paper
from voltpursuit.solver.paper import socp
from voltpursuit.solver.paper.method import PaperFeederSolver, solve_case
from voltpursuit.solver.paper.socp import Objective, Subproblem
from voltpursuit.solver.problem import Conditions, Window


def assert_feasible(case, solution):
    output, magnitude = solution.generator_kva / 1000, abs(solution.voltages)
    assert case.mismatch_mva(solution.voltages, output) < 1e-6
    assert np.all((magnitude > case.buses.v_min - 1e-8) & (magnitude < case.buses.v_max + 1e-8))
    units, circuits = case.units, case.circuits
    assert np.all((output.real > units.p_min_mw - 1e-6) & (output.real < units.p_max_mw + 1e-6))
    assert np.all((output.imag > units.q_min_mvar - 1e-6) & (output.imag < units.q_max_mvar + 1e-6))
    for bus, into in zip((circuits.start, circuits.end), case.admittances()[1:], strict=True):
        flow = magnitude[bus] * abs(into @ solution.voltages) * case.base_mva
        assert np.all(flow < circuits.rating_mva + 1e-6)


def break_solvers(monkeypatch, *names):
    solve = cp.Problem.solve

    def failing(problem, solver, **options):
        if solver in names:
            raise cp.SolverError
        return solve(problem, solver=solver, **options)

    monkeypatch.setattr(cp.Problem, "solve", failing)


@pytest.mark.parametrize("name", ["WB5", "case14Q", "case14L", "case9mod_tight"])
def test_the_papers_cases_reach_the_best_known_cost(shared, name):
    case, row = published(shared, name)
    solution = solve_case(case)
    assert (solution.status, solution.slacks) == ("optimal", ())
    assert solution.cost == pytest.approx(float(row["ipopt_best_cost"]), rel=1e-4)
    assert_feasible(case, solution)


@pytest.mark.parametrize(("edits", "cost"), VARIANTS.values(), ids=VARIANTS)
def test_costs_known_by_hand(tmp_path, edits, cost):
    case = two_buses(tmp_path, edits)
    solution = solve_case(case)
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(cost, rel=1e-4)
    assert_feasible(case, solution)


def test_the_slacks_name_the_papers_conflict(shared):
    solution = solve_case(published(shared, "WB5_infeasible")[0])
    assert (solution.status, solution.stopped_early) == ("infeasible", False)
    leading = [slack[:2] for slack in solution.slacks[:3]]
    assert leading == [("voltage_min", "2"), ("voltage_max", "1"), ("reactive_balance", "2")]


def test_without_slack_in_the_balances_a_feasible_point_cannot_move(tmp_path):
    case = two_buses(tmp_path)
    qcqp, solution = case_qcqp(case), solve_case(two_buses(tmp_path, "mpc.gen(1, 9) = 20;"))
    v, output = solution.voltages, solution.generator_kva / 1e5
    z = np.concatenate([v.real, v.imag, output.real, output.imag])
    gradient, rows = (2 * qcqp.quadratic * z + qcqp.price) / 1e3, np.ones(len(qcqp.disc))
    gains = []
    for penalty in 1e5, 10.0:
        objective = Objective(gradient, qcqp.quadratic / 1e3, penalty * rows, 0 * rows, 0 * rows)
        step = Subproblem(qcqp).solve(qcqp, z, objective, rows, 1.0)
        gains.append(qcqp.cost(z) - qcqp.cost(z + step.change))
    assert abs(gains[0]) < 1
    assert gains[1] > 100


def test_a_solve_cut_short_is_feasible_and_says_so(shared):
    case, row = published(shared, "case14Q")
    solution = solve_case(case, Budget(max_iterations=12))
    assert (solution.status, solution.iterations, solution.stopped_early) == ("feasible", 12, True)
    assert 1.0 < solution.cost / float(row["ipopt_best_cost"]) < 1.1
    assert_feasible(case, solution)


def test_clarabel_stands_behind_ecos(tmp_path, monkeypatch):
    break_solvers(monkeypatch, "ECOS")
    assert solve_case(two_buses(tmp_path)).cost == pytest.approx(1125, rel=1e-5)


def test_failing_solvers_are_not_called_infeasibility(tmp_path, monkeypatch):
    break_solvers(monkeypatch, "ECOS", "CLARABEL")
    assert solve_case(two_buses(tmp_path)).status == "failed"


def test_a_network_too_large_to_compile_once_gives_the_same(tmp_path, monkeypatch):
    monkeypatch.setattr(socp, "LARGEST_COMPILED", 0)
    assert solve_case(two_buses(tmp_path)).cost == pytest.approx(1125, rel=1e-5)


def test_ieee_13_is_within_its_limits_in_opendss(shared):
    problem, conditions = operating_point(shared / "scenarios/ieee13_noon.toml")
    solution = PaperFeederSolver(problem).solve(conditions)
    judge = Judge(shared / "scenarios/ieee13_pv.dss")
    judge.set(p_kw=solution.p_kw, q_kvar=solution.q_kvar, min_power_factor=0.7)
    given = np.array(list(judge.powers().values()))
    cost = np.sum((conditions.available_kw - given.real) ** 2 + 0.5 * given.imag**2)
    assert solution.status == "optimal"
    assert cost == pytest.approx(19662.6, rel=1e-3)
    assert judge.extremes()[0] > 0.95
    assert judge.extremes()[1] == pytest.approx(1.05, abs=1e-5)


@pytest.mark.parametrize("settings", [*SETTINGS, "paper37_single_1pm", "paper37_single_7pm"])
def test_feeders_agree_with_the_default_method(tmp_path, settings):
    path = small_feeder(tmp_path, SETTINGS[settings]) if settings in SETTINGS else settings
    problem, conditions = operating_point(path)
    solution = PaperFeederSolver(problem).solve(conditions)
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(FeederSolver(problem).solve(conditions).cost, rel=1e-3)


@pytest.fixture
def feeder(tmp_path):
    return operating_point(small_feeder(tmp_path, "[limits]\nmin_power_factor = 0.7\n" + PRICED))


def test_a_warm_solve_compiles_nothing_and_takes_fewer_steps(feeder, monkeypatch):
    problem, conditions = feeder
    later = replace(conditions, available_kw=0.98 * conditions.available_kw)
    cold, solver = PaperFeederSolver(problem).solve(later), PaperFeederSolver(problem)
    solver.solve(conditions)
    monkeypatch.delattr(paper, "Subproblem")
    warm = solver.solve(later)
    assert warm.cost == pytest.approx(cold.cost, rel=1e-5)
    assert warm.iterations < cold.iterations


def test_night_undervoltage_collapse_and_recovery(feeder):
    problem, noon = feeder
    solver = PaperFeederSolver(problem)
    best = solver.solve(noon)
    night = solver.solve(replace(noon, available_kw=0 * noon.available_kw))
    assert (night.status, night.cost) == ("optimal", pytest.approx(0, abs=1e-6))

    heavy = replace(noon, demand_kva=4 * noon.demand_kva, available_kw=0.1 * noon.available_kw)
    low, fast = solver.solve(heavy), FeederSolver(problem).solve(heavy)
    assert low.status == "infeasible"
    assert low.slacks[0][:3] == fast.slacks[0][:3] == ("voltage_min", "end", "a")
    assert low.slacks[0].value == pytest.approx(fast.slacks[0].value, abs=5e-4)

    collapsed = solver.solve(replace(noon, demand_kva=40 * noon.demand_kva))
    assert collapsed.status == "infeasible"
    assert ("active_balance", "house") in [slack[:2] for slack in collapsed.slacks]
    assert solver.solve(noon).cost == pytest.approx(best.cost, rel=1e-5)


def test_it_settles_when_nothing_needs_doing():
    problem, noon = operating_point("demo")
    hazy = replace(noon, available_kw=0.5 * noon.available_kw, demand_kva=1.2 * noon.demand_kva)
    solution = PaperFeederSolver(problem).solve(hazy, Budget(max_iterations=40))
    assert (solution.status, solution.cost) == ("optimal", pytest.approx(0, abs=1e-4))


def test_a_window_holds_the_setpoints(feeder):
    problem, conditions = feeder
    one = np.ones(2)
    window = Window(0 * one, 500 * one, -20 * one, 20 * one)
    solution = PaperFeederSolver(problem).solve(replace(conditions, window=window))
    assert solution.status == "optimal"
    assert solution.p_kw.max() < 500 + 1e-6
    assert abs(solution.q_kvar).max() < 20 + 1e-6


def test_a_passed_deadline_gives_the_true_state(feeder):
    problem, conditions = feeder
    solution = PaperFeederSolver(problem).solve(conditions, Budget(deadline=0.0))
    assert (solution.status, solution.iterations, solution.stopped_early) == ("infeasible", 0, True)
    assert solution.slacks[0].constraint == "voltage_max"


def test_a_large_subproblem_is_cut_off_at_the_deadline(feeder, monkeypatch):
    """The clock stands just short of the deadline until a conic solver has run."""
    problem, conditions = feeder
    calls, solve = [], cp.Problem.solve

    def watched(self, solver, **options):
        solve(self, solver, **options)
        calls.append((solver, self.status))

    monkeypatch.setattr(socp, "LARGEST_COMPILED", 0)
    monkeypatch.setattr(cp.Problem, "solve", watched)
    monkeypatch.setattr("time.monotonic", lambda: 2.0 if calls else 1.0 - 1e-9)
    solution = PaperFeederSolver(problem).solve(conditions, Budget(deadline=1.0))
    assert calls == [("CLARABEL", cp.USER_LIMIT)]
    assert (solution.status, solution.stopped_early) == ("infeasible", True)


def test_it_drives_the_closed_loop(tmp_path):
    scenario = load_scenario(small_feeder(tmp_path, '[control]\nmethod = "paper"\n' + PRICED))
    model = open_model(scenario.feeder_source())
    plant = open_plant(scenario.plant_source(), scenario.plant_settings(model))
    controller = Controller(model, scenario.problem(model), scenario.control_settings())
    limited = model.network.probes.served
    assert plant.advance(0.0).voltage_pu[limited].max() > 1.06
    for time_s in 60.0, 120.0, 180.0:
        after = plant.apply(controller.decide(plant.advance(time_s)).setpoints)
        assert 1.045 < after.voltage_pu[limited].max() < 1.0501
    plant.close()
    model.close()


def test_an_inverter_beyond_its_own_voltage_range_raises_no_false_alarm(tmp_path):
    """Above Vmaxpu it gives more than its setpoint, which the paper's problem does not foresee."""
    (path := tmp_path / "eager.dss").write_text(
        "new circuit.eager basekv=12.47 pu=1.03\n"
        "new line.a bus1=sourcebus bus2=end length=5 units=km r1=0.4 x1=0.4\n"
        "new pvsystem.pv bus1=end kv=12.47 pmpp=6000 kva=6000 vmaxpu=1.046\n"
        "set voltagebases=[12.47] maxiterations=200\ncalcvoltagebases\nsolve"
    )
    scenario = load_scenario(path)
    model = open_model(scenario.feeder_source())
    problem = replace(scenario.problem(model), min_power_factor=1.0)
    now = Conditions(model.state.demand_kva, model.state.available_kw)
    solution = PaperFeederSolver(problem).solve(now)
    assert solution.status == "feasible"
    highest = Judge(path).set(p_kw=solution.p_kw, q_kvar=solution.q_kvar).extremes()[1]
    assert 1.049 < highest < 1.05 + 1e-6
