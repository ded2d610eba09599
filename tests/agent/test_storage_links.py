"""Batteries all the way through: topics, peers, real time, fallback, checkpoint, replay, report."""

import json
import subprocess
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np
import pytest
from battery_rig import BATTERY, column, day
from peer_rig import PATIENT, START_S, Peer, federation, python_m
from running import PATIENCE_S, until

from benchmarks.studies import study
from voltpursuit.agent import read_run, replay, run
from voltpursuit.agent.loop.dispatcher import Dispatcher
from voltpursuit.agent.loop.forecasts import PeerForecasts
from voltpursuit.agent.loop.plant import PlantLoop
from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.federates.helics.broker import Broker
from voltpursuit.federates.link import Answer, Command
from voltpursuit.federates.signals import Measurement, Setpoints

PEAK = {"start": "18:00", "stop": "21:00"}
HEAVY = json.dumps({"time_s": [0, 40000, 43200, 86400], "load": [0.3, 0.3, 1.6, 1.6]})


def test_a_federation_gives_the_direct_runs_result_and_replays_exactly(tmp_path):
    scenario = day(tmp_path, time=PEAK)
    done = run(scenario, tmp_path / "out", metrics_port=0)
    p_kw = done.table("storage")["p_kw"].to_numpy()
    assert p_kw.max() > 100
    assert p_kw == pytest.approx(column(study(scenario), "p_kw")[:, 0], abs=1e-6)
    assert done.table("battery_setpoints")["p_kw"].to_numpy() == pytest.approx(p_kw, abs=0.01)
    assert replay(done.folder).same
    assert not replay(done.folder, source=day(tmp_path, time=PEAK, limits={"v_min": 0.96})).same
    assert "Stored (kWh)" in (done.folder / "report.html").read_text()


def test_in_real_time_no_decision_waits_for_a_schedule_and_the_replay_is_exact(tmp_path):
    tables = {
        "time": {"start": "18:00", "stop": "20:00", "step_s": 60},
        "realtime": {"enabled": True, "speed": 900},
    }
    done = run(day(tmp_path, **tables), tmp_path / "out", direct=True, report=False)
    assert done.table("inputs")["awaiting_schedule"][0].as_py()
    assert done.summary["fallback_intervals"] < 60
    assert replay(done.folder).same


def test_a_schedule_from_the_background_is_the_one_made_in_a_study(tmp_path):
    states = []
    for realtime in ({}, {"enabled": True}):
        scenario = day(tmp_path, time=PEAK, realtime=realtime, battery=[BATTERY | {"kw": 50}])
        with closing(PlantLoop(scenario, tmp_path)) as plant:
            controller = Dispatcher(scenario, plant.model).controller
            controller.warm_up()
            seen = plant.advance(next(plant.ticks))
            with closing(controller.storage):
                states.append(until(lambda: controller.decide(seen).storage.shortfalls, 60))  # noqa: B023
    assert states[0] == states[1]


def test_a_silent_agent_leaves_the_batteries_idle(tmp_path):
    scenario = day(tmp_path, time={"step_s": 60}, safety={"hold_s": 120})
    steps = []
    with closing(PlantLoop(scenario, tmp_path)) as plant:
        plant.recorder.on_entry = steps.append
        told = Setpoints(np.zeros(1), np.zeros(1), np.array([200 + 50j]))
        for _, tick in zip(range(5), plant.ticks, strict=False):
            plant.advance(tick)
            plant.act(None if tick.time_s else Answer(0.0, told))
    given = [step.state.battery_kva[0] for step in steps]
    assert given == pytest.approx([200 + 50j] * 3 + [0, 0], abs=0.01)


def test_a_checkpoint_keeps_yesterday(tmp_path):
    scenario = day(tmp_path, forecast={}, time={"step_s": 3600, "stop": "26:00"})
    with closing(PlantLoop(scenario, tmp_path)) as plant:
        learnt, warm, cold = (Dispatcher(scenario, plant.model).controller for _ in range(3))
        for tick in plant.ticks:
            learnt.override(None)
            learnt.decide(seen := plant.advance(tick))
        warm.restore(learnt.checkpoint())
        for one in (warm, cold):
            one.decide(seen)
    ends = [one.storage._schedule.stored_at(33 * 3600)[0] for one in (warm, cold)]
    assert ends[0] < ends[1] - 300  # it makes room for a noon that the cold one has never seen


