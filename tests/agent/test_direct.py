"""The plant and the agent in one process."""

import gc
import logging
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import fields

import numpy as np
import pytest
from running import FEEDER, complete, write_scenario

from voltpursuit.agent import InputError, compare_controllers, read_run, replay, run
from voltpursuit.federates.signals import COMMANDS, MEASUREMENTS, Measurement, Setpoints
from voltpursuit.solver.network import Network

MESSY = {
    "time": {"step_s": 20, "stop": "12:29:40"},
    "plant": {"model": "other.dss", "impedance_scale": 1.1},
    "safety": {"hold_s": 0},
    "sensors": {
        "load_noise": 0.05,
        "voltage_noise_pu": 0.001,
        "delay_s": 20,
        "lost_measurements": 0.3,
        "lost_setpoints": 0.3,
    },
}


def test_a_direct_run_is_the_run_through_helics(tmp_path):
    """With lost messages, delay, and a plant whose devices differ in name and order."""
    renamed = FEEDER.replace("Load.house", "Load.barn").replace("PVSystem.roof", "PVSystem.shed")
    (tmp_path / "other.dss").write_text(renamed)
    scenario = write_scenario(tmp_path, **MESSY)
    federated = run(scenario, tmp_path / "helics", report=False)
    assert complete("run", scenario, "--direct", "--out", tmp_path / "direct").code == 0
    direct = read_run(tmp_path / "direct")
    for name in ("setpoints", "inputs", "plant", "inverters", "slacks", "events"):
        np.testing.assert_equal(direct.table(name).to_pydict(), federated.table(name).to_pydict())
    assert {"", "safe"} <= set(direct.table("plant")["fallback"].to_pylist())
    assert {"event": "not_accepted", "detail": "roof"} in direct.table(
        "events", ["event", "detail"]
    ).to_pylist()
    written = {path.name for path in direct.folder.iterdir()}
    for_report = {"report.html", "no_control.parquet"}
    assert written == {path.name for path in federated.folder.iterdir()} | for_report
    assert replay(direct).same


def test_two_runs_in_threads_keep_their_own_alarms(tmp_path):
    nights = {"profiles": {"irradiance": 0, "load": 2}, "limits": {"min_power_factor": 1}}
    days = {"limits": {"v_min": 0.9, "v_max": 0.96, "min_power_factor": 1}}
    scenarios = [write_scenario(tmp_path, name, **keys) for name, keys in enumerate((nights, days))]
    filters = list(logging.getLogger("voltpursuit.alarms").filters)
    with ThreadPoolExecutor(2) as pool:
        runs = pool.map(lambda s: run(s, tmp_path / s.stem, report=False, direct=True), scenarios)
        alarms = [
            {line.split()[1] for line in one.table("events")["detail"].to_pylist()} for one in runs
        ]
    assert alarms == [{"alarm=voltage_min"}, {"alarm=voltage_max"}]
    assert logging.getLogger("voltpursuit.alarms").filters == filters


def test_a_direct_run_loads_no_helics(tmp_path):
    code = "import sys, voltpursuit.agent as a; a.run(*sys.argv[1:], report=False, direct=True)"
    command = [sys.executable, "-c", f"{code}; print(*sys.modules)"]
    loaded = subprocess.check_output([*command, write_scenario(tmp_path), tmp_path / "out"])
    assert b"opendssdirect" in loaded.split()
    assert b"helics" not in loaded.split()


def test_the_command_loads_no_pandas_for_a_plain_csv(tmp_path):
    (tmp_path / "load.csv").write_text("time,load\n12:00,0.3\n12:15,0.4\n")
    scenario = write_scenario(tmp_path, profiles={"load": "load.csv"})
    command = [sys.executable, "-X", "importtime", "-m", "voltpursuit.agent", "run", scenario]
    done = subprocess.run([*command, "--direct"], capture_output=True, cwd=tmp_path, check=True)
    assert b"pyarrow.lib" in done.stderr
    assert b"pandas.core" not in done.stderr


def test_a_comparison_opens_no_port_and_starts_no_federate(tmp_path, monkeypatch):
    def refuse(*_):
        raise AssertionError("compare must not use the network")

    monkeypatch.setattr(socket.socket, "bind", refuse)
    monkeypatch.setattr("voltpursuit.agent.commands.run.Children", refuse)
    runs = compare_controllers(write_scenario(tmp_path), tmp_path / "out").runs
    assert runs["agent"].summary["steps_outside"] < runs["none"].summary["steps_outside"]


def test_an_interrupted_run_closes_both_records(tmp_path):
    def interrupt(time_s, share):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(write_scenario(tmp_path), tmp_path / "out", progress=interrupt, direct=True)
    summary = read_run(tmp_path / "out").summary
    assert (summary["state"], summary["intervals"]) == ("interrupted", 1)


def test_a_run_frees_its_feeder_without_waiting_for_the_garbage_collector(tmp_path):
    def networks():
        return sum(type(one) is Network for one in gc.get_objects())

    gc.collect()
    gc.disable()
    try:
        before = networks()
        run(write_scenario(tmp_path), tmp_path / "out", report=False, direct=True)
        assert networks() == before
    finally:
        gc.enable()


def test_bad_input_leaves_no_folder(tmp_path):
    scenario = write_scenario(tmp_path, sensors={"metered_buses": ["nowhere"]})
    with pytest.raises(InputError, match="no bus"):
        run(scenario, tmp_path / "out", direct=True)
    assert not (tmp_path / "out").exists()


def test_every_field_that_travels_has_its_row():
    *vectors, text = (field.name for field in fields(Measurement)[1:])
    assert (vectors, text) == ([row.name for row in MEASUREMENTS], "forecast")
    assert [field.name for field in fields(Setpoints)] == [row.name for row in COMMANDS]
