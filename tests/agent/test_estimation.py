"""Loads, taps and sun from what a field measures, judged against OpenDSS."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from running import FEEDER, write_scenario

from voltpursuit.agent import replay, run
from voltpursuit.agent.control.estimation.loads import LoadEstimator
from voltpursuit.agent.control.estimation.meters import MeterModel
from voltpursuit.agent.control.estimation.sun import SunEstimator
from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.federates.feeder import FeederSource, Geometry
from voltpursuit.federates.sensors import Telemetry
from voltpursuit.federates.settings import Sensors

REGULATED = FEEDER.replace("Line.second bus1=mid", "Line.second bus1=boosted").replace(
    "Set VoltageBases",
    """New Transformer.reg buses=[mid boosted] kvs=[4.16 4.16] kvas=[5000 5000] xhl=0.01 %loadloss=0
New RegControl.reg transformer=reg winding=2 vreg=120 ptratio=20
New Capacitor.bank bus1=end kv=4.16 kvar=300
Set ControlMode=Off
Set VoltageBases""",
)
WRONG_LOADS = (
    "Edit Load.shop kw=120 kvar=60\nEdit Load.farm kw=430 kvar=90\nEdit Load.house kw=90\n"
)
BLIND = {"loads": False, "sun": False, "positions": False}


@pytest.fixture
def feeders(tmp_path):
    """Opens the model, or with `edits` a feeder that differs from it."""
    opened = []

    def feeder(edits=""):
        path = tmp_path / f"{len(opened)}.dss"
        path.write_text(f"{REGULATED}{edits}\nSolve")
        opened.append(open_model(FeederSource(path)))
        return opened[-1]

    yield feeder
    for model in opened:
        model.close()


def metered(plant):
    """The voltages at the head and the inverters, and the source's power as OpenDSS has it."""
    plant.dss.Circuit.SetActiveElement("vsource.source")
    kva = -np.array(plant.dss.CktElement.Powers()[:6]).view(complex)
    seen = np.isin(plant.network.probes.bus, ("head", "mid", "end"))
    voltage_pu = np.where(seen, plant.state.voltage_pu, np.nan)
    return replace(plant.state, voltage_pu=voltage_pu, source_kva=np.append(kva, kva.sum()))


def estimate(model, now):
    estimator = LoadEstimator(model, infers_positions=True)
    for _ in range(3):
        found = estimator.update(now, np.ones(3, bool), np.ones(len(now.positions), bool))
    return found


def error_pu(model, found, plant):
    meters, state = MeterModel(model.network_at(found.positions)), plant.state
    expected = meters.expect(np.concatenate([found.demand_kva, -state.pv_kw - 1j * state.pv_kvar]))
    return np.abs(expected[-8 - len(state.voltage_pu) : -8] - state.voltage_pu).max()


def test_the_plants_head_meter_reads_what_opendss_does(feeders):
    plant = feeders(WRONG_LOADS)
    telemetry = Telemetry(Sensors(loads=False), plant, "s.toml")
    telemetry.observe(plant.state)
    report = telemetry.report()
    np.testing.assert_allclose(report.source_kva, metered(plant).source_kva, atol=0.05)
    assert np.isnan(report.demand_kva).all()


def test_the_sensitivities_are_those_of_the_power_flow(feeders):
    model = feeders()
    meters, power = MeterModel(model.network), np.append(model.state.demand_kva, [-400, -900])
    base = meters.expect(power)
    slopes = meters.sensitivities(power, np.arange(len(base)))
    for column, step in enumerate(np.vstack([np.eye(5)[:3], 1j * np.eye(5)[:3]])):
        moved = meters.expect(power + step) - base
        np.testing.assert_allclose(slopes[:-8, column], moved[:-8], atol=3e-7)
        np.testing.assert_allclose(slopes[-8:, column], moved[-8:], atol=2e-3)


@pytest.mark.parametrize("lost", [slice(0), slice(3), slice(4)], ids=["by phase", "in all", "none"])
def test_wrong_loads_are_estimated_with_any_kind_of_head_meter(feeders, lost):
    model, plant = feeders(), feeders(WRONG_LOADS)
    now = metered(plant)
    now.source_kva[lost] = np.nan
    found = estimate(model, now)
    assert error_pu(model, model.state, plant) > 0.007
    # Voltages alone cannot tell load from impedance, so a part is left to the feedback.
    assert error_pu(model, found, plant) < (0.005 if lost == slice(4) else 0.002)
    np.testing.assert_array_equal(found.positions, model.state.positions)
    if lost != slice(4):
        assert found.demand_kva.real.sum() == pytest.approx(640, rel=0.02)


@pytest.mark.parametrize(
    "edit", ["Edit Transformer.reg wdg=2 tap=0.96875", "Edit Capacitor.bank states=[0]"]
)
def test_a_tap_or_a_capacitor_that_has_moved_is_found(feeders, edit):
    model, plant = feeders(), feeders(WRONG_LOADS + edit)
    assert (plant.state.positions != model.state.positions).any()
    found = estimate(model, metered(plant))
    np.testing.assert_allclose(found.positions, plant.state.positions, atol=0.0063)  # a step
    assert error_pu(model, found, plant) < error_pu(model, model.state, plant) / 3


