import re
from pathlib import Path

import numpy as np
import pytest
from opendss_circuits import error_pu

from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.federates.feeder import AddedPV, FeederSource
from voltpursuit.federates.gridlabd import elements
from voltpursuit.solver.errors import InputError

pytestmark = pytest.mark.usefixtures("gridlabd")

MODELS = Path(__file__).parent / "glm"


def edited(folder, name, old, new):
    text = (MODELS / name).read_text()
    assert old in text
    (folder / name).write_text(text.replace(old, new, 1))
    return FeederSource(folder / name)


def by_name(names, values):
    return dict(zip(names, values, strict=True))


@pytest.fixture(scope="module")
def primary():
    return open_model(FeederSource(MODELS / "primary.glm"))


@pytest.fixture(scope="module")
def triplex():
    return open_model(FeederSource(MODELS / "triplex.glm"))


@pytest.mark.parametrize(
    ("name", "probe", "published_pu"),
    [
        ("test_IEEE_13_NR.glm", "l634.a", 0.9940),
        ("test_IEEE_37_NR.glm", "load_741.ca", 0.9849),
        ("test_IEEE123_zero_voltages_NR.glm", "load_114.a", 1.0216),
    ],
)
def test_the_ieee_models_are_reproduced(shared, name, probe, published_pu):
    model = open_model(FeederSource(shared / "data/gridlabd/models" / name))
    assert error_pu(model) < 1e-6
    voltages = by_name(model.network.probes.names, model.state.voltage_pu)
    assert voltages[probe] == pytest.approx(published_pu, abs=1e-3)


def test_every_kind_of_element_is_reproduced(primary):
    assert error_pu(primary) < 1e-6
    assert primary.notices == ()


def test_triplex_is_reproduced(triplex):
    assert error_pu(triplex) < 1e-6
    demand = by_name(triplex.network.loads.names, triplex.state.demand_kva)
    assert demand["secondary_a.12"] == pytest.approx(2.5 + 0.6j)
    assert demand["zip_a.12.z"].real == pytest.approx(6 * 0.2 * 0.97)
    assert demand["home_b.12.i"] == pytest.approx(0.240 * (9 + 3j))
    assert demand["home_c.1.metered"].real > 0.1
    assert any("house" in notice for notice in triplex.notices)


def test_own_inverters_keep_their_ratings_and_their_output(primary, triplex):
    inverters, state = primary.network.inverters, primary.state
    assert (inverters.names, inverters.bus, inverters.kva[0]) == (("field",), ("farm",), 600)
    assert inverters.pmpp_kw[0] == pytest.approx(600 * 0.95 * 0.95 * 0.97)
    assert (state.pv_kw[0], state.pv_kvar[0]) == pytest.approx((300, -50))
    assert state.available_kw[0] == pytest.approx(inverters.pmpp_kw[0], rel=0.02)
    assert state.irradiance_w_m2[0] == pytest.approx(1000, abs=0.1)
    assert triplex.network.inverters.bus == ("home_a",)


def test_added_pv_is_connected_as_its_bus_allows():
    added = (
        AddedPV("wye", "SHOP", 60, 66),
        AddedPV("floating", "works", 90, 100),
        AddedPV("pair", "mill", 50, 40, "ca", "delta"),
        AddedPV("single", "spur", 30, 33, "b"),
    )
    model = open_model(FeederSource(MODELS / "primary.glm", added))
    terminals = [system.terminals for system in model.layout.systems[1:]]
    assert terminals == [("A", "B", "C"), ("AB", "BC", "CA"), ("CA",), ("B",)]
    assert model.state.pv_kw[1:].tolist() == [60, 90, 40, 30]
    assert error_pu(model) < 1e-6
    added = (AddedPV("both", "home_b", 5, 5), AddedPV("leg", "home_c", 2, 2, "b"))
    model = open_model(FeederSource(MODELS / "triplex.glm", added))
    assert [system.terminals for system in model.layout.systems[1:]] == [("12",), ("2",)]
    assert error_pu(model) < 1e-6


