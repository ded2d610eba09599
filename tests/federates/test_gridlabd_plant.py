from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from glm_rig import flow_error_pu, position

from voltpursuit.agent.scenario.simulators import open_plant
from voltpursuit.federates.feeder import AddedPV, Event, FeederSource, PlantSettings
from voltpursuit.federates.gridlabd.simulator import SimulatorError
from voltpursuit.federates.inverters import volt_var_setpoints
from voltpursuit.federates.series import Profile
from voltpursuit.federates.signals import Setpoints
from voltpursuit.solver.errors import InputError

pytestmark = pytest.mark.usefixtures("gridlabd")

MODELS = Path(__file__).parent / "glm"
NOON = 43200.0
DRIVERS = """
module tape;
schedule halves {
    0-29 * * * * 1
    30-59 * * * * 2
}
object load {
    name shift; parent town; phases ABCN; nominal_voltage 7200;
    base_power_A halves*10000; power_fraction_A 1;
    object player { property constant_power_B; file shift.player; };
}
object player { parent field_panels; property Insolation; file sun.player; }
object player { parent grid; property voltage_A; file grid.player; }
"""


def ramp(first, last, seconds=600):
    return Profile(np.array([NOON, NOON + seconds]), np.array([first, last], float))


def start(path="primary.glm", added=(), **settings):
    source = FeederSource(MODELS / path, added)
    return closing(open_plant(source, PlantSettings(start_s=NOON, **settings)))


def demand(plant, measured, name):
    return measured.demand_kva[plant.model.network.loads.names.index(name)]


def voltage(plant, measured, name):
    return measured.voltage_pu[plant.model.network.probes.names.index(name)]


@pytest.fixture
def driven(tmp_path):
    text = (MODELS / "primary.glm").read_text()
    text = text.replace("name field_panels;", "name field_panels; SOLAR_TILT_MODEL PLAYERVALUE;")
    (tmp_path / "driven.glm").write_text(text + DRIVERS)
    (tmp_path / "shift.player").write_text(
        "2024-06-01 00:00:00,5000\n2024-06-01 12:10:00,7000\n+1s,0\n"
    )
    (tmp_path / "sun.player").write_text(
        "2024-06-01 00:00:00,92.903\n2024-06-01 12:10:00,46.4515\n"
    )
    (tmp_path / "grid.player").write_text(
        "2024-06-01 00:00:00,39837\n2024-06-01 12:20:00,40633.74\n"
    )
    return tmp_path / "driven.glm"


@pytest.mark.parametrize("name", ["primary.glm", "triplex.glm"])
def test_a_load_profile_scales_every_form_of_load(name):
    with start(name, load=ramp(1, 0), irradiance=ramp(1000, 0)) as plant:
        given = [not name.endswith("metered") for name in plant.model.network.loads.names]
        base = abs(plant.model.state.demand_kva[given])
        for time_s, share in ((0, 1), (300, 0.5), (600, 0)):
            measured = plant.advance(NOON + time_s)
            assert abs(measured.demand_kva[given]) == pytest.approx(share * base, abs=1e-9)
            assert measured.pv_kw == pytest.approx(share * plant.model.network.inverters.pmpp_kw)
            assert flow_error_pu(plant, measured) < 1e-5


def test_a_named_profile_wins_over_a_pattern_and_the_common_one():
    loads = {"SHOP.c": ramp(2, 2), "shop.*": ramp(0.25, 0.25)}
    with start(load=ramp(0.5, 0.5), loads=loads, inverters={"f*": ramp(200, 200)}) as plant:
        measured = plant.advance(NOON)
        demands = [demand(plant, measured, name).real for name in ("shop.a", "shop.c", "barn.b")]
        assert demands == pytest.approx([15, 80, 15])
        assert measured.irradiance_w_m2[0] == 200


def test_added_pv_with_no_profile_is_named_for_its_steady_sun():
    added = (AddedPV("extra", "town", 10.0, 11.0),)
    with start(added=added) as bare, start(added=added, irradiance=ramp(0, 1000)) as lit:
        assert "day and night at: extra." in bare.notices[0]
        assert not any("day and night" in notice for notice in lit.notices)


