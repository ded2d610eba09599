"""A pilot as its user runs it: real processes, on the served plant and on synthetic devices."""

import datetime as dt
import json
import signal
import time
import tomllib
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest
from compose_rig import SERVICES
from running import FEEDER, Command, complete, fetch, recorded, write_scenario
from sunspec2.modbus.client import SunSpecModbusClientDeviceTCP
from sunspec_rig import Device, Server, at, meter_model, new_inverter, old_inverter

from voltpursuit.agent import InputError, load_scenario, read_run, replay, run
from voltpursuit.agent.commands.check import check
from voltpursuit.agent.commands.field_check import check_signs
from voltpursuit.agent.loop.dispatcher import Dispatcher
from voltpursuit.agent.report import write_report
from voltpursuit.agent.scenario.field import from_now
from voltpursuit.agent.scenario.simulators import open_model

HOLD_S = 4


def pilot_scenario(folder, *devices, **field):
    (folder / "small.dss").write_text(FEEDER)
    tables = {"feeder": {"model": str(folder / "small.dss")}, "time": {"interval_s": 0.5}}
    return tables | {"record": {"flush_s": 0.2}, "field": {"device": list(devices), **field}}


def as_file(folder, tables):
    (folder / "pilot.json").write_text(json.dumps(tables))
    return folder / "pilot.json"


def test_a_rehearsal_holds_the_limits_and_a_killed_pilot_leaves_the_safe_state(tmp_path):
    safety = {"hold_s": HOLD_S, "safe_p_ratio": 0.5, "safe_q_ratio": -0.1}
    scenario = write_scenario(tmp_path, time={"step_s": 1, "interval_s": 1}, safety=safety)
    with Command("plant", scenario, "--sunspec", 0, "--out", tmp_path / "plant") as plant:
        written = plant.says(r"voltpursuit pilot (\S+)")[1]
        devices = tomllib.loads((tmp_path / "plant" / "pilot.toml").read_text())["field"]["device"]
        assert [device["element"] for device in devices] == ["source", "roof", "field"]
        port = int(devices[0]["address"].removeprefix("127.0.0.1:"))
        client = SunSpecModbusClientDeviceTCP(3, "127.0.0.1", port, timeout=20)
        client.scan()
        ac, controls = client.models[701][0], client.models[704][0]

        def seen():
            ac.read()
            return ac.W.cvalue / 1000, ac.Var.cvalue / 1000, ac.VL2.cvalue / 2401.8

        assert seen()[2] > 1.07
        with Command("pilot", written, "--out", tmp_path / "pilot") as pilot:
            pilot.sees(lambda: recorded(tmp_path / "pilot") >= 4 and seen()[2] < 1.051)
            assert seen()[0] > 600
            pilot.process.kill()
            killed = time.monotonic()
        # No write can come any more, so the timers as they stand say when the safe state begins.
        controls.read()
        assert controls.WMaxLimPctRvrtTms.value == controls.VarSetRvrtTms.value == HOLD_S + 1
        assert controls.WMaxLimPctRvrtRem.value or time.monotonic() > killed + 2
        plant.sees(lambda: np.allclose(seen()[:2], (495, -99), atol=0.1))
        plant.process.send_signal(signal.SIGTERM)
        assert plant.finish() == 130
    assert read_run(tmp_path / "plant").summary["steps_above"] > 0
    assert replay(tmp_path / "pilot").same


