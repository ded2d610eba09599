"""Taps and capacitors on command: in both plants, and on the topics of peers."""

import json
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from glm_rig import FEEDER as GLM
from glm_rig import START_S, plain, started
from peer_rig import PATIENT, federation
from regulated import MODEL, STEP

from voltpursuit.agent import InputError, load_scenario, run
from voltpursuit.agent.scenario.simulators import open_model, open_plant
from voltpursuit.federates.feeder import Event, FeederSource, PlantSettings
from voltpursuit.federates.helics.peers.gridlabd import GridlabdDialect
from voltpursuit.federates.helics.peers.link import check_mapping
from voltpursuit.federates.helics.peers.oedisi_commands import PositionEdits
from voltpursuit.federates.helics.peers.settings import Topics
from voltpursuit.federates.link import Command, Terms
from voltpursuit.federates.signals import Setpoints
from voltpursuit.solver.positions.stamps import moved

NAN = np.nan
REGULATED = (
    GLM.replace("from head; to yard", "from top; to yard")
    + """
object regulator_configuration { name usual; connect_type WYE_WYE; Control OUTPUT_VOLTAGE;
    band_center 2450; band_width 30; time_delay 0; raise_taps 16; lower_taps 16; regulation 0.1;
    Type B; PT_phase ABC; }
object node { name top; phases ABCN; nominal_voltage 2400; }
object regulator { name first; phases ABCN; from head; to top; configuration usual; }
object regulator { name second; phases ABCN; from yard; to end; configuration usual; }
object load { name end; phases ABCN; nominal_voltage 2400; constant_power_A 150000+90000j;
    constant_power_B 150000+90000j; constant_power_C 150000+90000j; }
object capacitor { name bank; parent yard; phases ABCN; phases_connected ABCN; pt_phase A;
    nominal_voltage 2400; capacitor_A 60000; capacitor_B 60000; capacitor_C 60000; control VOLT;
    control_level BANK; voltage_set_low 1500; voltage_set_high 1600; time_delay 5; }
"""
)


def valley(folder):
    (folder / "valley.dss").write_text(MODEL)
    return FeederSource(folder / "valley.dss")


def told(*positions, inverters=1):
    return Setpoints(np.zeros(inverters), np.zeros(inverters), positions=np.array(positions))


def test_opendss_takes_whole_steps_in_range_and_gives_devices_back(tmp_path):
    with closing(open_plant(valley(tmp_path), PlantSettings())) as plant:
        plant.advance(0.0)
        own, source_kw = plant.apply(told(*[NAN] * 6)).positions, plant.balance().source_kw
        assert own[4:].tolist() == [0, 0]  # the CapControl has opened the bank's terminal
        plant.apply(told(0.97, 1.3, NAN, NAN, 0, 1))
        held = plant.advance(60.0)
        assert held.positions[[0, 1, 4, 5]] == pytest.approx([1 - 5 * STEP, 1.1, 0, 1])
        assert held.positions[2] > own[2]  # its own control makes up for the tap changer
        assert plant.balance().source_kw < source_kw
        without = plant.apply(told(0.97, 1.3, *held.positions[2:4], 0, 0))
        assert (held.voltage_pu - without.voltage_pu).max() > 0.004
        plant.apply(told(0.97, 1.3, NAN, NAN, 1, 1))
        back = plant.apply(told()).positions
        assert back == pytest.approx(own, abs=3 * STEP)


def test_gridlabd_commands_one_of_two_regulators_that_share_their_settings(tmp_path, gridlabd):
    jam = (Event(START_S + 600, "jam", "tap.first.a"),)
    with started(tmp_path, REGULATED, events=jam) as plant:
        model, own = plant.model, plant.advance(START_S).positions
        low = model.controls[0].positions[12]
        plant.apply(told(*[low] * 3, *[NAN] * 3, 1, 1, 1, inverters=0))
        held = plant.advance(START_S + 120)
        assert held.positions[[0, 1, 2, 6, 7, 8]].tolist() == [low] * 3 + [1] * 3
        assert (held.positions[3:6] > own[3:6]).all()
        ours = moved(model.network, model.stamps(range(9)), model.state.positions, held.positions)
        assert abs(ours.admittance - model.network_at(held.positions).admittance).max() < 1e-6

        plant.apply(None)
        back = plant.advance(START_S + 300).positions
        assert back[[0, 1, 2, 6, 7, 8]] == pytest.approx(own[[0, 1, 2, 6, 7, 8]], abs=2 * STEP)
        plant.advance(START_S + 600)
        jammed = plant.apply(told(*[low] * 3, *[NAN] * 6, inverters=0)).positions
        assert jammed[:3].tolist() == [back[0], low, low]


def test_gridlabds_source_power_and_losses_are_its_own(tmp_path, gridlabd):
    power, losses = plain(tmp_path, GLM, "span.power_in", "span.power_losses")
    with started(tmp_path, GLM) as plant:
        plant.advance(START_S)
        assert plant.balance() == pytest.approx((power.real / 1000, losses.real / 1000), rel=1e-4)


