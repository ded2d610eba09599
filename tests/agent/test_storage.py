"""Batteries in the closed loop, judged by what the simulator measured."""

import math

import numpy as np
import pytest
from battery_rig import BATTERY, MODEL, column, day
from glm_rig import FEEDER as GLM
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from opendss_judge import Judge

from benchmarks.batteries import SAVING_BY_HAND, counted_charge, saving, tariff_scenario
from benchmarks.studies import SCENARIOS, shared_scenario, study
from voltpursuit.agent import load_scenario, run
from voltpursuit.agent.record.summary import describe
from voltpursuit.solver.errors import InputError

NO_BATTERY = {"storage": False}
EVENING = {"start": "15:00"}


def lost_kwh(done):
    return done.summary["curtailed_kwh"] + counted_charge(done, 0.95)[0]


def test_room_is_made_before_noon_and_the_evening_is_held(tmp_path):
    idle, done = study(day(tmp_path, control=NO_BATTERY)), study(day(tmp_path))
    stored_kwh = column(done, "stored_kwh")[:, 0]
    assert (idle.outside > 5, done.outside) == (True, 0)
    assert lost_kwh(done) < 0.3 * lost_kwh(idle)
    assert stored_kwh[4 * 9] < stored_kwh[0] - 500
    assert counted_charge(done, 0.95) == pytest.approx(
        (done.summary["battery_loss_kwh"], 0), abs=0.1
    )
    assert not any(decision.storage.shortfalls for decision in done.decisions)


@pytest.mark.parametrize(("sun", "forecast_sun"), [(0.1, 1.0), (1.0, 0.1)])
def test_the_evening_is_held_under_a_wrong_forecast(tmp_path, sun, forecast_sun):
    nearly_empty = [BATTERY | {"stored": 0.15}]
    assert study(day(tmp_path, sun, forecast_sun, battery=nearly_empty)).outside == 0


def test_the_agent_does_not_see_the_plants_future(tmp_path):
    before_dawn = {"stop": "06:00"}
    clear, dull = (study(day(tmp_path, sun, time=before_dawn)) for sun in (1.0, 0.1))
    assert np.array_equal(column(clear, "p_kw"), column(dull, "p_kw"))


def test_with_no_forecast_a_reserve_is_kept_and_then_yesterday_is_used(tmp_path):
    done = study(
        day(tmp_path, forecast={}, time={"stop": "48:00"}, battery=[BATTERY | {"stored": 0.1}])
    )
    stored_kwh = column(done, "stored_kwh").reshape(2, -1)
    assert done.outside == 0
    assert stored_kwh[0, 4 * 7] == pytest.approx(150 + 0.5 * 1350, abs=5)
    assert stored_kwh[1, 4 * 9] < stored_kwh[1, 0] - 200


def test_a_two_rate_tariff_saves_what_is_worked_out_by_hand(tmp_path):
    assert saving(tariff_scenario(tmp_path, 600)) == pytest.approx(SAVING_BY_HAND, rel=0.01)


def test_the_source_is_held_within_its_limits(tmp_path):
    limits = {"v_min": 0.8, "v_max": 1.2, "import_kw": 800, "export_kw": 100}
    done = run(day(tmp_path, limits=limits), tmp_path / "out", direct=True, report=False)
    source_kw = done.table("plant")["source_kw"].to_numpy()
    assert (source_kw.min(), source_kw.max()) == pytest.approx((-100, 800), abs=1)
    assert done.summary["infeasible_intervals"] == 0
    assert done.summary["curtailed_kwh"] > 100  # more than the battery has room for


def test_export_is_limited_with_no_battery_at_all(tmp_path):
    tables = {"limits": {"v_max": 1.2, "export_kw": 0}, "time": {"start": "11:00", "stop": "12:00"}}
    done = study(day(tmp_path, battery=[], control=NO_BATTERY, **tables))
    assert done.summary["source_kwh"] == pytest.approx(0, abs=0.5)


def test_too_little_energy_is_foreseen_and_spread_over_the_peak(tmp_path):
    limits, small = {"v_min": 0.8, "import_kw": 600}, [BATTERY | {"kwh": 400}]
    scenario = day(tmp_path, limits=limits, battery=small, time=EVENING)
    done = study(scenario)
    (slack, from_s), *_ = done.decisions[0].storage.shortfalls
    broken = [decision for decision in done.decisions if decision.slacks]
    worst_kw = max(decision.slacks[0].value for decision in broken)
    assert (slack.constraint, slack.unit) == ("source_import", "kW")
    assert from_s == pytest.approx(broken[0].time_s, abs=1800)
    assert worst_kw == pytest.approx(slack.value, rel=0.25)
    assert worst_kw < 300  # spent on the first of the peak, the energy would leave 490 kW
    told = describe(run(scenario, tmp_path / "run", report=False, direct=True))
    assert "with a broken limit foreseen" in told
    assert "Faults" not in told


