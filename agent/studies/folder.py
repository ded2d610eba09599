"""A sweep's results, as its folder holds them."""

import textwrap
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from ...federates.text import aligned
from ...solver.errors import InputError
from ..record.files import read_json
from ..record.folder import SUMMARY
from ..record.notebook import notebook_html
from .results import TextTable, hosting_definition, hosting_table

FORMAT_VERSION = 1  # of its summary, its tables and its journal
TABLES = ("results", "hosting")
SHOWN_ROWS = 30


@dataclass(frozen=True)
class Sweep:
    """docs/run-folder.md lists the tables' columns."""

    folder: Path
    summary: dict[str, Any] = field(repr=False)

    def table(self, name: str = "results") -> Any:
        """A `pyarrow.Table`: "results", or "hosting", empty unless penetration is swept."""
        if name not in TABLES:
            raise ValueError(f"A sweep has no table {name!r}; it has {', '.join(TABLES)}.")
        path = self.folder / f"{name}.parquet"
        try:
            return pq.read_table(pa.BufferReader(path.read_bytes()))
        except FileNotFoundError:
            return pa.table({})
        except (OSError, pa.ArrowException) as error:
            cure = "Give the sweep's command again, which writes it anew."
            raise InputError(path, "", f"it cannot be read as Parquet ({error})", cure) from None

    def frame(self, name: str = "results") -> Any:
        """The same as a `pandas.DataFrame`."""
        return self.table(name).to_pandas()

    def hosting_table(self) -> TextTable:
        return hosting_table(self.table("hosting").to_pylist(), self.summary["lists"])

    def warnings(self) -> list[str]:
        """Why the figures may flatter the feeder."""
        rows = [row for row in self.table().to_pylist() if row["state"] == "finished"]
        doubtful = {
            "the simulator found no power flow at some step, so their figures are not to be"
            " trusted; see the column steps_unsolved": [row["steps_unsolved"] for row in rows],
            "a switch or protection cut off loads or inverters; see the column outage_steps": [
                row["outage_steps"] for row in rows
            ],
            "the fleet had no sun, so they say nothing of hosting capacity; look at [time] and"
            " profiles.irradiance": [
                row.get("fleet_kw") and not row["available_kwh"] for row in rows
            ],
        }
        counts = {text: sum(map(bool, flags)) for text, flags in doubtful.items()}
        return [f"In {count:,} of the cases {text}." for text, count in counts.items() if count]

    def to_text(self) -> str:
        summary = self.summary
        lines = [
            f"{summary['name']}: {summary['finished']:,} of {summary['cases']:,} cases finished"
        ]
        if summary["failed"]:
            first = next(filter(None, self.table()["error"].to_pylist()))
            lines.append(f"{summary['failed']:,} failed; the first: {first}")
        lines += [f"Warning: {text}" for text in self.warnings()]
        if (hosting := self.hosting_table()).rows:
            lines += ["", *aligned([hosting.heading, *hosting.rows[:SHOWN_ROWS]]), ""]
            if len(hosting.rows) > SHOWN_ROWS:
                lines.append(f"hosting.parquet has {len(hosting.rows) - SHOWN_ROWS:,} more.")
            lines += textwrap.wrap(hosting_definition(summary["max_curtailed_share"]), 100)
        lines.append(f"Results: {self.folder / 'results.parquet'}")
        if (self.folder / "report.html").exists():
            lines.append(f"Report: {self.folder / 'report.html'}")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return notebook_html(self.folder, self.summary)

    def __fspath__(self) -> str:
        return str(self.folder)


def read_sweep(folder: Path) -> Sweep | None:
    summary = read_json(folder / SUMMARY)
    if "cases" not in summary:
        return None
    if (number := summary.get("format_version")) != FORMAT_VERSION:
        problem = f"this version reads sweeps of format {FORMAT_VERSION}, not {number}"
        raise InputError(folder / SUMMARY, "format_version", problem, "Upgrade Voltpursuit.")
    return Sweep(folder, summary)
