"""The default method on feeders, with OpenDSS as the judge."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from opendss_judge import Judge
from random_feeders import write_random_feeder

from benchmarks.speed_cases import profile_intervals, under_cloud
from voltpursuit.agent import load_scenario
from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.solver.driver import Budget
from voltpursuit.solver.opf.fair import solve_fairly
from voltpursuit.solver.opf.feeder import FeederSolver
from voltpursuit.solver.problem import Conditions, Cost, Generator, Price, Window

BEST_COSTS = {"ieee13": 19662.6, "ieee37": 27967.5, "ieee123": 13874.1, "ieee8500": 3960.29}
LINEAR = Cost(Price(linear=1.0), Price())
COSTS = (
    Cost(),
    Cost(Price(1.0), Price(0.5)),
    LINEAR,
    Cost(losses=1.0),
    Cost(Price(1.0), Price(0.5), Price(0.1, 10.0)),
)


def opened(path):
    scenario = load_scenario(path)
    model = open_model(scenario.feeder_source())
    sun = model.available_kw(model.state.irradiance_w_m2)
    return scenario.problem(model), Conditions(model.state.demand_kva, sun)


def judged(path, solution):
    return Judge(path).set(p_kw=solution.p_kw, q_kvar=solution.q_kvar)


def violation(judge):
    lowest, highest = judge.extremes()
    return max(0.95 - lowest, highest - 1.05)


def assert_inside_regions(problem, conditions, solution):
    inverters, p, q = problem.network.inverters, solution.p_kw, solution.q_kvar
    assert ((p >= 0) & (p <= conditions.available_kw)).all()
    assert (np.hypot(p, q) <= inverters.kva + 1e-9).all()
    assert ((q <= inverters.inject_kvar) & (-q <= inverters.absorb_kvar)).all()
    if problem.min_power_factor:
        assert (abs(q) <= np.tan(np.arccos(problem.min_power_factor)) * p + 1e-9).all()


@pytest.fixture(scope="module")
def noon(shared):
    return (*opened(shared / "scenarios/ieee37_noon.toml"), shared / "scenarios/ieee37_pv.dss")


@pytest.mark.parametrize(
    ("feeder", "qp"), [(f, qp) for f in BEST_COSTS for qp in ("dual", "osqp")][:-1]
)
def test_noon_reaches_the_best_cost_cold_and_warm(shared, feeder, qp):
    problem, now = opened(shared / f"scenarios/{feeder}_noon.toml")
    solver = FeederSolver(problem, qp=qp)
    solver.solve(Conditions(1.1 * now.demand_kva, 0.9 * now.available_kw))
    cold, warm = FeederSolver(problem, qp=qp).solve(now), solver.solve(now)
    for solution in (cold, warm):
        assert solution.status == "optimal"
        assert solution.cost == pytest.approx(BEST_COSTS[feeder], rel=5e-4)
        assert abs(violation(judged(shared / f"scenarios/{feeder}_pv.dss", solution))) < 1e-4
    assert warm.p_kw == pytest.approx(cold.p_kw, abs=0.005 * now.available_kw.max())


@pytest.mark.parametrize("feeder", BEST_COSTS)
def test_purely_linear_costs_converge(shared, feeder):
    problem, now = opened(shared / f"scenarios/{feeder}_noon.toml")
    problem = replace(problem, min_power_factor=0.98 if feeder != "ieee13" else 0.999)
    solution = FeederSolver(replace(problem, cost=LINEAR)).solve(now)
    quadratic = FeederSolver(problem).solve(now)
    assert solution.status == "optimal"
    assert 0 < solution.cost < np.sum(now.available_kw - quadratic.p_kw)
    assert -1e-3 < violation(judged(shared / f"scenarios/{feeder}_pv.dss", solution)) < 1e-4


def test_the_evening_names_bus_740_with_its_real_violation(shared):
    problem, now = opened(shared / "scenarios/ieee37_evening.toml")
    solution = FeederSolver(problem).solve(now)
    assert solution.status == "infeasible"
    assert solution.slacks[0][:3] == ("voltage_min", "740", "ca")
    assert solution.slacks[0].value == pytest.approx(0.0318, abs=3e-4)
    voltages = judged(shared / "scenarios/ieee37_evening.dss", solution).voltages()
    real = {probe: 0.95 - v for probe, v in voltages.items() if v < 0.95}
    assert {slack[1:3]: slack.value for slack in solution.slacks} == pytest.approx(real, abs=1e-5)


def test_a_price_on_losses_lowers_the_losses_that_opendss_measures(noon):
    problem, now, path = noon
    plain = FeederSolver(replace(problem, cost=LINEAR)).solve(now)
    frugal = FeederSolver(replace(problem, cost=replace(LINEAR, losses=1.0))).solve(now)
    lost = [judged(path, s).dss.Circuit.Losses()[0] / 1000 for s in (plain, frugal)]
    assert frugal.status == "optimal"
    assert frugal.cost == pytest.approx(np.sum(now.available_kw - frugal.p_kw) + lost[1], abs=0.05)
    assert frugal.cost < plain.cost + lost[0] - 0.1


def test_a_line_is_held_at_its_rating(tmp_path):
    (path := tmp_path / "spur.dss").write_text(
        "new circuit.spur basekv=12.47\n"
        "new line.spur bus1=sourcebus bus2=end length=1 units=km r1=0.2 x1=0.3 normamps=50\n"
        "new load.d bus1=end kv=12.47 kw=200 pf=0.8\n"
        "new pvsystem.pv bus1=end kv=12.47 pmpp=2000 kva=2200 irradiance=1\n"
        "set voltagebases=[12.47]\ncalcvoltagebases\nsolve"
    )
    problem, now = opened(path)
    solution = FeederSolver(replace(problem, ampacity=True)).solve(now)
    dss = judged(path, solution).dss
    dss.Circuit.SetActiveElement("line.spur")
    assert solution.status == "optimal"
    assert max(dss.CktElement.CurrentsMagAng()[::2]) == pytest.approx(50, abs=0.01)
    assert solution.q_kvar[0] == pytest.approx(150, abs=15)  # the load's vars stay off the line


def test_a_generator_runs_where_its_price_meets_the_source(noon):
    problem, now, _ = noon
    unit = Generator(0, 0.0, 500.0, 0.0, 0.0, Price(quadratic=0.01))
    wide = np.full(len(problem.v_max), np.inf)
    problem = replace(problem, v_max=wide, generators=(unit,))
    solution = FeederSolver(replace(problem, cost=Cost(generation=Price(linear=4.0)))).solve(now)
    assert solution.status == "optimal"
    assert solution.generator_kva[0] == pytest.approx(4.0 / 0.02, rel=0.08)  # less the losses


def test_a_window_binds_but_the_region_comes_first(noon):
    problem, now, _ = noon
    ones = np.ones(len(now.available_kw))
    window = Window(0.9 * now.available_kw, 1e4 * ones, -1e4 * ones, -5e3 * ones)
    solution = FeederSolver(problem).solve(replace(now, window=window))
    assert_inside_regions(problem, now, solution)
    assert solution.p_kw == pytest.approx(0.9 * now.available_kw)
    assert np.hypot(solution.p_kw, solution.q_kvar) == pytest.approx(problem.network.inverters.kva)


def test_a_solve_that_is_cut_short_tells_the_truth(noon):
    problem, now, path = noon
    statuses = set()
    for allowed in range(8):
        solution = FeederSolver(problem).solve(now, Budget(allowed))
        statuses.add(solution.status)
        broken = violation(judged(path, solution))
        assert solution.stopped_early == (solution.status != "optimal")
        assert max([s.value for s in solution.slacks], default=0) == pytest.approx(
            max(broken, 0), abs=1e-5
        )
    assert statuses >= {"infeasible", "optimal"}


def test_a_checkpoint_restores_the_warm_start(noon):
    problem, now, _ = noon
    first, second = FeederSolver(problem), FeederSolver(problem)
    cold = first.solve(now)
    second.restore(first.checkpoint())
    assert second.solve(now).iterations < 2 < cold.iterations


def test_fair_curtailment_gives_equal_shares_and_its_price(noon):
    problem, now, path = noon
    problem = replace(problem, cost=Cost(), min_power_factor=0.95)
    plain = FeederSolver(problem).solve(now)
    fair, price_kw = solve_fairly(FeederSolver(problem), now)
    shares = fair.p_kw / now.available_kw
    assert np.ptp(shares) < 1e-9 < np.ptp(plain.p_kw / now.available_kw)
    assert price_kw == pytest.approx(plain.p_kw.sum() - fair.p_kw.sum(), abs=0.01)
    assert price_kw > 1
    assert -2e-4 < violation(judged(path, fair)) < 1e-4


@pytest.mark.parametrize(("v_max", "equal"), [(1.01, False), (1.05, True)])
def test_fair_curtailment_breaks_no_limit_by_more_than_the_plain_optimum(noon, v_max, equal):
    """Either every bus has a tight limit, or only the source's has, which nothing can move."""
    problem, now, _ = noon
    at_source = np.array(problem.network.probes.bus) == "sourcebus"
    tight = np.where(at_source, 0.99, v_max)
    problem = replace(problem, cost=Cost(), min_power_factor=0.95, v_max=tight)
    plain, (fair, _) = FeederSolver(problem).solve(now), solve_fairly(FeederSolver(problem), now)
    assert plain.status == fair.status == "infeasible"
    least = {slack[:3]: slack.value for slack in plain.slacks}
    assert all(slack.value <= least[slack[:3]] + 1.1e-4 for slack in fair.slacks)
    assert (np.ptp(fair.p_kw / now.available_kw) < 1e-9) == equal


