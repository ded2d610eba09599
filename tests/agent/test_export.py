"""Exported federations, started by HELICS's own runner, and HELICS's own player and recorder."""

import json
import shlex
import subprocess
from contextlib import closing

import helics
import numpy as np
import psutil
import pyarrow.parquet as pq
import pytest
from peer_rig import FEEDER, helics_program, python_m
from regulated import scenario as regulated
from running import PATIENCE_S, complete, write_scenario

from voltpursuit.agent.commands.check import check
from voltpursuit.agent.commands.export import export_federation
from voltpursuit.agent.scenario import load_scenario
from voltpursuit.agent.scenario.simulators import open_model
from voltpursuit.federates.helics.addresses import LOOPBACK, claim_ports
from voltpursuit.federates.helics.broker import Broker
from voltpursuit.solver.errors import InputError
from voltpursuit.solver.opf.feeder import FeederSolver
from voltpursuit.solver.problem import Conditions

MAPPED = """
[feeder]
model = "rig.dss"
[time]
start = "12:00"
stop = "12:03"
[control]
margins = false
[cost]
curtailment = { quadratic = 1.0 }
reactive = { quadratic = 0.5 }
[metrics]
port = 0
[federation]
join_timeout_s = 240
heartbeat_timeout_s = 60
[topics]
load = { key = "grid/{name}/power", unit = "VA" }
available = { key = "grid/{name}/dc", unit = "W" }
setpoint = [{ key = "opf/{name}/p", unit = "W" }, { key = "opf/{name}/q", unit = "var" }]
"""


@pytest.fixture
def port():
    number, claim = claim_ports(LOOPBACK)
    claim.close()
    return number


def helics_run(federation):
    command = [helics_program("helics"), "run", "--path", federation]
    with psutil.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True) as run:
        try:
            output = run.communicate(timeout=PATIENCE_S)[0]
        except subprocess.TimeoutExpired:
            for process in [*run.children(recursive=True), run]:
                process.kill()
            raise
    assert run.returncode == 0, output


def test_the_recorder_gets_a_direct_solve_of_what_the_player_sent(tmp_path, port):
    (tmp_path / "rig.dss").write_text(FEEDER)
    (tmp_path / "rig.toml").write_text(MAPPED)
    demands = {t: np.array([60 + 15j, 10 + 2j, 30 - 4j]) * x for t, x in enumerate((1, 0.4, 2))}
    suns = {0: [880.0, 95.0], 1: [700.0, 100.0], 2: [150.0, 20.0]}
    lines = []
    for step, demand in demands.items():
        for name, va in zip(("Mill", "House1", "House2"), 1000 * demand, strict=True):
            lines.append(f"{60 * step} grid/{name}/power complex {va.real}{va.imag:+}j")
        for name, kw in zip(("Farm", "Roof"), suns[step], strict=True):
            lines.append(f"{60 * step} grid/{name}/dc double {1000 * kw}")
    (tmp_path / "play.txt").write_text("\n".join(lines) + "\n")
    keys = [f"opf/{name}/{power}" for name in ("farm", "roof") for power in "pq"]
    (tmp_path / "hear.txt").write_text("".join(f"sub {key}\n" for key in keys))
    where = [f"--broker_address={LOOPBACK}", f"--brokerport={port}"]
    commands = {
        "broker": [helics_program("helics_broker"), "-f3", f"--port={port}"],
        "player": [helics_program("helics_player"), "play.txt", *where],
        "recorder": [helics_program("helics_recorder"), "hear.txt", *where, "--output=heard.json"],
        "agent": python_m("agent", "rig.toml", "--broker", f"{LOOPBACK}:{port}"),
    }
    federates = [
        {"name": name, "directory": ".", "exec": shlex.join(command)}
        for name, command in commands.items()
    ]
    (tmp_path / "all.json").write_text(json.dumps({"name": "played", "federates": federates}))
    helics_run(tmp_path / "all.json")

    points = json.loads((tmp_path / "heard.json").read_text())["points"]
    heard = {(round(point["time"]), point["key"]): float(point["value"]) / 1000 for point in points}
    assert len(heard) == 4 * len(keys)
    assert [heard[180, key] for key in keys] == [950, 0, 110, 0]  # the safe state, at the stop
    scenario = load_scenario(tmp_path / "rig.toml")
    with closing(open_model(scenario.feeder_source())) as model:
        warm = FeederSolver(scenario.problem(model))
        for step, demand in demands.items():
            sun = np.array(suns[step])
            p_kw, q_kvar = np.reshape([heard[60 * step, key] for key in keys], (2, 2)).T
            # A warm solve stops at a wider gap than a cold one.
            for solver, tolerance in ((warm, 0.002), (FeederSolver(scenario.problem(model)), 0.1)):
                direct = solver.solve(Conditions(demand, sun))
                assert np.minimum(p_kw, sun) == pytest.approx(direct.p_kw, abs=tolerance)
                assert q_kvar == pytest.approx(direct.q_kvar, abs=tolerance)
            assert (direct.q_kvar[0] < -10) == (step < 2)  # the limit binds in the sun


