import numpy as np
import pytest
from opendss_circuits import error_pu, limited, our_voltages, read, write
from opendss_judge import Judge

from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.federates.feeder import AddedPV, FeederSource
from voltpursuit.solver.errors import InputError

FEEDERS = [
    "13Bus/IEEE13Nodeckt.dss",
    "34Bus/ieee34Mod1.dss",
    "37Bus/ieee37.dss",
    "123Bus/IEEE123Master.dss",
    "4Bus-DY-Bal/4Bus-DY-Bal.DSS",
    "4Bus-OYOD-UnBal/4bus-OYOD-UnBal.dss",
    "4Bus-YD-Bal/4Bus-YD-Bal.DSS",
    "8500-Node/Master.dss",
    "8500-Node/Master-unbal.dss",
    "LVTestCase/Master.dss",
    "NEVTestCase/NEVMASTER.DSS",
    "ckt5/Master_ckt5.dss",
]
LOAD = "New Load.l bus1=a kv=12.47 kw=900 kvar=400\n"
REGIONS = [0.4, 0.8, 1.01, 1.2]  # below Vlowpu, below Vminpu, normal, above Vmaxpu
CONNECTIONS = [
    "bus1=a kv=12.47",
    "bus1=a kv=12.47 conn=delta",
    "bus1=a.2 phases=1 kv=7.2",
    "bus1=a.3.1 phases=1 kv=12.47 conn=delta",
    "bus1=a.3.1 phases=1 kv=12.47",
    "bus1=a.1.3 phases=2 kv=12.47",
    "bus1=a.1.2.3 phases=2 kv=12.47 conn=delta",
]
REGULATOR = """
New Transformer.reg phases=1 buses=[a.2 r.2] kvs=[7.2 7.2] kvas=[3000 3000] xhl=0.1
New RegControl.c transformer=reg winding=2 vreg=124 band=2 ptratio=60 ctprim=200 r=3 x=6
New Line.out phases=1 bus1=r.2 bus2=far.2 r1=0.4 x1=0.5 length=2 units=km
New Load.far bus1=far.2 phases=1 kv=7.2 kw=700 kvar=200
"""
SWITCHED = f"""{REGULATOR}
New Capacitor.bank bus1=a kv=12.47 numsteps=2 kvar=[300 600]
New Line.tie bus1=a bus2=b switch=yes
New Load.b bus1=b kv=12.47 kw=500
"""


@pytest.mark.parametrize("feeder", FEEDERS)
def test_public_feeders_at_nominal_load_and_at_40_percent_with_pv(shared, tmp_path, feeder):
    path = shared / "data" / "opendss" / feeder
    model = open_model(FeederSource(path))
    assert error_pu(model) < 1e-5

    network, load_kw = model.network, {}
    branches = network.loads.branches
    for node, device, share in zip(branches.start, branches.device, branches.share, strict=True):
        bus = network.nodes.bus[node]
        load_kw[bus] = load_kw.get(bus, 0) + share * model.state.demand_kva[device].real
    light = tmp_path / "light.dss"
    light.write_text(f'Redirect "{path}"\nSet LoadMult=0.4\n')
    added = tuple(AddedPV(f"at_{bus}", bus, 0.8 * kw, kw) for bus, kw in load_kw.items())
    sunny = open_model(FeederSource(light, added))
    assert sunny.state.pv_kw.sum() == pytest.approx(0.8 * sum(load_kw.values()))
    assert error_pu(sunny) < 1e-5


@pytest.mark.parametrize(
    ("name", "nodes", "highest"),
    [("13", 41, 1.0759), ("37", 117, 1.1064), ("123", 278, 1.0847), ("8500", 8531, 1.1092)],
)
def test_probes_are_the_judges_voltages(shared, name, nodes, highest):
    path = shared / "scenarios" / f"ieee{name}_pv.dss"
    model = open_model(FeederSource(path))
    ours = limited(model.network, model.state.voltage_pu)
    assert model.network.size == nodes
    assert max(ours.values()) == pytest.approx(highest, abs=1e-4)
    assert ours == pytest.approx(Judge(path).voltages(), abs=1e-6)


