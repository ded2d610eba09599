"""Whole runs on the public feeders, with their setpoints judged in an OpenDSS of the test's own."""

import json
import re
from collections import defaultdict

import numpy as np
import pytest
from opendss_judge import Judge
from running import Command, complete, fetch, write_scenario

from voltpursuit.agent import load_scenario, read_run, replay
from voltpursuit.agent import run as run_scenario

V_MIN, V_MAX, MIN_POWER_FACTOR = 0.95, 1.05, 0.7


def judged(path, run):
    """For each interval: its time, its status and the voltages that its setpoints give."""
    scenario = load_scenario(path)
    settings, judge = scenario.plant_settings(), Judge(scenario.feeder_source().path)
    setpoints, intervals = run.table("setpoints"), run.table("intervals").to_pydict()
    count = len(judge.inverters)
    assert setpoints["inverter"].to_pylist()[:count] == judge.inverters
    p_kw, q_kvar = (setpoints[key].to_numpy().reshape(-1, count) for key in ("p_kw", "q_kvar"))
    for row, time_s in enumerate(intervals["time_s"]):
        load, sun = settings.load.at(time_s), settings.irradiance.at(time_s)
        judge.set(load, sun, p_kw[row], q_kvar[row], MIN_POWER_FACTOR)
        yield time_s, intervals["status"][row], judge.voltages()


@pytest.fixture(scope="module")
def day(shared, tmp_path_factory):
    out = tmp_path_factory.mktemp("day")
    command = complete("run", shared / "scenarios/ieee37_day.toml", "--out", out)
    assert command.code == 0, command.stderr
    return command, read_run(out)


def test_a_day_on_ieee37_holds_the_band_or_names_the_real_violation(shared, day):
    _, run = day
    slacks = defaultdict(dict)
    for row in run.table("slacks").to_pylist():
        slacks[row["time_s"]][row["constraint"], row["element"], row["phase"]] = row["value"]
    plant, statuses = iter(run.table("plant").to_pylist()), []
    for time_s, status, voltages in judged(shared / "scenarios/ieee37_day.toml", run):
        statuses.append(status)
        low, high, step = min(voltages.values()), max(voltages.values()), next(plant)
        # Not tighter: load model 4 jumps at 0.95 pu, where the feeder so has two solutions.
        assert (step["v_min_pu"], step["v_max_pu"]) == pytest.approx((low, high), abs=0.001)
        assert bool(slacks[time_s]) == (status == "infeasible")
        for probe, voltage in voltages.items():
            for kind, excess in (
                ("voltage_min", V_MIN - voltage),
                ("voltage_max", voltage - V_MAX),
            ):
                named = slacks[time_s].get((kind, *probe), 0.0)
                assert abs(named - max(excess, 0.0)) <= 0.001, (time_s, status, probe)
    assert len(statuses) == 1440
    assert set(statuses) <= {"optimal", "feasible", "infeasible"}
    assert 200 <= statuses.count("infeasible") == run.summary["infeasible_intervals"] <= 260


def test_the_day_curtails_little_and_solves_in_few_iterations(day):
    _, run = day
    plant = run.table("plant")
    available_kwh, given_kwh = (
        plant[key].to_numpy().sum() / 60 for key in ("available_kw", "pv_kw")
    )
    assert run.summary["available_kwh"] == pytest.approx(available_kwh)
    assert run.summary["curtailed_kwh"] == pytest.approx(available_kwh - given_kwh, abs=1e-3)
    assert run.summary["curtailed_kwh"] < 0.005 * available_kwh
    assert np.median(run.table("intervals")["iterations"]) <= 4


def test_the_day_tells_a_person_where_the_trouble_was(day):
    command, run = day
    assert "bus 740 phase ca under its lower voltage limit" in command.stdout
    assert re.search(r"event=alarm_raised alarm=voltage_min .*element=740", command.stderr)
    assert "event=alarm_cleared alarm=voltage_min" in command.stderr
    assert len(command.stderr.splitlines()) < 15
    assert run.table("events")["event"].to_pylist().count("alarm_raised") > 10
    assert (run.folder / "report.html").exists()


def test_the_day_replays_to_the_same_setpoints_and_a_change_is_noticed(day):
    _, run = day
    again = replay(run.folder)
    assert (again.intervals, again.same) == (1440, True)
    worst = run.summary["alarms"][0]
    minutes = round(worst["time_s"] / 60)
    incident = complete("replay", run.folder, "--at", f"{minutes // 60}:{minutes % 60:02}")
    assert f"voltage_min at 740 ca by {worst['value']:.4g} pu" in incident.stdout
    tables = run.summary["scenario"]
    other = tables | {"limits": tables["limits"] | {"v_max": 1.04}}
    assert not replay(run.folder, "12:00", other).same


