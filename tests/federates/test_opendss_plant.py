from dataclasses import replace

import numpy as np
import pytest
from opendss_circuits import limited, our_voltages, write
from opendss_judge import Judge

from voltpursuit.agent.scenario import load_scenario
from voltpursuit.agent.scenario.simulators import open_plant
from voltpursuit.federates.feeder import Event, FeederSource, PlantSettings
from voltpursuit.federates.inverters import volt_var_setpoints
from voltpursuit.federates.series import Profile
from voltpursuit.federates.signals import Setpoints
from voltpursuit.solver.errors import InputError

SITE = """
New Load.one bus1=a kv=12.47 kw=900 kvar=400
New Load.two bus1=a.2 phases=1 kv=7.2 kw=200 kvar=50 status=fixed
New XYCurve.eff npts=2 xarray=[0 1] yarray=[0.9 0.98]
New PVSystem.east bus1=a kv=12.47 pmpp=1000 kva=1050 effcurve=eff pf=0.9
New PVSystem.west bus1=a.3 phases=1 kv=7.2 pmpp=500 kva=500 kvarmaxabs=150 varfollowinverter=yes
"""
REGULATED = """
New Transformer.reg buses=[a r] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.1
New RegControl.c transformer=reg winding=2 vreg=122 band=2 ptratio=60
New Line.tie bus1=r bus2=b switch=yes
New Load.b bus1=b kv=12.47 kw=4000 kvar=2000
New PVSystem.b bus1=b kv=12.47 pmpp=100 kva=100
New Capacitor.bank bus1=r kv=12.47 kvar=900
"""


def series(*values):
    """A value for each minute."""
    return Profile(60.0 * np.arange(len(values)), np.array(values, float))


def plant_of(folder, body=SITE, end="", pu=1.0, **settings):
    return open_plant(FeederSource(write(folder, body, pu, end)), PlantSettings(**settings))


def assert_judged(plant, measurement, judge):
    ours = limited(plant.model.network, measurement.voltage_pu)
    assert ours == pytest.approx(judge.voltages(), abs=1e-6)


def assert_consistent(plant, measurement):
    """What the plant reports is all that the agent needs to find its voltages."""
    network = plant.model.network_at(measurement.positions)
    ours = np.abs(network.probes.rows @ our_voltages(network, measurement))
    live = network.live_rows(network.probes.rows)
    assert measurement.voltage_pu == pytest.approx(
        np.where(live, ours, np.nan), abs=1e-6, nan_ok=True
    )


@pytest.mark.parametrize(
    ("name", "figures"),
    [
        ("ieee37_day", (1440, 395, 1.1088, 214, 0.9124)),
        ("ieee123_cloud", (2880, 2478, 1.0870, 0, 0.9801)),
        ("ieee123_regulated", (8640, 643, 1.0566, 0, 0.9798)),
        ("ieee8500_hour", (60, 48, 1.0914, 0, 0.9518)),
    ],
)
def test_uncontrolled_reference_figures(shared, name, figures):
    scenario = load_scenario(shared / "scenarios" / f"{name}.toml")
    plant, time = open_plant(scenario.plant_source(), scenario.plant_settings()), scenario.time
    served = plant.model.network.probes.served
    times = time.start_s + time.step_s * np.arange(time.steps)
    voltages = np.array([plant.advance(t).voltage_pu[served] for t in times])
    high, low = voltages.max(axis=1), voltages.min(axis=1)
    found = len(times), (high > 1.051).sum(), high.max(), (low < 0.949).sum(), low.min()
    assert found == pytest.approx(figures, abs=6e-5)


@pytest.mark.parametrize("factor", [0.0, 0.9])
@pytest.mark.parametrize("sun", [0, 150, 600, 1000])
@pytest.mark.parametrize(("p", "q"), [(2000, 2000), (300, -2000), (450, -100), (0, 80)])
def test_setpoints_act_as_opendss_itself_applies_them(tmp_path, p, q, sun, factor):
    plant = plant_of(tmp_path, irradiance=series(sun), load=series(0.5), min_power_factor=factor)
    plant.advance(0)
    measurement = plant.apply(Setpoints(np.full(2, float(p)), np.full(2, float(q))))
    judge = Judge(tmp_path / "small.dss", "batchedit pvsystem..* kvar=0")
    judge.set(0.5, sun, p, q, factor)
    given = measurement.pv_kw + 1j * measurement.pv_kvar
    assert given == pytest.approx(list(judge.powers().values()), abs=1e-3)
    assert_judged(plant, measurement, judge)


