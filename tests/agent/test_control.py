"""The controller in closed loop, as OpenDSS measures it at every step."""

import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from benchmarks.studies import (
    MIDC_AFTERNOON,
    NOISY_METERS,
    ON_IEEE_34,
    ON_IEEE_37,
    WRONG_MODEL,
    shared_scenario,
    study,
)
from voltpursuit.agent import load_scenario
from voltpursuit.agent.control.controller import Controller
from voltpursuit.agent.scenario.simulators import open_model, open_plant
from voltpursuit.solver.reduced.pool import Pool

pytestmark = pytest.mark.usefixtures("shared")

HALF_HOUR = {"time": {"start": "12:00", "stop": "12:30"}}
STEADY_SUN = {"profiles": {"irradiance": 1000}}
EVERY_STEP = {"time": {"step_s": 60}}


def on_ieee_37(*changes):
    return shared_scenario("ieee123_cloud", ON_IEEE_37, HALF_HOUR, *changes)


@pytest.mark.parametrize("changes", [(), (MIDC_AFTERNOON,), (ON_IEEE_37,)])
def test_the_band_holds_under_cloud(changes):
    held = study(shared_scenario("ieee123_cloud", *changes))
    assert len(held.lowest_pu) == 2880
    assert held.outside <= 10
    assert held.highest_pu.max() <= 1.056
    assert held.curtailed <= 0.005


def test_the_band_holds_with_a_wrong_model():
    held = study(shared_scenario("ieee123_cloud", WRONG_MODEL))
    assert held.outside <= 0.01 * 2880
    assert held.curtailed <= 0.02
    assert np.median([decision.model_error_pu for decision in held.decisions]) > 0.002


def test_feedback_is_what_corrects_a_wrong_model():
    changes = STEADY_SUN, EVERY_STEP, WRONG_MODEL, {"plant": {"impedance_scale": 1.5}}
    blind = study(on_ieee_37(*changes, {"control": {"feedback": False}}))
    assert study(on_ieee_37(*changes)).outside <= 2 < 20 <= blind.outside


def test_regulators_are_not_fought():
    scenario = shared_scenario("ieee123_regulated")
    held = study(scenario)
    assert held.outside <= 0.003 * 8640
    assert held.tap_operations <= study(scenario, "none").tap_operations
    assert held.curtailed <= 0.005


def with_free_regulators(shared, model, sites, step_s):
    """A weak public feeder under measured clouds and one household's restless load."""
    profiles = shared / "data/profiles"
    load = {"file": profiles / "household_power_consumption_subset.txt", "peak": 0.8}
    tables = {
        "feeder": {"model": shared / "data/opendss" / model},
        "time": {"start": "10:00", "stop": "14:00", "step_s": step_s},
        "profiles": {
            "irradiance": {"file": profiles / "midc_20181014.txt"},
            "load": load | {"column": "Global_active_power"},
        },
        "pv": [{"bus": bus, "pmpp_kw": kw} for bus, kw in sites.items()],
    }
    return load_scenario(tables)


@pytest.mark.parametrize(
    ("model", "sites", "step_s", "outside"),
    [
        ("34Bus/ieee34Mod1.dss", {"890": 600, "848": 1000, "840": 800, "822": 300}, 60, 4),
        ("37Bus/ieee37.dss", {"740": 2000, "724": 1500}, 60, 0),
        ("37Bus/ieee37.dss", {"740": 2000, "724": 1500}, 5, 0),  # Q can run the taps to their stop
    ],
)
def test_the_answer_of_the_taps_is_allowed_for(shared, model, sites, step_s, outside):
    held = study(with_free_regulators(shared, model, sites, step_s))
    assert held.highest_pu.max() < 1.052
    assert held.outside <= outside
    assert held.curtailed < 0.08


def test_margins_do_not_ratchet_the_taps_up():
    """On IEEE 34, absorbing Q for a margin raises the taps, which calls for more Q."""
    held = study(shared_scenario("ieee37_day", ON_IEEE_34, {"limits": {"min_power_factor": 0}}))
    assert held.outside == 0
    assert held.curtailed < 0.25


