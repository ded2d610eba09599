"""Many feeders in one federation, on two hosts: network namespaces joined only to each other."""

import json
import subprocess
from contextlib import ExitStack, contextmanager

import psutil
import pyarrow.parquet as pq
import pytest
from peer_rig import helics_program, python_m
from running import PATIENCE_S, complete, write_scenario

ADDRESSES = ("10.77.0.1", "10.77.0.2")
# Each feeder's load, and the hosts of its plant and its agent.
FEEDERS = {"north": (0.1, 0, 0), "south": (0.3, 1, 1), "east": (0.5, 0, 1), "west": (0.7, 1, 0)}


@contextmanager
def started(command, **options):
    with psutil.Popen(command, text=True, **options) as process:
        try:
            yield process
        finally:
            if process.poll() is None:
                for member in [*process.children(recursive=True), process]:
                    member.kill()


@pytest.fixture
def hosts(program):
    """The words that run a command on each host. A namespace ends with its last process."""
    unshare, nsenter, ip = (program(name) for name in ("unshare", "nsenter", "ip"))
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with ExitStack() as stack:
        entries, make = [], [unshare, "--map-root-user", "--net"]
        for _ in ADDRESSES:
            holder = stack.enter_context(started([*make, "sh", "-c", "echo made; cat"], **pipes))
            if not holder.stdout.readline():
                pytest.skip(f"network namespaces cannot be made: {holder.stderr.read().strip()}")
            entries.append([nsenter, f"-t{holder.pid}", "-U", "-n", "--preserve-credentials"])
            make = [*entries[0], unshare, "--net"]
        pair = f"link add wire0 type veth peer name wire1 netns {holder.pid}"
        made = subprocess.run([*entries[0], ip, *pair.split()], capture_output=True, text=True)
        if made.returncode:
            pytest.skip(f"a veth pair cannot be made: {made.stderr.strip()}")
        for k, (entry, address) in enumerate(zip(entries, ADDRESSES, strict=True)):
            steps = f"addr add {address}/30 dev wire{k}\nlink set wire{k} up\nlink set lo up\n"
            subprocess.run([*entry, ip, "-batch", "-"], input=steps, text=True, check=True)
        yield entries


def test_four_feeders_on_two_hosts_decide_as_they_do_alone(tmp_path, hosts):
    root, branch = ADDRESSES
    broker = helics_program("helics_broker")
    upstream = f"--broker_address={root}", "--brokerport=23404"
    commands = {
        "root": (0, [broker, "--federates=8", f"--local_interface={root}", "--port=23404"]),
        "branch": (1, [broker, *upstream, f"--local_interface={branch}", "--port=23404"]),
    }
    for name, (load, *places) in FEEDERS.items():
        path = write_scenario(tmp_path, name, time={"stop": "12:10"}, profiles={"load": load})
        # Without a name or a port of their own, they take the file's name and a free port.
        path.write_text(path.read_text().replace('name = "small"', "").replace("port = 0", ""))
        for role, host in zip(("plant", "agent"), places, strict=True):
            commands[f"{name}-{role}"] = host, python_m(role, path, "--broker", ADDRESSES[host])
    with ExitStack() as stack:
        running = {}
        for name, (host, command) in commands.items():
            log = stack.enter_context((tmp_path / f"{name}.log").open("w"))
            process = started([*hosts[host], *command], cwd=tmp_path, stdout=log, stderr=log)
            running[name] = stack.enter_context(process)
        for name, process in reversed(running.items()):
            assert process.wait(PATIENCE_S) == 0, (tmp_path / f"{name}.log").read_text()

    assert len(list((tmp_path / "runs").iterdir())) == 8
    pages, answers = set(), []
    for name, (_, _, host) in FEEDERS.items():
        (folder,) = (file.parent for file in tmp_path.glob(f"runs/{name}-*/setpoints.parquet"))
        assert json.loads((folder / "summary.json").read_text())["intervals"] == 10
        lines = (folder / "metrics.prom").read_text().splitlines()
        ours = [line for line in lines if line.startswith("voltpursuit_")]
        assert ours
        assert all(f'feeder="{name}"' in line for line in ours)
        log = (tmp_path / f"{name}-agent.log").read_text()
        pages.add((host, log.partition("metrics at ")[2].split()[0]))
        alone = tmp_path / "alone" / name
        options = "--out", alone, "--no-report", "--metrics-port", 0
        assert complete("run", tmp_path / f"{name}.toml", *options).code == 0
        together = pq.read_table(folder / "setpoints.parquet").to_pydict()
        assert together == pq.read_table(alone / "setpoints.parquet").to_pydict()
        answers.append(tuple(together["q_kvar"]))
    assert len(pages) == len(set(answers)) == 4