def test_a_setpoint_holds_as_a_limit_until_it_is_released(tmp_path):
    plant = plant_of(tmp_path, irradiance=series(400, 1000, 300, 1000), min_power_factor=0.8)
    plant.advance(0)
    steps = [plant.apply(Setpoints(np.array([0.0, 400]), np.array([0.0, 140])))]
    steps += [plant.advance(60), plant.advance(120), plant.advance(180), plant.apply(None)]
    assert [m.pv_kw[1] for m in steps] == pytest.approx([200, 400, 150, 400, 500])
    assert [m.pv_kvar[1] for m in steps] == pytest.approx([140, 140, 112.5, 140, 0])
    for measurement in steps:
        assert_consistent(plant, measurement)


def test_cut_in_and_cut_out_differ(tmp_path):
    suns = (500, 200, 50, 200, 400)
    body = "New PVSystem.p bus1=a kv=12.47 pmpp=100 kva=100 %cutin=30 %cutout=10"
    plant = plant_of(tmp_path, body, irradiance=series(*suns))
    judge = Judge(tmp_path / "small.dss")
    theirs = [judge.set(irradiance_w_m2=sun).powers()["p"].real for sun in suns]
    assert theirs == pytest.approx([50, 20, 0, 0, 40], abs=1e-3)
    assert [plant.advance(60 * k).pv_kw[0] for k in range(5)] == pytest.approx(theirs, abs=1e-3)


def test_profiles_of_single_devices_win(tmp_path):
    plant = plant_of(
        tmp_path,
        SITE + "New Load.three bus1=a kw=100 kvar=0\nNew Generator.g bus1=a kw=80 kvar=20",
        load=series(0.5),
        irradiance=series(1000),
        loads={"THREE": series(0, 3), "t*": series(2), "generator.g": series(0.5)},
        inverters={"W*": series(600)},
    )
    assert_consistent(plant, plant.advance(0))
    measurement = plant.advance(30)
    assert measurement.demand_kva == pytest.approx([450 + 200j, 400 + 100j, 150, -40 - 10j])
    assert measurement.irradiance_w_m2 == pytest.approx([1000, 600])
    assert_consistent(plant, measurement)


SHAPED = """
New LoadShape.plain npts=4 interval=1 mult=[0.3 0.9 0.6 0.2]
New LoadShape.both npts=3 minterval=30 mult=[0.5 1 0.7] qmult=[0.1 -0.4 0.9]
New LoadShape.uneven npts=3 interval=0 hour=[0 1.5 4] mult=[0.2 1 0.4]
New LoadShape.kw npts=2 interval=1 mult=[70 150] useactual=yes
New LoadShape.kva npts=2 interval=1 mult=[70 150] qmult=[30 -20] useactual=yes
New TShape.heat npts=2 interval=1 temp=[20 60]
New XYCurve.derate npts=2 xarray=[25 75] yarray=[1 0.8]
New Load.plain bus1=a kw=300 kvar=100 {mode}=plain
New Load.both bus1=a kw=300 kvar=100 {mode}=both
New Load.uneven bus1=a kw=300 kvar=100 {mode}=uneven
New Load.kw bus1=a kw=1 pf=0.9 {mode}=kw
New Load.kw_after bus1=a {mode}=kw kw=1 pf=0.8
New Load.kw_no_pf bus1=a {mode}=kw kw=10 kvar=5
New Load.kva bus1=a {mode}=kva
New Load.fixed bus1=a kw=300 kvar=100 {mode}=plain status=fixed
New Load.exempt bus1=a kw=300 kvar=100 {mode}=plain status=exempt
New Load.fixed_q bus1=a kw=300 kvar=100 {mode}=plain model=6
New Load.flat bus1=a kw=300 kvar=100
New Generator.g bus1=a kw=200 kvar=60 {mode}=both
New Generator.kw bus1=a kw=200 pf=1 {mode}=kva
New PVSystem.p bus1=a kv=12.47 pmpp=400 kva=500 irradiance=0.9 {mode}=plain t{mode}=heat
~ p-tcurve=derate %cutin=0 %cutout=0
Set LoadMult=0.8 GenMult=0.9 Year=3
"""


