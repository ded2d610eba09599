"""The real `agent` and `plant` commands, against a peer that misbehaves as the test tells it."""

import json
import re
import resource
import signal
import time
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import psutil
import pytest
from running import Command, complete, fetch, recorded, until, write_scenario

from voltpursuit.agent import load_scenario, read_run, replay
from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.federates import link as links
from voltpursuit.federates.helics.addresses import LOOPBACK, claim_ports
from voltpursuit.federates.helics.agent_link import NativeLink
from voltpursuit.federates.helics.broker import Broker
from voltpursuit.federates.helics.plant_link import PlantLink
from voltpursuit.federates.link import Terms
from voltpursuit.federates.mailbox import Instructions
from voltpursuit.federates.signals import Setpoints

NOON_S = 43200.0
KVA = np.array([440.0, 990.0])
FAILING = "voltpursuit_record_failing"

# The command line, with a solver that fails in three ways and then recovers.
FAILING_SOLVER = """
import dataclasses, numpy
from voltpursuit.agent.cli import main
from voltpursuit.agent.control.controller import Controller
decide = Controller.decide
def failing(self, measurement, budget=None):
    decision, minute = decide(self, measurement, budget), (measurement.time_s - 43200) // 60
    if minute == 1:
        raise ZeroDivisionError("a fault")
    if minute == 2:
        return dataclasses.replace(decision, status="failed")
    if minute in (3, 4):
        q_kvar = numpy.array([0.0, numpy.nan if minute == 3 else 5000.0])
        setpoints = dataclasses.replace(decision.setpoints, q_kvar=q_kvar)
        return dataclasses.replace(decision, setpoints=setpoints)
    return decision
Controller.decide = failing
main()
"""


@contextmanager
def facing(command, folder, *flags, out="out", python=("-m", "voltpursuit.agent"), **tables):
    """Start `agent` or `plant`, and give it with the other side's link, joined, and the model."""
    path = write_scenario(folder, **tables)
    scenario = load_scenario(path)
    with ExitStack() as stack:
        broker = stack.enter_context(closing(Broker(2, federation=scenario.federation)))
        arguments = command, path, "--broker", broker.address, "--out", folder / out, *flags
        process = stack.enter_context(Command(*arguments, python=python))
        model = stack.enter_context(closing(open_model(scenario.feeder_source())))
        federation = scenario.federation.model_copy(update={"timeout_s": 120.0})
        terms = Terms("small", broker.address, federation, NOON_S, 60.0)
        if command == "agent":
            link = PlantLink(model, Instructions(model, (), Setpoints(KVA, 0 * KVA)))
        else:
            link = NativeLink(terms, model)
        stack.callback(link.leave)
        link.join(terms) if isinstance(link, PlantLink) else link.join()
        yield process, link, model


class Minutes:
    """Plays the plant, a minute at a time, at full sun and light load, with no meters."""

    def __init__(self, link, model):
        self._link, self._time_s, state = link, NOON_S, model.state
        self.state = replace(
            state,
            demand_kva=0.3 * state.demand_kva,
            voltage_pu=np.nan * state.voltage_pu,
            pv_kw=np.nan * KVA,
            pv_kvar=np.nan * KVA,
        )

    def play(self, lost=False, **signals):
        time_s, self._time_s = self._time_s, self._time_s + 60
        state = None if lost else replace(self.state, time_s=time_s, **signals)
        return self._link.exchange(links.Tick(time_s, True, time_s, self._time_s), state).setpoints


def column(folder, table, name):
    return read_run(folder / "out").table(table)[name].to_pylist()


def test_bad_meters_are_rejected_one_by_one_and_control_goes_on(tmp_path):
    with facing("agent", tmp_path, time={"stop": "12:07"}) as (agent, link, model):
        plant = Minutes(link, model)
        good, demand = plant.play(), plant.state.demand_kva
        faults = [np.array([bad, *demand[1:]]) for bad in (np.nan, np.inf, -1e49, 1e9)]
        for fault in faults:
            np.testing.assert_allclose(plant.play(demand_kva=fault).q_kvar, good.q_kvar, atol=2)
        np.testing.assert_allclose(plant.play(demand_kva=demand[:2]).q_kvar, good.q_kvar, atol=2)
        plant.play()
        assert agent.finish() == 0
    assert good.q_kvar[1] < -100
    assert column(tmp_path, "intervals", "rejected") == [0, 1, 1, 1, 1, 3, 0]
    assert set(column(tmp_path, "intervals", "status")) == {"optimal"}
    assert "demand_kva of shop" in column(tmp_path, "events", "detail")
    assert "alarm=input_rejected" in agent.stderr
    assert "7 rejected values" in agent.stdout


