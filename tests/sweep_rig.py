"""A small synthetic feeder to sweep, and a real Dask cluster on loopback."""

import contextlib
import json
import subprocess
import sys

import psutil
from running import PATIENCE_S, until

# Its one long line ends at `far`, which is therefore where PV raises the voltage most.
FEEDER = """
New Circuit.rural basekv=4.16 pu=1.03 bus1=head mvasc3=20000 mvasc1=20000
Redirect parts\\LINES.dss
New Load.shop bus1=near kv=4.16 kw=300 kvar=100 vminpu=0.5 vmaxpu=1.5
New Load.farm like=shop bus1=far
New Load.mill like=shop bus1=far kw=150 kvar=50
New Load.barn like=shop bus1=near kw=250
Set VoltageBases=[4.16]
CalcVoltageBases
"""
LINES = """
New Line.first bus1=head bus2=near r1=0.4 x1=0.4 r0=0.8 x0=1.2 c1=0 c0=0 length=1 units=km
New Line.second like=first bus1=near bus2=far length=3 units=km
"""
SCENARIO = """
[feeder]
model = "rural.dss"
[time]
start = "11:00"
stop = "13:00"
step_s = 1800
[profiles]
irradiance = { file = "sun.csv" }
load = 0.3
"""


def write_sweep(folder, lists, more=""):
    (folder / "parts").mkdir(parents=True, exist_ok=True)
    (folder / "rural.dss").write_text(FEEDER)
    (folder / "parts/lines.dss").write_text(LINES)
    (folder / "sun.csv").write_text("time,ghi\n11:00,600\n12:00,1000\n13:00,700\n")
    lines = (f"{json.dumps(key)} = {json.dumps(values)}" for key, values in lists.items())
    path = folder / "rural.toml"
    path.write_text("\n".join([SCENARIO, more, "[sweep]", *lines]))
    return path


class Cluster:
    """A scheduler, and workers that are processes of their own."""

    def __init__(self, folder):
        self._folder, self.workers = folder, []
        file = folder / "scheduler.json"
        self.scheduler = self._start("scheduler", "--port=0", f"--scheduler-file={file}")
        until(lambda: file.exists() and file.read_text().endswith("}"))
        self.address = json.loads(file.read_text())["address"]

    def add_worker(self):
        options = "--no-nanny", "--nthreads=1", f"--local-directory={self._folder}"
        self.workers.append(self._start("worker", self.address, *options))
        return psutil.Process(self.workers[-1].pid)

    def wait_for_workers(self, count):
        from distributed import Client

        with Client(self.address, set_as_default=False) as client:
            client.wait_for_workers(count, timeout=PATIENCE_S)

    def close(self):
        for process in (*self.workers, self.scheduler):
            process.kill()
            process.wait()

    def _start(self, role, *options):
        loopback = "--host=127.0.0.1", "--no-dashboard", "--dashboard-address=127.0.0.1:0"
        command = [sys.executable, "-P", "-m", "dask", role, *loopback, *options]
        return subprocess.Popen(command, cwd=self._folder, stderr=subprocess.DEVNULL)


def cluster(folder):
    folder.mkdir()
    return contextlib.closing(Cluster(folder))


def has_ended(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True
