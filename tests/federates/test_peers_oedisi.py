"""The messages that OEDISI's feeder really published, replayed over a broker."""

import json
from contextlib import closing

import helics
import numpy as np
import pytest
from opendss_judge import Judge
from peer_rig import FEEDER, PATIENT, Peer, federation

from voltpursuit.agent.control.controller import Controller
from voltpursuit.agent.scenario import load_scenario
from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.federates.helics.peers.sidefiles import oedisi_component, oedisi_terms
from voltpursuit.federates.link import Command, Terms
from voltpursuit.federates.signals import Setpoints
from voltpursuit.solver.errors import InputError
from voltpursuit.solver.flow import PowerFlow

START_S = 11 * 3600.0
TOPICS = {"profile": "oedisi"}
COMMANDS = "rig/change_commands"


@pytest.fixture(scope="module")
def master(shared):
    return shared / "data/oedisi/qsts/master.dss"


@pytest.fixture(scope="module")
def model(master, tmp_path_factory):
    """With its taps left at neutral, which is not where the peer has them."""
    path = tmp_path_factory.mktemp("oedisi") / "neutral.dss"
    path.write_text(f'redirect "{master}"\nset controlmode=off\n')
    with closing(open_model(load_scenario(path).feeder_source())) as opened:
        yield opened


@pytest.fixture
def messages(shared):
    folder = shared / "data/oedisi/messages"
    return {f"feeder/{path.stem}": path.read_text() for path in folder.glob("*.json")}


def replay(model, messages, script=None, topics=TOPICS, start_s=START_S):
    # The feeder's smallest time step delays its first messages to 0.01.
    script = script or {0.01: messages, 1: {}}
    offers = dict.fromkeys(messages, "string")
    return federation(model, topics, offers, script, [COMMANDS], start_s=start_s, interval_s=900.0)


def as_recorded(master, messages, taps):
    """OpenDSS at the recorded step."""
    fixed = [f"transformer.{name[4:]}.taps=[1 {tap}]" for name, tap in taps.items()]
    judge = Judge(master, *fixed, "set controlmode=off")

    def solve(*commands):
        for command in (*commands, "set mode=yearly number=1 stepsize=0 hour=11 sec=0"):
            judge.dss.Text.Command(command)
        judge.dss.Text.Command("set controlmode=off")
        judge.dss.Solution.Solve()
        assert judge.dss.Solution.Converged()
        return judge

    solve()
    recorded = json.loads(messages["feeder/voltages_magnitude"])
    circuit = judge.dss.Circuit
    volts = dict(zip(circuit.AllNodeNames(), circuit.AllBusVMag(), strict=True))
    ours = [volts[node.lower()] for node in recorded["ids"]]
    assert ours == pytest.approx(recorded["values"], rel=2e-4)
    return solve


def test_the_recorded_step_gives_commands_that_hold_the_band_in_opendss(model, master, messages):
    scenario = load_scenario(
        {
            "feeder": {"model": str(master)},
            "time": {"interval_s": 900},
            "limits": {"v_max": 1.045},
            "control": {"margins": False},
            "cost": {"relief_pu": 1e-5},  # so small a fleet holds this limit only at a high price
            "topics": TOPICS,
        }
    )
    controller = Controller(model, scenario.problem(model), scenario.control_settings())
    with replay(model, messages) as (link, peer):
        assert link.join() == ()
        measurement = link.receive(START_S).measurement
        decision = controller.decide(measurement)
        link.send(Command(decision.setpoints, 60.0))
    assert decision.status == "optimal"
    positions = zip(model.controls.names, measurement.positions, strict=True)
    solve = as_recorded(master, messages, {k: x for k, x in positions if k.startswith("tap.")})
    assert solve().extremes()[1] > 1.049
    commands = json.loads(peer.heard[1][COMMANDS])
    assert all(isinstance(command["val"], str) for command in commands)
    judge = solve(*("{obj_name}.{obj_property}={val}".format(**command) for command in commands))
    assert judge.extremes()[1] == pytest.approx(1.045, abs=2e-4)
    given = np.array([judge.powers()[name] for name in model.network.inverters.names])
    assert given.real == pytest.approx(
        np.minimum(decision.setpoints.p_kw, decision.available_kw), abs=0.1
    )
    assert given.imag == pytest.approx(decision.setpoints.q_kvar, abs=0.1)


def test_the_recorded_voltages_follow_from_the_reading(model, messages):
    with replay(model, messages) as (link, _):
        link.join()
        reading = link.receive(START_S).measurement
    taps = model.controls.of_kind("tap")
    steps = (reading.positions[taps] - 1) / 0.00625
    assert steps == pytest.approx(steps.round(), abs=0.01)
    assert abs(reading.positions - model.state.positions)[taps].max() > 0.03
    positions = np.where(np.isnan(reading.positions), model.state.positions, reading.positions)
    network = model.network_at(positions)
    voltages = PowerFlow(network).solve(reading.demand_kva, reading.pv_kw + 1j * reading.pv_kvar)
    assert abs(network.probes.rows @ voltages) == pytest.approx(reading.voltage_pu, abs=1e-4)
    assert model.available_kw(reading.irradiance_w_m2) == pytest.approx(reading.pv_kw, abs=0.01)


