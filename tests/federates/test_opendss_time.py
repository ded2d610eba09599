"""Over time, the plant gives what plain OpenDSS gives when it steps through the same files."""

from contextlib import closing

import numpy as np
import pytest
from opendss_circuits import error_pu, limited, our_voltages, read, write
from opendss_judge import Judge

from voltpursuit.agent.scenario.simulators import open_plant
from voltpursuit.federates.feeder import FeederSource, PlantSettings
from voltpursuit.federates.series import Profile
from voltpursuit.federates.signals import Setpoints

SITE = """
New LoadShape.wave npts=6 interval=1 mult=[0.3 0.9 1 0.5 0.2 0.6]
New LoadShape.plan npts=8 interval=1 mult=[-1 -0.8 -1 0 1 0.7 1 1]
New LoadShape.pu npts=3 interval=2 mult=[1.03 0.98 1.01]
New LoadShape.kv npts=2 interval=2 mult=[7.3 7.05] useactual=yes
New LoadShape.edge npts=3 interval=1.4 mult=[0.2 1 0.5] interpolation=edge
New LoadShape.steps npts=3 hour=[0 1.6 4] mult=[0.2 1 0.5] qmult=[1 0 1] interpolation=edge
New PriceShape.price npts=4 interval=2 price=[10 40 90 30]
New Load.l bus1=a kw=900 kvar=200 {mode}=wave
New Load.one bus1=a.2 phases=1 kv=7.2 kw=300 {mode}=wave
New PVSystem.p bus1=a kv=12.47 pmpp=200 kva=200 {mode}=wave %cutin=0 %cutout=0
"""
BATTERY = "New Storage.b bus1=a kv=12.47 kwrated=400 kva=450 kwhrated=900 %stored=50"
CONTROLLER = f"{BATTERY}\nNew StorageController.c element=line.trunk"
CASES = {
    "source in pu": "Edit Vsource.source {mode}=pu",
    "source in kV": "Edit Vsource.source {mode}=kv",
    "current source": "New Isource.i bus1=a amps=20 {mode}=wave",
    "battery on a shape": BATTERY + " dispmode=follow {mode}=plan pf=0.95",
    "battery left discharging": f"{BATTERY} state=discharging %discharge=40 kvar=50",
    "battery on triggers": BATTERY + " {mode}=wave dischargetrigger=0.8 chargetrigger=0.35",
    "battery on a price": f"{BATTERY} dispmode=price dischargetrigger=60 chargetrigger=20"
    "\nSet PriceCurve=price",
    "battery on the load level": f"{BATTERY} dispmode=loadlevel dischargetrigger=0.8"
    " chargetrigger=0.35\nSet DefaultDaily=wave DefaultYearly=wave",
    "peak shaving": f"{CONTROLLER} monphase=avg kwtarget=900 timechargetrigger=4",
    "controller on a shape": CONTROLLER + " modedischarge=loadshape {mode}=plan",
    "battery with volt-var": f"{BATTERY} state=discharging\nNew XYCurve.v npts=2 xarray=[0.9 1.2]"
    " yarray=[1 -1]\nNew InvControl.i derlist=[storage.b] vvc_curve1=v varchangetolerance=1e-5",
    "generator on a price": "New Generator.g bus1=a kw=500 dispmode=price dispvalue=35"
    " {mode}=wave\nSet PriceCurve=price",
    "motor": "New IndMach012.m bus1=a kv=12.47 kw=500 kva=700 conn=delta {mode}=wave",
    "held shapes": "New Load.e bus1=a kw=500 {mode}=edge\nNew Load.s bus1=a kw=500 {mode}=steps",
    "misrated PV": "New PVSystem.m bus1=a.1.2 phases=2 kv=14.4 pmpp=300 kva=300 {mode}=wave",
    "PV past Vmaxpu": "New PVSystem.m bus1=a kv=12.47 pmpp=3000 kva=3000 vmaxpu=0.98 {mode}=wave",
}
STEP_S = 1800.0


def plant_of(path, **settings):
    return closing(open_plant(FeederSource(path), PlantSettings(step_s=STEP_S, **settings)))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("mode", "stated"), [("daily", True), ("yearly", False)])