def test_stale_input_holds_then_goes_safe_and_health_says_so(tmp_path):
    safety = {"stale_s": 30, "hold_s": 120, "safe_p_ratio": 0.5, "safe_q_ratio": -0.25}
    with facing("agent", tmp_path, safety=safety) as (agent, link, model):
        plant = Minutes(link, model)
        assert (fetch(f"{agent.url}/healthz")[0], fetch(f"{agent.url}/readyz")[0]) == (200, 503)
        good = plant.play()
        assert fetch(f"{agent.url}/readyz")[0] == 200
        held, _, safe = (plant.play(lost=True) for _ in range(3))
        assert fetch(f"{agent.url}/readyz") == (503, "fallback: safe, stale_input\n")
        assert fetch(f"{agent.url}/healthz")[0] == 200
        np.testing.assert_allclose(plant.play().q_kvar, good.q_kvar, atol=2)
        assert fetch(f"{agent.url}/readyz")[0] == 200
        agent.process.terminate()
        assert agent.finish(timeout_s=10) == 130
    np.testing.assert_array_equal(held.q_kvar, good.q_kvar)
    np.testing.assert_array_equal([safe.p_kw, safe.q_kvar], [KVA / 2, -KVA / 4])
    assert column(tmp_path, "intervals", "fallback") == ["", "hold", "hold", "safe", ""]
    assert "alarm=fallback_safe" in agent.stderr
    assert any("fallback_hold" in line for line in column(tmp_path, "events", "detail"))
    assert read_run(tmp_path / "out").summary["state"] == "interrupted"
    assert replay(tmp_path / "out").same


def test_a_failing_solver_never_sends_nan_or_more_than_the_rating(tmp_path):
    tables = {"time": {"stop": "12:06"}, "safety": {"hold_s": 180}}
    with facing("agent", tmp_path, python=("-c", FAILING_SOLVER), **tables) as (agent, *peer):
        plant = Minutes(*peer)
        sent = [plant.play() for _ in range(6)]
        assert agent.finish() == 0
    assert column(tmp_path, "intervals", "fallback") == ["", "hold", "hold", "hold", "safe", ""]
    assert column(tmp_path, "intervals", "cause")[1:5] == ["solver_failure"] * 4
    assert all((one.q_kvar == sent[0].q_kvar).all() for one in sent[1:4])
    assert list(sent[4].q_kvar) == [0, 0]
    assert "ZeroDivisionError: a fault" in agent.stderr
    assert "4 intervals on a fallback" in agent.stdout


def test_a_deadline_publishes_the_best_point_so_far_and_replays_to_it(tmp_path):
    tables = {"time": {"stop": "12:03"}, "safety": {"deadline_s": 1e-7}}
    with facing("agent", tmp_path, **tables) as (agent, *peer):
        plant = Minutes(*peer)
        sent = [plant.play() for _ in range(3)]
        assert agent.finish() == 0
    assert all((np.hypot(one.p_kw, one.q_kvar) <= KVA + 1e-3).all() for one in sent)
    assert column(tmp_path, "intervals", "deadline_missed") == [True] * 3
    assert column(tmp_path, "intervals", "iterations") == [0] * 3
    assert "optimal" not in column(tmp_path, "intervals", "status")
    assert "alarm=deadline_missed" in agent.stderr
    assert replay(tmp_path / "out").same


def test_a_full_disk_raises_an_alarm_while_control_goes_on(tmp_path):
    with facing("agent", tmp_path) as (agent, *peer):
        plant, process = Minutes(*peer), psutil.Process(agent.process.pid)
        good = plant.play()
        room = process.rlimit(resource.RLIMIT_FSIZE)
        process.rlimit(resource.RLIMIT_FSIZE, (0, room[1]))  # no write to any file succeeds

        def failing():
            lines = fetch(f"{agent.url}/metrics")[1].splitlines()
            return next(float(line.split()[-1]) for line in lines if line.startswith(FAILING))

        until(failing)
        for _ in range(10):
            np.testing.assert_allclose(plant.play().q_kvar, good.q_kvar, atol=2)
        agent.says("event=alarm_raised alarm=record_failing")
        process.rlimit(resource.RLIMIT_FSIZE, room)
        until(lambda: not failing())
        for _ in range(19):
            plant.play()
        assert agent.finish() == 0
    assert column(tmp_path, "intervals", "time_s") == list(NOON_S + 60 * np.arange(30))


