"""Our register maps and our served devices, held against the SunSpec Alliance's own library."""

import math
import time
from contextlib import closing

import pytest
from running import until
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP
from sunspec2.modbus.modbus import ModbusClientException
from sunspec_rig import Device, Server, published

from voltpursuit.agent.commands.scan import scan
from voltpursuit.federates.sunspec import server as served
from voltpursuit.federates.sunspec.functions import FUNCTIONS, Nameplate
from voltpursuit.federates.sunspec.models import MODELS
from voltpursuit.federates.sunspec.points import Block
from voltpursuit.federates.sunspec.survey import Identity
from voltpursuit.federates.sunspec.twin import Twin
from voltpursuit.solver.errors import InputError

DUMPS = ("emulated_700", "fimer_pvs", "sma_day", "sma_night")
KINDS = {"enum16": "uint16", "bitfield16": "uint16", "bitfield32": "uint32"}


def their_name(model, name):
    """We call every model's measurements by the names of 701."""
    if model > 700 or 120 <= model < 200:
        return "St" if name == "OperatingState" else name
    lines, var = ("PhVph", "VAR") if model == 203 else ("PPVph", "VAR" if model > 200 else "VAr")
    lines = "PhVph" if model in (202, 204) else lines
    names = {"LNV": "PhV", "LLV": "PPV", "Var": var}
    for k, (phase, pair) in enumerate(zip("ABC", ("AB", "BC", "CA"), strict=True), 1):
        names |= {f"VL{k}": f"PhVph{phase}", f"WL{k}": f"Wph{phase}", f"VarL{k}": f"VARph{phase}"}
        names[f"VL{k}L{k % 3 + 1}"] = lines + pair
    return names.get(name, name)


def their_scan(port, unit=1):
    device = SunSpecModbusClientDeviceTCP(unit, "127.0.0.1", port, timeout=20)
    device.scan()
    return device


@pytest.mark.parametrize("model", MODELS)
def test_every_point_has_its_published_place_type_and_scale_factor(model):
    theirs = published(model)
    assert sum(point["size"] for point in theirs.values()) == 2 + MODELS[model].length
    for name, ours in MODELS[model].points.items():
        point = theirs[their_name(model, name)]
        scale = theirs[point["sf"]]["at"] if "sf" in point else None
        assert ours == (point["at"], KINDS.get(point["type"], point["type"]), scale), name


def test_each_function_writes_only_writable_points_and_the_published_mode():
    modes = {"VarSet": "VARS", "WSet": "WATTS", "VArWMaxPct": "WMax", "VArMaxPct": "VArMax"}
    for one in FUNCTIONS:
        theirs = published(one.model)
        names = one.value, one.enable, one.timer, *(one.fallback or ())
        assert {theirs[name]["access"] for name in names} == {"RW"}
        if one.mode:
            symbols = {symbol["value"]: symbol["name"] for symbol in theirs[one.mode[0]]["symbols"]}
            assert symbols[one.mode[1]] == modes.get(one.value, "W_MAX_PCT")


@pytest.mark.parametrize("name", DUMPS)
def test_a_dump_reads_as_pysunspec2_reads_it(shared, name):
    device = Device.from_dump(shared / "data" / "sunspec" / f"{name}.txt")
    with Server(device) as server:
        ours, theirs = scan(server.address), their_scan(server.port)
    assert {function for _, function in server.requests} == {3}
    entries = ours.survey.chain.entries
    known = [entry for entry in entries if entry.model < 65000]  # it lists no maker's own model
    assert known == [(m.model_id, m.model_addr, m.model_len) for m in theirs.model_list]
    common = theirs.models[1][0]
    assert ours.survey.identity == tuple(common.points[k].value for k in ("Mn", "Md", "Vr", "SN"))
    compared = 0
    for entry in (entry for entry in entries if entry.model in MODELS):
        block = Block(MODELS[entry.model].points, device.words[entry.at - device.base :])
        if entry == ours.survey.measurements:
            block = ours.measurements
        for point in block.points:
            other = theirs.models[entry.model][0].points[their_name(entry.model, point)]
            unscaled = other.sf and other.model.points[other.sf].value is None
            value = math.nan if other.value is None or unscaled else other.cvalue
            assert block[point] == pytest.approx(value, nan_ok=True), (entry.model, point)
            compared += math.isfinite(value)
    assert compared >= 10


