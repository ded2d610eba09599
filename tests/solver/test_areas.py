"""A substation that is solved by areas is held against the same one with whole rows."""

from dataclasses import replace

import numpy as np
import pytest
from opendss_judge import Judge

from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.federates.feeder import FeederSource
from voltpursuit.solver.opf.feeder import FeederSolver
from voltpursuit.solver.problem import Conditions, Cost, Price, Problem
from voltpursuit.solver.reduced import areas
from voltpursuit.solver.reduced.area_pool import AreaPool
from voltpursuit.solver.reduced.dual import nearest
from voltpursuit.solver.reduced.iterate import Evaluator
from voltpursuit.solver.reduced.pool import Pool
from voltpursuit.solver.reduced.subproblem import Subproblem
from voltpursuit.solver.solution import HARM_PU

FEEDERS, BUSES = 4, 8


@pytest.fixture(scope="module")
def substation(tmp_path_factory):
    """Two bus bars on a weak source. The PV of the feeders is listed in no order."""
    random = np.random.default_rng(3)
    lines = [
        "new circuit.sub basekv=12.47 pu=1.03 r1=0.1 x1=1.2 r0=0.1 x0=1.2",
        "new line.in bus1=sourcebus bus2=bar0 length=0.1 units=km",
        "new line.sw_bars bus1=bar0 bus2=bar1 switch=y",
    ]
    pv = ["new pvsystem.bar bus1=bar0 kv=12.47 pmpp=100 kva=110 vmaxpu=1.5"]
    for f in range(FEEDERS):
        for b in range(BUSES):
            bus, before = f"f{f}b{b}", f"f{f}b{b - 1}" if b else f"bar{f % 2}"
            at, kw = f"bus1={bus}.{b % 3 + 1} phases=1 kv=7.2", random.uniform(300, 500)
            wire = f"length={random.uniform(0.8, 1.6)} units=km r1=0.4 x1=0.4 r0=0.7 x0=1.2"
            lines.append(f"new line.{bus} bus1={before} bus2={bus} {wire}")
            lines.append(f"new load.{bus} {at} kw={random.uniform(20, 90)} vmaxpu=1.5")
            pv.append(f"new pvsystem.{bus} {at} pmpp={kw} kva={1.1 * kw} vmaxpu=1.5")
    lines += ["new line.sw_tie bus1=f0b7 bus2=f1b7 switch=y", "open line.sw_tie 1"]
    lines += [*random.permutation(pv), "set voltagebases=[12.47] maxiterations=100"]
    path = tmp_path_factory.mktemp("areas") / "substation.dss"
    path.write_text("\n".join([*lines, "calcvoltagebases", "solve"]))
    model = open_model(FeederSource(path))
    band = [np.full(len(model.network.probes.bus), pu) for pu in (0.95, 1.05)]
    problem = Problem(model.network, *band, min_power_factor=0.99)
    return path, model, problem, Conditions(model.state.demand_kva, model.state.available_kw)


@pytest.fixture
def by_areas(monkeypatch):
    """Makes solvers that use areas, from then on."""

    def solver(problem):
        monkeypatch.setattr(areas, "LEAST_UNITS", 0)
        monkeypatch.setattr(areas, "AREA_UNITS", BUSES + 1)
        made = FeederSolver(problem)
        assert len(made.evaluator.areas.columns) == FEEDERS
        return made

    return solver


def whole(problem):
    solver = FeederSolver(problem)
    assert solver.evaluator.areas is None
    return solver


def pools(model: Evaluator, now):
    model.enter(now)
    point = model.at(nearest(model.regions, model.ideal), None)
    both = Pool(model.limits.count, len(point.x), 0), AreaPool(model, model.areas)
    for pool in both:
        pool.make(model, point, pool.claim(np.arange(0, model.limits.count, 2), point.excess))
    return point, *both


