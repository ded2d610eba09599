"""Runs `voltpursuit run` as a user would, and watches its time and memory from outside."""

import contextlib
import json
import sys
import time
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import psutil

from voltpursuit.agent import Run, load_scenario, read_run

from .studies import SCENARIOS

SAMPLE_S = 0.25
VOLTPURSUIT = [sys.executable, "-m", "voltpursuit.agent"]


@dataclass(frozen=True)
class Watched:
    run: Run
    wall_s: float
    cpu_s: dict[str, float]  # by role, as last seen
    memory_mb: dict[str, list[tuple[int, float]]]  # by role: intervals recorded, resident size
    stolen_s: float  # processor time that a virtual machine's host gave to others meanwhile


def repeated(file: str, intervals: int, interval_s: float, **keys: object) -> dict:
    """A shared scenario at another length. Past midnight its day of profiles plays again."""
    scenario = load_scenario(SCENARIOS / file).resolved()
    stop_s = round(load_scenario(scenario).time.start_s + intervals * interval_s)
    for profile in ("irradiance", "load"):
        scenario["profiles"][profile]["repeat"] = stop_s > 86400
    stop = f"{stop_s // 3600}:{stop_s // 60 % 60:02}:{stop_s % 60:02}"
    scenario["time"] |= {"stop": stop, "step_s": interval_s, "interval_s": interval_s}
    return scenario | keys


def watch(scenario: Path | dict, folder: Path, *flags: str) -> Watched:
    folder.mkdir(exist_ok=True)
    if isinstance(scenario, dict):
        (folder / "scenario.json").write_text(json.dumps(scenario))
        scenario = folder / "scenario.json"
    out, cpu_s, memory_mb = folder / "run", {}, defaultdict(list)
    command = [*VOLTPURSUIT, "run", scenario, "--out", out, *flags]
    began, stolen_s = time.monotonic(), _stolen_s()
    with (
        (folder / "terminal.txt").open("w") as said,
        psutil.Popen([*command, "--metrics-port", "0"], stdout=said, stderr=said) as launcher,
    ):
        while not _ended(launcher):
            with contextlib.suppress(psutil.Error, OSError, IndexError, ValueError):
                done = json.loads((out / "summary.json").read_bytes())["intervals"]
                for process in (launcher, *launcher.children()):
                    role = "launcher" if process is launcher else Path(process.cmdline()[-1]).name
                    cpu_s[role] = sum(process.cpu_times()[:2])
                    memory_mb[role].append((done, process.memory_info().rss / 1e6))
    wall_s = time.monotonic() - began
    if launcher.returncode:
        words = Path(said.name).read_text()[-2000:]
        raise SystemExit(f"{words}\nThe run ended with code {launcher.returncode}.")
    return Watched(read_run(out), wall_s, cpu_s, dict(memory_mb), _stolen_s() - stolen_s)


def verdict(met: bool) -> str:
    return "met" if met else "MISSED"


def _stolen_s() -> float:
    return float(getattr(psutil.cpu_times(), "steal", 0.0))


def _ended(process: psutil.Popen) -> bool:
    with contextlib.suppress(psutil.TimeoutExpired):
        process.wait(SAMPLE_S)
        return True
    return False
