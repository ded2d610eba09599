"""IEEE 123 under clouds at one interval every 100 ms: 99.9% must publish on time.

python -m benchmarks.realtime [--intervals N] [--period-ms MS]
"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from .watch import repeated, verdict, watch

SIMULATED_S = 4.0  # of sun and load in each interval, so that 3000 of them span the clouds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--intervals", type=int, default=3000)
    parser.add_argument("--period-ms", type=float, default=100.0)
    options = parser.parse_args()
    scenario = repeated("ieee123_cloud.toml", options.intervals, SIMULATED_S)
    speed = str(1000 * SIMULATED_S / options.period_ms)
    with tempfile.TemporaryDirectory() as folder:
        run = watch(scenario, Path(folder), "--speed", speed, "--no-report").run
        agent, plant = run.table("intervals").to_pydict(), run.table("plant").to_pydict()
    latency_ms = 1000 * np.array(agent["latency_s"])
    # On time: a solved answer, sent before the next interval was due, that the plant acted on.
    on_time = (
        (latency_ms < options.period_ms)
        & (np.array(agent["fallback"]) == "")
        & (np.array(plant["fallback"]) == "")
    )
    median, high, worst = np.percentile(latency_ms, [50, 99, 100])
    print(f"{on_time.sum()} of {len(on_time)} intervals on time ({on_time.mean():.2%})")
    print(f"From due to published: median {median:.1f} ms, 99% {high:.1f} ms, worst {worst:.1f} ms")
    print(f"Solves that reached their deadline: {sum(agent['deadline_missed'])}")
    print(f"Target, 99.9% on time: {verdict(on_time.mean() >= 0.999)}")
    raise SystemExit(bool(on_time.mean() < 0.999))


if __name__ == "__main__":
    main()