def test_a_free_regulator_is_placed_with_no_voltmeter_behind_it(feeders):
    free = "Set ControlMode=Static\n"
    model, plant = feeders(free), feeders(f"{free}Set LoadMult=2.5")
    now = metered(plant)
    now.voltage_pu[np.array(model.network.probes.bus) == "end"] = np.nan
    assert plant.state.positions[0] > model.state.positions[0] + 0.05
    assert estimate(model, now).positions[0] == pytest.approx(plant.state.positions[0], abs=0.02)


def test_one_lying_voltmeter_moves_neither_loads_nor_taps(feeders):
    model, plant = feeders(), feeders(WRONG_LOADS)
    now = metered(plant)
    now.voltage_pu[model.network.probes.names.index("end.b")] += 0.08
    assert error_pu(model, estimate(model, now), plant) < 0.002


@pytest.mark.parametrize(("factor", "wrong"), [(1, False), (-1, True), (10, True)])
def test_a_head_meter_that_the_voltages_contradict_is_left_out(feeders, factor, wrong):
    model, plant = feeders(), feeders(WRONG_LOADS)
    now = metered(plant)
    found = estimate(model, replace(now, source_kva=factor * now.source_kva))
    assert found.head_is_wrong == wrong
    assert error_pu(model, found, plant) < 0.005


def sun_estimator():
    """Three inverters of 100 kW: two side by side, and one 5 km away."""
    fleet = SimpleNamespace(bus=("a", "b", "c"), kva=np.full(3, 110.0), pmpp_kw=np.full(3, 100.0))
    estimator = SunEstimator(
        fleet, Geometry({"a": 0, "b": 0.1, "c": 5}, {}, (("a", "b"), ("b", "c")))
    )

    def update(kw, limits_kw):
        limits = np.array([np.broadcast_to(limits_kw, 3)], float)
        return estimator.update(np.array(kw, float), limits, np.full(3, np.nan))

    return update


@pytest.mark.parametrize("kw", [30, np.nan, 0], ids=["limited", "silent", "tripped"])
def test_a_hidden_sun_is_that_of_the_nearest_free_neighbour(kw):
    available = sun_estimator()([kw, 80, 40], [30, 110, 110])
    np.testing.assert_allclose(available, [80, 80, 40], atol=0.1)


def test_an_inverter_that_always_yields_less_is_given_less():
    update = sun_estimator()
    for _ in range(300):
        update([56, 80, 80], 110)
    assert update([20, 100, 100], [20, 110, 110])[0] == pytest.approx(70, abs=1)


@pytest.mark.parametrize("undershoot", [0, 1.5])
def test_limits_that_follow_the_estimate_find_a_risen_sun_within_six_intervals(undershoot):
    update = sun_estimator()
    limits = update([10, 10, 10], 110)
    for _ in range(6):
        limits = update(np.minimum(limits - undershoot, 95), limits)
    assert (limits >= 95).all()


def test_the_estimate_rests_at_night_and_under_a_steady_curtailment():
    update = sun_estimator()
    assert update([0, 0, np.nan], 2).tolist() == [0, 0, 0]
    update([90, 90, 90], 110)
    for _ in range(5):
        assert update([89, 50, 90], [89, 50, 91.5]).tolist() == pytest.approx([90] * 3, abs=0.01)


def test_a_study_that_withholds_loads_sun_and_taps_holds_the_limits_and_replays(tmp_path):
    (tmp_path / "plant.dss").write_text(FEEDER + WRONG_LOADS)
    sun = np.interp(np.arange(61), [0, 10, 25, 40, 60], [300, 300, 1000, 1000, 500])
    rows = [f"12:{k // 2:02}:{30 * (k % 2):02},{value}" for k, value in enumerate(sun)]
    (tmp_path / "sun.csv").write_text("\n".join(["time,irradiance_w_m2", *rows]))
    scenario = write_scenario(
        tmp_path,
        time={"step_s": 10, "interval_s": 20},
        plant={"model": "plant.dss"},
        limits={"min_power_factor": 0.995},
    )
    text = scenario.read_text().replace("irradiance = 1000", 'irradiance = {file = "sun.csv"}')
    totals = []
    for name, keys in (("told", ""), ("blind", "loads = false\nsun = false\npositions = false")):
        scenario.write_text(f"{text}\n[sensors]\nmetered_buses = ['mid', 'end']\n{keys}")
        done = run(scenario, tmp_path / name, direct=True, report=False)
        totals.append(done.summary)
    told, blind = totals
    assert told["curtailed_kwh"] > 0.1 * told["available_kwh"]
    assert blind["curtailed_kwh"] < told["curtailed_kwh"] + 0.025 * told["available_kwh"]
    assert blind["steps_outside"] <= told["steps_outside"] + 1
    assert blind["rejected_inputs"] == blind["fallback_intervals"] == 0
    estimated = done.table("inputs")["load_kw"][-1].as_py()
    assert 0 < abs(sum(estimated) / (0.3 * 640) - 1) < 0.05
    assert replay(done).same


def test_the_head_meter_reaches_the_estimator_through_helics(tmp_path):
    scenario = write_scenario(tmp_path, time={"stop": "12:05"}, sensors=BLIND)
    direct = run(scenario, tmp_path / "direct", direct=True, report=False)
    federated = run(scenario, tmp_path / "helics", report=False)
    assert np.isfinite(federated.table("inputs")["source_kw"][0].as_py()).all()
    assert federated.table("setpoints").equals(direct.table("setpoints"))