def dense(rows, columns):
    return np.array([rows.times(d) for d in np.eye(columns)]).T


def test_the_two_parts_add_up_to_the_whole_row(substation, by_areas):
    _, _, problem, now = substation
    point, plain, split = pools(by_areas(problem).evaluator, now)
    rows, wanted = split.matrix(), plain.rows[: plain.size]
    largest = np.abs(wanted).max(axis=1, keepdims=True)
    assert (np.abs(dense(rows, len(point.x)) - wanted) < 0.02 * largest).all()
    unshared = dense(rows._replace(shared=0 * rows.shared), len(point.x))
    assert (np.abs(unshared - wanted).max(axis=1) > 0.1 * largest.T).all()


@pytest.mark.parametrize(
    ("lowered", "softness"), [(0.0, 0.0), (0.015, 0.0), (0.2, 1e-4), (0.2, 0.0)]
)
def test_the_coupled_dual_is_the_dense_one(substation, by_areas, lowered, softness):
    _, _, problem, now = substation
    model = by_areas(problem).evaluator
    point, _, pool = pools(model, now)
    count, size = pool.size, len(point.x)
    ours, theirs = (
        Subproblem(
            rows, np.tile([0, size], (count, 1)), point.excess[::2] + lowered,
            np.full(count, softness), np.zeros(count), model.regions, point.x,
            point.cost_gradient.copy(), 0.1 / model.units.ratings,
        ).solve(1e-9)
        for rows in (pool.matrix(), dense(pool.matrix(), size).copy())
    )  # fmt: skip
    if lowered > 0.1 and not softness:
        assert (ours, theirs) == (None, None)
    else:
        assert np.abs(theirs - point.x).max() > 10
        assert ours == pytest.approx(theirs, abs=0.01)


@pytest.mark.parametrize("cost", [Cost(), Cost(Price(1.0), Price(0.5)), Cost(losses=1.0)])
def test_areas_reach_the_same_optimum(substation, by_areas, cost):
    path, model, problem, now = substation
    problem = replace(problem, cost=cost)
    solvers = whole(problem), by_areas(problem)
    for sun in (1.0, 0.97, 0.8, 1.0):
        plain, split = (s.solve(replace(now, available_kw=sun * now.available_kw)) for s in solvers)
        assert split.status == plain.status == "optimal"
        assert split.cost == pytest.approx(plain.cost, rel=1e-3)
        assert split.iterations <= plain.iterations + 3
    judge = Judge(path)
    judge.set(None, model.state.irradiance_w_m2, split.p_kw, split.q_kvar)
    assert judge.extremes()[1] == pytest.approx(1.05, abs=2e-5)


def test_areas_give_the_same_relief_and_do_no_harm(substation, by_areas):
    _, _, problem, now = substation
    problem = replace(problem, v_max=problem.v_max - 0.035)
    solvers = whole(problem), by_areas(problem)
    plain, split = ([solver.solve(now) for _ in range(3)][-1] for solver in solvers)
    assert split.status == plain.status == "infeasible"
    assert split.slacks[0].value == pytest.approx(plain.slacks[0].value, abs=3e-4)
    assert split.p_kw.sum() == pytest.approx(plain.p_kw.sum(), abs=0.02 * now.available_kw.sum())
    free = np.abs(solvers[0].uncontrolled(now).voltages)
    assert (np.abs(split.voltages) <= np.maximum(free, problem.v_max) + HARM_PU).all()


def test_a_tie_that_closes_joins_two_areas(substation, by_areas):
    _, model, problem, now = substation
    tied = replace(problem, network=model.network_at(np.ones(len(model.controls))))
    plain = whole(tied).solve(now)
    solver = by_areas(problem)
    solver.solve(now)
    solver.update(tied)
    assert solver.solve(now).cost == pytest.approx(plain.cost, rel=1e-3)
    assert solver.evaluator.areas.width == 2 * (2 * BUSES)
