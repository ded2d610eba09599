import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pyarrow.parquet as pq
import pytest
from running import write_scenario

from voltpursuit.agent import InputError, load_scenario, read_run
from voltpursuit.agent.commands.replay import replay
from voltpursuit.agent.processes.direct import run_without_agent
from voltpursuit.agent.processes.session import claimed
from voltpursuit.agent.record import tables
from voltpursuit.agent.record.folder import claim_folder


def rows(first, count):
    ones = np.ones((count, 2))
    times_s = np.arange(first, first + count, dtype=float)
    return tables.per_inverter(
        "setpoints", times_s, ("a", "b"), p_kw=ones, q_kvar=ones, available_kw=ones
    )


def test_runs_that_start_together_get_folders_of_their_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with ThreadPoolExecutor(8) as pool:
        folders = set(pool.map(lambda _: claim_folder(None, "../odd name").folder, range(16)))
    assert len(folders) == 16
    assert {folder.parent for folder in folders} == {tmp_path / "runs"}


def test_a_folder_may_hold_other_files_but_no_run(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    assert claim_folder(tmp_path, "x").folder == tmp_path
    with pytest.raises(InputError, match="never overwritten"):
        claim_folder(tmp_path, "x")
    with pytest.raises(InputError, match="cannot be written"):
        claim_folder(tmp_path / "notes.txt", "x")


def test_a_run_that_recorded_nothing_removes_only_a_folder_that_it_made(tmp_path):
    for out in (tmp_path / "new", tmp_path):
        with pytest.raises(KeyboardInterrupt), claimed(out, "x"):
            raise KeyboardInterrupt
        assert list(tmp_path.iterdir()) == []


def test_a_lone_agent_and_a_lone_plant_may_share_a_folder_once(tmp_path):
    plant, agent = (claim_folder(tmp_path, "x", side) for side in ("plant", "agent"))
    assert plant.folder == agent.folder
    for side in ("agent", "plant", None):
        with pytest.raises(InputError, match="never overwritten"):
            claim_folder(tmp_path, "x", side)
    agent.release()
    assert [path.name for path in tmp_path.iterdir()] == ["plant.json"]
    (tmp_path / "plant.json").write_text(json.dumps({"state": "running", "steps": 5}))
    with pytest.raises(InputError, match="never overwritten"):
        claim_folder(tmp_path, "x", "agent")


def test_a_table_is_whole_after_every_flush_and_has_few_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "PART_BYTES", 10_000)
    parts, path = tables.Parts(tmp_path, "setpoints"), tmp_path / "setpoints.parquet"
    parts.write()
    assert pq.read_table(path).schema == tables.SCHEMAS["setpoints"]
    for flush in range(40):
        parts.add(rows(10 * flush, 10))
        parts.write()
        assert pq.read_table(path).num_rows == 20 * (flush + 1)
    assert pq.read_table(path)["time_s"].to_pylist() == list(np.arange(400).repeat(2))
    assert len(list(path.iterdir())) == 3


def test_a_disk_that_refuses_for_long_costs_the_oldest_rows_and_not_the_memory(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(tables, "BACKLOG_BYTES", 3 * rows(0, 10).nbytes)
    parts, blocker = tables.Parts(tmp_path, "setpoints"), tmp_path / "setpoints.parquet"
    blocker.touch()
    for flush in range(10):
        parts.add(rows(10 * flush, 10))
        with pytest.raises(FileExistsError):
            parts.write()
    blocker.unlink()
    parts.write()
    assert parts.lost_rows == 140
    assert pq.read_table(blocker)["time_s"].to_pylist() == list(np.arange(70, 100).repeat(2))


def test_a_run_with_no_agent_writes_the_same_folder(tmp_path):
    scenario = load_scenario(write_scenario(tmp_path))
    for controller in ("none", "volt_var"):
        with claimed(tmp_path / controller, "x") as folder:
            run_without_agent(scenario, folder, controller)
    free, local = read_run(tmp_path / "none"), read_run(tmp_path / "volt_var")
    assert (free.summary["controller"], local.summary["controller"]) == ("none", "volt_var")
    assert free.summary["state"] == "finished"
    assert free.summary["steps"] == free.summary["steps_above"] == 30
    assert free.summary["available_kwh"] == pytest.approx(650)
    assert free.summary["curtailed_kwh"] == pytest.approx(0, abs=1e-3)
    assert local.summary["v_max_pu"] < free.summary["v_max_pu"] - 0.005
    highest, probes = free.extremes["highest"]["voltage_pu"], free.feeder["probes"]
    assert max(highest) == pytest.approx(free.summary["v_max_pu"], abs=1e-6)
    assert probes["distance_km"][np.argmax(highest)] == pytest.approx(4)
    assert free.table("inverters").num_rows == 60
    assert free.table("intervals", ["status"]).num_rows == 0
    assert free.table("plant", "v_max_pu").column_names == ["v_max_pu"]
    with pytest.raises(InputError, match="only a plant's record"):
        replay(free)


def test_folders_that_cannot_be_read_are_bad_input(tmp_path):
    with pytest.raises(InputError, match="holds no run"):
        read_run(tmp_path)
    (tmp_path / "summary.json").write_text(json.dumps({"format_version": 2, "scenario": {}}))
    with pytest.raises(InputError, match="format 2"):
        read_run(tmp_path)
    (tmp_path / "summary.json").write_text(json.dumps({"format_version": 1, "scenario": {}}))
    (tmp_path / "plant.parquet").write_bytes(b"PAR1 cut short")
    with pytest.raises(InputError, match="cannot be read as Parquet"):
        read_run(tmp_path).table("plant")
