import json
import re
import subprocess
import sys

import pytest
from running import complete, write_scenario

import voltpursuit.agent
from voltpursuit.agent.record.summary import describe

HEAVY = {"numpy", "scipy", "pydantic", "helics", "pyarrow", "matplotlib", "numba", "rich"}


def test_help_imports_nothing_heavy():
    done = subprocess.run(
        [sys.executable, "-P", "-X", "importtime", "-m", "voltpursuit.agent", "--help"],
        capture_output=True,
        text=True,
        check=True,
    )
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & HEAVY
    for command in ("run", "agent", "plant", "solve", "check", "init", "compare", "report"):
        assert f"\n  {command} " in done.stdout


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "absent.toml"], "no such file"),
        (["run", "small.toml", "--metrics-port", "70000"], "--metrics-port: 70000 cannot be used"),
        (["run", "small.toml", "--speed", "nan"], "--speed: nan cannot be used"),
        (["run", "small.toml", "--out", "earlier"], "never overwritten"),
        (["run", "small.toml", "--out", ""], "--out: it is empty"),
        (["compare", "small.toml", "--out", "small.dss"], "a file has this name"),
        (["plant", "small.toml", "--broker", "a b:c"], "is not an address"),
        (["agent", "small.toml"], "--broker"),
        (["report", "nowhere"], "no such folder"),
        (["solve", "small.toml", "--method", "slow"], "'slow' is not one of"),
    ],
)
def test_bad_input_is_exit_2_with_a_message(tmp_path, arguments, message):
    write_scenario(tmp_path)
    (tmp_path / "earlier").mkdir()
    (tmp_path / "earlier" / "summary.json").write_text("kept")
    done = complete(*arguments, cwd=tmp_path)
    assert (done.code, done.stdout) == (2, "")
    assert message in done.stderr
    assert (tmp_path / "earlier" / "summary.json").read_text() == "kept"


@pytest.mark.parametrize(
    ("v_min", "code", "status"), [(0.95, 0, "optimal"), (1.049, 3, "infeasible")]
)
def test_solve_prints_only_json_and_its_exit_code_follows_the_status(tmp_path, v_min, code, status):
    done = complete("solve", write_scenario(tmp_path, limits={"v_min": v_min}), "--json")
    assert (done.code, json.loads(done.stdout)["status"]) == (code, status)


def test_a_feeder_that_never_has_a_power_flow_is_said_to(tmp_path):
    scenario = write_scenario(tmp_path, profiles={"load": 20}, time={"stop": "12:02"})
    compared = complete("compare", scenario, "--out", tmp_path / "out")
    assert compared.code == 0
    warning = "The simulator found no power flow at any step"
    assert warning in compared.stdout
    assert warning in (tmp_path / "out" / "report.html").read_text()
    summary = describe(voltpursuit.agent.read_run(tmp_path / "out" / "agent"))
    assert summary.splitlines()[1].startswith(f"  Warning  {warning}")
    assert re.search(r"not served by \d,\d{3} kW", summary)
    with pytest.raises(voltpursuit.agent.InputError, match="one of its runs"):
        voltpursuit.agent.replay(tmp_path / "out")


def test_init_then_check(tmp_path):
    write_scenario(tmp_path).unlink()
    written = complete("init", "small.dss", cwd=tmp_path)
    checked = complete("check", written.stdout.strip(), cwd=tmp_path)
    assert (written.code, checked.code) == (0, 0)
    assert "Voltage error" in checked.stdout


def test_every_name_of_the_api_exists():
    assert all(callable(getattr(voltpursuit.agent, name)) for name in voltpursuit.agent.__all__)
    with pytest.raises(AttributeError):
        voltpursuit.agent.launch  # noqa: B018


def test_the_api_takes_a_scenario_as_a_path_as_tables_or_as_an_object(tmp_path):
    api, path = voltpursuit.agent, write_scenario(tmp_path)
    loaded = api.load_scenario(path)
    sources = path, str(path), loaded, loaded.resolved()
    assert {api.load_scenario(source).name for source in sources} == {"small"}
    assert all("Voltage error" in api.check_scenario(source).to_text() for source in sources)
    assert len({json.loads(api.solve_file(source).to_json())["cost"] for source in sources}) == 1