@pytest.mark.parametrize(
    ("name", "phrases"),
    [
        ("emulated_700", ["9.8 kW, 0.2 kvar", "4.4 kvar absorbed", "VarSet of model 704, with a"]),
        ("fimer_pvs", ["141.38 kW", "185 kVA, 175 kvar injected", "timer and no fallback value"]),
        ("sma_day", ["SMA SB3.6-1AV-41", "1.08 kW", "239.2 V", "with NO reversion timer"]),
        ("sma_night", ["State          sleeping", "3.68 kW"]),
    ],
)
def test_scan_says_what_a_device_is_and_can_do(shared, name, phrases):
    with Server(Device.from_dump(shared / "data" / "sunspec" / f"{name}.txt")) as server:
        text = scan(server.address).to_text()
    assert [phrase for phrase in phrases if phrase not in text] == []
    assert f'address = "{server.address}"' in text


@pytest.fixture
def twins():
    identity = Identity("Maker", "Product", "1.0", "pv1")
    battery = Nameplate(50, 50, 50, 50, charge_kw=40, discharge_kw=50, kwh=200)
    plates = Nameplate(1200, 1320, 600, 500), None, battery
    made = [Twin(identity, 2401.8, plate) for plate in plates]
    with closing(served.Server(made, "127.0.0.1", 0)) as server:
        yield made, server.places[0][0].port


def given(model):
    return {name: point.cvalue for name, point in model.points.items() if point.value is not None}


def test_pysunspec2_scans_our_devices_and_finds_only_what_they_implement(twins):
    (inverter, meter, battery), port = twins
    inverter.show({"W": 987_600, "Var": -120_000, "VL1": 2450.3, "InvSt": 3})
    meter.show({"W": -3e6, "WL2": -1e6, "Var": 4e5})
    battery.show({"SoC": 62.5})
    device = their_scan(port)
    assert (device.common[0].Mn.value, device.common[0].SN.value) == ("Maker", "pv1")
    shown = {k: v for k, v in given(device.models[701][0]).items() if not k.endswith("_SF")}
    assert shown == {"ID": 701, "L": 153, "InvSt": 3, "W": 987_600, "Var": -120_000, "VL1": 2450.3}
    rated = given(device.models[702][0])
    assert (rated["WMax"], rated["VAMaxRtg"], rated["VarMaxAbsRtg"]) == (1.2e6, 1.32e6, 5e5)
    assert not {"WSet", "WSetPct", "PFWInjEna", "PF_SF"} & given(device.models[704][0]).keys()
    shown = given(their_scan(port, 2).models[213][0])
    assert shown == {"ID": 213, "L": 124, "W": -3e6, "WphB": -1e6, "VAR": 4e5}
    assert given(their_scan(port, 3).models[713][0])["SoC"] == 62.5


def command(controls, **values):
    for name, value in values.items():
        controls.points[name].cvalue = value
    controls.write()


def test_pysunspec2_commands_our_devices_and_their_timers_bring_the_fallback(twins):
    (inverter, _, battery), port = twins
    controls = their_scan(port).models[704][0]
    command(controls, WMaxLimPct=50, WMaxLimPctEna=1, VarSet=-70_000, VarSetMod=4, VarSetEna=1)
    assert inverter.in_force() == {"limit": 600, "vars": -70}
    for mode, kvar in ((0, -120), (1, -50), (3, -132)):
        command(controls, VarSetMod=mode, VarSetPct=-10)
        assert inverter.in_force()["vars"] == pytest.approx(kvar)
    began = time.monotonic()
    command(controls, WMaxLimPctRvrt=80, WMaxLimPctEnaRvrt=1, WMaxLimPctRvrtTms=1, VarSetRvrtTms=1)
    until(lambda: inverter.in_force() == {"limit": 960}, 20)
    assert time.monotonic() - began >= 1
    controls.read()
    assert (controls.WMaxLimPct.cvalue, controls.VarSetEna.value) == (80, 0)
    command(their_scan(port, 3).models[704][0], WSetMod=1, WSet=-45_000, WSetEna=1)
    assert battery.in_force() == {"power": -40}


def test_our_devices_refuse_what_is_out_of_range_or_not_a_control(twins):
    (inverter, _, _), port = twins
    for model, values in (
        (704, {"WMaxLimPct": 120}),
        (704, {"VarSetEna": 2}),
        (702, {"WMax": 100}),
    ):
        with pytest.raises(ModbusClientException):
            command(their_scan(port).models[model][0], **values)
    assert inverter.in_force() == {}


def test_units_go_on_at_another_port_and_a_port_in_use_is_refused():
    made = [Twin(Identity(serial=f"m{k}"), 0, None) for k in range(249)]
    with closing(served.Server(made, "127.0.0.1", 0)) as server:
        address, unit = server.places[-1]
        assert (unit, scan(str(address), unit).survey.identity.serial) == (2, "m248")
        with pytest.raises(InputError, match="cannot be served"):
            served.Server(made[:1], *address)
