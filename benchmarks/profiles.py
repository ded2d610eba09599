"""Times the profile reader on synthetic minutes, beside pyarrow's bare reading of the same file.

python -m benchmarks.profiles [--days N]
"""

import argparse
import datetime as dt
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow.csv
import pyarrow.parquet

from voltpursuit.federates.profiles.clock import Span
from voltpursuit.federates.profiles.reader import read_profiles
from voltpursuit.federates.profiles.settings import ProfileSource

from .tables import heading, row

LAYOUTS = {
    "ISO stamps": ("time,ghi", "%Y-%m-%d %H:%M:%S,"),
    "ISO stamps with offsets": ("time,ghi", "%Y-%m-%dT%H:%M:%S-07:00,"),
    "American stamps": ("time,ghi", "%m/%d/%Y %I:%M %p,"),
    "split date, semicolons, decimal commas": ("date;time;ghi", "%d.%m.%Y;%H:%M;"),
}


def cpu_s(work: Callable[[], object]) -> float:
    times = []
    for _ in range(3):
        started = time.process_time()
        work()
        times.append(time.process_time() - started)
    return min(times)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=365)
    rows = 1440 * parser.parse_args().days
    times = [dt.datetime(2023, 1, 1) + dt.timedelta(minutes=k) for k in range(rows)]
    values = np.random.default_rng(0).uniform(0, 1000, rows)

    def measure(name: str, path: Path, bare: Callable[[], object]) -> None:
        wanted = ProfileSource(file=str(path))
        ours = cpu_s(lambda: read_profiles(path, [(wanted, "irradiance")], Span(0, 60 * rows - 60)))
        row(name, f"{ours:.2f}", f"{ours / cpu_s(bare):.0f}")

    heading(f"{rows:,} rows.", "Layout | CPU seconds | Times pyarrow's bare read")
    with tempfile.TemporaryDirectory() as folder:
        for number, (name, (header, stamp)) in enumerate(LAYOUTS.items()):
            path, separator = Path(folder, f"{number}.csv"), stamp[-1]
            cells = (f"{value:.2f}".replace(".", ".,"[separator == ";"]) for value in values)
            lines = (f"{at:{stamp}}{cell}" for at, cell in zip(times, cells, strict=True))
            path.write_text("\n".join([header, *lines]))
            options = pyarrow.csv.ParseOptions(delimiter=separator)
            measure(name, path, partial(pyarrow.csv.read_csv, path, parse_options=options))
        path = Path(folder, "year.parquet")
        pyarrow.parquet.write_table(pyarrow.csv.read_csv(Path(folder, "0.csv")), path)
        measure("Parquet", path, partial(pyarrow.parquet.read_table, path))


if __name__ == "__main__":
    main()
