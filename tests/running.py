"""Starts Voltpursuit's commands as real processes, on a small feeder, and watches over them."""

import contextlib
import json
import os
import re
import subprocess
import sys
import threading
import time
import urllib.error
import urllib.request
import uuid

import psutil

PATIENCE_S = 240  # generous: the first run compiles the solver, perhaps on a busy machine

# Overvoltage at full sun and light load, undervoltage at night and heavy load.
FEEDER = """
New Circuit.small basekv=4.16 pu=1.03 bus1=head mvasc3=20000 mvasc1=20000
New Line.first bus1=head bus2=mid r1=0.4 x1=0.4 r0=0.8 x0=1.2 c1=0 c0=0 length=2 units=km
New Line.second bus1=mid bus2=end r1=0.4 x1=0.4 r0=0.8 x0=1.2 c1=0 c0=0 length=2 units=km
New Load.shop bus1=mid kv=4.16 kw=300 kvar=100 vminpu=0.05 vlowpu=0.01 vmaxpu=1.5
New Load.farm like=shop bus1=end
New Load.house bus1=end.1 phases=1 kv=2.4 kw=60 kvar=20 vminpu=0.05 vlowpu=0.01 vmaxpu=1.5
New PVSystem.roof bus1=mid kv=4.16 pmpp=400 kva=440 %cutin=0 %cutout=0 vmaxpu=1.5
New PVSystem.field bus1=end kv=4.16 pmpp=900 kva=990 %cutin=0 %cutout=0 vmaxpu=1.5
Set VoltageBases=[4.16]
CalcVoltageBases
"""


def write_scenario(folder, name="small", **tables):
    """Half an hour of full sun on the small feeder. `tables` add to or replace its keys."""
    (folder / "small.dss").write_text(FEEDER)
    merged = {
        "feeder": {"model": "small.dss"},
        "time": {"start": "12:00", "stop": "12:30", "step_s": 60, "interval_s": 60},
        "profiles": {"irradiance": 1000, "load": 0.3},
        "metrics": {"port": 0},
        "record": {"flush_s": 0.2},
        "federation": {"join_timeout_s": PATIENCE_S, "heartbeat_timeout_s": 20},
    }
    for table, keys in tables.items():
        merged[table] = merged.get(table, {}) | keys
    lines = ['name = "small"']
    for table, keys in merged.items():
        lines += [f"[{table}]", *(f"{key} = {json.dumps(value)}" for key, value in keys.items())]
    path = folder / f"{name}.toml"
    path.write_text("\n".join(lines))
    return path


def until(condition, timeout_s=PATIENCE_S):
    """The first true value of `condition()`."""
    deadline = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline, "the condition never came true"
        time.sleep(0.02)
    return value


def fetch(url):
    """The status and the text of a page on loopback."""
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with opener.open(url, timeout=30) as reply:
            return reply.status, reply.read().decode()
    except urllib.error.HTTPError as error:
        return error.code, error.read().decode()


class Command:
    """One command. On leaving the `with`, whatever it started and is still running is killed."""

    def __init__(self, *arguments, cwd=None, python=("-m", "voltpursuit.agent"), program=()):
        self._mark = uuid.uuid4().hex  # every descendant inherits it, also as an orphan
        self.process = subprocess.Popen(
            [*(program or (sys.executable, "-P", *python)), *map(str, arguments)],
            cwd=cwd,
            env=os.environ | {"TEST_MARK": self._mark},
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            start_new_session=True,
        )
        self._lines = {self.process.stdout: [], self.process.stderr: []}
        self._readers = [
            threading.Thread(target=self._read, args=(stream,), daemon=True)
            for stream in self._lines
        ]
        for reader in self._readers:
            reader.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        for process in self.family():
            with contextlib.suppress(psutil.Error):
                process.kill()
        self.process.wait()

    @property
    def stdout(self):
        return "".join(self._lines[self.process.stdout])

    @property
    def stderr(self):
        return "".join(self._lines[self.process.stderr])

    @property
    def url(self):
        return self.says(r"Live page at (http://[\d.:]+)")[1]

    def says(self, pattern):
        """Wait until standard error, or standard output, matches."""
        return self.sees(lambda: re.search(pattern, self.stderr + self.stdout))

    def sees(self, condition):
        """Wait for a condition, while the command runs."""

        def met():
            ended = not any(reader.is_alive() for reader in self._readers)
            value = condition()
            assert value or not ended, f"it ended early:\n{self.stderr}"
            return value

        return until(met)

    def family(self):
        """The command's own process and every one that it has started, while they run."""
        found = []
        for process in psutil.process_iter():
            with contextlib.suppress(psutil.Error):
                mine = process.environ().get("TEST_MARK") == self._mark
                if mine and process.status() != psutil.STATUS_ZOMBIE:
                    found.append(process)
        return found

    def child(self, role):
        return next(one for one in self.family() if one.cmdline()[-1] == role)

    def finish(self, timeout_s=PATIENCE_S):
        """The exit code, after checking that there was no traceback and that nothing is left."""
        code = self.process.wait(timeout_s)
        for reader in self._readers:
            reader.join(5)
        assert "Traceback" not in self.stderr, self.stderr
        assert self.family() == []
        return code

    def _read(self, stream):
        with stream:
            for line in stream:
                self._lines[stream].append(line)


def complete(*arguments, **options):
    """Run a command to its end; `.code` is its exit code."""
    with Command(*arguments, **options) as command:
        command.code = command.finish()
    return command


def recorded(folder, key="intervals"):
    """A count in the summary that is on disk now."""
    with contextlib.suppress(OSError, ValueError):
        return json.loads((folder / "summary.json").read_text()).get(key, 0)
    return 0


def uncomment(path, *headings):
    """Takes the # from the keys and tables that `init` wrote under these headings, or under all."""
    blocks = re.split(r"(?m)^(?=# --- )", path.read_text("utf-8"))
    starts = tuple(f"# --- {heading}" for heading in headings) or ""
    keys = re.compile(r'(?m)^# (?=\[|["\w.]+ = )')
    text = "".join(keys.sub("", block) if block.startswith(starts) else block for block in blocks)
    path.write_text(text, "utf-8")
