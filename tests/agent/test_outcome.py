"""What a report says that control changed, on real runs of a small feeder."""

import html
import json
import os
import re
import shutil
import signal
import subprocess
import time
from contextlib import suppress

import lateral
import numpy as np
import pytest
from compose_rig import VOLTPURSUIT, running, until
from synthetic_run import write_run

from voltpursuit.agent import InputError, compare_controllers, read_run, run, write_report
from voltpursuit.agent.report.outcome import outcome
from voltpursuit.agent.report.series import _load
from voltpursuit.agent.report.study import read_study

NOON, DUSK, NIGHT = (0.1, 1000), (1.0, 0), (0.1, 0)
REGULATOR = """\
new transformer.r phases=3 buses=[head out] kvs=[4.16 4.16] kvas=[5000 5000] xhl=0.01
new regcontrol.r transformer=r winding=2 vreg=124 band=1 ptratio=20 ctprim=100 r=2
new line.one bus1=out"""


def scenario(folder, first, second, more=""):
    """Five steps of each load and sun."""
    rows = [(0, *first), (240, *first), (300, *second), (600, *second)]
    return lateral.write_scenario(folder, 'stop = "00:10"', rows, f"[metrics]\nport = 0\n{more}")


def page(folder):
    return html.unescape((folder / "report.html").read_text())


def sentence(folder):
    return re.search(r'id="outcome"[^>]*>(.*?)<', page(folder))[1]


def figures(folder):
    return re.findall(r'<figure id="(.*?)"', page(folder))


@pytest.fixture(scope="module")
def day(tmp_path_factory):
    root = tmp_path_factory.mktemp("day")
    return run(scenario(root, NOON, DUSK), root / "out", direct=True)


@pytest.mark.parametrize("direct", [True, False])  # after the run, and in a process beside it
def test_without_control_is_the_run_of_a_comparison_with_free_regulators(tmp_path, direct):
    study = scenario(tmp_path, NOON, (0.6, 0))
    (tmp_path / "lateral.dss").write_text(
        lateral.MODEL.replace("new line.one bus1=head", REGULATOR)
    )
    done = run(study, tmp_path / "out", direct=direct)
    none = compare_controllers(study, tmp_path / "compared").runs["none"]
    assert none.summary["tap_operations"] > 0
    np.testing.assert_equal(done.table("no_control").to_pydict(), none.table("plant").to_pydict())
    assert f"{none.summary['v_max_pu']:.4f} without control" in page(done.folder)
    assert done.summary["v_max_pu"] < none.summary["v_max_pu"] - 0.01


def test_a_day_that_is_partly_cured_says_what_was_left_why_and_at_what_cost(day):
    lost = day.summary["curtailed_kwh"] / day.summary["available_kwh"]
    assert sentence(day.folder) == (
        "Voltages were outside their limits at 5 of 10 steps, down from 10 without control;"
        f" {lost:.2%} of the solar energy was curtailed."
    )
    text = page(day.folder)
    answers = dict(re.findall(r"<dt>([\w ]+)</dt><dd>([^<]+)", text))
    assert re.search(r"<h3>Undervoltage at bus end phase \w<", text)
    assert answers["When"] == "From 00:05 to 00:10."
    assert answers["How far"].startswith("At worst 0.0300 pu below the limit")  # OpenDSS: 0.92002
    assert "too little sun" in answers["Why"]
    assert "min_power_factor" in answers["What to do"]
    assert "The most energy went on the upper voltage limit of bus end" in text
    assert ">Without control<" in text


def test_the_load_is_the_scenario_s_from_the_simulator_or_from_the_agent(day, tmp_path):
    alone = shutil.copytree(day.folder, tmp_path / "agent", ignore=shutil.ignore_patterns("plant*"))
    for folder in day.folder, alone:
        load_kw = _load(read_study(read_run(folder)))[0]
        np.testing.assert_allclose(load_kw, [100] * 5 + [1000] * 5, rtol=1e-3)


def test_a_generator_does_not_hide_the_load_and_an_idle_battery_is_not_drawn(tmp_path):
    study = scenario(tmp_path, NOON, DUSK)
    added = """new generator.mill bus1=end kv=4.16 kw=400 pf=1
new storage.idle bus1=end kv=4.16 kwrated=100 kwhrated=200 state=idling
set voltagebases"""
    (tmp_path / "lateral.dss").write_text(lateral.MODEL.replace("set voltagebases", added))
    done = run(study, tmp_path / "out", direct=True)
    load_kw = _load(read_study(done))[0] - 1  # the battery idles on 1% of its rating
    np.testing.assert_allclose(load_kw, [100] * 5 + [1000] * 5, rtol=1e-3)
    assert done.table("storage").num_rows == 10
    assert "batteries" not in figures(done.folder)


