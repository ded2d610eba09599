"""Direct runs one after another in one process: it must grow by under 50 MB.

python -m benchmarks.many_runs [--runs N]
"""

import argparse
import tempfile
import time

import psutil

from voltpursuit.agent import run

from .studies import shared_scenario
from .watch import verdict

TEN_MINUTES = {"time": {"start": "12:00", "stop": "12:10", "step_s": 60}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=500)
    runs = parser.parse_args().runs
    scenario = shared_scenario("ieee123_cloud", TEN_MINUTES)
    resident_mb, began = [], time.perf_counter()
    for _ in range(1 + runs):  # the first loads the libraries
        with tempfile.TemporaryDirectory() as folder:
            run(scenario, folder, report=False, direct=True)
        resident_mb.append(psutil.Process().memory_info().rss / 1e6)
    growth_mb = resident_mb[-1] - resident_mb[0]
    print(f"{runs} runs on IEEE 123, {(time.perf_counter() - began) / (1 + runs):.2f} s each")
    print("Resident MB by tenths:", *(f"{mb:.0f}" for mb in resident_mb[:: max(runs // 10, 1)]))
    print(f"Growth {growth_mb:.1f} MB. Target 50 MB: {verdict(growth_mb < 50)}")


if __name__ == "__main__":
    main()