def test_commanded_taps_enter_the_schedule(tmp_path):
    tapped = MODEL.replace("bus1=head bus2=end", "bus1=top bus2=end").replace(
        "set voltagebases",
        "new transformer.reg buses=[head top] kvs=[4.16 4.16] kvas=[5000 5000] xhl=0.1\n"
        "new regcontrol.reg transformer=reg winding=2 vreg=122 band=4 ptratio=20\n"
        "set controlmode=off\nset voltagebases",
    )
    (tmp_path / "tapped.dss").write_text(tapped)
    tables = {"feeder": {"model": str(tmp_path / "tapped.dss")}, "time": {"start": "06:00"}}
    held, moved = (study(day(tmp_path, control={"taps": on}, **tables)) for on in (False, True))
    assert (held.outside, moved.outside) == (0, 0)
    assert lost_kwh(moved) < 0.3 * lost_kwh(held)


def test_a_battery_named_as_a_generator_gives_no_more_than_it_holds(tmp_path):
    unit = [{"name": "storage.b", "p_max_kw": 400, "cost": {"linear": -1.0}}]
    small = [BATTERY | {"kwh": 100, "stored": 1.0}]
    tables = {
        "generator": unit,
        "battery": small,
        "time": {"start": "18:00"},
        "control": NO_BATTERY,
    }
    done = study(day(tmp_path, **tables))
    commanded_kw = [decision.setpoints.generator_kva.real[0] for decision in done.decisions]
    assert sum(commanded_kw) / 4 == pytest.approx(90 * 0.95, abs=0.01)
    assert done.summary["battery_discharged_kwh"] == pytest.approx(90 * 0.95, abs=0.01)


@pytest.mark.parametrize(
    "cost", [{"generation": {"linear": 3}}, {"generation": {"quadratic": 0.1}}, {"losses": 5}]
)
def test_a_price_of_the_users_own_does_not_drain_a_battery(tmp_path, cost):
    done = study(day(tmp_path, cost=cost, time={"stop": "01:00"}))
    assert abs(column(done, "p_kw")).max() < 0.02 * BATTERY["kw"]


def test_one_that_fills_between_decisions_is_not_taken_for_deaf(tmp_path):
    times = {"start": "10:00", "stop": "14:00", "step_s": 60, "interval_s": 600}
    done = study(day(tmp_path, time=times, battery=[BATTERY | {"kwh": 400, "stored": 0.1}]))
    assert column(done, "stored_kwh").max() > 399
    assert not any(decision.storage.unresponsive for decision in done.decisions)


def test_a_battery_that_does_not_follow_is_noticed(tmp_path):
    unit = "new storage.b bus1=end kv=4.16 kwrated=500 kwhrated=1500 %stored=90 %idlingkw=0 {}\n"
    for name, more in (("known", ""), ("real", "%kwrated=1")):
        text = MODEL.replace("set voltagebases", unit.format(more) + "set voltagebases")
        (tmp_path / f"{name}.dss").write_text(text)
    models = {
        "feeder": {"model": str(tmp_path / "known.dss")},
        "plant": {"model": str(tmp_path / "real.dss")},
    }
    done = study(day(tmp_path, battery=[], time={"start": "19:00", "stop": "21:00"}, **models))
    assert done.decisions[-1].storage.unresponsive == ("b",)
    assert done.decisions[-1].status == "infeasible"