def test_a_scrape_in_the_evening_shows_the_slacks_and_they_clear_by_day(shared, tmp_path):
    tables = load_scenario(shared / "scenarios/ieee37_day.toml").resolved()
    tables["time"] |= {"start": "18:00", "stop": "never", "step_s": 900, "interval_s": 900}
    for profile in ("load", "irradiance"):
        tables["profiles"][profile]["repeat"] = True
    (tmp_path / "days.json").write_text(json.dumps(tables))
    slack = r'voltpursuit_voltage_slack_ratio\{(?=[^}]*bus="740")(?=[^}]*phase="ca")[^}]*\} (\S+)'
    with Command("run", "days.json", "--speed", 18000, "--metrics-port", 0, cwd=tmp_path) as run:

        def scrape(feasible):
            text = fetch(f"{run.url}/metrics")[1]
            return f'voltpursuit_feasible{{feeder="ieee37_day"}} {feasible}' in text and text

        evening = run.sees(lambda: scrape(0))
        by_day = run.sees(lambda: scrape(1))
        run.process.terminate()
        assert run.finish() == 130
    assert 0 < float(re.search(slack, evening)[1]) < 0.04
    assert float(re.search(slack, by_day)[1]) == 0


def test_an_hour_on_ieee8500_holds_the_band(shared, tmp_path):
    path = shared / "scenarios/ieee8500_hour.toml"
    assert complete("run", path, "--out", tmp_path, "--no-report").code == 0
    run = read_run(tmp_path)
    assert (run.summary["steps"], run.summary["steps_outside"]) == (60, 0)
    assert run.summary["infeasible_intervals"] == run.summary["fallback_intervals"] == 0
    for _, _, voltages in judged(path, run):
        assert V_MIN - 0.001 <= min(voltages.values()) < max(voltages.values()) <= V_MAX + 0.001


def test_the_loop_names_what_cannot_be_served_past_collapse_and_recovers(shared, tmp_path):
    (tmp_path / "load.csv").write_text(
        "time_s,load\n0,0.4\n60,0.4\n120,6\n180,6\n240,0.4\n360,0.4\n"
    )
    (tmp_path / "rigid.dss").write_text(
        f'redirect "{shared / "scenarios/ieee13_pv.dss"}"\n'
        "batchedit load..* model=1 vminpu=0.01 vlowpu=0.001 vmaxpu=2\n"
    )
    scenario = write_scenario(
        tmp_path,
        feeder={"model": "rigid.dss"},
        time={"start": "00:00", "stop": "00:07"},
        profiles={"load": "load.csv"},
    )
    command = complete("run", scenario, "--out", tmp_path / "out")
    assert command.code == 0, command.stderr
    run = read_run(tmp_path / "out")
    statuses = run.table("intervals")["status"].to_pylist()
    assert statuses == ["optimal"] * 2 + ["infeasible"] * 2 + ["optimal"] * 3
    assert run.summary["steps_outside"] == run.summary["steps_unsolved"] == 2
    assert "2 steps with no power flow" in command.stdout
    assert "no power flow at 2 of 7 steps" in command.stdout
    assert "finds no power flow at 00:02" in command.stderr
    assert "finds a power flow again at 00:04" in command.stderr
    slacks = run.table("slacks").to_pylist()
    assert {row["time_s"] for row in slacks if row["constraint"].endswith("_balance")} == {120, 180}
    for step in run.table("plant").to_pylist()[4:]:
        assert V_MIN - 0.001 <= step["v_min_pu"] < step["v_max_pu"] <= V_MAX + 0.001


def test_the_meters_are_held_against_the_limits(tmp_path):
    """Setpoints that never arrive leave the overvoltage, although each decision is feasible."""
    tables = load_scenario("demo").resolved()
    tables["time"] |= {"start": "12:00", "stop": "12:02", "step_s": 60, "interval_s": 60}
    tables["sensors"]["lost_setpoints"] = 1
    done = run_scenario(tables, tmp_path, report=False)
    scraped = (tmp_path / "metrics.prom").read_text()
    found = re.search(r"^voltpursuit_measured_violation_ratio\S* (.*)", scraped, re.MULTILINE)
    assert done.summary["infeasible_intervals"] == 0
    assert 0.005 < float(found[1]) == pytest.approx(done.table("plant")["violation_pu"][-1].as_py())


def test_an_outage_is_named_and_blames_no_meter(shared, tmp_path):
    model = json.dumps(str(shared / "data/opendss/13Bus/IEEE13Nodeckt.dss"))
    (tmp_path / "outage.toml").write_text(
        f"""feeder.model = {model}
        time.stop = "00:10"
        profiles = {{ irradiance = 1000, load = 0.3 }}
        pv = [{{ bus = "675", pmpp_kw = 500 }}]
        event = [{{ time = "00:06", action = "set", element = "switch.671692", value = 0 }}]
        """
    )
    command = complete("run", tmp_path / "outage.toml", "--out", tmp_path / "run", "--no-report")
    summary = read_run(tmp_path / "run").summary
    assert re.search(
        "alarm=buses_de_energised .* time_s=360 buses=(675,692|692,675)", command.stderr
    )
    assert "4 intervals with de-energised buses" in command.stdout
    assert summary["rejected_inputs"] == summary["unresponsive_intervals"] == 0
    assert re.search("de_energised_buses.* 2.0", (tmp_path / "run/metrics.prom").read_text())