@pytest.mark.parametrize("mode", ["daily", "yearly", "duty"])
@pytest.mark.parametrize("files_set_the_mode", [True, False])
def test_the_models_own_shapes_play_as_in_opendss(tmp_path, mode, files_set_the_mode):
    plant = plant_of(tmp_path, SHAPED.format(mode=mode), f"Set mode={mode}" * files_set_the_mode)
    judge = Judge(tmp_path / "small.dss", f"set mode={mode}")
    if mode == "yearly" and not files_set_the_mode:  # only that mode overrides the exemption
        judge.run("load.exempt.kw=375 kvar=125")
    for time_s in (0, 1000, 3600, 5400, 7300, 12600, 20000):
        measurement = plant.advance(time_s)
        judge.run(f"set hour={time_s // 3600} sec={time_s % 3600}")
        drawn = [*judge.powers("load").values(), *judge.powers("generator").values()]
        assert -measurement.demand_kva == pytest.approx(drawn, abs=1e-3)
        assert_judged(plant, measurement, judge)


def test_a_load_profile_silences_the_load_shapes(tmp_path):
    body = "New LoadShape.s npts=2 mult=[0.1 0.2]\nNew Load.l bus1=a kw=100 kvar=0 daily=s"
    plant = plant_of(tmp_path, body, "Set mode=daily LoadMult=3", load=series(0.5))
    assert plant.advance(3600).demand_kva == pytest.approx([50])
    assert_consistent(plant, plant.advance(7200))


def test_inverters_trip_ignore_and_recover(tmp_path):
    events = (
        Event(120, "ignore", "west"),
        Event(60, "trip", "WEST"),
        Event(180, "restore", "west"),
    )
    plant = plant_of(tmp_path, events=events)
    plant.apply(Setpoints(np.full(2, 300.0), np.full(2, -90.0)))
    steps = [plant.advance(60 * k) for k in range(4)]
    assert [m.pv_kw[1] + 1j * m.pv_kvar[1] for m in steps] == [300 - 90j, 0, 500, 300 - 90j]
    for measurement in steps:
        assert_consistent(plant, measurement)


def test_events_move_taps_capacitors_and_switches(tmp_path):
    moves = [("tap.reg", 1.0125), ("capacitor.bank", 0), ("switch.tie", 0), ("switch.tie", 1)]
    events = tuple(Event(60 * k, "set", *move) for k, move in enumerate(moves))
    plant = plant_of(tmp_path, REGULATED, "Set ControlMode=Off", events=events)
    for k, (name, value) in enumerate(moves):
        measurement = plant.advance(60 * k)
        assert measurement.positions[plant.model.controls.names.index(name)] == value
        assert measurement.pv_kw == pytest.approx([0 if k == 2 else 100])
        assert_consistent(plant, measurement)
    judge = Judge(tmp_path / "small.dss", "transformer.reg.wdg=2 tap=1.0125", "open capacitor.bank")
    assert_judged(plant, measurement, judge)


@pytest.mark.parametrize(
    ("mode", "taps"), [("Off", "...."), ("Static", ".x.."), ("Event", ".x.."), ("Time", "..x.")]
)
def test_the_control_mode_decides_whether_taps_move(tmp_path, mode, taps):
    end = f"Set LoadMult=0.2\nSolve\nSet ControlMode={mode}"
    plant = plant_of(tmp_path, REGULATED, end, load=series(0.2, 0.9))
    last, moved = plant.model.state.positions[0], ""
    for time_s in (0, 60, 120, 121):
        measurement = plant.advance(time_s)
        moved += ".x"[bool(measurement.positions[0] != last)]
        last = measurement.positions[0]
        assert_consistent(plant, measurement)
    assert moved == taps