def test_a_watching_pilot_writes_nothing_shows_what_it_would_do_and_names_a_lost_device(tmp_path):
    roof, field = new_inverter(), old_inverter(990)
    for phase in "ABC":
        field[103, f"PhVph{phase}"] = 25500
    field[103, "W"] = 9000
    with Server(roof) as one, Server(field) as other:
        scenario = as_file(tmp_path, pilot_scenario(tmp_path, at(one), at(other, "field")))
        today = dt.date.today()
        with Command("pilot", scenario, "--out", tmp_path / "run", "--metrics-port", 0) as pilot:
            pilot.sees(lambda: recorded(tmp_path / "run") >= 7)
            live = json.loads(fetch(f"{pilot.url}/live.json")[1])
            one.__exit__()
            pilot.says("alarm=device_silent .* devices=roof")
            series = 'voltpursuit_device_trouble{device="roof",feeder="pilot",trouble="silent"} 1'
            pilot.sees(lambda: series in fetch(f"{pilot.url}/metrics")[1])
            pilot.process.send_signal(signal.SIGTERM)
            assert pilot.finish() == 130
    assert {function for _, function in one.requests + other.requests} == {3}
    assert "Watching: nothing is written" in pilot.stderr
    assert live["watching"]
    assert dt.date.fromisoformat(live["date"]) in (today, dt.date.today())
    done = read_run(tmp_path / "run")
    assert max(done.table("setpoints")["q_kvar"].to_pylist()[1::2]) < -10
    assert done.summary["unresponsive_intervals"] == 0 < done.summary["device_trouble_intervals"]
    events = done.table("events", ["event", "detail"]).to_pylist()
    assert any(e["event"] == "device_silent" and e["detail"].startswith("roof ") for e in events)
    midnight = dt.datetime.fromisoformat(live["date"]).timestamp()
    assert abs(midnight + done.table("intervals")["time_s"][-1].as_py() - time.time()) < 3700
    assert live["date"] in write_report(done.folder).read_text()
    assert replay(done).same


def test_q_is_planned_for_the_present_sun_and_a_cloud_is_no_disobedience(tmp_path):
    """A real inverter keeps its Q, where the simulated plant cuts it with the power factor."""
    tables = pilot_scenario(tmp_path, {"element": "roof", "address": "127.0.0.1:1502"}, write=True)
    scenario = load_scenario(tables | {"limits": {"min_power_factor": 0.98, "v_max": 1.035}})
    with closing(open_model(scenario.feeder_source())) as model:
        dispatcher, kvar, ratios = Dispatcher(scenario, model), np.zeros(2), []
        limit_kw, unmetered = model.network.inverters.kva, np.nan * model.state.voltage_pu
        for sun in (0.7, 0.7, 0.1, 0.8, 0.1, 0.7, 0.2, 0.8):
            kw = sun * model.state.available_kw
            seen = {"pv_kw": np.minimum(kw, limit_kw), "pv_kvar": kvar, "voltage_pu": unmetered}
            reply = dispatcher.answer(replace(model.state, available_kw=kw, **seen), "", None)
            limit_kw, kvar = reply.setpoints.p_kw, reply.setpoints.q_kvar
            assert reply.decision.unresponsive == ()
            ratios += list(np.abs(kvar) / np.minimum(kw, limit_kw))
    assert max(ratios) == pytest.approx(np.tan(np.arccos(0.98)), rel=1e-3)


def test_the_clock_is_the_wall_clock_in_the_scenarios_zone(tmp_path):
    tables = pilot_scenario(tmp_path, {"element": "roof", "address": "127.0.0.1:1502"})
    tables["time"] |= {"timezone": "America/Denver", "start": "10:00", "stop": "11:00"}
    now = dt.datetime(2026, 3, 8, 20, 30, 5, tzinfo=dt.UTC)  # the day that lacks an hour
    span = from_now(load_scenario(tables), now).time
    assert (span.date, span.start_s, span.stop_s) == (dt.date(2026, 3, 8), 13.5 * 3600 + 5, None)


def test_check_reads_each_device_and_says_where_it_disagrees_with_the_model(tmp_path):
    small, untimed = new_inverter(kva=44), old_inverter(990)
    small[701, "W"], untimed[123, "VArPct_RvrtTms"] = 300, 0xFFFF
    untimed[103, "PhVphA"] = 2400
    with Server({1: small, 2: untimed}) as server, Server({}) as gone:
        gone.__exit__()
        devices = at(server), at(server, "field", unit=2), at(gone, "source")
        text = check(pilot_scenario(tmp_path, *devices, write=True)).to_text()
    assert {function for _, function in server.requests} == {3}
    for phrase in (
        "can limit P by WMaxLimPct of model 704, with a reversion timer",
        "roof: it is rated 44 kVA, and 440 kVA in the model.",
        "field: it is rated 495 kvar absorbed, and the model counts on 990.",
        "field: it has no timer to set Q, so it is not told to.",
        "field: it reads 240 V where the model's base is 2402 V",
        "source: it takes no connection",
    ):
        assert phrase in text