def test_a_day_as_in_plain_opendss(tmp_path, case, mode, stated):
    body = f"{SITE}{CASES[case]}".format(mode=mode)
    path = write(tmp_path, body, end=f"Set mode={mode}" * stated)
    judge = Judge(path, f"set mode={mode} stepsize={STEP_S} number=1")
    highest = []
    with plant_of(path) as plant:
        for step in range(1, 21):
            plant.advance(step * STEP_S)
            measurement = plant.apply(None)  # a second solution takes no more from a battery
            judge.dss.Solution.Solve()
            ours = limited(plant.model.network, measurement.voltage_pu)
            assert ours == pytest.approx(judge.voltages(), abs=3e-6)
            given = measurement.pv_kw + 1j * measurement.pv_kvar
            assert given == pytest.approx(list(judge.powers().values()), abs=0.01)
            highest.append(max(ours.values()))
            if "source" not in case and "Vmaxpu" not in case:
                network = plant.model.network
                voltages = np.abs(network.probes.rows @ our_voltages(network, measurement))
                assert voltages == pytest.approx(
                    measurement.voltage_pu, abs=1e-4 if "PV" in case else 1e-5
                )
    assert np.ptp(highest) > 5e-4


def test_a_load_profile_rules_beside_a_battery(tmp_path):
    body = SITE.format(mode="daily") + CASES["battery left discharging"]
    half = Profile(np.zeros(1), np.array([0.5]))
    with plant_of(write(tmp_path, body), load=half) as plant:
        measurement, network = plant.advance(3600), plant.model.network
    assert measurement.demand_kva.real == pytest.approx([450, 150, -160])
    voltages = np.abs(network.probes.rows @ our_voltages(network, measurement))
    assert voltages == pytest.approx(measurement.voltage_pu, abs=1e-6)


def dispatch(plant, kva):
    return plant.apply(Setpoints(np.zeros(0), np.zeros(0), np.array([kva], complex)))


def test_a_commanded_battery_runs_empty_and_goes_back_to_its_own_dispatch(tmp_path):
    body = f"New LoadShape.s npts=1 mult=[-0.5]\n{BATTERY} dispmode=follow daily=s %idlingkw=0"
    with plant_of(write(tmp_path, body), generators=("storage.b",)) as plant:
        assert plant.advance(0).demand_kva == pytest.approx([200])
        dispatch(plant, 300)  # 270 kWh lie above the reserve, and each step takes 167
        given = [-plant.advance(k * STEP_S).demand_kva[0].real for k in (1, 2, 3)]
        left_kw = 0.9 * 270 * 3600 / STEP_S - 300  # the last step takes only what is left
        assert given == pytest.approx([left_kw, 0, 0], abs=1e-3)
        assert plant.apply(None).demand_kva == pytest.approx([200])


def test_a_controller_does_not_overrule_a_command(tmp_path):
    path = write(tmp_path, f"New Load.l bus1=a kw=900\n{CONTROLLER} kwtarget=100")
    with plant_of(path, generators=("storage.b",)) as plant:
        assert dispatch(plant, -120).demand_kva[-1] == pytest.approx(120)
        assert plant.notices[-1].endswith("therefore off: c.")


def test_its_shape_bounds_a_dispatched_generator(tmp_path):
    body = "New LoadShape.sun npts=3 mult=[0 0.25 1]\nNew Generator.g bus1=a kw=800 pf=1 daily=sun"
    with plant_of(write(tmp_path, body), generators=("generator.g",)) as plant:
        dispatch(plant, 600 - 50j)
        given = [-plant.advance(3600 * hour).demand_kva[0] for hour in (1, 2, 3)]
        assert given == pytest.approx([-50j, 200 - 50j, 600 - 50j])
        assert plant.notices[-1].endswith("whatever the agent asks: generator.g.")