def test_a_capacitor_control_is_followed(tmp_path):
    control = "New CapControl.c capacitor=bank element=line.trunk type=kvar on=700 off=-400"
    plant = plant_of(tmp_path, REGULATED + control, load=series(1, 0.1, 1))
    steps = [plant.advance(60 * k) for k in range(3)]
    assert [m.positions[plant.model.controls.names.index("capacitor.bank")] for m in steps] == [
        1,
        0,
        1,
    ]
    for measurement in steps:
        assert_consistent(plant, measurement)


def test_a_capacitor_control_takes_over_again_after_an_event(tmp_path):
    control = "New CapControl.c capacitor=bank element=line.trunk type=kvar on=700 off=-400"
    plant = plant_of(tmp_path, REGULATED + control, events=(Event(0, "set", "capacitor.bank", 0),))
    assert plant.advance(0).positions[plant.model.controls.names.index("capacitor.bank")] == 1


def test_impedance_scale_acts_on_the_plant_alone(tmp_path):
    codes = """New LineCode.c nphases=2 rmatrix=[0.5 | 0.1 0.5] xmatrix=[0.9 | 0.3 0.9] units=mi
    ~ cmatrix=[900 | -90 900]
    New Line.x bus1=a.1.3 bus2=b.1.3 linecode=c length=9000 units=ft
    New Load.b bus1=b.1 phases=1 kv=7.2 kw=500"""
    plant = plant_of(tmp_path, codes, impedance_scale=1.5)
    plain = limited(plant.model.network, plant.model.state.voltage_pu)
    assert plain == pytest.approx(Judge(tmp_path / "small.dss").voltages(), abs=1e-6)
    scaled = codes.replace("0.5 | 0.1 0.5", "0.75 | 0.15 0.75").replace(
        "0.9 | 0.3 0.9", "1.35 | 0.45 1.35"
    )
    path = write(tmp_path, "Line.trunk.r1=0.45 x1=0.9 r0=1.05 x0=2.85 length=3 units=km\n" + scaled)
    assert_judged(plant, plant.advance(0), Judge(path))


@pytest.mark.parametrize(
    "unit",
    [
        "Generator.g bus1=a kw=100 kvar=0",
        "Generator.g bus1=a kw=100 model=3 maxkvar=0 minkvar=0",
        "Storage.g bus1=a kwrated=400 kva=500 kw=100",
    ],
)
def test_dispatch(tmp_path, unit):
    name = unit.split()[0].lower()
    plant = plant_of(tmp_path, f"{SITE}New {unit}", generators=(name,))
    assert plant.advance(0).demand_kva[-1] == pytest.approx(-100, abs=1e-3)
    measurement = plant.apply(Setpoints(np.zeros(2), np.zeros(2), np.array([350 - 120j])))
    assert measurement.demand_kva[-1] == pytest.approx(-350 + 120j)
    assert_consistent(plant, measurement)
    assert plant.apply(None).demand_kva[-1] == pytest.approx(-100, abs=1e-3)


def test_the_models_own_inverter_control_gives_way(tmp_path):
    own = """New XYCurve.v npts=2 xarray=[0.9 1.05] yarray=[1 -1]
    New XYCurve.w npts=3 xarray=[0 0.9 1.1] yarray=[1 1 0]
    New InvControl.i combimode=vv_vw vvc_curve1=v voltwatt_curve=w"""
    plant = plant_of(tmp_path, SITE + own)
    assert_consistent(plant, plant.advance(0))
    assert_consistent(plant, plant.apply(Setpoints(np.full(2, 450.0), np.full(2, 70.0))))


