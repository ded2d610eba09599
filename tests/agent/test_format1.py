"""A folder of format 1, as it was first written, must stay readable. Never write it again."""

import shutil
from pathlib import Path

import pyarrow.parquet as pq
import pytest

from voltpursuit.agent import InputError, load_scenario, read_run, replay, run, write_report
from voltpursuit.agent.runtime.summary import describe

STORED = Path(__file__).with_name("format1")


def test_it_is_read_reported_and_replayed(tmp_path):
    folder = shutil.copytree(STORED, tmp_path / "old")
    old = read_run(folder)
    statuses = old.table("intervals")["status"].to_pylist()
    assert statuses == ["optimal", "optimal", "infeasible", "optimal"]
    assert "bus end phase a under its lower voltage limit" in describe(old)
    assert "small" in write_report(folder).read_text()
    assert replay(folder, "12:02").last.status == "infeasible"
    assert replay(folder, 43320.0).last.status == "infeasible"


def test_a_run_of_today_keeps_every_file_key_and_column(tmp_path):
    old = read_run(STORED)
    new = run(load_scenario(STORED / "summary.json"), tmp_path, report=False)
    for stored in STORED.glob("*.parquet"):
        assert set(pq.read_table(stored).schema) <= set(
            pq.read_table(tmp_path / stored.name).schema
        )
    assert old.summary.keys() <= new.summary.keys()
    assert old.summary["alarms"][0].keys() <= new.summary["alarms"][0].keys()
    assert old.feeder.keys() <= new.feeder.keys()
    assert old.feeder["probes"].keys() <= new.feeder["probes"].keys()
    assert old.extremes["lowest"].keys() <= new.extremes["lowest"].keys()


@pytest.mark.parametrize(("at", "message"), [("11:00", "before the run"), ("13:00", "after the")])
def test_a_replay_refuses_a_time_outside_the_record(at, message):
    with pytest.raises(InputError, match=message):
        replay(STORED, at)