@settings(max_examples=6, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(st.integers(0, 10**6))
def test_no_battery_passes_a_bound_or_charges_and_discharges_at_once(tmp_path, seed):
    random = np.random.default_rng(seed)
    kw, kwh = random.uniform(20, 600, (2, 2))
    kva, kvar, idling = (
        kw * random.uniform(1, 1.3, 2),
        kw * random.random(2),
        random.choice([0, 2], 2),
    )
    reserve, stored, into, out = random.uniform([0, 30, 70, 70], [30, 100, 100, 100], (2, 4)).T
    units = "".join(
        f"new storage.b{k} bus1=end kv=4.16 kwrated={kw[k]} kva={kva[k]} kwhrated={kwh[k]}"
        f" kvarmax={kvar[k]} kvarmaxabs={kvar[k]} %reserve={reserve[k]} %stored={stored[k]}"
        f" %effcharge={into[k]} %effdischarge={out[k]} %idlingkw={idling[k]}"
        " vminpu=0.5 vmaxpu=1.5\n"
        for k in range(2)
    )
    (tmp_path / "random.dss").write_text(
        MODEL.replace("set voltagebases", units + "set voltagebases")
    )
    prices = "".join(f"{h:02}:00,{random.uniform(-0.2, 0.4):.3f}\n" for h in range(24))
    (tmp_path / "prices.csv").write_text(f"time,price\n{prices}")
    start = int(random.integers(6, 18))
    tables = {
        "feeder": {"model": str(tmp_path / "random.dss")},
        "profiles": {"price": str(tmp_path / "prices.csv") if seed % 2 else None},
        "time": {"start": f"{start}:00", "stop": f"{start + 5}:00"},
    }
    done = study(day(tmp_path, *random.uniform(0.1, 1.1, 2), battery=[], **tables))
    asked = np.array([decision.setpoints.generator_kva for decision in done.decisions])
    assert len(asked) == 20
    assert not any(decision.storage.failed for decision in done.decisions)
    assert (abs(asked) <= kva + 1e-6).all()
    assert (abs(asked.real) <= kw + 1e-6).all()
    assert (abs(asked.imag) <= kvar + 1e-6).all()
    # Counted from the commands alone, by one direction in each step.
    cells_kw = asked.real + idling / 100 * kw
    drawn_kwh = (
        np.where(cells_kw > 0, cells_kw * 100 / out, cells_kw * into / 100).cumsum(axis=0) / 4
    )
    counted = stored - 100 * drawn_kwh / kwh
    assert (counted >= reserve - 0.3).all()
    assert (counted <= 100.3).all()
    assert 100 * column(done, "stored_kwh")[1:] / kwh == pytest.approx(counted[:-1], abs=0.3)


def test_a_battery_is_dispatched_in_gridlabd(tmp_path, gridlabd):
    (tmp_path / "feeder.glm").write_text(GLM)
    (tmp_path / "tariff.csv").write_text("time,price\n00:00,0.1\n11:00,0.4\n12:00,0.1\n")
    tables = {
        "feeder": {"model": str(tmp_path / "feeder.glm")},
        "time": {"start": "10:00", "stop": "12:00", "step_s": 600},
        "profiles": {"price": str(tmp_path / "tariff.csv")},
        "forecast": {"load": 1.0, "horizon_s": 7200},
        "limits": {"import_kw": 110},
        "control": {"storage": True},
        "battery": [BATTERY | {"bus": "yard", "kw": 40, "kwh": 100, "stored": 0.1}],
    }
    done = study(load_scenario(tables))
    p_kw = column(done, "p_kw")[:, 0]
    assert p_kw[:6] == pytest.approx([-19.5] * 6, abs=0.5)  # what the load leaves of the limit
    assert p_kw[6:].sum() == pytest.approx(0.9025 * -p_kw[:6].sum(), rel=0.01)
    assert counted_charge(done, 0.95)[1] < 0.01


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"control": {"storage": ["c"]}}, "control.storage.*no battery 'c'"),
        ({"control": {"method": "paper"}}, "control.storage.*paper's method"),
        ({"control": {"storage": "b"}, "generator": [{"name": "b", "p_max_kw": 1}]}, "also a"),
        ({"battery": [BATTERY | {"bus": "nowhere"}]}, "battery 'b'.*no bus 'nowhere'"),
        ({"battery": [BATTERY | {"stored": 90}]}, "stored"),
        ({"battery": [BATTERY | {"kva": 1}]}, "kva = 1 is below kw"),
        ({"battery": [BATTERY] * 2}, "two batteries are named 'b'"),
        ({"forecast": {"load": "absent.csv"}}, "forecast.load"),
    ],
)
def test_a_mistake_is_named(tmp_path, tables, message):
    with pytest.raises(InputError, match=message):
        study(day(tmp_path, **tables))


def test_the_ieee_37_day_played_again_in_opendss_with_the_charge_counted_apart(shared):
    scenario = shared_scenario("ieee37_storage")
    judge, played = Judge(SCENARIOS / "ieee37_storage.dss"), scenario.plant_settings()
    sizes = np.array([700, 500, 500, 1000])
    stored_kwh, outside, lost = 0.9 * sizes, 0, 0.0
    for decision in study(scenario).decisions:
        told, time_s = decision.setpoints, decision.time_s
        p_kw = told.generator_kva.real
        for k, kw in enumerate(p_kw):
            judge.dss.Text.Command(f"edit storage.b{k + 1} %stored=50 dispmode=external kw={kw}")
        sun = played.irradiance.at(time_s)
        judge.set(played.load.at(time_s), sun, told.p_kw, told.q_kvar, 0.98)
        outside += max(abs(pu - 1) for pu in judge.voltages().values()) > 0.051
        drawn_kw = np.where(p_kw > 0, p_kw / 0.95, p_kw * 0.95)
        stored_kwh -= drawn_kw / 60
        assert (abs(stored_kwh / sizes - 0.55) < 0.4501).all()
        lost += math.fsum([*(drawn_kw - p_kw), *(decision.available_kw - told.p_kw).clip(0)]) / 60
    print(f"{outside} steps outside, {lost:.0f} kWh lost")
    assert outside <= 2
    assert lost <= 300