@pytest.mark.parametrize("start", [1, 90])
def test_past_collapse_voltages_are_nan_and_then_recover(tmp_path, start):
    body = REGULATED + "Load.b.vminpu=0 vlowpu=0"
    plant = plant_of(tmp_path, body, f"Set LoadMult={start}", load=series(1, 90, 1e9, 1))
    steps = [plant.advance(60 * k) for k in range(4)]
    assert [np.isnan(m.voltage_pu).all() for m in steps] == [False, True, True, False]
    assert steps[1].demand_kva == pytest.approx([360_000 + 180_000j])
    assert steps[3].voltage_pu == pytest.approx(steps[0].voltage_pu, abs=1e-6)


def terminal_voltages(plant, measurement):
    network = plant.model.network
    branches = network.inverters.branches
    across = np.abs(branches.incidence(network.size) @ our_voltages(network, measurement))
    return np.bincount(branches.device, across / branches.rated_pu * branches.share)


@pytest.mark.parametrize("feeder", ["ieee13_pv", "ieee37_pv", "ieee123_pv"])
def test_volt_var_settles_on_the_standards_curves(shared, feeder):
    source = FeederSource(shared / "scenarios" / f"{feeder}.dss")
    plant = open_plant(source, PlantSettings(volt_var=True))
    measurement, inverters = plant.advance(0), plant.model.network.inverters
    voltage = terminal_voltages(plant, measurement)
    p, q = volt_var_setpoints(inverters, voltage, measurement.available_kw)
    assert np.abs(measurement.pv_kw - p).max() < 0.01 * inverters.kva.max()
    assert np.abs((measurement.pv_kvar - q) / inverters.kva).max() < 0.005
    assert measurement.pv_kvar.sum() < 0
    assert (measurement.positions == plant.model.state.positions).all()
    assert_consistent(plant, measurement)


def test_volt_var_with_events_volt_watt_and_night(tmp_path):
    events = (
        Event(60, "trip", "east"),
        Event(120, "ignore", "east"),
        Event(180, "restore", "east"),
    )
    sun = series(1000, 1000, 1000, 1000, 0)
    settings = {"events": events, "irradiance": sun, "min_power_factor": 0.7}
    plant = plant_of(tmp_path, pu=1.09, volt_var=True, **settings)
    steps = [plant.advance(60 * k) for k in range(5)]
    given = [m.pv_kw[0] + 1j * m.pv_kvar[0] for m in steps]
    inverters, available = plant.model.network.inverters, steps[0].available_kw
    p, q = volt_var_setpoints(inverters, terminal_voltages(plant, steps[0]), available)
    assert p[0] < 0.8 * available[0]
    assert steps[0].pv_kvar == pytest.approx(q, abs=8)
    curve = p[0] + 1j * q[0]
    assert given == pytest.approx([curve, 0, available[0], curve, 0], abs=15)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"events": (Event(0, "trip", "wets"),)}, "no such inverter. Did you mean 'west'"),
        ({"events": (Event(0, "set", "tap.x"),)}, "no such control"),
        ({"loads": {"x*": series(1)}}, "no device has this name"),
        ({"generators": ("generator.x",)}, "no such generator"),
    ],
)
def test_unknown_names_are_blamed_on_the_scenario(tmp_path, settings, message):
    source = replace(FeederSource(write(tmp_path, SITE)), scenario=tmp_path / "study.toml")
    with pytest.raises(InputError, match=f"study.toml.*{message}"):
        open_plant(source, PlantSettings(**settings))


def test_setpoints_that_change_nothing_spare_the_solve_and_all_others_act_at_once(tmp_path):
    plant = plant_of(tmp_path, REGULATED)
    free, tap = Setpoints(np.array([100.0]), np.zeros(1)), plant.model.controls.of_kind("tap")
    plant.advance(0.0)
    rested = plant.advance(60.0)
    assert plant.apply(free) is rested
    curtailed = plant.apply(replace(free, p_kw=np.array([40.0])))
    assert curtailed.pv_kw == pytest.approx([40.0])
    assert_consistent(plant, curtailed)
    low = replace(free, positions=np.where(tap, 0.9, np.nan))
    for _ in range(2):
        assert plant.apply(low).positions[tap] == pytest.approx([0.9])
    assert plant.apply(free).positions[tap] > 1.0  # back under its own control
