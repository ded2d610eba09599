"""Whole commands: --help, a day on IEEE 37, and a synthetic year on IEEE 123, direct and not.

python -m benchmarks.loop [--days N] [--repeats N]
"""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from voltpursuit.solver.arrays import Complexes

from .hard import decisions_heading, decisions_row
from .studies import SCENARIOS
from .tables import heading, row
from .watch import VOLTPURSUIT, Watched, watch
from .year import synthetic_year


def help_s() -> float:
    began = time.perf_counter()
    subprocess.run([*VOLTPURSUIT, "--help"], stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - began


def show(label: str, seen: Watched) -> None:
    peak_mb = max((mb for samples in seen.memory_mb.values() for _, mb in samples), default="")
    cpu_s = ", ".join(f"{role} {seconds:.1f}" for role, seconds in seen.cpu_s.items() if seconds)
    row(label, seen.run.summary["intervals"], seen.wall_s, cpu_s, peak_mb, seen.stolen_s)


def day(folder: Path, repeats: int) -> None:
    runs = [watch(SCENARIOS / "ieee37_day.toml", folder / f"day{k}") for k in range(repeats)]
    runs.sort(key=lambda run: run.wall_s)
    spread = f"{runs[0].wall_s:.1f} to {runs[-1].wall_s:.1f} s"
    show(f"A day on IEEE 37: the median of {repeats} runs of {spread}", runs[repeats // 2])


def year(folder: Path, days: int) -> None:
    scenario, label = synthetic_year(folder, days).resolved(), f"{days} synthetic days on IEEE 123"
    show(label, through := watch(scenario, folder / "through"))
    show("The same with `--direct`", direct := watch(scenario, folder / "direct", "--direct"))
    heading(f"{label}, direct.", "Times as fast as through HELICS | Largest gap in setpoints (kVA)")
    row(through.wall_s / direct.wall_s, np.abs(sent_kva(through) - sent_kva(direct)).max())
    decisions_heading("Its decisions.")
    intervals = direct.run.table("intervals")
    statuses, spent_ms = intervals["status"].to_pylist(), 1000 * intervals["solve_s"].to_numpy()
    decisions_row(label, statuses, spent_ms, direct.run.summary["tap_operations"])


def sent_kva(seen: Watched) -> Complexes:
    sent = seen.run.table("setpoints")
    return sent["p_kw"].to_numpy() + 1j * sent["q_kvar"].to_numpy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=int, default=365, help="of the year; 0 leaves it out")
    parser.add_argument("--repeats", type=int, default=5, help="of the day; 0 leaves it out")
    options = parser.parse_args()
    heading(
        "Whole commands, with start-up and report, through HELICS unless they are direct.",
        "Command | Intervals | Seconds | CPU seconds | Largest process (MB)"
        " | CPU seconds withheld by the host",
    )
    row("`--help`", "", float(np.median([help_s() for _ in range(3)])), "", "", "")
    with tempfile.TemporaryDirectory() as folder:
        if options.repeats:
            day(Path(folder), options.repeats)
        if options.days:
            year(Path(folder), options.days)


if __name__ == "__main__":
    main()