@pytest.mark.parametrize("doubt", [WRONG_MODEL, NOISY_METERS])
def test_a_doubtful_correction_near_the_source_is_not_chased(doubt):
    """IEEE 34's source is at the upper limit, and the fleet hardly moves the buses next to it."""
    held = study(shared_scenario("ieee123_cloud", ON_IEEE_34, doubt))
    assert sum(decision.status == "infeasible" for decision in held.decisions) <= 24  # of 120
    assert held.outside <= 20  # of 360


@pytest.mark.parametrize("sensors", [NOISY_METERS, {"sensors": {"metered_share": 0.25}}])
def test_a_source_that_really_is_too_high_raises_an_alarm(tmp_path, sensors):
    plant = tmp_path / "high.dss"
    plant.write_text(f'Redirect "{ON_IEEE_34["feeder"]["model"]}"\nEdit Vsource.source pu=1.07')
    changes = {"plant": {"model": plant}, "time": {"stop": "10:20"}}
    for decision in study(shared_scenario("ieee123_cloud", ON_IEEE_34, changes, sensors)).decisions:
        near = [slack.value for slack in decision.slacks if slack.element == "802"]
        assert max(near) == pytest.approx(0.02, abs=0.006)


def test_a_regulated_feeder_that_needs_nothing_gets_nothing():
    morning = {"time": {"start": "06:00", "stop": "07:00", "step_s": 60}}
    held = study(shared_scenario("ieee123_regulated", morning, {"limits": {"min_power_factor": 0}}))
    assert max(abs(decision.setpoints.q_kvar).sum() for decision in held.decisions) < 10


def test_delay_noise_and_lost_messages_raise_no_alarm():
    lossy = {"lost_setpoints": 0.15, "lost_measurements": 0.15, "delay_s": 20}
    held = study(on_ieee_37({"sensors": {"voltage_noise_pu": 0.002, **lossy}}))
    assert held.outside <= 0.01 * len(held.lowest_pu)
    assert not any(decision.slacks or decision.unresponsive for decision in held.decisions)


@pytest.mark.parametrize("delay_s", [240, 600])
def test_a_long_delay_is_not_taken_for_disobedience(delay_s):
    changes = {"profiles": {"load": 0.3}, "sensors": {"delay_s": delay_s}}
    held = study(on_ieee_37(STEADY_SUN, EVERY_STEP, changes))
    assert not any(decision.slacks or decision.unresponsive for decision in held.decisions)
    assert held.outside == 0


@pytest.mark.parametrize("kvar", [0, 700])
def test_an_inverter_that_is_short_of_q_is_curtailed_instead(tmp_path, kvar):
    (tmp_path / "model.dss").write_text(
        """new circuit.short basekv=12.47 pu=1.03 mvasc3=200 mvasc1=180
        new line.a bus1=sourcebus bus2=end r1=3.6 x1=4.5 r0=7 x0=13 length=1
        new load.a bus1=end kv=12.47 kw=300
        new pvsystem.farm bus1=end kv=12.47 kva=3300 pmpp=3000 vmaxpu=1.3
        set voltagebases=[12.47]
        calcvoltagebases
        """
    )
    (tmp_path / "plant.dss").write_text(f"redirect model.dss\npvsystem.farm.kvarmaxabs={kvar}\n")
    files = {
        "feeder": {"model": tmp_path / "model.dss"},
        "plant": {"model": tmp_path / "plant.dss"},
    }
    held = study(load_scenario(files | HALF_HOUR | STEADY_SUN))
    assert held.highest_pu[0] > 1.055
    assert held.highest_pu[5:] == pytest.approx(1.05, abs=2e-4)
    assert {(d.status, d.unresponsive) for d in held.decisions[5:]} == {("optimal", ("farm",))}