def test_a_neutral_is_recognised_far_above_earth(shared):
    path = shared / "data" / "opendss" / "NEVTestCase" / "NEVMASTER.DSS"
    model = open_model(FeederSource(path))
    ours = limited(model.network, model.state.voltage_pu)
    assert ours == pytest.approx(Judge(path).voltages(), abs=1e-6)
    assert min(ours.values()) > 0.9


@pytest.mark.parametrize("pu", REGIONS)
@pytest.mark.parametrize("kind", [*"1234567", "4 cvrwatts=0.7 cvrvars=3", "8", "8 cutoff"])
def test_load_models_in_every_region(tmp_path, kind, pu):
    zipv = f"zipv=[0.2 0.3 0.5 1.4 -0.9 0.5 {0.795 if 'cutoff' in kind else 0}]"
    kind = f"8 {zipv}" if kind.startswith("8") else kind
    loads = [f"New Load.l{k} {at} kw=60 kvar=40 model={kind}" for k, at in enumerate(CONNECTIONS)]
    # Below Vlowpu, OpenDSS scales even the fixed Q of models 6 and 7 by the multiplier.
    multiplier = 1.0 if pu < 0.5 and kind in "67" else 0.6
    assert error_pu(read(tmp_path, "\n".join(loads), pu, f"Set LoadMult={multiplier}")) < 1e-7


@pytest.mark.parametrize("pu", REGIONS[1:])
@pytest.mark.parametrize(
    "device",
    [
        "PVSystem.x{} pmpp=100 kva=120 kvar=-40",
        "PVSystem.x{} pmpp=100 kva=120 pf=0.9 model=2",
        "Generator.x{} kw=100 kvar=30",
        "Generator.x{} kw=100 kvar=30 model=2",
        "Generator.x{} kw=100 kvar=30 model=4",
        "Generator.x{} kw=100 kvar=30 model=5",
        "Storage.x{} kwrated=100 kva=120 kvar=20 state=discharging",
        "Storage.x{} kwrated=100 %stored=40 state=charging",
        "Storage.x{} kwrated=900",
    ],
)
def test_generation_in_every_region(tmp_path, device, pu):
    body = [f"New {device.format(k)} {at}" for k, at in enumerate(CONNECTIONS)]
    assert error_pu(read(tmp_path, "\n".join(body), pu, "Set GenMult=0.7")) < 1e-7


