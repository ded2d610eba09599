"""Sweeps on real Dask workers: their results, their crashes, and resuming them."""

import json
import os
import re
import signal

import psutil
import pyarrow.parquet as pq
import pytest
from browser import assert_readable, chromium, visit
from running import Command, complete, until
from sweep_rig import FEEDER, LINES, cluster, has_ended, write_sweep

from voltpursuit.agent import (
    InputError,
    VoltpursuitError,
    load_scenario,
    read_run,
    replay,
    run,
    sweep,
    write_report,
)

HOSTING = {
    "fleet.penetration": [0.25, 1, 2, 10],
    "fleet.seed": [0, 1, 2],
    "controller": ["none", "volt_var", "agent"],
}


@pytest.fixture(scope="module")
def hosting(tmp_path_factory):
    """On two local workers. Also every address that the sweep listened on."""
    folder, listening = tmp_path_factory.mktemp("hosting"), set()
    before = set(psutil.Process().net_connections())

    def look(done, total):
        if done == total:
            opened = set(psutil.Process().net_connections()) - before
            listening.update(one.laddr.ip for one in opened if one.status == "LISTEN")

    scenario = write_sweep(folder, HOSTING, "[hosting]\nmax_curtailed_share = 0.01")
    return sweep(scenario, folder / "out", workers=2, progress=look), listening


def test_a_row_is_the_run_of_its_scenario(hosting, tmp_path):
    done, listening = hosting
    results = done.frame().set_index(list(HOSTING))
    assert len(results) == 36
    assert set(results["state"]) == {"finished"}
    tables = load_scenario(done.folder / "summary.json").resolved()
    tables["fleet"] = {"penetration": 2, "seed": 1}
    summary = run(tables, tmp_path, report=False, direct=True).summary
    for key in ("steps_outside", "curtailed_kwh", "reactive_kvarh", "v_max_pu", "intervals"):
        assert results.loc[(2, 1, "agent"), key] == pytest.approx(summary[key], rel=1e-12)
    assert listening == {"127.0.0.1"}
    assert not (done.folder / "runs").exists()


def test_hosting_capacity_ends_where_the_simulator_finds_a_violation(hosting):
    results, capacity = hosting[0].frame(), hosting[0].frame("hosting")
    assert len(capacity) == 9
    for found in capacity.to_dict("records"):
        same = (results[key] == found[key] for key in ("controller", "fleet.seed"))
        cases = results[next(same) & next(same)].set_index("fleet.penetration")
        hosted = (cases["v_max_pu"] <= 1.051) & (cases["curtailed_share"] <= 0.01)
        assert list(hosted) == list(cases.index <= found["penetration"])
        assert found["fleet_kw"] == pytest.approx(1000 * found["penetration"])
    by_controller = capacity.groupby("controller")
    assert by_controller["penetration"].sum().idxmax() == "agent"
    assert set(by_controller.get_group("none")["limit"]) == {"voltage"}
    assert "curtailment" in set(by_controller.get_group("agent")["limit"])
    # Seed 0 puts all its PV at the near bus.
    assert list(by_controller.get_group("none")["limiting_bus"]) == ["near", "far", "far"]


def test_a_scheduler_gives_the_same_results_without_the_files_and_with_a_worker_killed(
    hosting, tmp_path
):
    scenario = write_sweep(tmp_path / "mine", HOSTING)
    with cluster(tmp_path / "dask") as dask:
        victim, survivor = dask.add_worker(), dask.add_worker()
        dask.wait_for_workers(2)
        orphans = []

        def meddle(done, total):
            if done == 0:  # the cases are checked, and no worker has heard of them
                (tmp_path / "mine").rename(tmp_path / "gone")
            if done == 12:
                orphans.extend(victim.children())
                victim.kill()

        done = sweep(scenario, tmp_path / "out", scheduler=dask.address, progress=meddle)
        assert done.table().equals(hosting[0].table())
        assert orphans
        until(lambda: all(map(has_ended, [*orphans, *survivor.children()])))

        def lose_the_scheduler(done, total):
            if done == 1:
                dask.scheduler.kill()

        moved = tmp_path / "gone/rural.toml"
        with pytest.raises(VoltpursuitError, match="scheduler was lost") as lost:
            sweep(moved, tmp_path / "cut", scheduler=dask.address, progress=lose_the_scheduler)
        assert "the same command resumes" in lost.value.__notes__[0]