@pytest.mark.parametrize("change", ["kva=150", "kvarmaxabs=0"])
def test_a_fleet_with_smaller_ratings_is_learnt(shared, tmp_path, change):
    model = shared / "scenarios/ieee37_pv.dss"
    (tmp_path / "plant.dss").write_text(f'redirect "{model}"\nbatchedit pvsystem..* {change}\n')
    changes = {"profiles": {"load": 0.2}, "plant": {"model": tmp_path / "plant.dss"}}
    held = study(on_ieee_37(STEADY_SUN, EVERY_STEP, changes, {"limits": {"min_power_factor": 0}}))
    assert held.highest_pu[:3].max() > 1.055
    assert held.highest_pu[15:] == pytest.approx(1.05, abs=0.001)
    assert all(d.status == "optimal" and d.unresponsive for d in held.decisions[15:])


def test_lost_messages_do_not_add_up_to_an_alarm():
    lossy = {"sensors": {"lost_setpoints": 0.15}, "limits": {"min_power_factor": 1}}
    held = study(shared_scenario("ieee123_cloud", ON_IEEE_37, EVERY_STEP, lossy))
    assert not any(decision.unresponsive for decision in held.decisions)


def test_a_margin_that_cannot_be_kept_raises_no_alarm():
    """In a band this narrow there is no room for margins, and sometimes none for the limits."""
    changes = {"limits": {"v_min": 1.005, "v_max": 1.012}}, {"time": {"stop": "13:00"}}
    guarded = study(on_ieee_37(*changes)).decisions
    plain = study(on_ieee_37(*changes, {"control": {"margins": False}})).decisions
    assert [d.status == "infeasible" for d in guarded] == [d.status == "infeasible" for d in plain]
    assert {d.status for d in guarded} == {"optimal", "infeasible"}
    assert np.mean([d.iterations for d in guarded]) < 20


@pytest.mark.parametrize("action", ["trip", "ignore"])
def test_an_unresponsive_inverter_is_named_planned_around_and_taken_back(action):
    events = [
        {"time": "12:05", "action": action, "element": "pv15"},
        {"time": "12:20", "action": "restore", "element": "pv15"},
    ]
    held = study(on_ieee_37(STEADY_SUN, EVERY_STEP, {"event": events}))
    named = [decision.unresponsive for decision in held.decisions]
    assert named == [()] * 5 + [("pv15",)] * 15 + [()] * 10
    assert 1.049 < held.highest_pu.min() <= held.highest_pu.max() < 1.0501


def test_a_tap_that_moves_updates_the_model_without_a_cold_start(monkeypatch):
    pools, create = [], Pool.__init__
    monkeypatch.setattr(Pool, "__init__", lambda *args: pools.append(create(*args)))
    event = {"time": "12:10", "action": "set", "element": "tap.reg1a", "value": 1.06875}
    held = study(on_ieee_37(STEADY_SUN, EVERY_STEP, {"event": [event]}))
    assert held.tap_operations == 1
    assert max(decision.model_error_pu for decision in held.decisions) < 1e-5
    assert len(pools) == 3  # one for warming up; the rows and multipliers outlast the tap
    assert held.decisions[10].iterations <= 3
    assert held.outside == 0


def test_inverters_on_a_dead_section_are_not_called_unresponsive():
    events = [
        {"time": time, "action": "set", "element": "switch.sw5", "value": closed}
        for time, closed in (("12:10", 0), ("12:20", 1))
    ]
    changes = HALF_HOUR, STEADY_SUN, EVERY_STEP, {"limits": {"min_power_factor": 0}}
    held = study(shared_scenario("ieee123_cloud", *changes, {"event": events}))
    silent = [int((d.setpoints.p_kw == 0).sum()) for d in held.decisions]
    assert silent[9] == silent[20] == 0 < silent[10] == silent[19]
    assert not any(decision.unresponsive for decision in held.decisions)
    assert ["197" in d.de_energised for d in held.decisions] == [False] * 10 + [True] * 10 + [
        False
    ] * 10
    assert held.outside == 0