def test_a_closed_loop_commands_taps_and_capacitors_in_gridlabd(tmp_path, gridlabd):
    (tmp_path / "feeder.glm").write_text(REGULATED.replace("band_center 2450", "band_center 2350"))
    (tmp_path / "load.csv").write_text("time_s,load\n36000,0.3\n36600,1.3\n37200,1.3\n")
    tables = {
        "feeder": {"model": str(tmp_path / "feeder.glm")},
        "time": {"start": "10:00", "stop": "10:20", "step_s": 60, "interval_s": 60},
        "profiles": {"load": {"file": str(tmp_path / "load.csv")}, "irradiance": 300},
        "pv": [{"bus": "yard", "pmpp_kw": 50}],
        "cost": {"losses": 1.0, "operation": 0.02},
        "metrics": {"enabled": False},
    }
    watched, commanded = (
        run(load_scenario(tables | {"control": keys}), tmp_path / name, report=False, direct=True)
        for name, keys in {"own": {}, "ours": {"taps": True, "capacitors": True}}.items()
    )
    assert (watched.summary["steps_outside"] > 8, commanded.summary["steps_outside"]) == (True, 0)
    assert commanded.summary["stuck_intervals"] == 0
    assert commanded.table("inputs")["positions"].to_pylist()[-1][6:] == [1, 1, 1]


MAPPED = {
    "load": {"key": "loads", "unit": "kW", "type": "vector"},
    "setpoint": {"key": "pv", "unit": "kVA"},
    "command": [
        {"key": "{name}/tap", "unit": "step", "names": "tap.*"},
        {"key": "steps", "unit": "state", "names": "capacitor.*", "type": "vector"},
    ],
    "remote": {"key": "{name}/remote", "unit": "state"},
}


def test_a_mapped_peer_is_sent_positions_and_told_when_it_has_them_back(tmp_path):
    script = {time_s: {"loads": [1.0] * 4} for time_s in (0, 60, 120)}
    keys = ["sub/tap", "steps", "sub/remote"]
    with (
        closing(open_model(valley(tmp_path))) as model,
        federation(
            model, MAPPED, {"loads": "double_vector"}, script, keys, commanded=(0, 4, 5)
        ) as (link, peer),
    ):
        link.join()
        link.receive(START_S)
        link.send(Command(told(1 - 3 * STEP, NAN, NAN, NAN, 1, 0), 60.0))
        assert link.release(told(*[NAN] * 6), 10.0, START_S + 60)
    assert peer.heard[60] == {"sub/tap": -3, "steps": [1, 0], "sub/remote": 1}
    assert (peer.heard[120]["sub/remote"], "sub/tap" in peer.heard[120]) == (0, False)


def test_a_commanded_device_needs_a_topic(tmp_path):
    terms = Terms("rig", "", PATIENT, START_S, 60.0, commanded=(0, 4, 5))
    with closing(open_model(valley(tmp_path))) as model:
        with pytest.raises(InputError, match=r"commanded position of capacitor\.bank\.1"):
            check_mapping(
                Topics(**MAPPED | {"command": MAPPED["command"][0]}), terms, model, Path("s")
            )
        notices = check_mapping(Topics(**MAPPED | {"remote": []}), terms, model, Path("s"))
    assert any("topics.remote" in notice for notice in notices)


def test_oedisis_edits_move_the_devices_and_give_them_back(tmp_path):
    """Its feeder runs each edit as the OpenDSS command ELEMENT.PROPERTY=VALUE."""
    source = valley(tmp_path)
    with closing(open_model(source)) as model, closing(open_model(source)) as peer:
        edits, own = PositionEdits(model, (0, 4, 5)), peer.state.positions

        def after(*positions):
            for element, values in edits.edits(np.array(positions)):
                for key, value in json.loads(json.dumps(values)).items():
                    peer.dss.Text.Command(f"{element}.{key}={value}")
            peer.dss.Solution.Solve()
            return np.array([control.read(peer.dss) for control in peer.movable])[[0, 4, 5]]

        assert after(0.975, NAN, NAN, NAN, 0, 1) == pytest.approx([0.975, 0, 1])
        assert after(0.975, NAN, NAN, NAN, 0, 0) == pytest.approx([0.975, 0, 0])
        assert after(0.975, NAN, NAN, NAN, 1, 1) == pytest.approx([0.975, 1, 1])
        assert after(*[NAN] * 6) == pytest.approx(own[[0, 4, 5]], abs=3 * STEP)


def test_a_native_gridlabd_is_sent_taps_and_modes(tmp_path, gridlabd):
    (tmp_path / "feeder.glm").write_text(REGULATED)
    model = open_model(FeederSource(tmp_path / "feeder.glm"))

    def dialect(*commanded):
        terms = Terms("f", "", PATIENT, START_S, 60.0, commanded=commanded)
        return GridlabdDialect(Topics(profile="gridlabd"), terms, model, "s")

    with pytest.raises(InputError, match="second shares this configuration"):
        dialect(0, 1, 2)
    every = dialect(*range(9))
    taken = dict(every.messages(told(*[model.controls[0].positions[14]] * 6, 1, 1, 1, inverters=0)))
    released = dict(every.messages(told(inverters=0)))
    assert taken.keys() == {outlet.key for outlet in every.outlets}
    keys = (
        "f/usual/Control",
        "f/bank/control",
        "f/bank/time_delay",
        "f/first/tap_A",
        "f/bank/switchB",
    )
    assert [taken[key] for key in keys] == ["MANUAL", "MANUAL", 0, -2, "CLOSED"]
    assert [released.get(key) for key in keys] == ["OUTPUT_VOLTAGE", "VOLT", 5, None, None]
