"""`voltpursuit run` on the small feeder: three real processes, and every way that they end."""

import json
import os
import signal
import time

import numpy as np
import pyarrow.parquet as pq
import pytest
from running import Command, complete, recorded, until, write_scenario

from voltpursuit.agent import read_run

ENDLESS = {"time": {"stop": "never"}, "realtime": {"enabled": True, "speed": 1200}}


def test_two_runs_at_once_each_leave_a_whole_record(tmp_path):
    # Neither these files nor the port that both would like may get in the way.
    for name in ("agent", "numpy", "federates"):
        (tmp_path / f"{name}.py").write_text("raise SystemExit('the wrong module')")
    scenario = write_scenario(tmp_path, time={"step_s": 20}, sensors={"lost_measurements": 0.2})
    scenario.write_text(scenario.read_text().replace("port = 0", ""))
    with (
        Command("run", scenario, cwd=tmp_path) as first,
        Command("run", scenario, "--no-report", cwd=tmp_path) as second,
    ):
        assert (first.finish(), second.finish()) == (0, 0), first.stderr + second.stderr
    assert "small: finished after 30 intervals and 90 steps" in first.stdout
    assert "every step within 0.001 pu of the limits" in first.stdout
    folders = sorted((tmp_path / "runs").iterdir())
    assert sorted((folder / "report.html").exists() for folder in folders) == [False, True]
    one, other = (pq.read_table(folder / "setpoints.parquet") for folder in folders)
    assert one.num_rows == 60
    assert one.equals(other)
    summary = json.loads((folders[0] / "summary.json").read_text())
    assert (summary["format_version"], summary["state"], summary["intervals"]) == (
        1,
        "finished",
        30,
    )
    assert summary["scenario"]["time"]["step_s"] == 20
    assert "helics" in summary["versions"]
    assert 'voltpursuit_feasible{feeder="small"} 1' in (folders[0] / "metrics.prom").read_text()
    plant = pq.read_table(folders[0] / "plant.parquet").to_pydict()
    assert plant["time_s"] == list(np.arange(43200, 45000, 20))
    assert plant["v_max_pu"][0] < 1.0501  # the first row is measured after the first setpoints act
    assert plant["pv_kvar"][0] == pytest.approx(sum(one["q_kvar"].to_pylist()[:2]), abs=0.5)


@pytest.mark.parametrize(
    ("target", "number", "code", "message"),
    [
        ("terminal", signal.SIGINT, 130, "Interrupted."),
        ("launcher", signal.SIGTERM, 130, "Interrupted."),
        ("plant", signal.SIGKILL, 1, "The plant was killed by SIGKILL."),
        ("agent", signal.SIGKILL, 1, "The agent was killed by SIGKILL."),
        ("broker", signal.SIGKILL, 1, "The broker was killed by SIGKILL."),
    ],
)
def test_a_signal_ends_every_process_and_leaves_a_record(tmp_path, target, number, code, message):
    out = tmp_path / "out"
    with Command("run", write_scenario(tmp_path, **ENDLESS), "--out", out) as run:
        run.sees(lambda: recorded(out) >= 3 and recorded(out, "steps") >= 3)
        run.sees(lambda: len(run.family()) == 5)  # with the plant that runs without control
        if target == "terminal":
            os.killpg(run.process.pid, number)
        else:
            (run.process if target == "launcher" else run.child(target)).send_signal(number)
        assert run.finish(timeout_s=10) == code
    assert message in run.stderr
    assert str(out) in run.stdout + run.stderr
    record = read_run(out)
    assert record.summary["state"] == ("interrupted" if code == 130 else "failed")
    assert pq.read_table(out / "intervals.parquet").num_rows >= record.summary["intervals"] >= 3


def test_a_killed_launcher_leaves_no_orphan(tmp_path):
    out = tmp_path / "out"
    with Command("run", write_scenario(tmp_path, **ENDLESS), "--out", out) as run:
        run.sees(lambda: recorded(out) >= 3)
        run.process.kill()
        until(lambda: not run.family(), timeout_s=10)
    assert read_run(out).summary["state"] != "running"


def test_the_record_survives_sigkill_of_everything(tmp_path):
    out = tmp_path / "out"
    with Command("run", write_scenario(tmp_path, **ENDLESS), "--out", out) as run:
        seen = run.sees(lambda: recorded(out, "steps") >= 10 and recorded(out))
        family = run.family()
        for process in family:
            process.suspend()
        for process in family:
            process.kill()
    assert read_run(out).summary["state"] == "running"
    for name in ("setpoints", "intervals", "plant", "inputs"):
        times_s = pq.read_table(out / f"{name}.parquet")["time_s"].to_numpy()
        assert len(times_s) >= min(seen, 10)
        assert set(np.diff(times_s)) <= {0, 60}
    assert complete("report", out).code == 0
    assert "small" in (out / "report.html").read_text()
    assert "are the recorded ones" in complete("replay", out).stdout


def test_ctrl_c_while_a_process_hangs_in_start_up_leaves_nothing(tmp_path):
    with Command("run", write_scenario(tmp_path), "--out", tmp_path / "out") as run:
        run.sees(lambda: len(run.family()) == 4)
        run.child("agent").suspend()
        run.sees((tmp_path / "out" / "plant.json").exists)
        os.killpg(run.process.pid, signal.SIGINT)
        assert run.finish(timeout_s=10) == 130
    assert not (tmp_path / "out").exists()


def test_bad_input_that_a_child_finds_is_exit_2_and_frees_the_folder(tmp_path):
    scenario = write_scenario(tmp_path, sensors={"metered_buses": ["ned"]})
    run = complete("run", scenario, "--out", tmp_path / "out")
    assert run.code == 2
    assert "'ned'" in run.stderr
    assert run.stdout == ""
    assert not (tmp_path / "out").exists()


def test_real_time_follows_the_wall_clock_at_its_speed(tmp_path):
    out, scenario = tmp_path / "out", write_scenario(tmp_path)
    with Command("run", scenario, "--out", out, "--speed", 900, "--no-report") as run:
        run.says("At 12:00")
        began = time.monotonic()
        assert run.finish() == 0
    # 29 intervals of 1/15 s, less what passed before we saw the first. Only a bound from below
    # holds on a busy machine.
    assert time.monotonic() - began > 1.0
    assert recorded(out, "steps") == 30
    assert min(read_run(out).table("intervals")["latency_s"].to_pylist()) > 0


def test_the_api_works_from_a_script_with_no_main_guard(tmp_path):
    script = tmp_path / "study.py"
    script.write_text(
        "from voltpursuit.agent import replay, run\n"
        "print('started')\n"
        "shares = []\n"
        "done = run('small.toml', 'out', report=False, progress=lambda t, s: shares.append(s))\n"
        "print(done.summary['intervals'], done.table('setpoints').num_rows, shares[0])\n"
        "print(replay(done.folder).same)\n"
    )
    write_scenario(tmp_path)
    study = complete(cwd=tmp_path, python=[script])
    assert (study.stdout, study.stderr) == ("started\n30 60 0.0\nTrue\n", "")


def test_an_agent_that_cannot_keep_up_falls_back_and_the_run_still_finishes(tmp_path):
    run = complete(
        "run", write_scenario(tmp_path), "--out", tmp_path, "--speed", 1e8, "--no-report"
    )
    assert run.code == 0, run.stderr
    intervals = read_run(tmp_path).table("intervals").to_pydict()
    assert intervals["deadline_missed"] == [True] * 30
    assert "overdue" in intervals["cause"]
