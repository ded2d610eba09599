"""Runs the services of docker/compose.yml as plain processes on loopback.

Commands and mounted files are the shipped ones. Only addresses and waiting times are changed.
"""

import contextlib
import re
import shutil
import subprocess
import sys
import time
from pathlib import Path

import psutil
import yaml

DOCKER = Path(__file__).resolve().parents[1] / "docker"
SERVICES = yaml.safe_load((DOCKER / "compose.yml").read_text())["services"]
VOLTPURSUIT = [sys.executable, "-m", "voltpursuit.agent"]
_WAITS = r"\b(scrape_interval|evaluation_interval|for|group_wait|group_interval): \d+[smh]"


def until(find, what, timeout_s=180):
    deadline = time.monotonic() + timeout_s
    while not (found := find()):
        assert time.monotonic() < deadline, f"waited in vain for {what}"
        time.sleep(0.1)
    return found


@contextlib.contextmanager
def running(command, folder, log):
    with subprocess.Popen(command, cwd=folder, stdout=log, stderr=log) as process:
        try:
            yield process
        finally:
            process.terminate()
            with contextlib.suppress(subprocess.TimeoutExpired):
                process.wait(30)
            process.kill()


class Compose(contextlib.ExitStack):
    """`addresses` maps each address in the shipped files to the one that stands in for it."""

    def __init__(self, root, variables):
        super().__init__()
        self.root, self._variables = root, variables
        self.addresses, self.processes = {}, {}

    def start(self, name, program=None):
        """Start a service, after those that it connects to."""
        service, home = SERVICES[name], self.root / name
        home.mkdir()
        places = [self._mount(volume, home) for volume in service["volumes"]]
        command, before = list(program or VOLTPURSUIT), ""
        for word in map(self._expand, service["command"]):
            word = re.sub(r"^0\.0\.0\.0$", "127.0.0.1", self._readdress(word))
            word = re.sub(r"0\.0\.0\.0:\d+", "127.0.0.1:0", word)
            for place in places:
                if (path := word.rpartition("=")[2]).startswith(place):
                    word = word.removesuffix(path) + f"{home}{path}"
            command.append("0" if before.endswith("port") else word)
            before = word
        log = self.enter_context((home / "log").open("w"))
        self.callback(lambda: print(f"--- {name}\n{self.log(name)[-3000:]}"))
        self.processes[name] = self.enter_context(running(command, home, log))

    def log(self, name):
        return (self.root / name / "log").read_text()

    def until(self, find, what, timeout_s=120):
        """Wait for something, unless a service ends first."""

        def alive_and_found():
            for name, process in self.processes.items():
                assert process.poll() is None, self.log(name)
            return find()

        return until(alive_and_found, what, timeout_s)

    def listening(self, name, shipped_port, pattern=None):
        """Wait for a service's port: the one in its log, or else its only one."""
        process = self.processes[name]

        def ports():
            if pattern:
                return re.findall(pattern, self.log(name))
            sockets = psutil.Process(process.pid).net_connections()
            return [one.laddr.port for one in sockets if one.status == psutil.CONN_LISTEN]

        address = f"127.0.0.1:{self.until(ports, f'the port of {name}')[0]}"
        self.addresses[f"{name}:{shipped_port}"] = address
        return f"http://{address}"

    def _expand(self, text):
        return re.sub(r"\$\{(\w+):-([^}]*)\}", lambda m: self._variables.get(m[1], m[2]), text)

    def _readdress(self, text):
        for shipped, real in self.addresses.items():
            text = text.replace(shipped, real)
        return text

    def _mount(self, volume, home):
        source, place = self._expand(volume).split(":")[:2]
        copy = home / place.lstrip("/")
        copy.parent.mkdir(parents=True, exist_ok=True)
        if not source.startswith((".", "/")):
            copy.mkdir()
            return place
        (shutil.copytree if (DOCKER / source).is_dir() else shutil.copy)(DOCKER / source, copy)
        for file in copy.glob("*.yml") if copy.is_dir() else [copy]:
            text = re.sub(_WAITS, r"\1: 250ms", self._readdress(file.read_text()))
            for address in re.findall(r"[\w.]+:\d{4,5}\b", re.sub("#.*", "", text)):
                assert address in self.addresses.values(), f"{file} leads out of this test"
            file.write_text(text)
        return place