ODDITIES = {
    "mesh": "New Line.x bus1=a bus2=b\nNew Line.y bus1=b bus2=s\nNew Load.b bus1=b kw=700",
    "second source": "New Vsource.two bus1=a basekv=12.47 pu=1.02 angle=-1 mvasc3=40 mvasc1=30",
    "current source": "New Isource.i bus1=a amps=20 angle=-20",
    "floating star": "New Load.x bus1=a.1.2.3.4 kv=12.47 kw=300 model=2\n"
    "New Load.y bus1=a.1.4 phases=1 kv=7.2 kw=20 model=2",
    "neutral through a reactor": "New Load.x bus1=a.1.4 phases=1 kv=7.2 kw=200\n"
    "New Reactor.n phases=1 bus1=a.4 r=5 x=1",
    "solid rneut": "New Load.x bus1=a.1.4 phases=1 kv=7.2 kw=200 rneut=0",
    "load from ground": "New Load.x bus1=a.0.2 phases=1 kv=7.2 kw=200",
    "series capacitor": "New Capacitor.c bus1=a bus2=b cuf=900\nNew Load.b bus1=b kw=500",
    "delta capacitor and reactor": "New Capacitor.c bus1=a conn=delta kvar=600\n"
    "New Reactor.r bus1=a kvar=200",
    "fault": "New Fault.f bus1=a.1 phases=1 r=90",
    "autotransformer": "New AutoTrans.t phases=3 windings=2 buses=[a b] conns=[s w]"
    " kvs=[12.47 4.16] kvas=[2000 2000] xhx=4\nNew Load.b bus1=b kv=4.16 kw=500",
    "three windings": "New Transformer.t windings=3 buses=[a b c] conns=[wye wye delta]"
    " kvs=[12.47 4.16 0.48] kvas=[900 900 300]\nNew Load.b bus1=b kv=4.16 kw=300\n"
    "New Load.c bus1=c.1.2 phases=1 conn=delta kv=0.48 kw=50",
    "load to ground where there is no ground": "New Transformer.t buses=[a b] conns=[delta delta]"
    " kvs=[12.47 4.16] kvas=[900 900]\nNew Load.b bus1=b kv=4.16 kw=300 model=2\n"
    "New Load.c bus1=b.1 phases=1 kv=2.4 kw=20 model=2",
    "open phase": "New Line.x bus1=a bus2=b\nNew Load.b bus1=b kw=300\nOpen Line.x 1 2",
    "voltage-holding generator": "New Generator.g bus1=a kv=12.47 kw=300 model=3 vpu=0.999"
    " maxkvar=900 minkvar=-900",
    "current limit": "New PVSystem.p bus1=a kv=12.47 pmpp=300 kva=300 limitcurrent=yes vmaxpu=0.95",
    "own volt-var": "New PVSystem.p bus1=a kv=12.47 pmpp=300 kva=400\n"
    "New XYCurve.v npts=2 xarray=[0.9 1.05] yarray=[1 -1]\n"
    "New InvControl.i mode=voltvar vvc_curve1=v",
    "growth": "Set Year=5 %growth=4",
    "growth shape": "New GrowthShape.g npts=2 year=[2020 2023] mult=[1.1 1.02]\n"
    "Edit Load.l growth=g\nSet Year=2026",
    "allocated load": "New Load.x bus1=a kv=12.47 xfkva=500 allocationfactor=0.7 pf=-0.9",
    "billed load": "New Load.x bus1=a kv=12.47 kwh=90000 pf=0.9",
    "disabled devices": "New Load.x bus1=a kw=900 enabled=no\nNew IndMach012.m bus1=a enabled=no\n"
    "New PVSystem.off bus1=a enabled=no\nNew PVSystem.on bus1=a kv=12.47",
    "admittance loads": "Set LoadModel=Admittance",
    "50 Hz": "Set Frequency=50 BaseFrequency=50\nEdit Vsource.source frequency=50",
}


@pytest.mark.parametrize("name", ODDITIES)
def test_oddities(tmp_path, name):
    assert error_pu(read(tmp_path, LOAD + ODDITIES[name])) < 1e-6


@pytest.mark.parametrize("primary", ["wye", "delta"])
@pytest.mark.parametrize("secondary", ["wye", "delta"])
def test_transformer_connections_decide_how_phases_are_measured(tmp_path, primary, secondary):
    body = f"""New Transformer.t buses=[a b] conns=[{primary} {secondary}] kvs=[12.47 4.16]
    ~ kvas=[900 900] leadlag=lead
    New Line.on bus1=b bus2=c
    New Capacitor.c bus1=c kv=4.16 kvar=50
    New Load.c bus1=c.1.2 phases=1 conn=delta kv=4.16 kw=200"""
    model = read(tmp_path, body)
    ours = limited(model.network, model.state.voltage_pu)
    assert [phase for _, phase in ours] == (
        ["ab", "bc", "ca"] if secondary == "delta" else [*"abc"]
    )
    assert ours == pytest.approx(Judge(tmp_path / "small.dss").voltages(), abs=1e-6)
    assert error_pu(model) < 1e-6


@pytest.mark.parametrize("neutral", [4, 10])
def test_phases_are_measured_to_a_modelled_neutral(tmp_path, neutral):
    body = f"""New Transformer.t buses=[a b.1.2.3.{neutral}] conns=[delta wye] kvs=[12.47 0.48]
    New Reactor.earth phases=1 bus1=b.{neutral} r=2 x=0
    New Line.lv phases=4 bus1=b.1.2.3.{neutral} bus2=c.1.2.3.{neutral} length=0.5
    New Load.c bus1=c.1.{neutral} phases=1 kv=0.277 kw=30"""
    model = read(tmp_path, body, added=[AddedPV("roof", "c", 5, 5, "b")])
    judge = Judge(
        tmp_path / "small.dss",
        f"new pvsystem.roof bus1=c.2.{neutral} phases=1 kv=0.277 pmpp=5 kva=5",
    )
    ours = limited(model.network, model.state.voltage_pu)
    assert list(ours) == [("c", "a"), ("c", "b"), ("c", "c")]
    assert ours == pytest.approx(judge.voltages(), abs=1e-6)
    assert np.abs(model.node_voltages()[model.network.nodes.bus.index("c") + 3]) > 0.005