def test_helics_run_starts_an_export_whatever_its_names(tmp_path, port):
    home = tmp_path / "it's a $HOME; `study` é"
    home.mkdir()
    path = write_scenario(home, "my feeder", time={"stop": "12:05"})
    name = '../north "1"; touch x'
    path.write_text(path.read_text().replace('name = "small"', f"name = {json.dumps(name)}"))
    done = complete("export", path, "--out", home / "out dir", "--broker", f"{LOOPBACK}:{port}")
    assert done.code == 0, done.stderr
    helics_run(done.stdout.strip())
    (agent,) = home.glob("out dir/*/agent/runs/*")
    (plant,) = home.glob("out dir/*/plant/runs/*")
    assert json.loads((agent / "summary.json").read_text())["name"] == name
    highest = pq.read_table(plant / "plant.parquet")["v_max_pu"].to_pylist()
    assert highest == pytest.approx([1.05] * 5, abs=1e-3)
    assert {entry.name for entry in home.iterdir()} == {"my feeder.toml", "small.dss", "out dir"}
    assert not list(tmp_path.rglob("x"))


def feeder(tmp_path, name, **tables):
    (tmp_path / "rig.dss").write_text(FEEDER)
    return load_scenario({"name": name, "feeder": {"model": str(tmp_path / "rig.dss")}} | tables)


def test_many_feeders_get_their_own_folders_and_ports(tmp_path):
    scenarios = [
        feeder(tmp_path, "a b"),
        feeder(tmp_path, "A_B", metrics={"port": 9464}),
        feeder(tmp_path, "c", topics={"profile": "oedisi"}),
    ]
    path = export_federation(scenarios, tmp_path / "out")
    commands = {
        f["name"]: shlex.split(f["exec"]) for f in json.loads(path.read_text())["federates"]
    }
    ports = [commands[f"{stem}-agent"][-1] for stem in ("a_b", "a_b-2", "c")]
    assert ports == ["9465", "9464", "9466"]
    targets = json.loads((path.parent / "targets.json").read_text())
    assert targets == [{"targets": [f"127.0.0.1:{port}" for port in ports]}]
    assert "--federates 6" in " ".join(commands["broker"])  # with OEDISI's feeder
    assert load_scenario(commands["a_b-2-plant"][4]).resolved() == scenarios[1].resolved()
    component = json.loads((path.parent / "c/oedisi/component_definition.json").read_text())
    assert shlex.split(component["execute_function"]) == commands["c-agent"]
    links = json.loads((path.parent / "c/oedisi/wiring.json").read_text())["links"]
    inputs = {port["port_id"] for port in component["dynamic_inputs"]}
    assert {link["target_port"] for link in links if link["target"] == "c"} == inputs


@pytest.mark.parametrize(
    ("name", "tables", "words"),
    [
        ("ONE", {}, "their topics would collide"),
        ("two", {"metrics": {"port": 9000}}, "has port 9000 too"),
        ("two", {"federation": {"core_type": "tcp"}}, "one core type"),
    ],
)
def test_feeders_that_would_collide_are_refused(tmp_path, name, tables, words):
    pair = [feeder(tmp_path, "one", metrics={"port": 9000}), feeder(tmp_path, name, **tables)]
    with pytest.raises(InputError, match=words):
        export_federation(pair, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_an_edited_export_is_not_overwritten(tmp_path):
    scenario = feeder(tmp_path, "one")
    path = export_federation(scenario, tmp_path / "out")
    assert export_federation(scenario, tmp_path / "out") == path
    path.write_text("mine")
    with pytest.raises(InputError, match="differs from this export"):
        export_federation(scenario, tmp_path / "out")
    assert path.read_text() == "mine"


def test_helics_reads_the_file_for_a_mapped_peer(tmp_path):
    (tmp_path / "rig.dss").write_text(FEEDER)
    (tmp_path / "rig.toml").write_text(MAPPED)
    with closing(Broker(1)) as broker:
        path = export_federation(load_scenario(tmp_path / "rig.toml"), tmp_path, broker.address)
        peer = helics.helicsCreateValueFederateFromConfig(str(path.parent / "rig/peer.json"))
        try:
            offered = {key: (topic.type, topic.units) for key, topic in peer.publications.items()}
            assert (len(offered), len(peer.subscriptions)) == (5, 4)
            assert offered["grid/mill/power"] == ("complex", "VA")
        finally:
            peer.disconnect()


def test_a_mapped_peer_subscribes_to_the_commands_that_it_is_sent(tmp_path):
    topics = {
        "load": {"key": "grid/{name}", "unit": "VA"},
        "command": {"key": "opf/{name}/tap", "unit": "step"},
        "remote": {"key": "opf/{name}/remote", "unit": "pu"},
    }
    scenario = regulated(tmp_path, topics=topics, control={"taps": ["rega"]})
    (file,) = export_federation(scenario, tmp_path / "out").parent.glob("*/peer.json")
    peer = json.loads(file.read_text())
    assert [one["key"] for one in peer["subscriptions"]] == ["opf/rega/tap", "opf/rega/remote"]
    assert {one["key"].split("/")[0] for one in peer["publications"]} == {"grid"}


def test_batteries_that_the_agent_would_refuse_are_refused_beforehand(tmp_path):
    scenario = regulated(tmp_path, topics={"profile": "oedisi"}, control={"storage": True})
    for command in (check, lambda scenario: export_federation(scenario, tmp_path / "out")):
        with pytest.raises(InputError, match="no topics for batteries"):
            command(scenario)