NOTING = """
import pathlib, time

def noting(now):
    if now.time_s == 11 * 3600:
        with open(pathlib.Path(__file__).with_name("begun.txt"), "a") as file:
            print(now.kva.sum(), file=file)
        time.sleep(0.05)
    return now.available_kw, 0
"""


def test_the_same_command_resumes_after_ctrl_c_and_after_sigkill(tmp_path):
    sizes = [number / 10 for number in range(1, 31)]
    write_sweep(tmp_path, {"fleet.penetration": sizes, "controller": ["noting"]})
    (tmp_path / "own.py").write_text(NOTING)
    command = "sweep", "rural.toml", "--workers", 1, "--controller", "own.py:noting"

    def ended():
        return sum(path.read_text().count("\n") for path in tmp_path.glob("runs/*/journal.jsonl"))

    for number, count in ((signal.SIGINT, 3), (signal.SIGKILL, 12)):
        with Command(*command, cwd=tmp_path) as running:
            until(lambda: ended() >= count)  # noqa: B023
            children = psutil.Process(running.process.pid).children()
            running.process.send_signal(number)
            until(lambda: all(map(has_ended, children)))  # noqa: B023
            assert running.finish() == (130 if number == signal.SIGINT else -number)
            assert ("the same command resumes" in running.stderr) == (number == signal.SIGINT)
        (folder,) = (tmp_path / "runs").iterdir()
        assert 3 <= pq.read_table(folder / "results.parquet").num_rows < 30
    with (folder / "journal.jsonl").open("a") as file:
        file.write('["cut short", {"sta')
    assert complete(*command, cwd=tmp_path).code == 0
    assert pq.read_table(folder / "results.parquet")["fleet.penetration"].to_pylist() == sizes
    assert 30 <= len((tmp_path / "begun.txt").read_text().split()) <= 30 + 2 * 3


def crashing(now):
    if now.kva.sum() > 1000:
        os.kill(os.getpid(), signal.SIGKILL)
    return now.available_kw, 0


def dividing(now):
    return 1 / 0, 0


def test_a_case_that_fails_or_crashes_is_a_row_and_names_stay_text(tmp_path, program):
    markup, formula = "<img src=x onerror=alert(1)>$a$", "=1+1"
    lists = {
        "feeder.model": ["rural.dss", "=broken.dss"],
        "fleet.penetration": [0.5, 2, 0.25],
        "controller": [markup],
    }
    scenario = write_sweep(tmp_path, lists)
    scenario.write_text(f"name = {json.dumps(markup)}\n{scenario.read_text()}")
    (tmp_path / "=broken.dss").write_text(FEEDER + "New Load.x <b>bold</b>=1")
    own = {markup: crashing, formula: dividing}
    done = sweep(scenario, tmp_path / "out", workers=1, controllers=own, keep_runs=True)
    rows = {tuple(row[key] for key in lists): row for row in done.table().to_pylist()}
    assert [key for key, row in rows.items() if row["state"] == "finished"] == [
        ("rural.dss", 0.5, markup),
        ("rural.dss", 0.25, markup),
    ]
    assert "killed by SIGKILL" in rows["rural.dss", 2, markup]["error"]
    assert "failed at 11:00: ZeroDivisionError" in rows["rural.dss", 2, formula]["error"]
    assert "=broken.dss, line 10" in rows["=broken.dss", 2, markup]["error"]
    kept = read_run(done.folder / rows["rural.dss", 0.5, markup]["folder"]).summary
    assert kept["controller"] == markup
    assert kept["scenario"]["feeder"]["model"] == str(tmp_path / "rural.dss")
    assert "<img" not in done._repr_html_()
    with chromium(program) as browser, visit(browser, write_report(done).as_uri()) as page:
        assert page.locator("img, b").count() == 0
        assert page.inner_text("h1") == markup
        assert {markup, formula} <= set(page.locator("#hosting td").all_inner_texts())
        assert "<b>bold</b>" in page.inner_text("#failures")
        assert_readable(page)


