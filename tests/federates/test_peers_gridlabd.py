"""The gridlabd package has no helics_msg. Here a stand-in reads our files as helics_msg does, and
moves the values in and out of a real GridLAB-D."""

import json
import os
import shlex
import subprocess
import sys
import threading
from contextlib import closing

import helics
import numpy as np
import pytest
from peer_rig import PATIENT

from voltpursuit.agent.commands.export import export_federation
from voltpursuit.agent.scenario import load_scenario
from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.federates.gridlabd.glm import Document
from voltpursuit.federates.gridlabd.simulator import Simulator
from voltpursuit.federates.gridlabd.staging import Edits
from voltpursuit.federates.gridlabd.worker import number
from voltpursuit.federates.helics.broker import Broker
from voltpursuit.federates.helics.peers.link import open_link
from voltpursuit.federates.link import Command, Terms
from voltpursuit.federates.signals import Setpoints
from voltpursuit.solver.errors import InputError
from voltpursuit.solver.flow import PowerFlow

MODEL = """
module powerflow { solver_method NR; }
module generators;
module residential { implicit_enduses NONE; }
object line_configuration { name wire; z11 0.8+0.9j; z22 0.8+0.9j; z33 0.8+0.9j; }
object regulator_configuration {
  name taps; connect_type WYE_WYE; Control MANUAL; Type B; regulation 0.1;
  raise_taps 16; lower_taps 16; band_center 2400; band_width 30;
}
object node { name head; phases ABCN; bustype SWING; nominal_voltage 2400; }
object node { name top; phases ABCN; nominal_voltage 2400; }
object regulator { name reg; from head; to top; phases ABCN; configuration taps; }
object overhead_line { name span; from top; to Far; phases ABCN; length 5280; configuration wire; }
object meter { name Far; phases ABCN; nominal_voltage 2400; }
object capacitor {
  name bank; parent Far; phases ABCN; phases_connected A; nominal_voltage 2400; control MANUAL;
  capacitor_A 20000; switchA OPEN;
}
object load {
  name Mill; parent Far; phases ABCN; nominal_voltage 2400;
  constant_power_A 30000+9000j; constant_impedance_B 200+50j; constant_current_C -4+9j;
}
object inverter {
  name Farm; parent Far; phases ABCN; rated_power 100000; inverter_efficiency 0.95;
  inverter_type FOUR_QUADRANT; four_quadrant_control_mode CONSTANT_PF; generator_status ONLINE;
  power_factor 1;
}
object solar {
  name panels; parent Farm; rated_power 250000; SOLAR_TILT_MODEL PLAYERVALUE;
  Insolation 80;
}
"""
HOUSE = """
object transformer_configuration {
  name can; connect_type SINGLE_PHASE_CENTER_TAPPED; power_rating 50; powerA_rating 50;
  primary_voltage 2400; secondary_voltage 120; resistance 0.01; reactance 0.02;
}
object transformer { name pole; from Far; to drop; phases AS; configuration can; }
object triplex_meter { name drop; phases AS; nominal_voltage 120; }
object house {
  name home; parent drop;
  object ZIPload { name oven; base_power 3; power_fraction 1; power_pf 1; impedance_fraction 0; };
}
"""
SCENARIO = """
name = "rig"
[feeder]
model = "my model.glm"
[[pv]]
name = "barn"
bus = "Far"
phases = "b"
pmpp_kw = 50
[topics]
profile = "gridlabd"
"""
SUN = 'irradiance = { key = "{peer}/panels/Insolation", unit = "W/ft2", names = "barn" }'


def write(folder, model=MODEL, scenario=SCENARIO + SUN):
    (folder / "my model.glm").write_text(model)
    (folder / "rig.toml").write_text(scenario)
    return load_scenario(folder / "rig.toml")