def test_floating_nodes_are_those_that_only_loads_hold(tmp_path):
    network = read(tmp_path, ODDITIES["floating star"]).network
    assert [(network.nodes.bus[k], network.nodes.phase[k]) for k in network.floating] == [
        ("a", "n")
    ]
    network = read(tmp_path, ODDITIES["load to ground where there is no ground"]).network
    assert [network.nodes.bus[k] for k in network.floating] == ["b"] * 3


def test_fixed_and_exempt_loads_ignore_the_multiplier(tmp_path):
    body = [
        f"New Load.{s} bus1=a kw=100 kvar=50 status={s}" for s in ("variable", "fixed", "exempt")
    ]
    model = read(tmp_path, "\n".join(body), end="Set LoadMult=0.4")
    assert model.state.demand_kva == pytest.approx([40 + 20j, 100 + 50j, 100 + 50j])
    assert error_pu(model) < 1e-7


def test_generators_and_storage_are_named_negative_loads(tmp_path):
    body = (
        "New Generator.G bus1=a kw=100 kvar=30\nNew Storage.S bus1=a kwrated=50 state=discharging"
    )
    model = read(tmp_path, LOAD + body)
    assert model.network.loads.names == ("l", "generator.g", "storage.s")
    assert model.state.demand_kva == pytest.approx([900 + 400j, -100 - 30j, -50])


CURVES = """
New XYCurve.eff npts=4 xarray=[0.1 0.2 0.4 1.0] yarray=[0.86 0.9 0.93 0.97]
New XYCurve.heat npts=3 xarray=[0 25 75] yarray=[1.2 1 0.8]
New PVSystem.curved bus1=a kv=12.47 pmpp=500 kva=450 effcurve=eff p-tcurve=heat temperature=50
~ %cutin=2 %cutout=2
New PVSystem.plain bus1=a kv=12.47 pmpp=500 kva=600
New PVSystem.capped bus1=a kv=12.47 pmpp=500 kva=600 %pmpp=60 kvarmax=200 kvarmaxabs=100
~ varfollowinverter=yes
"""


@pytest.mark.parametrize("sun", [0, 10, 50, 230, 250, 700, 1000, 1300])
def test_available_power_follows_curves_cut_out_and_ratings(tmp_path, sun):
    model = read(tmp_path, CURVES)
    judge = Judge(tmp_path / "small.dss", f"batchedit pvsystem..* irradiance={sun / 1000}")
    given = [power.real for power in judge.powers().values()]
    assert model.available_kw(np.full(3, float(sun))) == pytest.approx(given, abs=1e-3)


def test_reactive_ratings(tmp_path):
    inverters = read(tmp_path, CURVES).network.inverters
    assert inverters.inject_kvar == pytest.approx([450, 600, 200])
    assert inverters.absorb_kvar == pytest.approx([450, 600, 100])
    assert (inverters.vars_from_kw > 0).tolist() == [False, False, True]


@pytest.mark.parametrize("element", ["GICLine.motor bus1=a bus2=b", "VSConverter.motor bus1=a"])
def test_an_element_that_cannot_be_modelled_is_named(tmp_path, element):
    with pytest.raises(InputError, match=r"\.motor: this kind of element cannot be modelled"):
        read(tmp_path, f"New {element}")


def test_dead_buses_are_left_out_with_a_notice(tmp_path):
    body = "New Line.x bus1=p bus2=q\nNew Load.q bus1=q kw=50\nNew Load.alone bus1=alone kw=9"
    model = read(tmp_path, LOAD + body)
    assert "De-energised buses are left out: p, q, alone." in model.notices
    assert {bus for bus, _ in limited(model.network, model.state.voltage_pu)} == {"a"}
    assert error_pu(model) < 1e-7