def test_a_folder_takes_more_cases_of_its_study_and_no_other(tmp_path):
    lists, out, told = {"limits.v_max": [1.04]}, tmp_path / "out", []
    scenario = write_sweep(tmp_path, lists, "[fleet]")
    first = sweep(scenario, out, workers=1, keep_runs=True, report=False)
    assert replay(out / first.table()["folder"][0].as_py()).same
    write_sweep(tmp_path, {"limits.v_max": [1.05, 1.04]}, "[fleet]")

    def second_caller(done, total):
        told.append(done)
        with pytest.raises(InputError, match="another sweep is writing"):
            sweep(scenario, out)

    assert sweep(scenario, out, workers=1, progress=second_caller).table().num_rows == 2
    assert told == [1, 2]
    stored = (out / "results.parquet").read_bytes()
    other = write_sweep(tmp_path / "other", lists, "[fleet]")
    (tmp_path / "other/rural.dss").write_text(FEEDER.replace("kw=300", "kw=200"))
    with pytest.raises(InputError, match=r"before rural\.dss was changed"):
        sweep(other, out)
    (tmp_path / "parts/lines.dss").write_text(LINES + "! edited")
    with pytest.raises(InputError, match=r"before .*lines\.dss was changed.* another `out`"):
        sweep(scenario, out)
    with pytest.raises(InputError, match="other settings"):
        sweep(write_sweep(tmp_path, lists), out)
    with pytest.raises(InputError, match="already holds a run"):
        run(scenario, out, direct=True)
    assert (out / "results.parquet").read_bytes() == stored


def test_a_gridlabd_model_and_its_includes_reach_the_workers(gridlabd, tmp_path):
    demo = load_scenario("gridlabd_demo").resolved()["feeder"]["model"]
    (mine := tmp_path / "mine").mkdir()
    (mine / "feeder.glm").write_bytes(open(demo, "rb").read())  # noqa: SIM115
    (mine / "main.glm").write_text(f'#include "{mine / "feeder.glm"}"\n')
    tables = {
        "feeder": {"model": mine / "main.glm"},
        "time": {"stop": "00:01"},
        "sweep": {"fleet": {"seed": range(1)}, "controller": ["none"]},
    }

    def hide(done, total):
        if not done:
            mine.rename(tmp_path / "gone")

    (row,) = sweep(tables, tmp_path / "out", report=False, progress=hide).table().to_pylist()
    assert (row["error"], row["fleet.seed"]) == (None, 0)
    assert row["available_kwh"] > 0.9 * row["fleet_kw"] / 60 > 0


def test_init_and_a_few_uncommented_lines_give_the_hosting_capacity(tmp_path):
    write_sweep(tmp_path / "feeder", {})
    assert complete("init", "feeder/rural.dss", cwd=tmp_path).code == 0
    lines = (tmp_path / "rural.toml").read_text().splitlines()
    lines[-6:] = [line.removeprefix("# ").replace("0, 1, 2, 3, 4", "0") for line in lines[-6:]]
    (tmp_path / "rural.toml").write_text("\n".join(lines))
    done = complete("sweep", "rural.toml", cwd=tmp_path)
    assert done.code == 0
    assert re.search(r"\nnone +100 to 150% .* an added voltage violation +near\n", done.stdout)


def test_a_feeder_with_no_power_flow_or_no_sun_is_not_said_to_host_anything(tmp_path):
    lists = {"fleet.penetration": [1], "profiles.load": [19], "profiles.irradiance": [0]}
    done = sweep(write_sweep(tmp_path, lists | {"controller": ["none"]}), tmp_path / "out")
    assert re.search(r"\nnone +unknown ", done.to_text())
    for shown in (done.to_text(), (done.folder / "report.html").read_text()):
        assert "In 1 of the cases the simulator found no power flow" in shown
        assert "In 1 of the cases the fleet had no sun" in shown


def test_a_worker_renews_its_process(tmp_path, monkeypatch):
    def telling(now):
        raise RuntimeError(os.getpid())

    monkeypatch.setattr("voltpursuit.agent.studies.worker.CASES_PER_SANDBOX", 2)
    scenario = write_sweep(tmp_path, {"fleet.seed": [0, 1, 2], "controller": ["telling"]})
    done = sweep(scenario, tmp_path / "out", workers=1, controllers=[telling])
    assert sorted(done.frame()["error"].value_counts()) == [1, 2]
    assert "3 of the cases failed" in (done.folder / "report.html").read_text()
