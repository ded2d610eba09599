"""The state in which the files leave a circuit, against plain OpenDSS on the same files."""

from contextlib import closing

import numpy as np
import opendssdirect
import pytest
from opendss_circuits import BASES, HEAD, error_pu, our_voltages, read, write

from voltpursuit.agent.scenario.simulators import open_model, open_plant
from voltpursuit.federates.feeder import FeederSource, PlantSettings
from voltpursuit.federates.opendss import series
from voltpursuit.solver.errors import InputError

LOAD = """New LoadShape.day npts=8 sinterval=1 mult=[0.2 0.3 1.6 2 1.8 0.4 0.9 1]
New Load.l bus1=a kv=12.47 kw=2000 pf=0.9 daily=day
"""
PV = "New PVSystem.p bus1=a kv=12.47 pmpp=1000 kva=2000\n"
BATTERY = "New Storage.b bus1=a kv=12.47 kwrated=900 kva=900 kwhrated=1"
MEMORIES = {
    "dynamic reactive current": f"{PV}New InvControl.i mode=dynamicreaccurr dbvmin=1 dbvmax=1"
    " argralowv=9 argrahiv=9 dynreacavgwindowlen=3s varchangetolerance=1e-6",
    "a drifting reference": f"{PV}New ExpControl.e vreg=1.02 vregtau=5 slope=9 deltaq_factor=0.3",
    "a battery that empties": f"{BATTERY} state=discharging",
    "a capacitor's dead band": "New Capacitor.c bus1=a kv=12.47 kvar=600 states=[0]\n"
    "New CapControl.c capacitor=c element=line.trunk type=current ctratio=1 on=160 off=10 delay=0",
}
DAY = "Set mode=daily number=8 stepsize=1s maxcontroliter=200 tolerance=1e-8\nSolve"


@pytest.fixture(scope="module")
def plain():
    opendssdirect.Basic.AllowChangeDir(False)
    dss = opendssdirect.NewContext()

    def voltages(path):
        dss.Text.Command("set defaultbasefrequency=60")  # it outlives a circuit
        dss.Text.Command(f'redirect "{path}"')
        return np.array(dss.Circuit.YNodeVArray()).view(complex)

    return voltages


def gap_pu(model, volts):
    return np.abs(model.node_voltages() - volts / model.network.nodes.base_v).max()


@pytest.mark.parametrize("memory", MEMORIES)
@pytest.mark.parametrize("end", [DAY, f"{DAY} number=2\nVsource.source.pu=1.01\nSolve number=6"])
def test_a_short_series_with_a_memory_is_played_whole(tmp_path, monkeypatch, plain, memory, end):
    path = write(tmp_path, LOAD + MEMORIES[memory], end=end)
    model, volts = open_model(FeederSource(path)), plain(path)
    assert gap_pu(model, volts) < 1e-5
    assert error_pu(model) < 1e-7
    assert not any("only the last" in notice for notice in model.notices)

    monkeypatch.setattr(series, "MOST_WORK", 0)
    model = open_model(FeederSource(path))
    assert gap_pu(model, volts) > 1e-4
    assert "may differ from OpenDSS's, where these remember" in model.notices[0]


@pytest.mark.parametrize(
    ("battery", "end"), [("", f"{DAY} number=100000000"), ("dispmode=price", DAY)]
)
def test_a_series_that_is_not_played_names_what_remembers(tmp_path, battery, end):
    model = read(tmp_path, f"{LOAD}{BATTERY} {battery}", end=end)
    assert model.notices[0].endswith("remember the earlier ones: storage.b.")


def test_a_plant_starts_with_the_charge_that_the_files_state(tmp_path):
    path = write(tmp_path, LOAD + MEMORIES["a battery that empties"], end=DAY)
    with closing(open_plant(FeederSource(path), PlantSettings())) as plant:
        assert plant.advance(0.0).demand_kva[-1].real == pytest.approx(-900)


def test_admittance_loads_are_impedances(tmp_path, plain):
    path = write(tmp_path, LOAD, end="Set LoadModel=Admittance LoadMult=1.5\nSolve")
    model = open_model(FeederSource(path))
    assert gap_pu(model, plain(path)) < 1e-7
    assert error_pu(model) < 1e-7
    assert "makes every load an impedance" in model.notices[0]


def test_a_positive_sequence_circuit_has_the_powers_of_its_one_phase(tmp_path):
    path = tmp_path / "positive.dss"
    path.write_text(f"""New Circuit.p bus1=s phases=1 basekv=7.2 r1=0.01 x1=0.1
Set CktModel=Positive
New Line.l bus1=s bus2=a phases=1 r1=0.5 x1=1.5 c1=0
New Load.l bus1=a phases=1 kv=7.2 kw=900
New Generator.g bus1=a phases=1 kv=7.2 kw=300 model=3 vpu=1 maxkvar=900 minkvar=-900
{BASES}""")
    with closing(open_plant(FeederSource(path), PlantSettings())) as plant:
        assert error_pu(plant.model) < 1e-6
        assert "three times" in plant.model.notices[0]
        assert plant.advance(0.0).demand_kva.real == pytest.approx([900, -300], abs=0.1)
        source_kw, loss_kw = plant.balance()
        assert source_kw - loss_kw == pytest.approx(600, abs=0.1)


@pytest.mark.parametrize(("kw", "collapsed"), [(20_000, False), (400_000, True)])
def test_a_load_past_collapse_is_named(tmp_path, kw, collapsed):
    model = read(tmp_path, f"New Load.l bus1=a kv=12.47 kw={kw}")
    assert any("past voltage collapse" in notice for notice in model.notices) == collapsed
    assert not any("voltage bases" in notice for notice in model.notices)
    assert collapsed or our_voltages(model.network, model.state) is not None


def test_a_late_frequency_gives_no_voltage_and_its_cure_works(tmp_path, plain):
    late, path = "Set DefaultBaseFrequency=50\n", tmp_path / "late.dss"
    body = HEAD.format(pu=1).removeprefix("Clear\n") + LOAD
    path.write_text(f"Clear\n{body}{late}{BASES}Solve")
    assert not plain(path).any()
    with pytest.raises(InputError, match="only once, as 'Set DefaultBaseFrequency"):
        open_model(FeederSource(path))
    path.write_text(f"Clear\n{late}{body}{BASES}Solve tolerance=1e-9")
    assert gap_pu(open_model(FeederSource(path)), plain(path)) < 1e-7


def test_a_harmonics_study_leaves_the_fundamental(tmp_path):
    study = read(tmp_path, LOAD, end="Solve\nSet mode=harmonics\nSet frequency=300\nSolve")
    assert study.node_voltages() == pytest.approx(read(tmp_path, LOAD).node_voltages())