def test_setpoints_act_at_once_within_the_inverters_region():
    with start(irradiance=ramp(1000, 0)) as plant:
        before = plant.advance(NOON)
        after = plant.apply(Setpoints(np.array([480.0]), np.array([-900.0])))
        assert (after.time_s, after.pv_kw[0], after.pv_kvar[0]) == pytest.approx((NOON, 480, -360))
        assert voltage(plant, after, "farm.a") < voltage(plant, before, "farm.a") - 0.005
        assert flow_error_pu(plant, after) < 1e-5
        night = plant.advance(NOON + 600)
        assert (night.pv_kw[0], night.pv_kvar[0]) == (0, -600)
        assert flow_error_pu(plant, night) < 1e-5
        assert plant.apply(None).pv_kvar[0] == 0


def test_the_models_players_and_schedules_play_on_time(driven):
    expected = {0: (10, 5), 599: (10, 5), 600: (10, 7), 601: (10, 0), 1799: (10, 0), 1800: (20, 0)}
    with start(driven) as plant:
        for time_s, kw in expected.items():
            plant.advance(NOON + time_s)
            measured = plant.apply(None)  # solving again must not move the clock
            assert [demand(plant, measured, f"shift.{p}") for p in "ab"] == pytest.approx(kw)
            assert measured.irradiance_w_m2[0] == pytest.approx(
                500 if time_s >= 600 else 1000, 1e-5
            )
            assert measured.pv_kw[0] == pytest.approx(262 if time_s >= 600 else 525, rel=0.03)
            assert flow_error_pu(plant, measured) < 1e-5
        assert position(plant, measured, "tap.grid.a") == pytest.approx(1.02)


def test_a_profile_takes_the_place_of_players_and_schedules(driven):
    with start(driven, load=ramp(3, 3, 1), loads={"[tm]*": ramp(1, 1)}) as plant:
        plant.advance(NOON)
        measured = plant.advance(NOON + 1800)
        assert [demand(plant, measured, f"shift.{p}") for p in "ab"] == pytest.approx([30, 15])


def test_regulators_and_capacitors_move_after_their_delays():
    with start(load=ramp(0.5, 3.5, 1)) as plant:
        steps = [plant.advance(NOON + time_s) for time_s in (0, 1, 10, 40, 100, 900)]
        taps = [position(plant, measured, "tap.ldc.a") for measured in steps]
        assert taps[1] == taps[2] < taps[3] < taps[4] < taps[5]
        states = [position(plant, measured, "capacitor.wye_bank.a") for measured in steps]
        assert (states[2], states[5]) == (0, 1)
        assert max(flow_error_pu(plant, measured) for measured in steps) < 1e-5


def test_switching_cuts_a_section_off_and_feeds_it_again():
    events = (
        Event(NOON + 60, "set", "switch.feed", 0),
        Event(NOON + 120, "set", "switch.tie", 1),
        Event(NOON + 180, "set", "switch.feed", 1),
        Event(NOON + 240, "set", "capacitor.delta_bank.c", 1),
        Event(NOON + 300, "set", "switch.cutout", 0),
    )
    with start(events=events) as plant:
        steps = [plant.advance(NOON + 60 * k) for k in range(6)]
        assert [measured.pv_kw[0] > 0 for measured in steps] == [True, False, *[True] * 4]
        assert np.isnan(voltage(plant, steps[1], "farm.a"))
        assert np.isnan(voltage(plant, steps[5], "barn.b"))
        for event, measured in zip(events, steps[1:], strict=True):
            assert position(plant, measured, event.element) == event.value
            assert flow_error_pu(plant, measured) < 1e-5


def test_an_event_moves_a_manual_tap(tmp_path):
    text = (MODELS / "primary.glm").read_text()
    (tmp_path / "manual.glm").write_text(text.replace("LINE_DROP_COMP", "MANUAL"))
    with start(tmp_path / "manual.glm", events=(Event(NOON, "set", "tap.ldc.b", 1.052),)) as plant:
        measured = plant.advance(NOON)
        assert position(plant, measured, "tap.ldc.b") == pytest.approx(1 / (1 - 8 / 160))
        assert flow_error_pu(plant, measured) < 1e-5