@pytest.mark.parametrize(
    ("control", "position", "commands"),
    [
        ("tap.reg", 0.975, ["transformer.reg.wdg=2 tap=0.975"]),
        ("capacitor.bank.2", 0, ["capacitor.bank.states=[1 0]"]),
        ("switch.tie", 0, ["open line.tie 1"]),
        ("switch.tie", 5 / 7, ["open line.tie 1 2"]),
    ],
)
def test_network_at_other_positions(tmp_path, control, position, commands):
    model = read(tmp_path, SWITCHED, end="Solve\nSet ControlMode=Off")
    positions = model.state.positions.copy()
    positions[model.controls.names.index(control)] = position
    network = model.network_at(positions)
    voltages = np.abs(network.probes.rows @ our_voltages(network, model.state))
    ours = limited(network, np.where(network.live_rows(network.probes.rows), voltages, np.nan))
    theirs = Judge(tmp_path / "small.dss", *commands).voltages()
    assert ours == pytest.approx(theirs, abs=1e-6)
    assert ours != pytest.approx(limited(model.network, model.state.voltage_pu), abs=1e-4)
    assert [control.read(model.dss) for control in model.movable] == list(model.state.positions)


@pytest.mark.parametrize("opened", ["Open Line.tie 2", "Line.tie.enabled=no"])
def test_an_open_switch_can_close(tmp_path, opened):
    body = """New Transformer.t buses=[a b] kvs=[12.47 4.16]
    New Line.tie bus1=b bus2=c switch=yes
    New Load.c bus1=c kv=4.16 kw=300"""
    model = read(tmp_path, f"{body}\n{opened}")
    assert dict(zip(model.controls.names, model.state.positions, strict=True)) == {"switch.tie": 0}
    network = model.network_at(np.ones(1))
    ours = limited(network, np.abs(network.probes.rows @ our_voltages(network, model.state)))
    assert ours == pytest.approx(Judge(write(tmp_path, body)).voltages(), abs=1e-6)


def test_a_regulator_rests_exactly_while_its_row_is_in_band(tmp_path):
    model = read(tmp_path, REGULATOR)
    rested = set()
    for tap in 1 + 0.00625 * np.arange(6, 17):
        network = model.network_at(np.array([tap]))
        sensed = np.abs(network.regulators.rows @ our_voltages(network, model.state))
        judge = Judge(tmp_path / "small.dss", f"transformer.reg.wdg=2 tap={tap}")
        judge.dss.Transformers.Name("reg")
        judge.dss.Transformers.Wdg(2)
        rests = judge.dss.Transformers.Tap() == pytest.approx(tap)
        assert (abs(sensed[0] - 1) <= network.regulators.half_band[0]) == rests
        rested.add(rests)
    assert rested == {True, False}


@pytest.mark.parametrize(
    "setting", ["bus=far.2 remoteptratio=60 vreg=121", "ptphase=max vreg=123 r=0 x=0"]
)
def test_other_ways_of_sensing_rest_in_band(tmp_path, setting):
    model = read(tmp_path, f"{REGULATOR}Edit RegControl.c {setting}")
    regulators = model.network.regulators
    assert 1.01 < model.state.positions[0] < 1.1
    assert abs(np.abs(regulators.rows @ model.node_voltages()) - 1) <= regulators.half_band


@pytest.mark.parametrize(
    "held", ["Set ControlMode=Off", "RegControl.c.maxtapchange=0", "Disable RegControl.c"]
)
def test_a_held_regulator_is_a_control_but_not_free(tmp_path, held):
    model = read(tmp_path, REGULATOR, end=held)
    assert (model.controls.names, model.network.regulators.names) == (("tap.reg",), ())


def test_line_rows_give_the_current_over_the_rating(tmp_path):
    model = read(tmp_path, "New Load.l bus1=a.2 phases=1 kv=7.2 kw=900")
    judge = Judge(tmp_path / "small.dss")
    judge.dss.Circuit.SetActiveElement("line.trunk")
    lines = model.network.lines
    assert (lines.names, lines.phase) == (("trunk",) * 3, ("a", "b", "c"))
    amps = np.abs(lines.rows @ model.node_voltages()) * 200
    assert amps == pytest.approx(judge.dss.CktElement.CurrentsMagAng()[0:6:2], abs=1e-4)


