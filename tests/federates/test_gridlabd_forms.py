"""Models for older versions and for the FBS method, and devices that move or stand idle."""

import numpy as np
import pytest
from glm_rig import (
    FEEDER,
    START_S,
    SWEPT,
    VOLTS,
    flow_error_pu,
    plain,
    position,
    started,
    told,
    volts,
)

from voltpursuit.federates.feeder import Event
from voltpursuit.federates.signals import Setpoints
from voltpursuit.solver.errors import InputError
from voltpursuit.solver.flow import PowerFlow

pytestmark = pytest.mark.usefixtures("gridlabd")

SPUR = """
object overhead_line { name spur; from yard; to shed; phases ABCN; length 800; configuration wire; }
object load { name shed; phases ABCN; nominal_voltage 2400; constant_power_A 25000; }
"""
NO_NEUTRAL = """
object overhead_line_conductor { name acsr; resistance 0.3; geometric_mean_radius 0.02; }
object overhead_line_conductor { name none; resistance 0.0; geometric_mean_radius 0.01; }
object line_spacing { name arm; distance_AB 3; distance_BC 3; distance_AC 6; distance_AN 4; }
object line_configuration {
    name open; conductor_A acsr; conductor_B acsr; conductor_C acsr; conductor_N none; spacing arm;
}
"""
BANK = """
object capacitor {
    name bank; parent yard; phases ABCN; phases_connected ABCN; nominal_voltage 2400; pt_phase ABC;
    capacitor_A 50000; capacitor_B 50000; capacitor_C 50000; control MANUAL;
    switchA CLOSED; switchB CLOSED; switchC CLOSED;
}
"""
REGULATED = FEEDER.replace("from head", "from top") + (
    """
object node { name top; phases ABCN; nominal_voltage 2400; }
object regulator { name reg; from head; to top; phases ABCN; configuration taps; }
object regulator_configuration {
    name taps; connect_type WYE_WYE; Type A; regulation 0.1; raise_taps 16; lower_taps 16; SETTINGS
}
"""
)


@pytest.mark.parametrize(
    ("text", "notice"),
    [
        (SWEPT + SPUR.replace("length 800", "length 0 ft"), "no length are made 0.1 ft long: spur"),
        (
            "schedule day { * * * * * 2; }\n"
            + FEEDER.replace("_A 40000+9000j;", "_A day*45000; constant_power_A day*100;"),
            "first schedule: pump.constant_power_A",
        ),
        (SWEPT.replace("configuration wire", "configuration open") + NO_NEUTRAL, "one: none"),
        (
            SWEPT
            + SPUR.replace("to shed", "to bank").replace("name shed;", "name shed; parent yard;")
            + BANK.replace("parent yard; ", "").replace("ABCN", "ABCD"),
            "in place of FBS",
        ),
        (FEEDER + BANK.replace("MANUAL;", "MANUAL; service_status OUT_OF_SERVICE;"), "capacitor"),
        (
            FEEDER + "module reliability;\nobject fault_check { eventgen_object gale; }\n"
            'object eventgen { name gale; fault_type "SLG-B"; manual_outages'
            ' "span,2023-05-01 01:00:00,2023-05-01 02:00:00"; }',
            "eventgen 'gale' are not played",
        ),
        (
            FEEDER + "object windturb_dg { name vane; parent yard; phases ABCN; Rated_VA 90000;"
            " Gen_status ONLINE; Turbine_implementation POWER_CURVE; Turbine_Model GENERIC_DEFAULT;"
            ' power_curve_csv "curve.csv"; }',
            "windturb_dg",
        ),
    ],
    ids=[
        "no length",
        "twice",
        "no neutral",
        "lone capacitor",
        "idle capacitor",
        "outages",
        "wind curve",
    ],
)
def test_a_model_that_gridlabd_solves_has_the_same_voltages(tmp_path, text, notice):
    (tmp_path / "curve.csv").write_text("0,30000\n10,60000\n30,60000\n")
    alone = plain(tmp_path, text, "yard.voltage_A", "yard.voltage_B")
    with started(tmp_path, text) as plant:
        measured = plant.advance(START_S)
        ours = [volts(plant, measured, f"yard.{phase}") for phase in "ab"]
        assert ours == pytest.approx(np.abs(alone), abs=0.02)
        assert flow_error_pu(plant, measured) < 1e-5
        assert notice in told(plant)


