"""Stored runs with taps, a battery and a pilot, and a stored sweep. Never write them again.

Their paths were made relative, and their reports removed. Later controllers may decide otherwise,
so a replay must reach the end but need not agree.
"""

import json
import shutil
from contextlib import closing
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest

from voltpursuit.agent import InputError, load_scenario, read_run, replay, run, sweep, write_report
from voltpursuit.agent.loop.dispatcher import Dispatcher
from voltpursuit.agent.record import checkpoint
from voltpursuit.agent.record.summary import describe
from voltpursuit.agent.scenario.simulators import open_model

STORED = Path(__file__).with_name("format1_devices")


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(STORED, tmp_path / "stored")


@pytest.mark.parametrize("name", ["devices", "pilot"])
def test_a_run_is_read_reported_and_replayed(stored, name):
    old = read_run(stored / name)
    for table in old.folder.glob("*.parquet"):
        assert old.table(table.stem).num_rows == pq.read_table(table).num_rows
    assert set(old.frame("battery_setpoints")["battery"]) == {"store"}
    assert describe(old).startswith("valley: ")
    assert "valley" in write_report(old).read_text()
    assert replay(old).intervals == old.summary["intervals"] > 0


def test_taps_and_the_battery_keep_their_values():
    old = read_run(STORED / "devices")
    first = old.frame("positions").query("time_s == 43200")
    assert set(first["control"]) >= {"tap.sub", "tap.rega", "capacitor.bank.1"}
    assert first["position"].between(0, 1.1).all()
    battery = old.frame("storage")
    assert battery["stored_kwh"].between(90 - 1e-3, 900 + 1e-3).all()
    assert battery["p_kw"].iloc[:5].sum() < 0 < battery["p_kw"].iloc[5:].sum()


def test_a_run_of_today_keeps_every_file_key_and_column(tmp_path):
    old = read_run(STORED / "devices")
    new = run(old.folder / "summary.json", tmp_path, report=False, direct=True, metrics_port=0)
    assert old.summary.keys() <= new.summary.keys()
    for table in old.folder.glob("*.parquet"):
        assert set(pq.read_table(table).schema) <= set(pq.read_table(tmp_path / table.name).schema)


@pytest.mark.parametrize("name", ["devices", "pilot"])
@pytest.mark.parametrize("source", ["{}.toml", "{}/summary.json"])
def test_a_checkpoint_is_taken_over_whole(name, source):
    scenario = load_scenario(STORED / source.format(name))
    with closing(open_model(scenario.feeder_source())) as model:
        mark = checkpoint.fingerprint(scenario, model)
        state = checkpoint.unpack(STORED / name / checkpoint.LATEST, mark)
        controller = Dispatcher(scenario, model).controller
        controller.restore(state)
        kept = controller.checkpoint()
    assert state.keys() <= kept.keys()
    for key in state:
        if not key.endswith(("_limits", "_y")):  # the solver takes these up at its next solve
            np.testing.assert_array_equal(kept[key], state[key], err_msg=key)


def test_a_pilots_scenario_keeps_its_devices():
    field = load_scenario(STORED / "pilot.toml").field
    units = {device.element: device.unit for device in field.device}
    assert (field.write, units) == (True, {"source": 1, "farm": 2, "store": 3})


def test_a_sweep_is_reported_and_resumed_without_running_a_case(stored, monkeypatch):
    monkeypatch.setattr("voltpursuit.agent.studies.study.version", lambda _: "0.1.0")
    assert "valley" in write_report(stored / "sweep").read_text()
    ran = []
    done = sweep(stored / "sweep.toml", stored / "sweep", progress=lambda *count: ran.append(count))
    assert (ran, done.summary["finished"]) == ([], 4)
    for table in ("results", "hosting"):
        assert done.table(table).equals(pq.read_table(STORED / "sweep" / f"{table}.parquet"))


def test_a_sweep_of_a_later_format_is_refused(stored):
    for file in (stored / "sweep/summary.json", stored / "sweep/sweep.json"):
        file.write_text(json.dumps(json.loads(file.read_text()) | {"format_version": 2}))
    with pytest.raises(InputError, match="format 1, not 2"):
        write_report(stored / "sweep")
    with pytest.raises(InputError, match="another version"):
        sweep(stored / "sweep.toml", stored / "sweep")