def test_a_mapped_peer_gives_charge_and_forecast_and_takes_setpoints(tmp_path):
    scenario = day(tmp_path, forecast={"irradiance": None, "load": None, "topic": "weather"})
    topics = {
        "load": {"key": "town", "unit": "pu", "names": "town"},
        "stored": {"key": "soc/{name}", "unit": "%"},
        "setpoint": {"key": "set/{name}", "unit": "kVA"},
    }
    offers = {"town": "double", "soc/b": "double", "weather": "string"}
    script = {0: {"town": 0.3, "soc/b": 10.0, "weather": HEAVY}, 60: {"town": 0.3}, 120: {}}
    with closing(open_model(scenario.feeder_source())) as model:
        terms = {"generators": scenario.generator_names(model), "forecast_topic": "weather"}
        with federation(model, topics, offers, script, ["set/storage.b"], **terms) as (link, peer):
            link.join()
            seen = link.receive(START_S).measurement
            link.send(
                Command(Setpoints(np.zeros(1), np.zeros(1), np.array([-75j - 20])), 60, "", 0)
            )
            later = link.receive(START_S + 60).measurement
    assert (seen.stored_kwh, seen.forecast, later.forecast) == (pytest.approx([150]), HEAVY, "")
    assert peer.heard[60] == {"set/storage.b": -20 - 75j}


def test_a_forecaster_joins_our_own_federates_and_may_leave_early(tmp_path):
    scenario = day(tmp_path, time={"start": "10:00", "stop": "11:00"}, forecast={"topic": "sky"})
    (path := tmp_path / "summary.json").write_text(json.dumps({"scenario": scenario.resolved()}))
    with closing(Broker(3, federation=PATIENT)) as broker, ExitStack() as stack:
        sides = [
            stack.enter_context(
                subprocess.Popen(
                    python_m(side, path, "--broker", broker.address, "--out", tmp_path / side)
                )
            )
            for side in ("plant", "agent")
        ]
        for side in sides:
            stack.callback(side.kill)
        Peer(broker, {"sky": "string"}, {0: {}, 1800: {"sky": HEAVY}})
        assert [side.wait(PATIENCE_S) for side in sides] == [0, 0]
    done = read_run(tmp_path / "agent")
    assert done.table("inputs")["forecast"].to_pylist() == ["", "", HEAVY, ""]
    assert done.summary["warned_intervals"] == 2
    assert replay(done.folder).same


def test_a_peers_forecast_changes_the_schedule_at_once(tmp_path):
    scenario = day(tmp_path, time={"start": "10:00", "step_s": 300})
    with closing(PlantLoop(scenario, tmp_path)) as plant:
        controller = Dispatcher(scenario, plant.model).controller
        before, after = (
            controller.decide(replace(plant.advance(tick), forecast=text)).storage
            for text, tick in zip(("", HEAVY), plant.ticks, strict=False)
        )
    assert not before.shortfalls
    assert after.shortfalls[0].slack[:2] == ("voltage_min", "end")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("sunny", "no JSON object"),
        ('{"time_s": [0, 60], "load": [1]}', "1 values for 2 times"),
        ('{"time_s": [60, 0], "load": [1, 1]}', "rising order"),
        ('{"time_s": [0, 60], "load": [1, NaN]}', "list of numbers"),
        ('{"time_s": [0, 60], "irradiance_w_m2": [1, 9999]}', "from -100 to 2000"),
    ],
)
def test_a_bad_forecast_is_named_once_and_ignored(text, cause):
    forecasts, seen = PeerForecasts("weather", 0.0), Measurement(0.0, *[np.zeros(0)] * 7)
    bad = Measurement(0.0, *[np.zeros(0)] * 7, forecast=text)
    assert cause in forecasts.take(bad)[0]
    assert forecasts.take(bad) == ()
    assert forecasts.given_to(seen).forecast == ""