def test_geometry(tmp_path):
    (tmp_path / "xy.csv").write_text("s,0,0\nfar,3,4\n")
    geometry = read(tmp_path, REGULATOR, end="BusCoords xy.csv").geometry()
    assert geometry.distance_km == pytest.approx({"s": 0, "a": 3, "r": 3, "far": 5})
    assert geometry.coordinates == {"s": (0, 0), "far": (3, 4)}
    assert set(geometry.edges) == {("s", "a"), ("a", "r"), ("r", "far")}


def test_added_pv_is_delta_where_there_is_no_ground(tmp_path):
    body = "New Transformer.t buses=[a b] conns=[delta delta] kvs=[12.47 4.16]"
    added = [AddedPV("Wye", "A", 50, 55, "c"), AddedPV("delta", "b", 90, 99, "ca")]
    model = read(tmp_path, body, added=added)
    judge = Judge(
        tmp_path / "small.dss",
        "new pvsystem.w bus1=a.3 phases=1 kv=7.2 pmpp=50 kva=55",
        "new pvsystem.d bus1=b.3.1 phases=1 conn=delta kv=4.16 pmpp=90 kva=99",
    )
    assert model.network.inverters.names == ("wye", "delta")
    assert model.network.inverters.branches.rated_pu == pytest.approx([1, 3**0.5])
    ours = limited(model.network, model.state.voltage_pu)
    assert ours == pytest.approx({key: judge.voltages(True)[key] for key in ours}, abs=1e-6)


@pytest.mark.parametrize(
    ("pv", "message"),
    [
        (AddedPV("x", "farr", 1, 1), "no bus 'farr'. Did you mean 'far'"),
        (AddedPV("x", "far", 1, 1, "a"), "no phases 'a'. Choose among b"),
        (AddedPV("x", "far", 1, 1, "b", "delta"), "more than one phase"),
        (AddedPV("x kva=9", "far", 1, 1), "cannot take this name"),
        (AddedPV("Old", "far", 1, 1), "another PV system has this name"),
    ],
)
def test_added_pv_that_does_not_fit(tmp_path, pv, message):
    with pytest.raises(InputError, match=message):
        read(tmp_path, REGULATOR + "New PVSystem.old bus1=a", added=[pv])


def test_models_in_one_process_do_not_disturb_each_other(tmp_path):
    first = read(tmp_path, SWITCHED)
    positions = first.state.positions * [0.99, 1, 1, 1]
    before = first.network_at(positions).admittance
    read(tmp_path, LOAD).close()
    assert (first.network_at(positions).admittance != before).nnz == 0


def test_a_model_past_collapse_still_gives_its_network(tmp_path):
    model = read(tmp_path, "New Load.l bus1=a kw=90000 vminpu=0 vlowpu=0")
    assert np.isnan(model.state.voltage_pu).all()
    assert any("no power flow" in notice for notice in model.notices)
    sound = read(tmp_path, LOAD)
    assert our_voltages(model.network, sound.state) == pytest.approx(sound.node_voltages())


@pytest.mark.parametrize(
    ("body", "notice"),
    [
        ("New PVSystem.p bus1=a kv=12.47 irradiance=300", "kW/m², and it is above 2 at: p."),
        (
            "New PVSystem.p bus1=a kv=4.16",
            "check kV and those limits of: p.",
        ),
        (
            "New Transformer.t buses=[a b] kvs=[12.47 34.5]\nNew Load.b bus1=b kv=34.5",
            "the base is 19919 V to neutral, not 7199.6 V, at: b.",
        ),
        ("Edit Vsource.source pu=1.4\nNew Load.a bus1=a", "check the voltage bases at: a."),
    ],
)
def test_likely_mistakes_get_a_notice(tmp_path, body, notice):
    assert [text for text in read(tmp_path, body).notices if text.endswith(notice)]