def helics_msg(federate, home, simulator, script):
    config = json.loads((home / "helics.json").read_text())
    try:
        outs, ins = (
            [(find(federate, i), tuple(json.loads(e["info"]).values())) for i, e in enumerate(it)]
            for find, it in (
                (helics.helicsFederateGetPublicationByIndex, config["publications"]),
                (helics.helicsFederateGetInputByIndex, config["subscriptions"]),
            )
        )
        federate.enter_executing_mode()
        now, changes, seconds = 0, [], 0
        while True:
            simulator.solve(changes + script.get(now, []), seconds)
            for (topic, _), text in zip(outs, simulator.texts([it for _, it in outs]), strict=True):
                value = number(text)
                kinds = {
                    "complex": complex,
                    "double": lambda x: x.real,
                    "int64": lambda x: int(x.real),
                }
                topic.publish(text if topic.type == "string" else kinds[topic.type](value))
            if now == max(script):
                break
            granted = int(federate.request_time(min(time for time in script if time > now)))
            now, seconds = granted, granted - now
            changes = [
                (*it, f"{t.complex:+.15g}" if t.type == "complex" else repr(t.double))
                for t, it in ins
                if t.is_updated()
            ]
    finally:
        federate.disconnect()


@pytest.mark.parametrize("text", [MODEL, MODEL + HOUSE], ids=["zip loads", "a house"])
def test_gridlabd_follows_the_setpoints_and_we_follow_its_state(tmp_path, text):
    scenario = write(tmp_path, text)
    moves = [("Mill", "constant_power_A", "50000+5000j"), ("reg", "tap_A", "4")]
    moves += [("bank", "switchA", "CLOSED"), ("panels", "Insolation", "60")]
    script = {60: moves, 150: []}
    with (
        closing(Broker(2, federation=PATIENT)) as broker,
        closing(open_model(scenario.feeder_source())) as model,
    ):
        home = export_federation(scenario, tmp_path / "out", broker.address).parent / "rig/gridlabd"
        both = tmp_path / "both.glm"
        both.write_text((home / "voltpursuit_main.glm").read_text())
        simulator = Simulator(Document(both), Edits())
        # Before the agent's: a federate that names no core takes any that is open in its process.
        federate = helics.helicsCreateValueFederateFromConfig(str(home / "helics.json"))
        given = federate, home, simulator, script
        peer = threading.Thread(target=helics_msg, args=given, daemon=True)
        link = open_link(scenario.topics, Terms("rig", broker.address, PATIENT, 0.0, 60.0), model)
        try:
            peer.start()
            assert link.join() == ()
            first = link.receive(0.0).measurement
            link.send(Command(Setpoints(np.array([100.0, 20.0]), np.array([-60.0, 9.0])), 60.0))
            second = link.receive(60.0).measurement
            link.send(Command(Setpoints(np.array([290.0, 55.0]), np.array([-70.0, 0.0])), 60.0))
            third = link.receive(120.0).measurement
        finally:
            link.leave()
            peer.join(30)
            simulator.close()

    assert first.demand_kva[:3] == pytest.approx(model.state.demand_kva[:3])
    assert first.available_kw[0] == pytest.approx(model.state.available_kw[0], rel=0.01)
    assert first.pv_kw[0] == pytest.approx(first.available_kw[0], rel=1e-3)
    assert second.demand_kva[0] == pytest.approx(50 + 5j)
    assert second.pv_kw + 1j * second.pv_kvar == pytest.approx([100 - 60j, 20 + 9j], abs=0.01)
    positions = dict(zip(model.controls.names, second.positions, strict=True))
    assert (positions["tap.reg.a"], positions["capacitor.bank.a"]) == pytest.approx((1 / 0.975, 1))
    # With limits above the sun, both give all of it, and the reactive power too.
    sun = [third.available_kw[0], 50 * 60 / 0.3048**2 / 1000]
    assert third.available_kw[0] < 0.8 * first.available_kw[0]
    assert third.pv_kw == pytest.approx(sun, rel=1e-3)
    assert third.pv_kvar == pytest.approx([-70, 0], abs=0.01)
    network = model.network_at(third.positions)
    voltages = PowerFlow(network).solve(third.demand_kva, third.pv_kw + 1j * third.pv_kvar)
    served = network.probes.served
    assert abs(network.probes.rows @ voltages)[served] == pytest.approx(
        third.voltage_pu[served], abs=1e-5
    )
    assert third.demand_kva[3:].real.sum() >= (2.9 if "house" in text else 0)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"scenario": SCENARIO}, "no panels to tell the sun on barn"),
        ({"model": MODEL.replace("name Mill;", "")}, "needs a name for this load"),
        ({"scenario": SCENARIO.replace('"gridlabd"', '"oedisi"')}, "does not fit"),
    ],
)
def test_a_model_that_helics_msg_cannot_drive_is_refused(tmp_path, change, words):
    with pytest.raises(InputError, match=words):
        export_federation(write(tmp_path, **change), tmp_path / "out")
    assert not (tmp_path / "out").exists()


