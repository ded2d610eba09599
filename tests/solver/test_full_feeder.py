"""The full surrogate on feeders, with OpenDSS as the judge."""

import time
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from opendss_judge import Judge

from voltpursuit.agent.scenario import load_scenario
from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.solver.driver import Budget
from voltpursuit.solver.full.feeder import FullFeederSolver
from voltpursuit.solver.opf.feeder import FeederSolver
from voltpursuit.solver.problem import Conditions, Cost, Generator, Price, Window

CONSTANT_POWER = "batchedit load..* model=1 vminpu=0 vlowpu=0"


def opened(path):
    scenario = load_scenario(path)
    with closing(open_model(scenario.feeder_source())) as model:
        return scenario.problem(model), Conditions(model.state.demand_kva, model.state.available_kw)


def ieee13(shared, folder, *commands):
    path = folder / "feeder.dss"
    path.write_text("\n".join([f'redirect "{shared / "scenarios/ieee13_pv.dss"}"', *commands]))
    return path


def with_demand(problem, conditions, load, kva):
    demand = conditions.demand_kva.copy()
    demand[problem.network.loads.names.index(load)] = kva
    return replace(conditions, demand_kva=demand)


@pytest.fixture(scope="module")
def collapsed(shared, tmp_path_factory):
    """IEEE 13, whose switch is 1e11 pu, with 8 MW of constant power at the end of one phase."""
    path = ieee13(shared, tmp_path_factory.mktemp("collapsed"), CONSTANT_POWER)
    problem, light = opened(path)
    return path, problem, with_demand(problem, light, "652", 8000 + 3000j), light


@pytest.mark.parametrize(("name", "best"), [("13", 19662.6), ("37", 27967.5), ("123", 13874.1)])
def test_reaches_the_best_known_cost(shared, name, best):
    problem, conditions = opened(shared / f"scenarios/ieee{name}_noon.toml")
    solution = FullFeederSolver(problem).solve(conditions)
    assert solution.status == "optimal"
    assert solution.cost == pytest.approx(best, rel=1e-5)
    judge = Judge(shared / f"scenarios/ieee{name}_pv.dss")
    highest = judge.set(p_kw=solution.p_kw, q_kvar=solution.q_kvar).extremes()[1]
    assert highest == pytest.approx(1.05, abs=1e-5)


def test_past_collapse_the_slacks_name_the_load_and_leave_a_true_power_flow(collapsed):
    path, problem, heavy, _ = collapsed
    solution = FullFeederSolver(problem).solve(heavy)
    assert (solution.status, solution.stopped_early) == ("infeasible", False)
    worst = solution.slacks[0]
    assert (*worst[:3], worst.unit) == ("active_balance", "652", "a", "kW")
    assert 2000 < worst.value < 8000

    # The load draws its demand less its slacks, at the voltages that are returned.
    network, v = problem.network, solution.node_voltages
    drawn = -v * np.conj(network.admittance @ v - network.source.current) * 1000
    unserved = {s.constraint: s.value for s in solution.slacks if s.element == "652"}
    served = 8000 - unserved["active_balance"] + 1j * (3000 - unserved["reactive_balance"])
    assert drawn[network.nodes.bus.index("652")] == pytest.approx(served, abs=0.01)
    judge = Judge(path)
    with pytest.raises(AssertionError, match="no power flow"):
        judge.run("set loadmult=1", "edit load.652 kw=8000 kvar=3000")


def test_the_feeder_solver_falls_back_and_recovers(collapsed):
    _, problem, heavy, light = collapsed
    solver = FeederSolver(problem)
    before, during, after = (solver.solve(conditions) for conditions in (light, heavy, light))
    assert [one.status for one in (before, during, after)] == ["optimal", "infeasible", "optimal"]
    assert during.slacks[0][:2] == ("active_balance", "652")
    assert after.cost == pytest.approx(before.cost, rel=1e-3)


def test_setpoints_keep_to_their_regions_past_collapse(collapsed):
    _, problem, heavy, _ = collapsed
    one = np.ones(len(heavy.available_kw))
    window = Window(100 * one, 330 * one, -50 * one, 300 * one)
    solver = FullFeederSolver(replace(problem, min_power_factor=0.8))
    solution = solver.solve(replace(heavy, window=window))
    p, q = solution.p_kw, solution.q_kvar
    assert ((p >= 100 - 1e-6) & (p <= 330 + 1e-6) & (q >= -50 - 1e-6)).all()
    assert (np.hypot(p, q) <= problem.network.inverters.kva + 1e-3).all()
    assert (q / p).max() == pytest.approx(0.75, abs=1e-5)


def test_a_load_with_no_demand_gets_no_slack(collapsed):
    _, problem, heavy, _ = collapsed
    solution = FullFeederSolver(problem).solve(with_demand(problem, heavy, "611", 0))
    balances = {slack.element for slack in solution.slacks if "balance" in slack.constraint}
    assert "652" in balances
    assert "611" not in balances


def test_the_budget_is_kept(collapsed):
    _, problem, heavy, _ = collapsed
    solver = FullFeederSolver(problem)
    late = solver.solve(heavy, Budget(deadline=time.monotonic()))
    assert (late.status, late.iterations, late.stopped_early) == ("infeasible", 0, True)
    one = solver.solve(heavy, Budget(max_iterations=1))
    assert (one.iterations, one.stopped_early, one.slacks[0].element) == (1, True, "652")


def test_a_demand_that_is_not_a_number_fails(collapsed):
    _, problem, heavy, _ = collapsed
    assert (
        FeederSolver(problem).solve(with_demand(problem, heavy, "611", np.nan)).status == "failed"
    )


def test_a_generator_is_dispatched_to_prevent_collapse(shared, tmp_path):
    generator = "new generator.diesel bus1=652.1 phases=1 kv=2.4 kw=0 vminpu=0.1 vmaxpu=2"
    path = ieee13(shared, tmp_path, CONSTANT_POWER, generator)
    problem, light = opened(path)
    (load,) = (k for k, name in enumerate(problem.network.loads.names) if "diesel" in name)
    problem = replace(problem, generators=(Generator(load, 0, 9000, 0, 3000, Price(0, 5)),))
    solution = FullFeederSolver(problem).solve(with_demand(problem, light, "652", 8000 + 3000j))
    assert solution.status == "optimal"
    (output,) = solution.generator_kva
    assert 5000 < output.real < 8000
    commands = (
        f"edit load.652 kw={8000 / 0.4} kvar={3000 / 0.4}",
        f"edit generator.diesel kw={output.real} kvar={output.imag}",
    )
    judge = Judge(path).set(p_kw=solution.p_kw, q_kvar=solution.q_kvar).run(*commands)
    lowest, highest = judge.extremes()
    assert lowest == pytest.approx(0.95, abs=1e-4)
    assert highest <= 1.05 + 1e-4


def test_network_costs_and_ampacity_agree_with_the_reduced_surrogate(shared):
    problem, conditions = opened(shared / "scenarios/ieee13_noon.toml")
    cost = Cost(Price(1.0), Price(0.5), generation=Price(0.01, 2.0), losses=30.0)
    problem = replace(problem, cost=cost, ampacity=True)
    full, reduced = (
        solver(problem).solve(conditions) for solver in (FullFeederSolver, FeederSolver)
    )
    assert full.status == reduced.status == "optimal"
    assert full.cost == pytest.approx(reduced.cost, rel=1e-3)