def test_a_quiet_night_draws_no_empty_panel(tmp_path):
    done = run(scenario(tmp_path, NIGHT, NIGHT), tmp_path / "out", direct=True)
    assert sentence(done.folder) == (
        "Voltages were within their limits at all 10 steps, as they would have been without"
        " control; there was no solar power."
    )
    drawn = ["envelope", "power", "supply", "profile", "map", "solve-times"]
    assert figures(done.folder) == drawn
    assert not re.search("Solar available|Curtailed|Reactive|<h2>Alarms", page(done.folder))


def test_a_stored_run_is_simulated_again_only_from_the_files_that_it_had(tmp_path):
    out = run(scenario(tmp_path, NOON, NOON), tmp_path / "out", direct=True, report=False).folder
    assert not (out / "no_control.parquet").exists()
    write_report(out)
    assert "within their limits at all 10 steps, where 10 would have been outside" in sentence(out)

    def refused(why):
        write_report(out)
        assert "without control" not in sentence(out)
        assert ">Without control<" not in page(out)
        assert why in page(out)

    scenario(tmp_path, NOON, DUSK)
    os.utime(tmp_path / "profiles.csv", (0, 0))
    os.utime(tmp_path / "lateral.dss", (0, 0))
    refused("no longer give the run's solar power")
    os.utime(tmp_path / "lateral.dss", (time.time() + 60,) * 2)
    refused("lateral.dss has changed since the run")
    (tmp_path / "lateral.dss").unlink()
    refused("They cannot be simulated now")


def test_a_run_outlives_the_failure_of_its_run_without_control(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr("voltpursuit.agent.processes.no_control.NoControl", lambda _: 1 / 0)
    monkeypatch.setattr("voltpursuit.agent.commands.run.SHORT_S", 1e9)
    done = run(scenario(tmp_path, NOON, NOON), tmp_path / "out", direct=True)
    assert done.summary["state"] == "finished"
    assert "without control: division by zero" in caplog.text
    assert "without control are not shown" in page(done.folder)


def test_a_run_with_no_end_keeps_its_voltages_without_control_when_it_is_interrupted(tmp_path):
    study = lateral.write_scenario(tmp_path, 'stop = "never"', [(0, *NOON), (86400, *NOON)])
    out = tmp_path / "out"
    command = [*VOLTPURSUIT, "run", study, "--direct", "--out", out, "--metrics-port", "0"]
    with running([*command, "--speed", "600"], tmp_path, subprocess.DEVNULL) as process:

        def is_ahead():
            with suppress(InputError):
                so_far = read_run(out)
                return so_far.table("no_control").num_rows > so_far.summary.get("steps", 0) + 60

        until(is_ahead, "the run without control")
        process.send_signal(signal.SIGINT)
        assert process.wait(60) == 130
    (tmp_path / "lateral.dss").unlink()
    write_report(out)
    steps = read_run(out).summary["steps"]
    assert f"{steps} steps before the run was interrupted, where {steps} would" in sentence(out)


def test_a_pilot_that_only_watched_claims_nothing(day, tmp_path):
    skipped = shutil.ignore_patterns("plant*", "no_control*", "summary.json")
    out = shutil.copytree(day.folder, tmp_path / "pilot", ignore=skipped)
    write_report(out)
    assert sentence(out).startswith(
        "By its model, the agent's setpoints met every limit in 5 of 10"
    )
    assert "without control are not shown" in page(out)
    totals = json.loads((out / "agent.json").read_text())
    totals["scenario"]["field"]["device"] = [{"element": "farm", "address": "127.0.0.1"}]
    (out / "agent.json").write_text(json.dumps(totals))
    write_report(out)
    assert sentence(out).startswith("The agent only watched")
    assert sentence(out).endswith("would have been curtailed.")
    assert ">Metered<" in page(out)


@pytest.mark.parametrize(
    ("now", "before", "changes", "words", "tone"),
    [
        ([0.01, 0.01], [0.01, 0], {}, "at 2 of 2 steps, up from 1 without control", "bad"),
        ([np.nan, 0], [0, 0], {}, "at 1 of 2 steps, up from 0", "bad"),
        ([0.01, 0], [0.01, 0], {}, "as many as without control;", "bad"),
        ([0.01, 0], [0.03, 0], {}, "by up to 0.010 pu instead of 0.030", "warn"),
        ([0.04, 0], [0.03, 0.03], {}, "down from 2 without control, and by up to 0.040", "bad"),
        ([0.01, 0], None, {"controller": "none"}, "Without control, voltages were outside", "warn"),
        ([0, 0], None, {"state": "failed"}, "all 2 steps before the run failed", "warn"),
        ([0, 0], [0, 0], {"outage_steps": 1}, "had no supply for 1 step;", "warn"),
    ],
)
def test_the_sentence_flatters_no_run(tmp_path, now, before, changes, words, tone):
    study = read_study(read_run(write_run(tmp_path, ["a", "b"], step_s=43200)))
    study.run.summary.update(changes)
    study.steps["violation_pu"] = np.array(now)
    told = outcome(study, before and {"violation_pu": np.array(before)}, set())
    assert words in told.text
    assert told.tone == tone
    assert "(import too high)" in outcome(study, None, {"source_import"}).text
