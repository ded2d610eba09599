"""Folders of format 1 must stay readable. Never write them again.

Commit 716ceb9 wrote format1_warm: an agent started from an earlier run's checkpoint.
"""

import shutil
from contextlib import closing
from pathlib import Path

import pyarrow.parquet as pq
import pytest
from pydantic import create_model

from voltpursuit.agent import InputError, load_scenario, read_run, replay, run, write_report
from voltpursuit.agent.record import checkpoint
from voltpursuit.agent.record.summary import describe
from voltpursuit.agent.scenario.simulators import open_model

STORED = Path(__file__).with_name("format1")
WARM = Path(__file__).with_name("format1_warm")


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


def stored_state(scenario, name=checkpoint.LATEST):
    with closing(open_model(scenario.feeder_source())) as model:
        return checkpoint.unpack(WARM / name, checkpoint.fingerprint(scenario, model))


@pytest.mark.parametrize("source", ["tapped.toml", "summary.json"])
@pytest.mark.parametrize("name", [checkpoint.LATEST, checkpoint.AT_START])
def test_a_stored_checkpoint_still_fits_its_scenario(source, name):
    state = stored_state(load_scenario(WARM / source), name)
    assert state["p_kw"] == pytest.approx([400.0, 843.5], abs=2.0)


def test_a_checkpoint_of_a_later_format_is_passed_over(tmp_path, monkeypatch):
    file = tmp_path / checkpoint.LATEST
    file.write_bytes(checkpoint.pack({"p_kw": 1.0}, "mark"))
    assert checkpoint.unpack(file, "mark") == {"p_kw": 1.0}
    with monkeypatch.context() as later:
        later.setattr(checkpoint, "FORMAT", 2)
        file.write_bytes(checkpoint.pack({"p_kw": 1.0}, "mark"))
    assert checkpoint.unpack(file, "mark") is None


def test_a_warm_started_run_replays_only_from_its_stored_start(tmp_path):
    assert replay(WARM).same
    cold = shutil.copytree(WARM, tmp_path / "cold", ignore=shutil.ignore_patterns("start.npz"))
    assert replay(cold).largest_gap_kva > 0.1


@pytest.mark.parametrize("table", ["control", "limits"])
def test_a_new_key_orphans_a_checkpoint_only_when_it_is_set(table):
    scenario = load_scenario(WARM / "tapped.toml")
    today = getattr(scenario, table)
    later = create_model("Later", __base__=type(today), new_key=(bool, False))

    def with_key(**key):
        return scenario.model_copy(update={table: later(**today.model_dump(), **key)})

    assert stored_state(with_key()) is not None
    assert stored_state(with_key(new_key=True)) is None
