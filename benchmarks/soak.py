"""A long closed loop on IEEE 37: it must end, with under 10% memory growth after warm-up.

python -m benchmarks.soak [--intervals N]
"""

import argparse
import tempfile
from pathlib import Path
from statistics import median

from .watch import repeated, verdict, watch


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--intervals", type=int, default=100_000)
    intervals = parser.parse_args().intervals
    with tempfile.TemporaryDirectory() as folder:
        seen = watch(repeated("ieee37_day.toml", intervals, 60), Path(folder), "--no-report")
    summary = seen.run.summary
    print(
        f"{summary['intervals']} of {intervals} intervals in {seen.wall_s:.1f} s,"
        f" {summary['fallback_intervals']} on a fallback"
    )
    print("Median resident MB over 10 to 25% of the run, and over 80 to 95%:")
    growths = []
    for role, samples in seen.memory_mb.items():
        early, late = (
            [mb for done, mb in samples if low <= done / intervals <= high]
            for low, high in ((0.1, 0.25), (0.8, 0.95))
        )
        if not (early and late):
            raise SystemExit("The run was too short to sample: give more intervals.")
        growths.append(median(late) / median(early) - 1)
        print(f"  {role:9} {median(early):6.1f} {median(late):6.1f} {growths[-1]:+7.1%}")
    met = summary["intervals"] == intervals and max(growths) < 0.1
    print(f"Target, every interval and under 10% growth: {verdict(met)}")
    raise SystemExit(not met)


if __name__ == "__main__":
    main()