def test_setpoints_keep_their_ramps():
    ramps = {"limits": {"p_ramp_per_min": 0.02, "q_ramp_per_min": 0.01}}
    scenario = on_ieee_37(STEADY_SUN, ramps)
    kva = open_model(scenario.feeder_source()).network.inverters.kva
    sent = np.array([(d.setpoints.p_kw, d.setpoints.q_kvar) for d in study(scenario).decisions])
    largest = (abs(np.diff(sent, axis=0)) / kva).max(axis=(0, 2))
    assert largest[0] <= 0.02 + 1e-9
    assert largest[1] == pytest.approx(0.01)


def test_fair_curtailment_holds_the_band_and_shows_its_price():
    fair = {"cost": {"fair": True}, "limits": {"min_power_factor": 0.98}}
    held = study(on_ieee_37(STEADY_SUN, EVERY_STEP, fair))
    assert held.outside == 0
    assert max(np.ptp(d.setpoints.p_kw / d.available_kw) for d in held.decisions) < 1e-9
    assert max(d.fairness_kw for d in held.decisions) > 1


@pytest.fixture
def parts():
    scenario = on_ieee_37(STEADY_SUN)
    model = open_model(scenario.feeder_source())
    plant = open_plant(scenario.plant_source(), scenario.plant_settings())

    def controller():
        return Controller(model, scenario.problem(model), scenario.control_settings())

    return controller, plant


def test_one_absurd_meter_is_reported_and_not_believed(parts):
    controller, plant = parts
    measured = plant.advance(43200)
    voltages = measured.voltage_pu.copy()
    voltages[-5] = 0.7
    sound, misled = (
        controller().decide(replace(measured, voltage_pu=v))
        for v in (measured.voltage_pu, voltages)
    )
    assert misled.model_error_pu > 0.25
    assert misled.setpoints.q_kvar == pytest.approx(sound.setpoints.q_kvar, abs=0.1)


def test_a_restored_controller_goes_on_as_the_first_would(parts):
    controller, plant = parts
    first, second = controller(), controller()
    for minute in range(10):
        plant.apply(first.decide(plant.advance(43200 + 60 * minute)).setpoints)
    second.restore(first.checkpoint())
    measured = plant.advance(43800)
    went_on, restored, cold = (c.decide(measured) for c in (first, second, controller()))
    assert restored.iterations < cold.iterations
    assert restored.setpoints.q_kvar == pytest.approx(went_on.setpoints.q_kvar, abs=2.0)


def test_a_restored_ramp_starts_from_what_the_inverters_now_give():
    scenario = on_ieee_37(STEADY_SUN, EVERY_STEP, {"limits": {"p_ramp_per_min": 0.02}})
    model = open_model(scenario.feeder_source())
    controller = Controller(model, scenario.problem(model), scenario.control_settings())
    kva = model.network.inverters.kva
    controller.restore({"p_kw": 0.1 * kva, "q_kvar": 0.0 * kva})
    measured = open_plant(scenario.plant_source(), scenario.plant_settings()).advance(43200)
    decision = controller.decide(measured)
    assert (decision.setpoints.p_kw >= measured.pv_kw - 0.02 * kva - 1e-6).all()
    assert measured.pv_kw.min() > 0.2 * kva.min()


def test_warming_up_leaves_nothing_to_compile():
    """In a new process, where no other test has loaded the kernels."""
    script = """
import gc, numba
from benchmarks.studies import *
from voltpursuit.agent.control.controller import Controller
from voltpursuit.agent.scenario.simulators import open_model
def loaded():
    kernels = [o for o in gc.get_objects() if type(o) is numba.core.registry.CPUDispatcher]
    return sum(len(kernel.signatures) for kernel in kernels)
scenario = shared_scenario("ieee123_cloud", ON_IEEE_37, WRONG_MODEL, {"time": {"stop": "10:20"}})
model = open_model(scenario.feeder_source())
Controller(model, scenario.problem(model), scenario.control_settings()).warm_up()
before = loaded()
study(scenario)
print(before, loaded())
"""
    root = Path(__file__).parents[2]
    before, after = subprocess.check_output([sys.executable, "-c", script], cwd=root).split()
    assert int(before) == int(after) >= 10
