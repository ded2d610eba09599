import re
from dataclasses import replace

import pytest
import regulated
from opendss_circuits import write

from voltpursuit.agent.commands import check as module
from voltpursuit.agent.commands.check import check
from voltpursuit.agent.scenario import load_scenario
from voltpursuit.solver.errors import InputError

LOAD = "New Load.l bus1=a kv=12.47 kw=900 kvar=400\n"


def study(folder, tables="", body=LOAD):
    write(folder, body)
    (folder / "study.toml").write_text(f'[feeder]\nmodel = "small.dss"\n{tables}')
    return load_scenario(folder / "study.toml")


def test_size_extremes_and_error_of_a_public_scenario(shared):
    result = check(load_scenario(shared / "scenarios" / "ieee37_evening.toml"))
    assert (result.nodes, result.inverters, result.load_kw) == (117, 18, pytest.approx(2457))
    assert result.lowest.probe == "740.ca"
    assert result.agrees
    assert "0.9144 pu at 740.ca" in result.to_text()
    assert f"{result.voltage_error_pu:.1e} pu against OpenDSS" in result.to_text()


def test_a_wrong_model_is_found_out(tmp_path, monkeypatch):
    def with_weaker_lines(source, open_model=module.open_model):
        model = open_model(source)
        network = model.network
        weaker = network.source.admittance + 0.5 * (network.admittance - network.source.admittance)
        model.network = replace(network, admittance=weaker)
        return model

    monkeypatch.setattr(module, "open_model", with_weaker_lines)
    result = check(study(tmp_path))
    assert result.voltage_error_pu > 0.005
    assert result.worst_probe.startswith("a.")
    assert "setpoints may miss the limits" in result.to_text()


def test_notices_are_shown(tmp_path):
    text = check(study(tmp_path, body=LOAD + "New Load.x bus1=nowhere")).to_text()
    assert "Notice: De-energised buses are left out: nowhere." in text
    assert "no inverter to control" in text
    assert "drawing 900.0 kW" in text


@pytest.mark.parametrize(
    ("profiles", "steady"),
    [
        ("", "bare, pv_a"),
        ("[profiles.inverters]\nbare = 500", "pv_a"),
        ("[profiles]\nirradiance = 1000", None),
    ],
)
def test_inverters_whose_sun_never_sets_are_named(tmp_path, profiles, steady):
    body = (
        "New Loadshape.sun npts=2 interval=12 mult=[1 0]\n"
        "New PVSystem.shaped bus1=a kv=12.47 daily=sun\nNew PVSystem.bare bus1=a kv=12.47"
    )
    notices = check(study(tmp_path, f'{profiles}\n[[pv]]\nbus = "a"\npmpp_kw = 5', body)).notices
    assert re.findall(r"day and night at: (.*?)\.", " ".join(notices)) == [steady] * bool(steady)


def test_devices_rated_for_another_voltage_are_named(tmp_path):
    body = (
        f"{LOAD}New Load.wye bus1=a.1 phases=1 kv=7.2\nNew Load.ab bus1=a.1.2 phases=1 kv=12.47\n"
        "New Load.low bus1=a.1.2 phases=1 kv=7.2\nNew PVSystem.high bus1=a.1 phases=1 kv=12.47"
    )
    assert "the device itself: low, high." in check(study(tmp_path, body=body)).to_text()


def test_a_feeder_with_no_power_flow(tmp_path):
    result = check(study(tmp_path, body="New Load.l bus1=a kw=90000 vminpu=0 vlowpu=0"))
    assert (result.voltage_error_pu, result.lowest, result.agrees) == (None, None, False)
    assert "The plant finds no power flow" in result.to_text()
    assert "outside them" not in result.to_text()


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ('[profiles]\nload = { file = "gone.csv" }', "gone.csv"),
        ('[profiles.loads]\n"x*" = 0.5', r"x\*"),
        ('[[pv]]\nbus = "b"\npmpp_kw = 5', "no bus 'b'"),
        ('[[pv]]\nbus = "A.1.3"\npmpp_kw = 5', 'bus = "a" and phases = "ac"'),
        ('[[event]]\ntime = "01:00"\naction = "trip"\nelement = "roof"', "roof"),
        ('[[limits.band]]\nbuses = "q"\nv_min = 0.9', "'q'"),
        ('[plant]\nmodel = "other.dss"', "other.dss"),
    ],
)
def test_every_input_is_read(tmp_path, tables, message):
    with pytest.raises(InputError, match=message):
        check(study(tmp_path, tables))


def test_loads_that_only_one_model_has_are_named(tmp_path):
    write(tmp_path, LOAD.replace("Load.l", "Load.other")).rename(tmp_path / "real.dss")
    text = check(study(tmp_path, '[plant]\nmodel = "real.dss"')).to_text()
    assert "real.dss lacks 1 of 1 loads: l. The agent takes them at" in text
    assert "real.dss has further loads: other." in text


def test_a_setpoint_that_no_topic_carries_is_named(tmp_path):
    tables = (
        '[[pv]]\nbus = "a"\npmpp_kw = 5\n[[topics.load]]\nkey = "l"\ntype = "complex"\n'
        'unit = "VA"\n[[topics.setpoint]]\nkey = "p"\ntype = "double"\nunit = "kW"'
    )
    assert "No topic carries the reactive power of pv_a" in check(study(tmp_path, tables)).to_text()


def test_it_counts_on_the_taps_that_are_commanded(tmp_path):
    fixed = regulated.MODEL.replace("calcvoltagebases", "batchedit regcontrol..* enabled=no\ncalcv")
    fixed += "edit pvsystem.farm pmpp=10 kva=10\nedit load.dairy kw=2000\n"

    def out_of_reach(**control):
        found = check(regulated.scenario(tmp_path, model=fixed, control=control))
        assert found.outside_limits
        return any("control leaves" in notice for notice in found.notices)

    assert out_of_reach()
    assert not out_of_reach(taps=["sub", "reg*"])