@pytest.mark.parametrize(
    ("acts", "reports", "meter", "verdict"),
    [
        (1, 1, 1, "has the right signs, by its voltage."),
        (-1, -1, 1, "needs q_command_sign = -1 and q_reading_sign = -1, by its voltage."),
        (
            1,
            -1,
            -1,
            "needs q_reading_sign = -1, by its voltage. The head meter needs q_reading_sign = -1.",
        ),
        (
            0,
            1,
            1,
            "moved neither its voltage nor the head meter clearly. Try under a steadier sky.",
        ),
    ],
)
def test_a_small_step_finds_the_signs_of_q(tmp_path, acts, reports, meter, verdict):
    inverter, head = new_inverter(), Device((1, {}), meter_model())

    def follow():
        hectovars = acts * inverter[704, "VarSet"] // 100
        inverter[701, "Var"], inverter[701, "VL1"] = reports * hectovars, 24498 + hectovars // 10
        head[203, "VAR"] = meter * (600 - hectovars)

    inverter.after_write = follow
    with Server({1: inverter, 2: head}) as server:
        tables = pilot_scenario(tmp_path, at(server), at(server, "source", unit=2), write=True)
        tables["time"]["interval_s"] = 0.02
        assert list(check_signs(load_scenario(tables), "R*")) == [f"roof: it {verdict}"]
        tables["field"]["write"] = False
        with pytest.raises(InputError, match="Add write = true"):
            list(check_signs(load_scenario(tables), "roof"))
    assert (inverter[704, "VarSet"], inverter[704, "VarSetEna"]) == (0, 0)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        ({"element": "feild"}, r"device\[2\].element.*Did you mean 'field'"),
        ({"element": "shop"}, "no inverter or battery 'shop'"),
        ({"element": "PVSystem.Roof", "unit": 2}, "the inverter roof is listed twice"),
        ({}, "unit 1, is listed twice"),
        ({"address": "1502"}, "'1502' is not an address"),
        ({"address": "127.1:1502"}, "is not an address"),
        ({"address": "127.0.0.1:70000"}, "is not an address"),
        ({"sign": 2}, "should be 1 or -1"),
        ({"unit": 256}, r"device\[2\].unit"),
    ],
)
def test_a_slip_in_a_device_is_refused_before_any_connection(tmp_path, second, message):
    with Server({}) as server, pytest.raises(InputError, match=message):
        check(pilot_scenario(tmp_path, at(server), at(server, "field") | second))
    assert server.connections == 0


def test_a_pilot_and_a_study_refuse_each_others_scenarios(tmp_path):
    refused = complete("pilot", write_scenario(tmp_path), cwd=tmp_path)
    assert (refused.code, "a pilot needs devices" in refused.stderr) == (2, True)
    with Server({}) as server, pytest.raises(InputError, match="Use `voltpursuit pilot`"):
        run(pilot_scenario(tmp_path, at(server)), tmp_path / "run", direct=True)


def test_the_commands_of_the_compose_file_rehearse_a_pilot(tmp_path):
    here = {"${SCENARIO:-demo}": "demo", "${SPEED:-60}": 60, "1502": 0, "9464": 0}
    here |= dict.fromkeys(("devices", "0.0.0.0"), "127.0.0.1")
    here |= dict.fromkeys(("/data/pilot.toml", "/devices/pilot.toml"), tmp_path / "pilot.toml")
    plant, pilot = (
        [here.get(w, w) for w in SERVICES[one]["command"]] for one in ("devices", "pilot")
    )
    assert {"devices:/data", "devices:/devices:ro"} <= {
        volume for one in ("devices", "pilot") for volume in SERVICES[one]["volumes"]
    }
    with Command(*plant, cwd=tmp_path) as devices:
        devices.says("voltpursuit pilot")
        with Command(*pilot, "--out", tmp_path / "run", cwd=tmp_path) as running:
            running.sees(lambda: fetch(f"{running.url}/readyz")[0] == 200)
            running.process.send_signal(signal.SIGTERM)
            assert running.finish() == 130
    assert "did not reach" not in running.stderr
