"""Circuits as utilities export them: odd bases, placeholders, odd names and fatal mistakes."""

import os
import tempfile

import numpy as np
import pytest
from opendss_circuits import HEAD, error_pu

from voltpursuit.agent.scenario.simulators import open_model, open_plant
from voltpursuit.federates.feeder import AddedPV, Event, FeederSource, PlantSettings
from voltpursuit.federates.opendss import scout
from voltpursuit.federates.signals import Setpoints
from voltpursuit.solver.errors import InputError

SERVICE = """New Transformer.t phases=1 windings=3 buses=[a.1 pole.1.0 pole.0.2]
~ kvs=[7.2 0.12 0.12] kvas=[50 50 50]
New Line.drop bus1=pole.1.2 bus2=home.1.2 phases=2 r1=0.01 x1=0.003 r0=0.01 x0=0.003
New Load.home bus1=home.1.2 phases=1 kv=0.24 kw=5
"""
OPEN_DELTA = (
    SERVICE
    + """New Transformer.power phases=1 buses=[a.2 pole.2.3] kvs=[7.2 0.24] kvas=[25 25]
New Load.pump bus1=pole conn=delta kv=0.24 kw=6
"""
)
VOLT_VAR = PlantSettings(volt_var=True)


def source_of(folder, parts, bases="12.47 0.208", pu=1.0, added=()):
    path = folder / "master.dss"
    ending = f"Set VoltageBases=[{bases}]\nCalcVoltageBases\nSolve\n"
    path.write_text(HEAD.format(pu=pu) + parts + ending, encoding="utf-8")
    return FeederSource(path, added)


@pytest.mark.parametrize("parts", [SERVICE, OPEN_DELTA], ids=["split phase", "high leg"])
@pytest.mark.parametrize("bases", ["12.47", "12.47 0.48", "12.47 0.24 0.12", "13.2 12.47 0.24"])
def test_a_service_is_measured_on_its_own_voltage(tmp_path, parts, bases):
    right = open_model(source_of(tmp_path, parts, f"12.47 {0.12 * 3**0.5}"))
    model = open_model(source_of(tmp_path, parts, bases))
    assert not right.notices
    assert np.abs(right.state.voltage_pu - 1).max() < 0.04
    assert model.state.voltage_pu == pytest.approx(right.state.voltage_pu, abs=1e-6)
    assert "the base is 120 V to neutral" in model.notices[0]
    assert error_pu(model) < 1e-6


def test_a_base_near_the_rating_is_kept(tmp_path):
    model = open_model(source_of(tmp_path, SERVICE, "13.2 0.2"))
    assert set(model.network.probes.base_kv.round(6)) == {13.2, 0.2}


@pytest.mark.parametrize(
    ("parts", "phases", "connection"),
    [(SERVICE, "ab", "delta"), (SERVICE, "", "auto"), (OPEN_DELTA, "", "auto")],
)
def test_added_pv_is_rated_for_a_split_service(tmp_path, parts, phases, connection):
    pv = AddedPV(name="roof", bus="pole", pmpp_kw=5, kva=6, phases=phases, connection=connection)
    plant = open_plant(source_of(tmp_path, parts, added=(pv,)), VOLT_VAR)
    state = plant.advance(0.0)
    assert state.pv_kw == pytest.approx([5], rel=0.01)
    assert state.pv_kvar == pytest.approx([0], abs=0.3)


def test_placeholders_rated_zero_give_nothing(tmp_path):
    parts = "".join(
        f"New PVSystem.p{k} bus1=a kv=12.47 kva={kva} pmpp={pmpp}\n"
        for k, (kva, pmpp) in enumerate([(0, 0), (0, 10), (10, 0), (10, 8)])
    )
    source = source_of(tmp_path, parts)
    model = open_model(source)
    assert "PV systems rated 0 kVA give nothing: p0, p1." in model.notices
    assert error_pu(model) < 1e-6
    state = open_plant(source, PlantSettings()).apply(Setpoints(np.full(4, 9.0), np.ones(4)))
    assert state.pv_kw == pytest.approx([0, 0, 0, 8])
    assert state.pv_kvar[[0, 1, 3]] == pytest.approx([0, 0, 1])
    assert open_plant(source, VOLT_VAR).advance(0.0).pv_kw == pytest.approx([0, 0, 0, 8], abs=0.05)


@pytest.mark.parametrize("name", ["main st", "lot[7]", "école (1) [b]"])
def test_volt_var_takes_any_name(tmp_path, name):
    def absorbed(name):
        parts = f'New Line.tap bus1=a bus2="{name}" length=0.1\n'
        parts += f'New "PVSystem.{name}" bus1="{name}" kv=12.47 kva=100 pmpp=50\n'
        return open_plant(source_of(tmp_path, parts, pu=1.06), VOLT_VAR).advance(0.0).pv_kvar[0]

    assert absorbed(name) == pytest.approx(absorbed("plain"))
    assert absorbed(name) < -5