def test_random_feeders_keep_their_regions_and_tell_the_truth(tmp_path):
    """Night, zero ratings, meshes, every load model and every kind of cost."""
    statuses = Counter()
    for seed in range(60):
        path = write_random_feeder(tmp_path / f"{seed}.dss", seed)
        problem, now = opened(path)
        factor = (0.0, 0.7, 0.9, 1.0)[seed % 4]
        problem = replace(problem, cost=COSTS[seed % 5], min_power_factor=factor)
        solver = FeederSolver(problem)
        for conditions in (Conditions(0.7 * now.demand_kva, 0.6 * now.available_kw), now):
            solution = solver.solve(conditions)
            assert_inside_regions(problem, conditions, solution)
        largest = solution.slacks[0].value if solution.slacks else 0.0
        # OpenDSS finds no power flow for some of these fleets until they are curtailed.
        path.write_text(path.read_text().removesuffix("solve") + "batchedit pvsystem..* %pmpp=0")
        assert max(violation(judged(path, solution)), 0) == pytest.approx(largest, abs=1e-5), seed
        assert (solution.status == "infeasible") == bool(solution.slacks), seed
        statuses[solution.status, solution.iterations > 0] += 1
    assert {status for status, _ in statuses} == {"optimal", "infeasible"}
    assert min(statuses.values()) >= 3


