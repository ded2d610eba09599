"""A solver that is brought to other taps is held against one that is made there."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp
from opendss_judge import Judge

from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.federates.feeder import FeederSource
from voltpursuit.solver import factors as module
from voltpursuit.solver.factors import Factorisation
from voltpursuit.solver.flow import PowerFlow
from voltpursuit.solver.opf.feeder import FeederSolver
from voltpursuit.solver.problem import Conditions, Cost, Problem

FEEDER = """new circuit.moves basekv=12.47 pu=1.02
new line.head bus1=sourcebus bus2=a length=1 units=km
new transformer.reg phases=3 buses=[a b] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
new regcontrol.reg transformer=reg winding=2 vreg=122 ptratio=60 ctprim=300 r=3 x=5
new line.l1 bus1=b bus2=c length=3 units=km r1=0.3 x1=0.4 r0=0.6 x0=1.2
new line.l2 bus1=c bus2=d length=3 units=km r1=0.3 x1=0.4 r0=0.6 x0=1.2
new line.stub bus1=c bus2=e length=1 units=km
new line.sw1 bus1=d bus2=f switch=y
new capacitor.bank bus1=d kv=12.47 kvar=300 conn=delta
new load.d bus1=d kv=12.47 kw=500 model=4 vmaxpu=1.2
new load.f bus1=f.2 phases=1 kv=7.2 kw=100 vmaxpu=1.2
set voltagebases=[12.47] maxiterations=100 tolerance=1e-9
calcvoltagebases
solve
new pvsystem.pv bus1=d kv=12.47 pmpp=5000 kva=5200 irradiance=1 vmaxpu=1.5
"""


@pytest.fixture
def feeder(tmp_path):
    (path := tmp_path / "moves.dss").write_text(FEEDER)
    return path, open_model(FeederSource(path))


def positions_with(model, **changes):
    kinds = [control.kind for control in model.controls]
    return np.array([changes.get(k, x) for k, x in zip(kinds, model.state.positions, strict=True)])


@pytest.fixture
def factorings(monkeypatch):
    """One entry for each matrix that SuperLU is given."""
    calls, splu = [], module.splu
    monkeypatch.setattr(module, "splu", lambda *a, **k: calls.append(1) or splu(*a, **k))
    return calls


@pytest.mark.parametrize("cost", [Cost(), Cost(losses=1.0)])
def test_an_updated_solver_is_a_fresh_one(feeder, factorings, cost):
    _, model = feeder
    band = [np.full(len(model.network.probes.bus), pu) for pu in (0.95, 1.05)]
    problem = Problem(model.network, *band, min_power_factor=0.99, cost=cost)
    now = Conditions(model.state.demand_kva, model.state.available_kw)
    solver, costs = FeederSolver(problem), set()
    solver.solve(now)
    moves = [{"tap": 1.0125}, {"tap": 1.01875, "capacitor": 0.0}, {"tap": 1.00625}, {"switch": 0.0}]
    for move in [*moves, {"switch": 0.0, "tap": 1.0125}]:
        there = replace(problem, network=model.network_at(positions_with(model, **move)))
        factorings.clear()
        solver.update(there)
        updated = solver.solve(now)
        assert len(factorings) == (move == {"switch": 0.0})
        fresh = FeederSolver(there)
        solution = fresh.solve(now)
        assert updated.status == solution.status == "optimal"
        assert updated.cost == pytest.approx(solution.cost, rel=1e-3)
        ours, theirs = (each.voltages(now.demand_kva, solution) for each in (solver, fresh))
        assert ours.magnitudes == pytest.approx(theirs.magnitudes, abs=1e-6)
        assert solver.unloaded().state == pytest.approx(fresh.unloaded().state, abs=1e-9)
        costs.add(round(updated.cost))
    assert len(costs) >= 4


@pytest.mark.parametrize("ratio", [0.9, 0.98125, 1.075])
def test_a_tap_from_its_stamp_is_the_engines(feeder, ratio):
    path, model = feeder
    network = model.network_at(positions_with(model, tap=ratio))
    held = f"{FEEDER}transformer.reg.wdg=2 tap={ratio}\nset controlmode=off\nsolve"
    path.write_text(held)
    v = PowerFlow(network).solve(model.state.demand_kva, model.state.available_kw + 0j)
    probes = network.probes
    ours = dict(zip(zip(probes.bus, probes.phase, strict=True), abs(probes.rows @ v), strict=True))
    for probe, judged in Judge(path).voltages().items():
        assert ours[probe] == pytest.approx(judged, abs=1e-5)
    sensed = model._rebuilt(positions_with(model, tap=ratio)).regulators.rows
    assert abs(sensed - model.network.regulators.rows).max() > 1e-3
    assert abs(sensed - network.regulators.rows).max() < 1e-8


def test_old_pivots_serve_only_a_matrix_that_they_suit():
    random = np.random.default_rng(0)
    chain = np.diag(np.full(6, 4.0 + 1j)) - np.eye(6, k=1) - np.eye(6, k=-1)
    factors = Factorisation(sp.csr_array(chain), np.arange(6), np.array([[4, 6]]))
    other, currents = chain * random.uniform(0.9, 1.1, (6, 6)), random.normal(size=6)
    state = factors.of(sp.csr_array(other)).solve(currents)
    assert state[:-1] == pytest.approx(np.linalg.solve(other, currents))
    looped, weak = chain.copy(), chain.copy()
    looped[0, 5], weak[0, 0] = -1.0, 1e-9
    assert factors.of(sp.csr_array(looped)) is None
    assert factors.of(sp.csr_array(weak)) is None


def test_factors_with_pivots_off_the_diagonal():
    random = np.random.default_rng(1)
    matrix = (random.normal(size=(8, 16)).view(complex)) * (1.0 - np.eye(8))
    factors = Factorisation(sp.csr_array(matrix), random.permutation(8), np.array([[2, 8]]))
    currents = random.normal(size=8)
    for each in factors, factors.of(sp.csr_array(matrix)):
        assert each.solve(currents)[:-1] == pytest.approx(np.linalg.solve(matrix, currents))