def test_a_restarted_agent_goes_on_from_where_it_was_killed(tmp_path):
    limits = {"q_ramp_per_min": 0.01}  # so that the first answer shows what it remembers
    with facing("agent", tmp_path, out="first", limits=limits) as (agent, *peer):
        before = Minutes(*peer).play()
        agent.sees(lambda: any(tmp_path.glob("*/checkpoint.npz")))
        agent.process.kill()
    with facing("agent", tmp_path, time={"stop": "12:01"}, limits=limits) as (agent, *peer):
        after = Minutes(*peer).play(available_kw=0.1 * KVA)  # a cold agent would give no Q
        assert agent.finish() == 0
    assert f"starts warm, from {tmp_path / 'first'}" in agent.stderr
    assert before.q_kvar[1] < -100
    assert after.q_kvar[1] == pytest.approx(before.q_kvar[1] + 0.01 * KVA[1], abs=0.1)
    assert replay(tmp_path / "out").same


def test_a_plant_that_sticks_fails_the_health_check_and_then_the_run(tmp_path):
    with facing("agent", tmp_path, federation={"timeout_s": 4}) as (agent, *peer):
        Minutes(*peer).play()
        assert "stalled" in agent.sees(lambda: fetch(f"{agent.url}/healthz")[1].strip("ok\n"))
        assert agent.finish() == 1
    assert "The plant is stuck" in agent.stderr
    assert read_run(tmp_path / "out").summary["state"] == "failed"


@pytest.mark.parametrize(("stop", "code"), [("12:30", 1), ("never", 0)])
def test_a_plant_that_leaves_ends_an_open_run_and_fails_any_other(tmp_path, stop, code):
    with facing("agent", tmp_path, time={"stop": stop}) as (agent, link, model):
        Minutes(link, model).play()
        link.leave()
        assert agent.finish() == code
    assert "left the federation" in agent.stderr
    assert recorded(tmp_path / "out") == 1


def test_the_plant_goes_on_in_real_time_and_reverts_while_the_agent_is_silent(tmp_path):
    tables = {"time": {"stop": "never"}, "safety": {"hold_s": 120, "safe_p_ratio": 0.5}}
    answer = links.Command(Setpoints(np.array([100.0, 200.0]), np.zeros(2)), 180.0)
    with facing("plant", tmp_path, "--speed", 300, **tables) as (plant, link, _):
        link.receive(NOON_S)
        link.send(answer)
        link.receive(NOON_S + 60)
        plant.says("the inverters go to the safe state")
        minute = 1
        while "follow the agent again" not in plant.stderr:
            link.send(answer)
            minute += 1
            link.receive(NOON_S + 60 * minute)
        link.leave()
        assert plant.finish() == 0
    stages, pv_kw = column(tmp_path, "plant", "fallback"), column(tmp_path, "plant", "pv_kw")
    assert stages[1:4] == ["hold", "hold", "safe"]
    assert pv_kw[1:4] == pytest.approx([300, 300, 715], abs=0.1)
    assert 300 in np.round(pv_kw[4:])


@pytest.mark.parametrize("victim", ["agent", "broker"])
def test_a_killed_peer_or_broker_is_a_named_error_and_the_inverters_revert(tmp_path, victim):
    tables = {"time": {"stop": "never"}, "federation": {"heartbeat_timeout_s": 3}}
    scenario = write_scenario(tmp_path, realtime={"enabled": True, "speed": 600}, **tables)
    with ExitStack() as stack:
        broker = stack.enter_context(Command("broker", "--port", 0, "--scenario", scenario))
        address = broker.says(r"127\.0\.0\.1:\d+")[0]
        plant, agent = (
            stack.enter_context(Command(role, scenario, "--broker", address, "--out", folder))
            for role, folder in (("plant", tmp_path / "out"), ("agent", tmp_path / "agent"))
        )
        plant.sees(lambda: recorded(tmp_path / "out", "steps") >= 2)
        (agent if victim == "agent" else broker).process.send_signal(signal.SIGKILL)
        assert plant.finish(timeout_s=30) == 1
        codes = agent.finish(timeout_s=30), broker.finish(timeout_s=30)
    assert codes == ((-9, 1) if victim == "agent" else (1, -9))
    assert victim == "broker" or "a federate was killed" in broker.stderr
    assert "the agent or the broker is gone" in plant.stderr
    assert column(tmp_path, "plant", "fallback")[-1] == "safe"


def test_a_process_that_stalls_for_less_than_the_heartbeat_is_waited_for(tmp_path):
    paced = {"realtime": {"enabled": True, "speed": 150}, "federation": {"heartbeat_timeout_s": 60}}
    with Command("run", write_scenario(tmp_path, **paced), "--out", tmp_path / "out") as run:
        run.sees(lambda: recorded(tmp_path / "out", "steps") >= 2)
        agent = run.child("agent")
        agent.suspend()
        time.sleep(12)  # long enough for the broker to fall idle and ping it several times
        agent.resume()
        assert run.finish() == 0, run.stderr
    assert recorded(tmp_path / "out") == 30


