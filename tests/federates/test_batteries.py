"""Batteries in both simulators: their ratings are read, and their charge follows their power."""

from contextlib import closing

import numpy as np
import pytest
from glm_rig import FEEDER, START_S

from voltpursuit.agent.scenario.simulators import open_plant
from voltpursuit.agent.scenario.template import write_scenario
from voltpursuit.federates.feeder import AddedBattery, FeederSource, PlantSettings
from voltpursuit.federates.signals import Setpoints
from voltpursuit.solver.errors import InputError
from voltpursuit.solver.flow import PowerFlow

STEP_S = 600.0
DSS = """\
New Circuit.site basekv=4.16 bus1=head
New Line.span bus1=head bus2=yard length=1 r1=0.5 x1=0.7 r0=0.5 x0=0.7
New Load.pump bus1=yard kv=4.16 kw=90 kvar=27
New Storage.unit bus1=yard kv=4.16 kwrated=60 kva=90 kvarmax=40 kvarmaxabs=30 kwhrated=50
~ %stored=70 %reserve=20 %effcharge=92 %effdischarge=96 %idlingkw=2
Set VoltageBases=[4.16]
CalcVoltageBases
"""
GLM = f"""{FEEDER}
object inverter {{ name unit; parent yard; phases ABC; inverter_type FOUR_QUADRANT;
    inverter_efficiency 0.96; rated_power 30000; soc_reserve 0.2;
    four_quadrant_control_mode CONSTANT_PQ; P_Out 20000;
    object battery {{ name cells; use_internal_battery_model true; battery_type LI_ION;
        battery_capacity 50000; state_of_charge 0.7; round_trip_efficiency 1;
        nominal_voltage 480; }}; }}
"""


@pytest.fixture(params=["dss", "glm"])
def model(request, tmp_path):
    if request.param == "glm":
        request.getfixturevalue("gridlabd")
    path = tmp_path / f"feeder.{request.param}"
    path.write_text({"dss": DSS, "glm": GLM}[request.param])
    return path


def added(name="extra", **more):
    return AddedBattery(name, "yard", 30, 40, 35, 0.5, 0.1, 0.81, **more)


def commanded(path, *extra):
    prefix = "storage." * (path.suffix == ".dss")
    names = tuple(prefix + name for name in ("unit", *(unit.name for unit in extra)))
    settings = PlantSettings(start_s=START_S, step_s=STEP_S, generators=names)
    return closing(open_plant(FeederSource(path, (), None, extra, True), settings))


def test_ratings_are_read_from_the_model_and_the_scenario(model):
    with commanded(model, added()) as plant:
        fleet, stored_kwh = plant.model.network.batteries, plant.model.state.stored_kwh
    assert fleet.names == ("unit", "extra")
    assert stored_kwh == pytest.approx([35, 20], abs=0.01)
    assert fleet.kva == pytest.approx([90, 35])
    assert fleet.usable_kwh == pytest.approx([40, 36])
    assert fleet.discharge_efficiency == pytest.approx([0.96, 0.9])
    assert (fleet.charge_kw[1], fleet.discharge_kw[1]) == pytest.approx((30, 30))
    if model.suffix == ".dss":
        own = fleet.charge_kw, fleet.inject_kvar, fleet.absorb_kvar, fleet.idling_kw
        assert [rating[0] for rating in own] == pytest.approx([60, 40, 30, 1.2])


@pytest.mark.parametrize("wiring", [{}, {"phases": "b"}, {"phases": "ca", "connection": "delta"}])
def test_the_charge_follows_the_power_and_stops_at_its_bounds(model, wiring):
    with commanded(model, added(**wiring)) as plant:
        network, seen = plant.model.network, []
        fleet, flow = network.batteries, PowerFlow(network)
        for step, kva in enumerate([25 + 10j] * 8 + [0j] + [-28 - 12j] * 12):
            plant.advance(START_S + step * STEP_S)
            seen.append(plant.apply(Setpoints(np.zeros(0), np.zeros(0), np.full(2, kva))))
    for one in seen[0], seen[9]:
        v = flow.solve(one.demand_kva, np.zeros(0, complex))
        assert abs(network.probes.rows @ v) == pytest.approx(one.voltage_pu, abs=2e-5)
    assert seen[0].battery_kva == pytest.approx([25 + 10j] * 2, abs=0.01)
    assert seen[9].battery_kva == pytest.approx([-28 - 12j] * 2, abs=0.01)
    stored_kwh = np.array([one.stored_kwh for one in seen])
    p_kw = np.array([one.battery_kva.real for one in seen])
    drained_kwh = fleet.drain_kw(p_kw[:-1]) * STEP_S / 3600
    assert -np.diff(stored_kwh, axis=0) == pytest.approx(drained_kwh, abs=0.02)
    assert stored_kwh[8] == pytest.approx(fleet.reserve_kwh, abs=0.02)
    assert stored_kwh[-1] == pytest.approx(fleet.capacity_kwh, abs=0.02)


@pytest.mark.parametrize(
    ("battery", "problem"),
    [
        (added("UNIT"), "another battery has this name"),
        (added(phases="a", connection="delta"), "a delta connection needs"),
    ],
)
def test_a_battery_that_cannot_be_added_is_named(model, battery, problem):
    with pytest.raises(InputError, match=f"battery '{battery.name}'.*{problem}"):
        commanded(model, battery)


@pytest.mark.usefixtures("gridlabd")
def test_init_finds_a_glm_models_own_battery(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "site.glm").write_text(GLM)
    text = write_scenario("site.glm").read_text()
    assert ('The model has "unit".' in text, "[[battery]]" in text) == (True, False)