def test_with_no_swing_bus_every_root_is_a_source(tmp_path):
    second = SPUR.replace("from yard", "from other")
    second += "object node { name other; phases ABCN; nominal_voltage 2400; }\n"
    text = SWEPT.replace("bustype SWING;", "") + second
    (alone,) = plain(tmp_path, text, "shed.voltage_A")
    with started(tmp_path, text) as plant:
        assert volts(plant, plant.advance(START_S), "shed.a") == pytest.approx(abs(alone), abs=0.02)
    lone = "module powerflow;\nobject load { name yard; phases AN; nominal_voltage 2400; }"
    with started(tmp_path, lone) as plant:
        assert volts(plant, plant.advance(START_S)) == pytest.approx(VOLTS)


def test_old_properties_and_repeated_numbers_are_read(tmp_path):
    pv = """object inverter { name unit; parent yard; phases ABCN; inverter_efficiency 1; }
        object solar { parent unit; rated_power 70000; derating 1; soiling 1; OLD }"""
    alone = plain(tmp_path, FEEDER + pv.replace("OLD", ""), "unit.VA_Out")
    text = FEEDER + pv.replace("OLD", "generator_mode SUPPLY_DRIVEN; phases ABCN;")
    text = text.replace("object node", "object node:3").replace("object meter", "object meter:3")
    text = text.replace("to yard;", "to meter:3; continuous_rating 77;")
    with started(tmp_path, text) as plant:
        assert plant.advance(START_S).pv_kw == pytest.approx(np.real(alone) / 1000)
        assert all(word in told(plant) for word in ("solar.generator_mode", "dropped: meter:3"))
    with pytest.raises(InputError, match="line 7: more than one object is meter:3"):
        started(tmp_path, text + "\nobject meter:3 { phases ABCN; parent head; }")


def test_a_triplex_node_keeps_the_demands_of_version_4(tmp_path):
    (tmp_path / "q.csv").write_text("2023-04-03 10:00:00,700\n")
    text = """module tape;
        clock { timezone PST8; starttime '2023-04-03 10:00:00'; }
        object triplex_meter { name drop; phases AS; nominal_voltage 120; }
        object triplex_node:4 {
            name flat; parent drop; phases AS; nominal_voltage 120;
            power_12_real 3000; impedance_1 14.4; power_2 500;
        }
        object player { parent triplex_node:4; property power_12_reac; file q.csv; }"""
    with started(tmp_path, "module powerflow;\n" + text) as plant:
        names, kva = plant.model.network.loads.names, plant.advance(START_S).demand_kva
        expected = {"flat.12": 3 + 0.7j, "flat.1.z": 1, "flat.2": 0.5}
        assert dict(zip(names, kva, strict=True)) == pytest.approx(expected)


def test_an_object_that_aborts_gridlabd_gives_its_reason(tmp_path):
    house = """module residential { implicit_enduses NONE; }
        object house { object range { oven_setpoint 450; oven_volume 4; }; }"""
    with pytest.raises(InputError, match="oven thermostat is set to 450") as caught:
        started(tmp_path, FEEDER + house)
    assert "NR" not in str(caught.value)


def test_a_line_follows_its_own_status(tmp_path):
    (tmp_path / "status.csv").write_text("2023-04-03 10:00:00,OPEN\n+1m,CLOSED\n")
    player = "status OPEN; object player { property status; file status.csv; }; length"
    with started(tmp_path, FEEDER + SPUR.replace("length", player)) as plant:
        steps = [plant.advance(START_S + seconds) for seconds in (0, 60)]
        assert [np.isnan(volts(plant, m, "shed.a")) for m in steps] == [True, False]
        assert max(flow_error_pu(plant, measured) for measured in steps) < 1e-5