@pytest.mark.parametrize(
    ("parts", "notice"),
    [
        (SERVICE + "New Fuse.small MonitoredObj=Line.drop\n", "not meant: fuse.small."),
        (
            "New Transformer.t buses=[a lv] conns=[wye delta] kvs=[12.47 0.208]\n"
            "New Load.shed bus1=lv kv=0.208 kw=10\n",
            "give conn=delta to: shed.",
        ),
        (
            "New Transformer.t buses=[a lv] conns=[wye delta] kvs=[12.47 0.208]\n"
            "New PVSystem.shed bus1=lv.1 phases=1 kv=0.12 kva=10 pmpp=10\n",
            "give them conn=delta: shed.",
        ),
        (SERVICE + "New Load.stray bus1=home.3 phases=1 kv=0.12 kw=1\n", "left out: home.c."),
        (
            "New Transformer.t phases=1 buses=[a.1.2 lv.1.2] kvs=[12.47 0.12]\n"
            "New Load.lv bus1=lv.1.2 phases=1 kv=0.12 kw=1\n",
            "69.282 V to neutral, not 120.09 V, at: lv.",
        ),
    ],
)
def test_likely_mistakes_are_named(tmp_path, parts, notice):
    assert any(text.endswith(notice) for text in open_model(source_of(tmp_path, parts)).notices)


@pytest.mark.parametrize(
    ("line", "problem"),
    [
        ("New Load.x bus1=a.1 kw=1 phases=7", "phases is 7"),
        ("New Fuse.f MonitoredObj=Line.trunk MonitoredTerm=0", "OpenDSS crashes"),
        ("New Line.x bus1=a bus2=x phases=1e9", "OpenDSS crashes"),
    ],
)
@pytest.mark.parametrize("head_start_s", [0.0, 60.0])
def test_input_that_kills_opendss_is_an_error(tmp_path, monkeypatch, line, problem, head_start_s):
    monkeypatch.setattr(scout, "HEAD_START_S", head_start_s)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (tmp_path / "part.dss").write_text(f"! parts\n{line}\n")
    with pytest.raises(InputError, match=problem) as caught:
        open_model(source_of(tmp_path, "Redirect part.dss\n"))
    assert (os.path.basename(caught.value.file), caught.value.place) == ("part.dss", "line 2")
    assert {path.name for path in tmp_path.iterdir()} == {"master.dss", "part.dss"}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("New Load.x bus1=a kv=12.47 kw=5,5", "kw=5,5 seems to have a decimal comma"),
        ("New PVSystem.x bus1=a kva=NaN", "kva=NaN has no value"),
        ("New Line.z bus1=a bus2=z length=0", '"z".*a length and an impedance above zero'),
    ],
)
def test_slips_are_named_with_their_cure(tmp_path, line, message):
    with pytest.raises(InputError, match=message):
        open_model(source_of(tmp_path, f"{line}\n"))


def test_properties_of_old_versions_are_read(tmp_path):
    parts = """New PVSystem.old bus1=a,phases=3,kv=12.47 kva=100 pmpp=100 kvarLimit=40 pctPmpp=80
New XYCurve.vv npts=2 xarray=[0.5 1.5] yarray=[1 -1]
New InvControl.i mode=voltvar vvc_curve1=vv VV_RefReactivePower=VARMAX_VARS
"""
    model = open_model(source_of(tmp_path, parts))
    assert model.network.inverters.inject_kvar == pytest.approx([40])
    assert model.state.available_kw == pytest.approx([80])


def test_an_inverter_with_one_live_phase_gives_a_third(tmp_path):
    parts = """New Line.spur bus1=a.2 bus2=spur.2 phases=1
New PVSystem.partly bus1=spur kv=12.47 kva=30 pmpp=30
New PVSystem.orphan bus1=nowhere kv=12.47 kva=30 pmpp=30
"""
    plant = open_plant(source_of(tmp_path, parts), PlantSettings())
    assert plant.advance(0.0).pv_kw == pytest.approx([10, 0])


@pytest.mark.parametrize("bus", ["nowhere", "home.3"])
@pytest.mark.parametrize(
    "device",
    ["Storage.x state=idling", "PVSystem.x irradiance=0", "PVSystem.x", "Generator.x kw=0 kvar=0"],
)
def test_an_idle_device_on_a_loose_node_harms_nothing(tmp_path, device, bus):
    def served(source):
        plant = open_plant(source, PlantSettings(events=(Event(0, "set", "capacitor.c", 0.0),)))
        none = np.zeros(len(plant.model.network.inverters.names))
        plant.apply(Setpoints(none, none))
        assert error_pu(plant.model) < 1e-6
        voltage = plant.advance(60.0).voltage_pu
        return voltage[np.isfinite(voltage)]

    parts = SERVICE + "New Capacitor.c bus1=a kv=12.47 kvar=600\n"
    expected = served(source_of(tmp_path, parts))
    parts += f"New {device} bus1={bus} phases=1 kv=0.12\n"
    assert served(source_of(tmp_path, parts)) == pytest.approx(expected, abs=1e-6)
