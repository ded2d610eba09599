"""A real comparison of the three controllers."""

import json
import subprocess

import lateral
import numpy as np
import pytest
from browser import assert_readable, chromium, visit
from compose_rig import VOLTPURSUIT

from voltpursuit.agent import InputError, compare_controllers, read_run, write_report
from voltpursuit.agent.record.summary import describe

# Noon with little load, then an evening that no inverter can help.
ROWS = [(0, 0.1, 1000), (1740, 0.1, 1000), (1800, 1.0, 0), (3600, 1.0, 0)]
HOUR = 'stop = "01:00"\ninterval_s = 60'


@pytest.fixture(scope="module")
def compared(tmp_path_factory):
    root = tmp_path_factory.mktemp("compare")
    paced = "[realtime]\nenabled = true\n[metrics]\nport = 0"  # an hour, if it were followed
    scenario = lateral.write_scenario(root, HOUR, ROWS, paced)
    command = [*VOLTPURSUIT, "compare", scenario, "--out", root / "out"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stderr
    return root / "out", done.stdout


def test_the_controllers_get_the_same_inputs_and_rank_as_they_should(compared):
    folder, _ = compared
    none, volt_var, agent = (read_run(folder / name) for name in ("none", "volt_var", "agent"))
    for run in (volt_var, agent):
        for column in ("time_s", "available_kw"):
            np.testing.assert_allclose(run.table("plant")[column], none.table("plant")[column])
    assert none.summary["v_max_pu"] > 1.07 > volt_var.summary["v_max_pu"] > 1.051
    assert agent.summary["v_max_pu"] < 1.051
    assert none.summary["reactive_kvarh"] < 0.1 < volt_var.summary["reactive_kvarh"]
    totals = json.loads((folder / "summary.json").read_text())["controllers"]
    above = {name: summary["steps_above"] for name, summary in totals.items()}
    assert above == {"none": 30, "volt_var": 30, "agent": 0}


def test_the_table_and_the_report_agree(compared, program):
    folder, text = compared
    lines = [" ".join(line.split()) for line in text.splitlines()]
    assert lines[0] == "No control IEEE 1547 Voltpursuit"
    assert "Steps above 30 30 0" in lines
    (folder / "report.html").unlink()
    with chromium(program) as browser, visit(browser, write_report(folder).as_uri()) as page:
        rows = [" ".join(row.split()) for row in page.locator("#controllers tr").all_inner_texts()]
        assert rows == lines[:13]
        assert page.locator("figure").first.get_attribute("id") == "comparison"
        assert "at 30 of 60 steps, down from 60 without control" in page.inner_text("#outcome")
        assert_readable(page)
        assert "Undervoltage, end a" in page.locator("#alarms text").all_text_contents()


def test_an_earlier_comparison_is_never_overwritten(compared):
    folder, _ = compared
    with pytest.raises(InputError, match="already holds a run"):
        compare_controllers(folder.parent / "lateral.toml", folder)


def test_a_run_with_no_end_is_refused_before_anything_is_written(tmp_path):
    scenario = lateral.write_scenario(tmp_path, 'stop = "never"', ROWS)
    with pytest.raises(InputError, match=r"time\.stop: a comparison needs an end"):
        compare_controllers(scenario, tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("sun_in_files", [0, 1])  # full sun trips it there, and the run recloses it
def test_a_blackout_does_not_look_like_a_perfect_day(tmp_path, sun_in_files):
    rows = [(0, 0.1, 0), (240, 0.1, 0), (300, 1.0, 0), (600, 1.0, 0)]
    scenario = lateral.write_scenario(tmp_path, 'stop = "00:10"', rows, "[metrics]\nport = 0")
    (tmp_path / "lateral.dss").write_text(
        f"{lateral.MODEL}new recloser.head monitoredobj=line.one phasetrip=60\n"
        f"set loadmult=0.1\npvsystem.farm.irradiance={sun_in_files}\n"
    )
    comparison = compare_controllers(scenario, tmp_path / "out")
    text = " ".join(comparison.to_text().split())
    warning = "No control, IEEE 1547, Voltpursuit: A switch or protection had cut off loads"
    assert "Steps with an outage 5 5 5" in text
    assert warning in text
    assert warning in (tmp_path / "out/report.html").read_text()
    alone = describe(comparison.runs["agent"])
    assert "5 steps with an outage" in alone
    assert "every step within" not in alone