CLOCK = (
    "clock { timezone PST8; starttime '2023-04-03 10:00:00'; stoptime '2023-04-03 10:05:00'; }\n"
)


def run_without_helics(path, statement):
    """Load the exported model in GridLAB-D, as its entry in the federation file starts it."""
    entry = next(f for f in json.loads(path.read_text())["federates"] if "env" in f)
    home, (_, main) = path.parent / entry["directory"], shlex.split(entry["exec"])
    lines = (home / main).read_text().splitlines()
    kept = [line for line in lines if "connection" not in line and "helics_msg" not in line]
    (home / main).write_text("\n".join(kept) + "\n")
    script = (
        f"import ctypes, gridlabd, os; core = gridlabd.DirectGridLabD(); core.load_glm([{main!r}]);"
        f"{statement}; ctypes.CDLL(None).fflush(None); os._exit(0)"
    )
    options = {"cwd": home, "env": os.environ | entry["env"], "timeout": 120, "text": True}
    done = subprocess.run([sys.executable, "-u", "-c", script], capture_output=True, **options)
    assert done.returncode == 0, done.stderr
    return home, done.stdout


def test_gridlabd_finds_the_model_from_the_exported_entry(tmp_path):
    path = export_federation(write(tmp_path), tmp_path / "out")
    _, said = run_without_helics(
        path, "print(core.get_property('Farm', 'four_quadrant_control_mode'))"
    )
    assert "CONSTANT_PQ" in said


def test_gridlabd_wakes_in_every_interval_and_an_older_inverter_keeps_its_power(tmp_path, caplog):
    older = MODEL.replace("FOUR_QUADRANT", "PWM").replace("rated_power 100000;", "")
    time = '\n[time]\nstart = "10:00"\nstop = "10:04"\nstep_s = 60'
    scenario = write(tmp_path, CLOCK + older, SCENARIO + SUN + time)
    path = export_federation(scenario, tmp_path / "out")
    assert "clock" not in caplog.text
    home, said = run_without_helics(
        path, "core.run(); print(core.get_property('Farm', 'VA_Out')[1])"
    )
    rows = (home / "voltpursuit_wakings.csv").read_text().splitlines()
    assert [row[11:19] for row in rows if row[0] != "#"][:4] == [f"10:0{k}:00" for k in range(4)]
    with closing(open_model(scenario.feeder_source())) as model:
        kw = number(said.splitlines()[-1].rpartition("...")[2]).real / 1000
        assert kw == pytest.approx(model.state.pv_kw[0], rel=1e-4)


def test_an_export_says_where_the_models_clock_is_not_the_runs(tmp_path, caplog):
    time = '\n[time]\nstart = "06:00"\nstop = "07:00"'
    scenario = write(tmp_path, CLOCK + "#set minimum_timestep=30\n" + MODEL, SCENARIO + SUN + time)
    export_federation(scenario, tmp_path / "out")
    assert "starts at 2023-04-03 10:00:00, and the run at 2023-04-03 06:00:00" in caplog.text
    assert "stops after 300 s, and the run lasts 3600 s" in caplog.text
    assert "topics.period_s = 30" in caplog.text
