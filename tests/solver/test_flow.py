import numpy as np
import pytest
from opendss_judge import Judge
from random_feeders import write_random_feeder

from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.federates.feeder import FeederSource
from voltpursuit.solver import flow as module
from voltpursuit.solver.flow import PowerFlow, mismatch_mva
from voltpursuit.solver.law import EXPONENT_P, EXPONENT_Q, as_polynomials, law_factors, voltage_law

STAR = """new circuit.star basekv=4.16
new line.l bus1=sourcebus bus2=b length=2 units=km r1=0.3 x1=0.4 r0=0.6 x0=1.2
new load.a bus1=b.1.4 phases=1 kv=2.4 kw=100 model=2
new load.b bus1=b.2.4 phases=1 kv=2.4 kw=140 model=2
new load.c bus1=b.3.4 phases=1 kv=2.4 kw=120 model=5
set voltagebases=[4.16] maxiterations=200 tolerance=1e-9
calcvoltagebases
solve"""


def opened(path):
    model = open_model(FeederSource(path))
    state = model.state
    return model, np.concatenate([state.demand_kva, -(state.pv_kw + 1j * state.pv_kvar)])


@pytest.mark.parametrize("sweeps", [True, False])
@pytest.mark.parametrize("seed", [2, 5, 12])
def test_gradients_match_finite_differences(tmp_path, monkeypatch, seed, sweeps):
    model, power = opened(write_random_feeder(tmp_path / "f.dss", seed))
    if not sweeps:
        monkeypatch.setattr(module, "sweep_adjoint", lambda *_: False)
    flow, random = PowerFlow(model.network), np.random.default_rng(seed)
    state = flow.settle(power, None)
    functional = random.normal(size=2 * len(state)).view(complex)
    step = 0.01 * random.normal(size=2 * len(power)).view(complex)
    across = np.zeros(flow.branch_count, complex)
    gradient = flow.linearised(power, state).gradient(functional, across, 1e-9)
    change = flow.settle(power + step, state) - flow.settle(power - step, state)
    assert gradient.view(float) @ step.view(float) == pytest.approx(
        (functional @ change).real / 2, rel=1e-4
    )


def test_newton_finds_the_sweeps_solution(tmp_path, monkeypatch):
    model, power = opened(write_random_feeder(tmp_path / "f.dss", 5))
    swept = PowerFlow(model.network).settle(power, None)
    monkeypatch.setattr(module, "sweep_flow", lambda *_: False)
    assert PowerFlow(model.network).settle(power, None) == pytest.approx(swept, abs=1e-9)


def test_mismatch_tells_a_power_flow_from_its_neighbour(tmp_path):
    model, _ = opened(write_random_feeder(tmp_path / "f.dss", 5))
    demand, pv = model.state.demand_kva, model.state.pv_kw + 0j
    v = PowerFlow(model.network).solve(demand, pv)
    assert mismatch_mva(model.network, v, demand, pv) < 1e-9
    assert mismatch_mva(model.network, v, 1.01 * demand, pv) > 1e-4


def test_a_floating_star_point_agrees_with_opendss(tmp_path):
    (path := tmp_path / "star.dss").write_text(STAR)
    model, power = opened(path)
    v = PowerFlow(model.network).solve(power, np.zeros(0))
    probes = model.network.probes
    ours = dict(zip(zip(probes.bus, probes.phase, strict=True), abs(probes.rows @ v), strict=True))
    for probe, judged in Judge(path).voltages().items():
        assert ours[probe] == pytest.approx(judged, abs=1e-5)


@pytest.mark.parametrize("factor", [1e4, np.nan, np.inf])
def test_no_power_flow_is_none_and_leaves_no_trace(tmp_path, factor):
    model, _ = opened(write_random_feeder(tmp_path / "f.dss", 5))
    flow = PowerFlow(model.network.with_constant_power_loads())
    demand, pv = model.state.demand_kva, model.state.pv_kw + 0j
    before = flow.solve(demand, pv)
    with np.errstate(invalid="ignore"):
        assert flow.solve(factor * demand, pv) is None
    assert flow.solve(demand, pv) == pytest.approx(before, abs=1e-10)


@pytest.mark.parametrize("exponents", [(1, 2), (2, 0.8), (0, 1), (1.5, 3)])
def test_a_law_with_its_whole_exponents_folded_is_the_same_law(exponents):
    terms, m = [(0.2, 0.3, 0.5)] * 4, np.linspace(0.3, 1.2, 19)
    laws = np.tile(voltage_law(terms, terms, (0.5, 0.95, 1.05), exponents), (len(m), 1))
    folded = as_polynomials(laws)
    assert not np.isin(folded[:, [EXPONENT_P, EXPONENT_Q]], [1, 2]).any()
    assert np.array(law_factors(folded, m)) == pytest.approx(np.array(law_factors(laws, m)))


@pytest.mark.parametrize("exponents", [(0.8, 3.0), (-1.5, 0.0), (0.0, 6.5)])
@pytest.mark.parametrize("source_pu", [0.6, 0.9, 1.0, 1.11, 1.3])
def test_the_sweeps_follow_a_law_in_every_region(tmp_path, exponents, source_pu):
    load = "model=4 cvrwatts={} cvrvars={} vminpu=0.7 vmaxpu=1.2".format(*exponents)
    text = STAR.replace(".4 phases", " phases").replace("model=2", load)
    (path := tmp_path / "f.dss").write_text(text.replace("4.16\n", f"4.16 pu={source_pu}\n", 1))
    model, power = opened(path)
    v = PowerFlow(model.network).solve(power, np.zeros(0))
    assert mismatch_mva(model.network, v, power, np.zeros(0)) < 1e-9