@pytest.mark.parametrize("amperes", [2, 200], ids=["overloaded", "by an event"])
def test_a_blown_fuse_cuts_off_its_load(tmp_path, amperes):
    (alone,) = plain(tmp_path, FEEDER, "yard.voltage_A")
    fuse = f"""object fuse {{ name link; from yard; to shed; phases AN; current_limit {amperes}; }}
        object load {{ name shed; phases AN; nominal_voltage 2400; constant_power_A 25000; }}"""
    events = (Event(START_S, "set", "switch.link", 0),) if amperes > 100 else ()
    with started(tmp_path, FEEDER + fuse, events=events) as plant:
        for measured in (plant.advance(START_S), plant.advance(START_S + 60)):
            assert np.isnan(volts(plant, measured, "shed.a"))
            assert volts(plant, measured) == pytest.approx(abs(alone), abs=0.02)


def test_an_event_cannot_close_a_fuse(tmp_path):
    fuse = SPUR.replace("overhead_line", "fuse").replace("length 800; configuration wire;", "")
    with pytest.raises(InputError, match="Make it a switch"):
        started(tmp_path, FEEDER + fuse, events=(Event(START_S, "set", "switch.spur.a", 1),))


@pytest.mark.parametrize(("level", "others"), [("INDIVIDUAL", 1), ("BANK", 0)])
def test_an_event_moves_an_automatic_capacitor(tmp_path, level, others):
    """Its own control closes it first, and would close it again."""
    control = f"VOLT; control_level {level}; voltage_set_low 2500; voltage_set_high 2600;"
    bank = BANK.replace("MANUAL;", f"{control} time_delay 20;").replace("CLOSED", "OPEN")
    events = (Event(START_S + 120, "set", "capacitor.bank.b", 0),)
    with started(tmp_path, FEEDER + bank, events=events) as plant:
        steps = [plant.advance(START_S + 60 * minute) for minute in range(5)][1:]
        assert [position(plant, m, "capacitor.bank.b") for m in steps] == [1, 0, 0, 0]
        assert position(plant, steps[-1], "capacitor.bank.a") == others
        assert flow_error_pu(plant, steps[1]) < 1e-5
        assert "manual control from its first event: capacitor.bank.b" in told(plant)


@pytest.mark.parametrize(
    "text",
    [
        REGULATED.replace(
            "SETTINGS",
            """Control LINE_DROP_COMP; control_level BANK; PT_phase A; CT_phase C; time_delay 5;
            band_center 122; band_width 1; power_transducer_ratio 20; current_transducer_ratio 10;
            compensator_r_setting_A 1; compensator_r_setting_C 5;""",
        ),
        REGULATED.replace("SETTINGS", "Control MANUAL; band_center 2400;")
        + """object volt_var_control {
            substation_link span; regulator_list "reg"; voltage_measurements "top,yard";
            minimum_voltages 2200; maximum_voltages 2600; desired_voltages 2480;
            max_vdrop 99; low_load_deadband 10; high_load_deadband 10; }""",
    ],
    ids=["banked line-drop compensation", "volt_var_control"],
)
def test_taps_come_to_rest_inside_the_band_that_the_model_knows(tmp_path, text):
    with started(tmp_path, text) as plant:
        plant.advance(START_S)
        measured = plant.advance(START_S + 900)
        network = plant.model.network_at(measured.positions)
        v = PowerFlow(network).solve(measured.demand_kva, measured.pv_kw + 0j)
        assert min(measured.positions) > 1.01
        assert network.regulators.names == ("reg.a", "reg.b", "reg.c")
        assert (abs(abs(network.regulators.rows @ v) - 1) <= network.regulators.half_band).all()


def test_the_models_minimum_timestep_is_kept(tmp_path):
    """GridLAB-D puts off an event until the next whole multiple, and is then far quicker."""
    (tmp_path / "p.csv").write_text("2023-04-03 10:00:00,1000\n+10s,2000\n+60s,3000\n")
    player = "object player { parent pump; property constant_power_A; file p.csv; }\n"
    text = FEEDER + player + "#set minimum_timestep=60\n"
    with started(tmp_path, text) as plant:
        assert plant._session.simulator.clock.minimum_step_s == 60
        played = [plant.advance(START_S + seconds).demand_kva[0] for seconds in (0, 5, 60, 135)]
        assert played == [1, 1, 2, 3]
        assert plant.apply(Setpoints(np.zeros(0), np.zeros(0))).time_s == START_S + 135