@pytest.mark.parametrize(
    ("pv", "message"),
    [
        (AddedPV("new", "twon", 5, 5), "no bus 'twon'. Did you mean 'town'"),
        (AddedPV("new", "barn", 5, 5, "a"), "has the phases 'b', not 'a'"),
        (AddedPV("new", "works", 5, 5, "a"), "needs two or three phases"),
        (AddedPV("Field", "barn", 5, 5), "another inverter has this name"),
    ],
)
def test_added_pv_that_does_not_fit_blames_the_scenario(pv, message):
    with pytest.raises(InputError, match=f"study.toml.*{message}"):
        open_model(FeederSource(MODELS / "primary.glm", (pv,), Path("study.toml")))


def test_a_section_with_no_ground_is_measured_between_phases(primary):
    names = primary.network.probes.names
    assert [name for name in names if "works" in name] == ["works.ab", "works.bc", "works.ca"]
    assert {"town.a", "quarry.a"} <= set(names)


def test_a_settled_regulator_is_inside_its_band(primary):
    regulators = primary.network.regulators
    assert regulators.names == ("ldc.a", "ldc.b", "ldc.c")
    assert (abs(abs(regulators.rows @ primary.node_voltages()) - 1) <= regulators.half_band).all()
    assert by_name(primary.controls.names, primary.state.positions)["tap.ldc.a"] > 1.02


def test_line_currents_are_held_against_their_ratings(tmp_path):
    rated = "name wire; rating.summer.continuous 2; rating.winter.continuous 3;"
    model = open_model(edited(tmp_path, "triplex.glm", "name wire;", rated))
    lines, v = model.network.lines, model.node_voltages()
    row = list(zip(lines.names, lines.phase, strict=True)).index(("main", "c"))
    assert lines.rating_a[row] == 2
    house_kva = model.state.demand_kva[-2:].sum()
    assert abs(lines.rows @ v)[row] == pytest.approx(abs(house_kva) / 7.2 / 2, rel=0.01)


def test_geometry_follows_closed_switches(primary):
    geometry = primary.geometry()
    assert geometry.distance_km["farm"] == pytest.approx(4 * 1.609344, rel=1e-4)
    assert geometry.coordinates["grid"] == (-119.5, 46.25)
    assert geometry.coordinates["busbar"] == pytest.approx((-119.5, 46.26))
    assert ("town", "farm") in geometry.edges


def test_buses_behind_an_open_switch_are_left_out(tmp_path):
    model = open_model(edited(tmp_path, "primary.glm", "status CLOSED", "status OPEN"))
    assert "no source reaches the buses spur, farm" in model.notices
    assert error_pu(model) < 1e-6


def test_a_model_for_the_sweep_solver_needs_no_swing_bus(tmp_path, triplex):
    text = (MODELS / "triplex.glm").read_text()
    (tmp_path / "fbs.glm").write_text(text.replace("NR", "FBS").replace("bustype SWING;", ""))
    model = open_model(FeederSource(tmp_path / "fbs.glm"))
    assert model.node_voltages() == pytest.approx(triplex.node_voltages())
    assert any("in place of FBS" in notice for notice in model.notices)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("object series_reactor", "object series_compensator", "series_compensator 'choke' cannot"),
        ("phases_connected ABCD", "phases_connected ABC", "Wye-connected on a Delta-connected"),
        ("WYE_WYE; Control LINE_DROP_COMP", "OPEN_DELTA_ABBC; Control MANUAL", "Only WYE_WYE"),
    ],
)
def test_what_cannot_be_modelled_is_named(tmp_path, old, new, message):
    with pytest.raises(InputError, match=re.escape(message)):
        open_model(edited(tmp_path, "primary.glm", old, new))


def test_a_network_that_departs_from_gridlabds_solution_is_refused(monkeypatch):
    true_pi = elements._pi
    monkeypatch.setattr(elements, "_pi", lambda series, shunt: true_pi(1.2 * series, shunt))
    with pytest.raises(InputError, match="follows no form that can be modelled"):
        open_model(FeederSource(MODELS / "primary.glm"))


def test_unknown_positions_stay_as_the_files_leave_them(primary):
    network = primary.network_at(np.full(len(primary.controls), np.nan))
    assert (network.admittance != primary.network.admittance).nnz == 0
