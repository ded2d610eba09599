"""From a scenario's profile tables to the series that a plant plays."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pyarrow as pa

from ...solver.arrays import Floats, Ints
from ..series import Profile
from .alignment import on_run_clock, settled
from .clock import Span
from .columns import value_column
from .counters import hourly_rise, is_running_total
from .coverage import covering
from .dayrows import unfolded
from .description import describe_times, describe_values, doubts
from .formats.numbers import Numbers, read_numbers
from .formats.opening import open_table
from .formats.table import Table
from .longform import Meters
from .settings import ProfileSource, Quantity
from .tariff import tariff
from .timeline import Timeline
from .times import TimeColumns
from .units import SOME_POWER, Column, scaled, unit_in, without_codes

PLAYED_UNITS: dict[Quantity, str] = {"irradiance": "W/m²", "load": "pu"}

_ABOUT_VALUES = {
    "file",
    "column",
    "unit",
    "scale",
    "peak",
    "max_gap_s",
    "repeat",
    "cumulative",
    "meter",
}


def read_profiles(
    path: Path, wanted: Sequence[tuple[ProfileSource, Quantity]], span: Span
) -> list[Profile]:
    """The profiles that one file holds. The file and its times are read once for all of them."""
    sheets = dict.fromkeys(source.sheet for source, _ in wanted)
    tables = {sheet: open_table(path, wanted[0][0].decimal, sheet) for sheet in sheets}
    readers: dict[str, Reader] = {}
    profiles = []
    for source, quantity in wanted:
        about_times = source.model_dump_json(exclude=_ABOUT_VALUES)
        if about_times not in readers:
            readers[about_times] = Reader(tables[source.sheet], source, span)
        profiles.append(readers[about_times].profile(source, quantity))
    del tables, readers
    pa.default_memory_pool().release_unused()  # a year of minutes leaves 100 MB in the pool
    return profiles


class Reader:
    """A table, from a file or not, with its times read as `source` says."""

    def __init__(self, table: Table, source: ProfileSource, span: Span) -> None:
        timed = unfolded(table, source) or (table, *TimeColumns(table).read(source))
        self.table, stamps, self.used = timed
        self.stamps = settled(self.table, stamps, (source.date or span.date) is not None)
        self.span, self._source = span, source
        self._numbers: dict[int, Numbers] = {}
        self._timelines: dict[tuple[str, ...] | None, Timeline] = {}

    @cached_property
    def meters(self) -> Meters:
        return Meters(self.table, self.used, self._source.meter_column)

    def profile(self, source: ProfileSource, quantity: Quantity) -> Profile:
        """The one series that `source` names."""
        index = value_column(self.table, self.used | set(self.meters.stated), source, quantity)
        if source.meter not in self._timelines:
            rows = self.meters.picked(source.meter)
            self.meters.check_single(rows, self.stamps.seconds, index, source.meter)
            self._timelines[source.meter] = self.timeline(rows, source)
        column = self.column(self._timelines[source.meter], index, source, quantity)
        if source.meter:
            column = replace(column, name=f"{column.name} of {' '.join(source.meter)}")
        if quantity == "price":
            return tariff(column, source, self.span)
        values = scaled(column, source, quantity)
        return self.played(column, values, PLAYED_UNITS[quantity], source)

    def timeline(self, rows: Ints, source: ProfileSource) -> Timeline:
        line = on_run_clock(self.table, self.stamps, rows, source, self.span)
        if len(line.distinct_s) < 2:
            problem, row = "the file has values for one time only", None
            if len(rows) < self.table.rows:
                problem, row = "this meter has values for one time only", rows[0]
            raise self.table.fault(
                row, problem, "Give more rows, or a number in place of the file."
            )
        return line

    def column(
        self, line: Timeline, index: int, source: ProfileSource, quantity: Quantity
    ) -> Column:
        """A column's numbers at the times of `line`. A running total gives its rate of rise."""
        table = self.table
        if index not in self._numbers:
            self._numbers[index] = read_numbers(table, index, source.decimal, source.missing)
        numbers = self._numbers[index]
        unit = source.unit or self._unit(index, line.rows, source)
        unplaced = without_codes(numbers.values[line.skipped], unit, source, quantity)
        if not np.isnan(unplaced).all():
            raise table.fault(line.skipped[0], *line.doubt)
        values = without_codes(numbers.values[line.rows], unit, source, quantity)
        filled = np.flatnonzero(~np.isnan(values))
        apart = np.diff(filled)
        if len(apart) > 6 and np.mean(apart == max(np.median(apart), 2)) > 0.95:
            # The column has a longer step than the table.
            rows, same_day = np.unique(line.rows[filled]), {"date": line.date}
            line = self.timeline(rows, source.model_copy(update=same_day))
            values = without_codes(numbers.values[line.rows], unit, source, quantity)
        total = False if quantity == "price" else source.cumulative
        if total is None:
            total = is_running_total(line, values, index, unit, quantity)
        if total:
            line, values = hourly_rise(line, values)
        if np.isnan(values).all():
            raise table.fault(None, f"{table.name(index)} has no values", "Name another column.")
        return Column(line, table.name(index), values, unit, total)

    def _unit(self, index: int, rows: Ints, source: ProfileSource) -> str | None:
        """From the cells, the heading, a column of units or the meter's name, in that order."""
        texts = [self._numbers[index].unit, self.table.heading(index)]
        units = [unit for text in texts if (unit := unit_in(text))]
        if not units or units[0] == SOME_POWER:
            texts = [*self.meters.units(index, rows), *(source.meter or ())]
            units = [unit for text in texts if (unit := unit_in(text))] or units
        return units[0] if units else None

    def played(self, column: Column, values: Floats, unit: str, source: ProfileSource) -> Profile:
        """The part of `values` that the run plays, with what there is to say about it."""
        line, file = column.line, self.table.path.name
        profile = covering(line, values, source, self.span)
        notices = (*line.notices, *profile.notices, *doubts(column, source, self.span))
        what = f"{describe_values(column, values, unit)}; {describe_times(line, self.span)}"
        return replace(
            profile,
            notices=tuple(f"{file}: {text}" for text in notices),
            origin=f"{file} ({self.table.format.name}): {what}",
        )