def test_a_killed_agent_ends_its_own_plant_while_another_feeder_keeps_the_broker_busy(tmp_path):
    tables = {"time": {"stop": "never"}, "realtime": {"enabled": True, "speed": 300}}
    with ExitStack() as stack:
        federation = load_scenario(write_scenario(tmp_path)).federation
        broker = stack.enter_context(closing(Broker(4, federation=federation)))
        commands = {}
        for name, timeout_s in (("north", 5), ("south", 120)):
            path = write_scenario(tmp_path, name, federation={"timeout_s": timeout_s}, **tables)
            path.write_text(path.read_text().replace('name = "small"', ""))
            for role in ("plant", "agent"):
                command = Command(role, path, "--broker", broker.address, "--out", tmp_path / name)
                commands[name, role] = stack.enter_context(command)
        plant, neighbour = commands["north", "plant"], commands["south", "agent"]
        plant.sees(lambda: recorded(tmp_path / "north") >= 2)
        commands["north", "agent"].process.kill()
        assert plant.finish(timeout_s=30) == 1
        assert "The agent is stuck or gone" in plant.stderr
        assert read_run(tmp_path / "north").table("plant")["fallback"].to_pylist()[-1] == "safe"
        so_far = recorded(tmp_path / "south")
        neighbour.sees(lambda: recorded(tmp_path / "south") >= so_far + 5)


def test_a_lone_plant_and_agent_fill_one_folder(tmp_path):
    scenario, out = write_scenario(tmp_path), tmp_path / "out"
    with closing(Broker(2, federation=load_scenario(scenario).federation)) as broker:
        flags = scenario, "--broker", broker.address, "--out", out
        with Command("plant", *flags) as plant, Command("agent", *flags) as agent:
            assert (plant.finish(), agent.finish()) == (0, 0)
    summary = json.loads((out / "summary.json").read_text())
    assert (summary["state"], summary["intervals"], summary["steps"]) == ("finished", 30, 30)
    assert max(read_run(out).extremes["highest"]["voltage_pu"]) < 1.0501  # the plant's own


def test_the_plant_in_the_manual_gets_its_answers(tmp_path):
    manual = (Path(__file__).parents[2] / "docs/topics.md").read_text()
    example = manual.partition("```python")[2].partition("```")[0]
    scenario = write_scenario(tmp_path, time={"stop": "12:03"})
    scenario.write_text(scenario.read_text().replace('name = "small"', 'name = "mine"'))
    with (
        closing(Broker(2, federation=load_scenario(scenario).federation)) as broker,
        Command("agent", scenario, "--broker", broker.address, cwd=tmp_path) as agent,
    ):
        plant = complete(python=["-c", example.replace("127.0.0.1:23404", broker.address)])
        assert (plant.code, agent.finish()) == (0, 0)
    answers = re.findall(r"^(\d+) \[.*, (\S+)\]$", plant.stdout, re.MULTILINE)
    assert [time_s for time_s, _ in answers] == ["0", "60", "120"]
    assert all(float(q_kvar) < 0 for _, q_kvar in answers)
    assert "lacks 2 of 3 loads: shop, house" in agent.stderr


def test_an_absent_broker_is_a_named_error(tmp_path):
    port, claim = claim_ports(LOOPBACK)
    scenario = write_scenario(tmp_path, federation={"join_timeout_s": 0.3})
    with closing(claim):
        plant = complete("plant", scenario, "--broker", f"{LOOPBACK}:{port}", cwd=tmp_path)
    assert plant.code == 1
    assert plant.stderr.startswith(f"Joining the federation at {LOOPBACK}:{port}")
    assert f"No broker answered at {LOOPBACK}:{port} within 0.3 s" in plant.stderr
    assert list((tmp_path / "runs").iterdir()) == []


def test_a_peer_that_never_joins_is_a_named_error(tmp_path):
    scenario = write_scenario(tmp_path, federation={"join_timeout_s": 3})
    with closing(Broker(2)) as broker:
        agent = complete("agent", scenario, "--broker", broker.address, cwd=tmp_path)
    assert agent.code == 1
    assert "The plant did not join the federation" in agent.stderr


def test_ctrl_c_ends_the_wait_for_a_peer(tmp_path):
    with (
        closing(Broker(2)) as broker,
        Command(
            "plant", write_scenario(tmp_path), "--broker", broker.address, cwd=tmp_path
        ) as plant,
    ):
        process = psutil.Process(plant.process.pid)
        plant.sees(lambda: len(process.net_connections("tcp")) >= 3)
        time.sleep(0.2)
        plant.process.send_signal(signal.SIGINT)
        assert plant.finish(timeout_s=10) == 130
