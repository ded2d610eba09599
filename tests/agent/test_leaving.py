"""How the agent's run with another program ends, and what that program is left with."""

import json
import os
import signal
import time
from contextlib import ExitStack, closing, contextmanager

import pytest
from peer_rig import PATIENT, Peer, Waiter
from running import write_scenario

from voltpursuit.agent import load_scenario, read_run, replay
from voltpursuit.agent.processes import federate
from voltpursuit.agent.processes.federate import Host, run_agent
from voltpursuit.agent.processes.session import claimed
from voltpursuit.federates.helics.broker import Broker
from voltpursuit.federates.link import FederationError

TOPICS = """
[topics]
irradiance = { key = "sun", unit = "W/m2" }
setpoint = { key = "set/{name}", unit = "kVA" }
"""
SAFETY = {"safe_p_ratio": 0.5, "safe_q_ratio": -0.25}
SAFE = 495 - 247.5j  # of the inverter "field"
FIELD, CHP = "set/field", "set/generator.chp"


def mapped(folder, span, more=""):
    """A scenario with this [time] table, and no `stop` unless that has one."""
    path = write_scenario(folder, time=span, safety=SAFETY, metrics={"enabled": False})
    text = path.read_text()
    path.write_text(
        (text if "stop" in span else text.replace('stop = "12:30"', "")) + TOPICS + more
    )
    return load_scenario(path)


@contextmanager
def joined(scenario, *peers):
    """Gives a function that runs the agent, and the first of the peers, which are made by name."""
    with ExitStack() as stack:
        broker = stack.enter_context(closing(Broker(1 + len(peers), federation=PATIENT)))
        started = [make(broker) for make in peers]

        def run(progress=lambda time_s: None):
            with claimed(scenario.path.parent / "out", scenario.name) as folder:
                run_agent(scenario, folder, Host(lambda: broker.address, progress))
            return read_run(folder)

        yield run, started[0]
        for peer in started:
            peer.join(15)
            assert not peer.is_alive(), "a peer was left waiting"


def sunny(minutes, kind=Peer, listens=(FIELD,)):
    script = {60 * minute: {"sun": 1000.0} for minute in range(minutes)}
    return lambda broker: kind(broker, {"sun": "double"}, script, listens)


def test_without_a_stop_the_agent_runs_past_midnight_for_as_long_as_its_peer(tmp_path):
    with joined(mapped(tmp_path, {"start": "23:58"}), sunny(5)) as (run, _):
        done = run()
    assert (done.summary["state"], done.summary["intervals"]) == ("finished", 5)
    assert done.summary["available_kwh"] == pytest.approx(1300 * 5 / 60)
    assert replay(tmp_path / "out").same


def test_the_last_setpoints_hold_until_the_stop_and_the_safe_state_follows(tmp_path):
    with joined(mapped(tmp_path, {"stop": "12:02"}), sunny(5)) as (run, peer):
        run()
    heard = {time_s: news[FIELD] for time_s, news in peer.heard.items()}
    assert list(heard) == [60, 120, 180]
    assert heard[120] == pytest.approx(heard[60], abs=20)
    assert heard[120] != pytest.approx(SAFE, abs=20)
    assert heard[180] == SAFE


def test_an_error_sends_the_safe_state_and_gives_generators_back(tmp_path):
    def failing(time_s):
        if time_s > 43200:
            raise ZeroDivisionError

    mapped(tmp_path, {})
    with (tmp_path / "small.dss").open("a") as model:
        model.write("New Generator.chp bus1=mid kv=4.16 kw=30 kvar=5 model=1\n")
    with (tmp_path / "small.toml").open("a") as file:
        file.write('[[generator]]\nname = "chp"\np_max_kw = 100\n')
    scenario = load_scenario(tmp_path / "small.toml")
    peer = sunny(4, listens=[FIELD, CHP])
    with joined(scenario, peer) as (run, peer), pytest.raises(ZeroDivisionError):
        run(failing)
    assert peer.heard[60][CHP] != pytest.approx(30 + 5j, abs=1)
    assert peer.heard[120] == pytest.approx({FIELD: SAFE, CHP: 30 + 5j}, abs=0.1)


def interrupting(pause_s):
    """A peer that presses Ctrl-C while the agent waits for its second step, and then takes long."""

    class Slow(Peer):
        def stepped(self, time_s):
            if time_s == 60:
                time.sleep(0.5)
                os.kill(os.getpid(), signal.SIGINT)
                time.sleep(pause_s)

    return sunny(4, Slow)


def test_ctrl_c_during_a_peers_step_waits_for_it_to_take_the_safe_state(tmp_path):
    scenario = mapped(tmp_path, {})
    with joined(scenario, interrupting(0.5)) as (run, peer), pytest.raises(KeyboardInterrupt):
        run()
    assert peer.heard[120][FIELD] == SAFE
    assert read_run(tmp_path / "out").summary["state"] == "interrupted"


def test_a_peer_that_is_stuck_does_not_hold_up_ctrl_c(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(federate, "RELEASE_S", 0.1)
    scenario = mapped(tmp_path, {})
    with joined(scenario, interrupting(3)) as (run, _), pytest.raises(KeyboardInterrupt):
        run()
    assert "The safe state could not be sent" in caplog.text


def test_a_plant_of_your_own_gets_the_safe_state_too(tmp_path):
    path = write_scenario(tmp_path, time={"stop": "12:02"}, safety=SAFETY)
    values = {"load_kw": [90.0], "load_kvar": [30.0], "irradiance_w_m2": [1000.0]}
    values = {f"small/plant/{key}": value for key, value in values.items()}
    names = {"small/plant/names": json.dumps({"loads": ["farm"], "inverters": ["field"]})}
    offers = dict.fromkeys(values, "double_vector") | dict.fromkeys(names, "string")
    script = {60 * minute: names | values for minute in range(5)}
    plant = lambda broker: Peer(broker, offers, script, ["small/agent/p_kw"])  # noqa: E731
    with joined(load_scenario(path), plant) as (run, peer):
        run()
    assert list(peer.heard) == [60, 120, 180]
    assert peer.heard[180] == {"small/agent/p_kw": [220, 495]}


@pytest.mark.parametrize("span", [{"stop": "12:10"}, {}], ids=["stated", "open"])
def test_a_publisher_that_leaves_before_the_other_fails_the_run(tmp_path, span):
    def meter(broker):
        return Peer(broker, {"level": "double"}, {0: {"level": 0.3}}, name="meter")

    scenario = mapped(tmp_path, span, 'load = { key = "level", unit = "pu" }\n')
    with (
        joined(scenario, sunny(10), meter) as (run, peer),
        pytest.raises(FederationError, match=r"'meter', which publishes 'level'.* since 12:00"),
    ):
        run()
    assert peer.heard[max(peer.heard)][FIELD] == SAFE
    assert read_run(tmp_path / "out").summary["state"] == "failed"


@pytest.mark.parametrize(("span", "intervals"), [({"stop": "24:02"}, 5), ({}, 3)])
def test_a_peer_that_only_waits_lasts_until_the_stop_or_midnight(tmp_path, span, intervals):
    scenario = mapped(tmp_path, span | {"start": "23:57"})
    with joined(scenario, sunny(1, Waiter)) as (run, peer):
        summary = run().summary
        peer.done.set()
    assert (summary["state"], summary["intervals"]) == ("finished", intervals)
    assert "left" not in " ".join(summary["notices"])