@pytest.mark.parametrize("rating", ["kv=14.4", "kv=10.5", "kv=12.47 model=2"])
def test_an_inverter_taken_as_an_impedance_reports_and_limits_what_flows(tmp_path, rating):
    path = write(tmp_path, f"New PVSystem.p bus1=a {rating} pmpp=1000 kva=1100", pu=1.02)
    flows = Judge(path).powers()["p"].real
    assert abs(flows - 1000) > 20
    with plant_of(path) as plant:
        state, network = plant.model.state, plant.model.network
        assert [*state.pv_kw, *state.available_kw] == pytest.approx([flows, flows], abs=0.01)
        assert error_pu(plant.model) < 1e-7
        assert plant.advance(0).available_kw == pytest.approx([flows], abs=0.01)
        measurement = plant.apply(Setpoints(np.array([500.0]), np.array([-900.0])))
        plant.model.dss.Circuit.SetActiveElement("pvsystem.p")
        assert plant.model.dss.CktElement.TotalPowers() == pytest.approx([-500, 900], abs=0.01)
    assert [*measurement.pv_kw, *measurement.pv_kvar] == pytest.approx([500, -900], abs=0.01)
    voltages = np.abs(network.probes.rows @ our_voltages(network, measurement))
    assert voltages == pytest.approx(measurement.voltage_pu, abs=1e-6)


STAR = "New Transformer.t buses=[a g] conns=[wye delta] kvs=[12.47 0.48] kvas=[900 900]\nNew "


@pytest.mark.parametrize("device", ["Generator.g kw=700 pf=1", "PVSystem.g pmpp=450"])
def test_a_grounded_star_on_a_delta_winding_is_played_as_written(tmp_path, device):
    body = f"{SITE.format(mode='daily')}{STAR}{device} bus1=g kv=0.48"
    path = write(tmp_path, body, end="Set mode=daily")
    judge = Judge(path)
    delta = Judge(write(tmp_path, f"{body} conn=delta", end="Set mode=daily", name="delta.dss"))
    with plant_of(path) as plant:
        assert any("conn=delta" in notice for notice in plant.model.notices)
        for hour in range(6):
            ours = limited(plant.model.network, plant.advance(3600 * hour).voltage_pu)
            assert ours == pytest.approx(judge.run(f"set hour={hour}").voltages(), abs=1e-5)
        assert ours != pytest.approx(delta.run("set hour=5").voltages(), abs=1e-4)


def test_a_grounded_star_that_opendss_cannot_solve_is_taken_as_delta(tmp_path):
    body = f"New Load.one bus1=a.1 phases=1 kv=7.2 kw=15\n{STAR}Load.g kw=700 bus1=g kv=0.48"
    body += " vminpu=0.5 vmaxpu=1.5"
    path = write(tmp_path, body)
    with pytest.raises(AssertionError, match="no power flow"):
        Judge(path)
    judge = Judge(write(tmp_path, f"{body} conn=delta", name="delta.dss"))
    with plant_of(path) as plant:
        assert plant.model.notices[-1].endswith("taken as delta: load.g.")
        assert error_pu(plant.model) < 1e-7
        ours = limited(plant.model.network, plant.advance(0).voltage_pu)
        assert ours == pytest.approx(judge.voltages(), abs=1e-6)


def test_a_grounded_star_stays_when_a_phase_is_open(tmp_path):
    body = "New Transformer.t buses=[a.1.2.4 g] conns=[wye delta] kvs=[12.47 0.48] kvas=[500 500]"
    model = read(tmp_path, f"{body}\nNew Load.g bus1=g kv=0.48 kw=2500")
    theirs = Judge(tmp_path / "small.dss").voltages()
    assert limited(model.network, model.state.voltage_pu) == pytest.approx(theirs, abs=1e-6)


@pytest.mark.parametrize(
    ("machine", "loads"),
    [
        ("IndMach012.m bus1=a kv=12.47 kw=400 kva=500", ["ab", "bc", "ca"]),
        ("IndMach012.m bus1=a kv=12.47 kw=-400 kva=500 conn=wye slip=-0.01", ["ab", "bc", "ca"]),
        ("VCCS.m bus1=a.3 phases=1 prated=90000 vrated=7200 ppct=80", ["c"]),
    ],
)
def test_a_machine_is_taken_at_the_power_it_draws(tmp_path, machine, loads):
    model = read(tmp_path, f"New Load.one bus1=a.1 phases=1 kv=7.2 kw=900\nNew {machine}")
    name = machine.split()[0].lower()
    assert model.network.loads.names[1:] == tuple(f"{name}.{phases}" for phases in loads)
    theirs = Judge(tmp_path / "small.dss").powers(name.partition(".")[0])["m"]
    assert model.state.demand_kva[1:].sum() == pytest.approx(-theirs, abs=0.01)
    assert error_pu(model) < 1e-6
    assert any(notice.endswith(f"each phase: {name}.") for notice in model.notices)
