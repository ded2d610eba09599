"""Unfolds a table that has a day in each row, and a column for each step of the day."""

import re
from dataclasses import replace

import numpy as np
import pyarrow as pa

from ...solver.arrays import Bools, Floats
from .clock import DAY_S, clock_s
from .formats.numbers import MISSING_WORDS
from .formats.table import Marks, Table, check_size
from .settings import ProfileSource
from .stamps import Stamps
from .times import TimeColumns

_STEPS = (24, 48, 96, 144, 288)
_CLOCK = re.compile(
    r"(?i)\D{0,12}?(\d\d?):(\d\d)(?::00)? ?([ap]m)?( ?(?:[-–]|to) ?\d\d?:\d\d)?[^:]{0,12}(:00)?"
)
_NUMBERED = re.compile(
    r"(?i)(?:h|he|hh|hr|hour|hour ending|interval|period|q|kwh)?[ _]?(\d{1,3})h?"
)


def unfolded(table: Table, source: ProfileSource) -> tuple[Table, Stamps, set[int]] | None:
    """A row for each step, the stamps of those rows, and the columns that hold no values.

    None if the table has another layout.
    """
    found = _steps_of_day(table) if table.width > _STEPS[0] and source.step_s is None else None
    if found is None:
        return None
    steps, times_s, marks = found
    others = [column for column in range(table.width) if column not in steps]
    rest = replace(
        table, labels=[table.labels[c] for c in others], read=lambda c: table.read(others[c])
    )
    time_columns = TimeColumns(rest)
    if not time_columns.roles.keys() & {"stamp", "date", "day", "doy"}:
        return None
    days, used = time_columns.read(source.model_copy(update={"time_column": None}))
    if (days.seconds % DAY_S).any():  # rows have times of day, so the columns are meters
        return None

    check_size(table.path, table.rows * len(steps), len(others) + 1)
    day = np.repeat(np.arange(table.rows), len(steps))
    step = np.tile(np.arange(len(steps)), table.rows)
    cells = pa.concat_arrays([table.cells(column) for column in steps])
    values = cells.take(pa.array(step * table.rows + day, mask=_longer_days(table, steps)[day]))
    headings = [table.heading(column) for column in steps]
    name = f"{headings[0]} to {headings[-1]}"
    # The values answer to the heading of any step.
    labels = [*rest.labels, (name, *headings)]
    long = Table(
        table.path,
        labels,
        len(day),
        lambda c: values if c == len(others) else rest.read(c).take(day),
        lambda row: table.place(int(day[row])),
        replace(
            table.format,
            name=f"{table.format.name}, a day in each row",
            columns=dict.fromkeys(("irradiance", "load", "price"), name),
        ),
    )
    clock = Stamps(times_s[step], False, marks=source.stamps or marks)
    days = days.at(day)
    return long, replace(days.plus(clock), offset_s=days.offset_s), used


def _steps_of_day(table: Table) -> tuple[list[int], Floats, Marks] | None:
    """The columns whose headings divide a day evenly, their times, and what those mark."""
    headings = [table.heading(column) for column in range(table.width)]
    clocks = {c: found for c, text in enumerate(headings) if (found := _CLOCK.fullmatch(text))}
    if len(clocks) in _STEPS:
        step_s = DAY_S / len(clocks)
        times_s = np.array(
            [clock_s(found[1], found[2], None, found[3]) for found in clocks.values()]
        )
        ranges = all(found[4] for found in clocks.values())
        if not ranges and times_s[0] == step_s:
            times_s[-1] = times_s[-1] or DAY_S
        if (np.diff(np.sort(times_s)) == step_s).all():
            return list(clocks), times_s, "start" if ranges or times_s.min() < step_s else "end"
    numbers = {int(n[1]): c for c, text in enumerate(headings) if (n := _NUMBERED.fullmatch(text))}
    first = min(numbers, default=2)
    for count in _STEPS:
        columns = [numbers[n] for n in range(first, first + count) if n in numbers]
        if first <= 1 and len(columns) == count and len(numbers) <= count + count // 24:
            return columns, np.linspace(0, DAY_S, count, endpoint=False), "start"
    return None


def _longer_days(table: Table, steps: list[int]) -> Bools:
    """The days that fill a 25th hour. Their columns are not the clock's, so they count as gaps."""
    longer = np.zeros(table.rows, bool)
    after = steps[-1] + 1
    if after < table.width and _NUMBERED.fullmatch(table.heading(after)):
        cells = table.cells(after).to_pylist()
        longer = np.array(
            [cell.lower() not in MISSING_WORDS and bool(cell.strip("0.,")) for cell in cells]
        )
    return longer
