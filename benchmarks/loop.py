"""The closed loop's speed: --help, a day on IEEE 37, direct runs, and a year on IEEE 123.

python -m benchmarks.loop [--days N]
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from .studies import shared_scenario
from .watch import SCENARIOS, Watched, repeated, verdict, watch

DAY = SCENARIOS / "ieee37_day.toml"
DAYLIGHT = {"start": "06:00", "stop": "18:00", "step_s": 5, "interval_s": 5}


def help_s() -> float:
    began = time.perf_counter()
    command = [sys.executable, "-m", "voltpursuit.agent", "--help"]
    subprocess.run(command, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - began


def both_ways(scenario: Path | dict) -> tuple[Watched, Watched, float]:
    """The whole command through HELICS and direct, and the largest gap in their setpoints."""
    runs, kva = [], []
    for flags in ((), ("--direct",)):
        with tempfile.TemporaryDirectory() as folder:
            runs.append(watch(scenario, Path(folder), *flags))
            sent = runs[-1].run.table("setpoints")
            kva.append(sent["p_kw"].to_numpy() + 1j * sent["q_kvar"].to_numpy())
    return runs[0], runs[1], float(np.abs(kva[0] - kva[1]).max())


def _show(title: str, seen: Watched) -> float:
    """Returns the most memory that any process took."""
    peaks = {role: max(mb for _, mb in samples) for role, samples in seen.memory_mb.items()}
    print(f"{title}: {seen.run.summary['intervals']} intervals in {seen.wall_s:.1f} s")
    for role, peak in peaks.items():
        print(f"  {role:9} {seen.cpu_s[role]:6.1f} s of CPU {peak:5.0f} MB at most")
    print(f"  The host held back {seen.stolen_s:.1f} s of CPU")
    return max(peaks.values())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--days", type=int, default=365, help="of the year; 0 leaves it out")
    days = parser.parse_args().days
    quickest_s = min(help_s() for _ in range(3))
    print(f"--help: {quickest_s:.2f} s. Target 0.3 s: {verdict(quickest_s <= 0.3)}")
    runs = []
    for _ in range(5):
        with tempfile.TemporaryDirectory() as folder:
            runs.append(watch(DAY, Path(folder)))
    runs.sort(key=lambda run: run.wall_s)
    _show("A day on IEEE 37, start-up and report included; the median run", day := runs[2])
    print(f"  Five runs took {runs[0].wall_s:.1f} to {runs[-1].wall_s:.1f} s")
    print(f"  Target 10 s: {verdict(day.wall_s <= 10)}")
    scenario = shared_scenario("ieee123_cloud", {"time": DAYLIGHT}).resolved()
    through, direct, gap_kva = both_ways(scenario)
    _show("IEEE 123 through HELICS", through)
    _show("The same, direct", direct)
    ratio = through.wall_s / direct.wall_s
    print(f"  {ratio:.2f} times as fast, with setpoints within {gap_kva:.1g} kVA")
    print(f"  Target 2 times and 1e-6 kVA: {verdict(ratio >= 2 and gap_kva <= 1e-6)}")
    if days:
        scenario = repeated("ieee37_day.toml", 96 * days, 900, name="ieee123_year")
        scenario["feeder"]["model"] = str(SCENARIOS / "ieee123_pv.dss")
        with tempfile.TemporaryDirectory() as folder:
            year = watch(scenario, Path(folder))
        peak_mb = _show(f"{days} copies of a day at 15 minutes on IEEE 123", year)
        if days >= 365:
            print(f"  Target 180 s and 400 MB: {verdict(year.wall_s <= 180 and peak_mb < 400)}")


if __name__ == "__main__":
    main()