def test_inverters_trip_ignore_and_return():
    actions = ("trip", "ignore", "restore")
    events = tuple(Event(NOON + 1 + k, action, "field") for k, action in enumerate(actions))
    with start(events=events, irradiance=ramp(1000, 1000)) as plant:
        full = plant.advance(NOON).pv_kw[0]
        plant.apply(Setpoints(np.array([100.0]), np.array([-50.0])))
        steps = [plant.advance(event.time_s) for event in events]
        assert [(m.pv_kw[0], m.pv_kvar[0]) for m in steps] == [(0, 0), (full, 0), (100, -50)]


def test_a_generator_follows_its_dispatch():
    with start(generators=("barn.b",), load=ramp(0.5, 0.5)) as plant:
        assert demand(plant, plant.advance(NOON), "barn.b") == 30 + 10j
        measured = plant.apply(Setpoints(np.ones(1), np.zeros(1), np.array([20 + 5j])))
        assert demand(plant, measured, "barn.b") == -20 - 5j
        assert flow_error_pu(plant, measured) < 1e-5


def test_scaled_lines_drop_more_voltage_than_the_model_knows():
    drops = []
    for scale in (1.0, 1.5):
        with start("triplex.glm", impedance_scale=scale) as plant:
            measured = plant.advance(NOON)
            ends = [voltage(plant, measured, f"{bus}.a") for bus in ("secondary_b", "home_b")]
            drops.append(ends[0] - ends[1])
    assert drops[1] / drops[0] == pytest.approx(1.5, rel=0.02)


def test_inverters_settle_on_the_ieee_1547_curves():
    added = (AddedPV("big", "barn", 250, 260),)
    with start(added=added, volt_var=True, irradiance=ramp(1000, 300)) as plant:
        for time_s in (NOON, NOON + 600):
            measured = plant.advance(time_s)
            farm = np.mean([voltage(plant, measured, f"farm.{phase}") for phase in "abc"])
            sensed = np.array([farm, voltage(plant, measured, "barn.b")])
            inverters = plant.model.network.inverters
            kw, kvar = volt_var_setpoints(inverters, sensed, measured.available_kw)
            assert measured.pv_kw == pytest.approx(kw, abs=1.5)
            assert measured.pv_kvar == pytest.approx(kvar, abs=1.5)
            assert time_s > NOON or measured.pv_kvar[1] < -10


def test_collapse_during_a_run_is_reported_as_gridlabds_failure():
    with start(load=ramp(1, 60)) as plant:
        plant.advance(NOON)
        with pytest.raises(SimulatorError, match=r"GridLAB-D .*(converge|diverged)"):
            plant.advance(NOON + 600)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"events": (Event(0, "trip", "roof_b"),)}, "no such inverter. Did you mean 'roof_a'"),
        ({"loads": {"nobody*": ramp(1, 1)}}, "no device has this name"),
        ({"loads": {"home_c.1.metered": ramp(1, 1)}}, "comes from house 'house_c'"),
        ({"generators": ("zip_a.12.z",)}, "cannot be dispatched"),
    ],
)
def test_settings_that_do_not_fit_the_model_are_refused(settings, message):
    with pytest.raises(InputError, match=message):
        start("triplex.glm", **settings)


@pytest.mark.parametrize(("key", "kvar"), [("*", -72), ("kvars.*", -72), ("KVARS.a.z", -36)])
def test_only_its_full_name_gives_a_capacitive_load_a_profile(tmp_path, key, kvar):
    bank = """object load {
        name kvars; parent town; phases ABCN; nominal_voltage 7200; constant_impedance_A 0-720j;
    }"""
    (tmp_path / "bank.glm").write_text((MODELS / "primary.glm").read_text() + bank)
    with start(tmp_path / "bank.glm", loads={key: ramp(0.5, 0.5)}) as plant:
        assert demand(plant, plant.advance(NOON), "kvars.a.z").imag == pytest.approx(kvar, rel=1e-3)