@pytest.mark.parametrize("method", ["fast", "paper"])
def test_a_load_law_that_jumps_at_the_limit_raises_no_false_alarm(tmp_path, method):
    """Load model 4 jumps at 1.05 pu. The optimum can lie on the jump, or have two power flows."""
    statuses = set()
    for kw in (3500, 4000, 5000, 6000):
        (path := tmp_path / "jump.dss").write_text(
            "new circuit.jump basekv=12.47 pu=1.03\n"
            "new line.a bus1=sourcebus bus2=mid length=5 units=km r1=0.4 x1=0.4\n"
            "new line.b bus1=mid bus2=end length=0.2 units=km r1=0.4 x1=0.4\n"
            "new load.d bus1=mid kv=12.47 kw=800 pf=0.8 model=4\n"
            f"new pvsystem.pv bus1=end kv=12.47 pmpp={kw} kva={kw} vmaxpu=1.5\n"
            "set voltagebases=[12.47] maxiterations=200\ncalcvoltagebases\nsolve"
        )
        problem, now = opened(path)
        solution = FeederSolver(replace(problem, min_power_factor=0.9), method).solve(now)
        statuses.add(solution.status)
        assert not solution.stopped_early
        assert -3e-3 < violation(judged(path, solution)) < 1e-4
    assert statuses <= {"optimal", "feasible"}


def test_steps_over_the_jump_of_a_load_law_leave_the_rows_true(shared):
    """Under cloud, the first step of most solves on IEEE 37 takes some loads back under 1.05 pu."""
    cloud = under_cloud(shared / "scenarios/ieee37_pv.dss", 240)
    solver = FeederSolver(cloud.problem(open_model(cloud.feeder_source())))
    solutions = [solver.solve(interval.conditions) for interval in profile_intervals(cloud)]
    assert {solution.status for solution in solutions} == {"optimal"}
    assert np.median([s.iterations for s in solutions if s.cost > 1e-6]) <= 2