def test_steps_bad_messages_and_the_end(model, messages, caplog):
    broken = dict.fromkeys(messages, '{"ids": 3}')
    script = {0.01: messages, 1: broken, 2: messages}
    with replay(model, messages, script, start_s=0.0) as (link, peer):
        link.join()
        readings = []
        for step in range(3):
            readings.append(link.receive(900.0 * step).measurement)
            link.send(Command(Setpoints(np.zeros(9), np.zeros(9)), 60.0))
        peer.join(30)
        assert link.receive(2700.0) is None
    assert [np.isfinite(r.demand_kva).mean() for r in readings] == [1, 0, 1]
    assert "feeder/injections holds no Injection" in caplog.text
    assert "the clock of feeder reads 11:00" in caplog.text
    shares = [c["val"] for c in json.loads(peer.heard[2][COMMANDS]) if c["obj_property"] == "%Pmpp"]
    assert shares == ["0.0"] * 9


def test_another_name_or_another_model_is_named(model, messages):
    with (
        replay(model, messages, topics=TOPICS | {"peer": "feeder1"}) as (link, _),
        pytest.raises(InputError, match="nearest published keys are 'feeder/injections'"),
    ):
        link.join()
    other = {key: text.replace("PVSystem.29", "PVSystem.x") for key, text in messages.items()}
    with replay(model, other) as (link, _):
        link.join()
        with pytest.raises(InputError, match=r"feeder has no pvsystem\.29"):
            link.receive(START_S)


def test_the_answer_wakes_the_feeder_within_the_same_step(model, messages):
    class Feeder(Peer):
        """Keeps time as OEDISI's does: any command interrupts it, and it publishes again."""

        def run(self):
            helics.helicsFederateSetFlagOption(self.federate, helics.HELICS_FLAG_UNINTERRUPTIBLE, 0)
            helics.helicsFederateSetTimeProperty(
                self.federate, helics.HELICS_PROPERTY_TIME_DELTA, 0.01
            )
            self.federate.enter_executing_mode()
            step = 0
            while step < 3:
                granted = self.federate.request_time(step)
                step += granted >= step
                if self.listens[COMMANDS].is_updated():
                    self.heard[round(granted, 2)] = json.loads(self.listens[COMMANDS].string)
                for key, text in messages.items():
                    self.offers[key].publish(text)
            self.federate.disconnect()

    arguments = dict.fromkeys(messages, "string"), {}, [COMMANDS]
    with federation(model, TOPICS, *arguments, kind=Feeder, interval_s=900.0) as (link, peer):
        link.join()
        for step in range(3):
            assert np.isfinite(link.receive(36000.0 + 900 * step).measurement.demand_kva).all()
            link.send(Command(Setpoints(np.full(9, float(step)), np.zeros(9)), 60.0))
    assert {time: commands[1]["val"] for time, commands in peer.heard.items()} == {
        0.02: "0.0",
        1.02: "2.0",
    }


def test_available_power_allows_for_the_irradiance_factor_and_for_what_is_given(tmp_path):
    path = tmp_path / "rig.dss"
    path.write_text(FEEDER + "edit pvsystem.farm irradiance=0.8\nedit pvsystem.roof %pmpp=60\n")
    names = ["PVSystem.farm", "PVSystem.roof"]

    def step(shape, *output_kw):
        powers = {"equipment_ids": names, "ids": ["FAR.1", "MID.2"]}
        given = {"power_real": powers | {"values": output_kw}}
        given["power_imaginary"] = powers | {"values": [0, 0]}
        return {
            "feeder/available_power": json.dumps(
                {"ids": names, "values": [900 * shape, 100 * shape]}
            ),
            "feeder/injections": json.dumps(given),
            **dict.fromkeys(("feeder/voltages_real", "feeder/voltages_imag"), "{}"),
        }

    # The farm is off, then hot and 10% short, then held at its limit.
    script = {0: step(0.5, 0, 50), 1: step(0.5, 324, 50), 2: step(1, 400, 60), 3: {}}
    with (
        closing(open_model(load_scenario(path).feeder_source())) as model,
        replay(model, script[0], script) as (link, peer),
    ):
        link.join()
        available_kw = []
        for number in range(3):
            available_kw.append(link.receive(START_S + 900 * number).measurement.available_kw)
            link.send(Command(Setpoints(np.array([400.0, 110.0]), np.zeros(2)), 60.0))
    assert available_kw == pytest.approx(np.array([[360, 50], [324, 50], [648, 60]]))
    commands = json.loads(peer.heard[3][COMMANDS])
    shares = [float(one["val"]) for one in commands if one["obj_property"] == "%Pmpp"]
    assert shares == pytest.approx([400 / 9, 60])


def test_the_component_takes_the_broker_of_a_shared_configuration(tmp_path):
    def built(**given):
        (tmp_path / "static_inputs.json").write_text(json.dumps({"name": "rig", **given}))
        terms = oedisi_terms(Terms("rig", "127.0.0.1:23404", PATIENT, 0.0, 900.0), tmp_path)
        return terms.broker, terms.federation.core_type

    assert built(broker={"port": 23500}) == ("127.0.0.1:23404", "zmq")  # no component's folder
    component = oedisi_component(str(tmp_path), "agent")
    assert component["capabilities"] == {"broker_config": True}
    (tmp_path / "component_definition.json").write_text(json.dumps(component))
    assert built() == ("127.0.0.1:23404", "zmq")
    assert built(broker={"port": 23500}, coreType="tcp") == ("127.0.0.1:23500", "tcp")
    for given in ({"coreType": "mpi"}, {"broker": {"key": "k"}}, {"broker": 3}):
        with pytest.raises(InputError, match=r"static_inputs\.json.*shared_helics_config"):
            built(**given)
