"""From a scenario's profile tables to the series that a plant plays."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import pyarrow as pa

from ..series import Profile
from .alignment import run_times
from .clock import Span
from .coverage import Timeline, covering
from .formats import open_table
from .numbers import looks_numeric, read_numbers
from .settings import ProfileSource, Quantity
from .table import Table
from .times import TimeColumns
from .units import scaled, unit_in

_ABOUT_VALUES = {"file", "column", "unit", "scale", "peak", "missing", "max_gap_s", "repeat"}
_WORDS = {
    "irradiance": r"irrad|\b(ghi|poa|gti|global|solar|insolation|sun)\b",
    "load": r"load|mult|demand",
}
_OTHER_WORDS = (
    r"\b(flag|source|uncert\w*|quality|qc|std|id|name|type|accum\w*|cumul\w*"
    r"|temp|temperature|humidity|wind|pressure|dni|dhi|direct|diffuse|angle|zenith)\b"
)


def read_profiles(
    path: Path, wanted: Sequence[tuple[ProfileSource, Quantity]], span: Span
) -> list[Profile]:
    """The profiles that one file holds. The file and its times are read once for all of them."""
    profiles = _read(open_table(path, wanted[0][0].decimal), wanted, span)
    pa.default_memory_pool().release_unused()  # a year of minutes leaves 100 MB in the pool
    return profiles


def _read(
    table: Table, wanted: Sequence[tuple[ProfileSource, Quantity]], span: Span
) -> list[Profile]:
    time_columns = TimeColumns(table)
    timelines: dict[str, tuple[Timeline, set[int], tuple[str, ...]]] = {}
    profiles = []
    for source, quantity in wanted:
        about_times = source.model_dump_json(exclude=_ABOUT_VALUES)
        if about_times not in timelines:
            stamps, used = time_columns.read(source)
            times_s, date, notices = run_times(table, stamps, source, span)
            timelines[about_times] = Timeline.sorting(table, times_s, date), used, notices
        timeline, used, notices = timelines[about_times]
        column = _value_column(table, used, source, quantity)
        words = [code for code in source.missing if isinstance(code, str)]
        numbers = read_numbers(table, column, source.decimal, words)
        profile = covering(timeline, scaled(table, column, numbers, source, quantity), source, span)
        told = tuple(f"{table.path.name}: {text}" for text in (*notices, *profile.notices))
        profiles.append(replace(profile, notices=told))
    return profiles


def _value_column(table: Table, used: set[int], source: ProfileSource, quantity: Quantity) -> int:
    """The column that the scenario names, or the only one that can be meant."""
    if source.column is not None:
        return table.find(source.column, "column")
    likeness = {
        c: _likeness(table.heading(c), quantity) for c in range(table.width) if c not in used
    }
    # A well-named column that is empty or garbled must fail, not give way to its neighbour.
    columns = [c for c in likeness if looks_numeric(table, c) or likeness[c] > 0]
    columns = [column for column in columns if table.labels[column]] or columns
    if not columns:
        problem = "no column beside the times holds numbers"
        raise table.fault(None, problem, f"Add a column of {quantity}.")
    best = max(likeness[column] for column in columns)
    columns = [column for column in columns if likeness[column] == best]
    columns = [column for column in columns if looks_numeric(table, column)] or columns
    if len(columns) > 1 or best < 0:
        names = ", ".join(map(table.name, columns[:8])) + (", ..." if len(columns) > 8 else "")
        first = columns[0]
        example = f'"{table.labels[first][-1]}"' if table.labels[first] else first + 1
        cure = f"Name one, as in column = {example}."
        if not table.labels[first] and table.width == 2:
            cure += ' If the comma is a decimal mark, add decimal = ",".'
        problem = "no column is headed like the" if best < 0 else "several columns could be the"
        raise table.fault(None, f"{problem} {quantity}: {names}", cure)
    return columns[0]


def _likeness(heading: str, quantity: Quantity) -> int:
    """How strongly a heading suggests the quantity: by its name, or at least by its unit."""
    words = heading.lower().replace("_", " ")
    if re.search(_OTHER_WORDS, words):
        return -1
    if re.search(_WORDS[quantity], words):
        return 2
    return int(quantity == "irradiance" and unit_in(heading) in ("W/m2", "kW/m2"))
