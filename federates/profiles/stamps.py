"""Dates, times of day and time stamps as loggers and spreadsheets write them."""

import datetime as dt
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...solver.arrays import Floats, Ints
from .clock import DAY_S, EPOCH, clock_s, parse_zone
from .formats.table import Marks, Strings, Table

T = TypeVar("T")

ZONE_HOURS = {
    "z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "cet": 1, "cest": 2, "eet": 2,
    "eest": 3, "jst": 9, "awst": 8, "aest": 10, "aedt": 11, "nzst": 12, "nzdt": 13, "hst": -10,
    "akst": -9, "akdt": -8, "pst": -8, "pdt": -7, "mst": -7, "mdt": -6, "cst": -6, "cdt": -5,
    "est": -5, "edt": -4,
}  # fmt: skip
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

DATE = re.compile(
    r"\d[-/.]\d\d?[-/.]\d|\d[ .-]*(?!day)[a-z]{3,9}[ .,-]+\d\d"
    r"|[a-z]{3}\.? \d\d?,? \d{4}|^\d{8}[t :]\d",
    re.IGNORECASE,
)
CLOCK = re.compile(r"\d:\d\d|^\d{8}[T :]\d{4}|\d ?[ap]m$", re.IGNORECASE)
_CLOCK = re.compile(
    r"(?:(\d+) days?,? )?(\d{1,6})(?::([0-5]\d))?(?::([0-5]\d(?:[.,]\d+)?))?"
    r" ?(?:([ap])\.?m\.?)? ?(.*)"
)
_PARTS = r"^(?P<date>.*?)(?P<clock>(?:\d+ days?,? )?\d+(?::\d\d.*| ?[aApP][mM]))?$"
_RANGE = (
    r"^(.*?\d:\d\d(?::\d\d(?:\.\d+)?)?(?: ?[AaPp][Mm]|Z|[+-]\d\d:\d\d)?)(?: \(\w+\))?"
    r"(?: ?[-–/~] ?| to | bis )(.*\d:\d\d.*)$"
)
_RELATIVE = r"^\+\d+(\.\d+)? ?[smhd]?$"
_RELATIVE_S = {"s": 1.0, "m": 60.0, "h": 3600.0, "d": DAY_S}


@dataclass(frozen=True, eq=False)
class Stamps:
    """What the clock read at each row: since 1970 if `dated`, otherwise since a midnight."""

    seconds: Floats
    dated: bool
    offset_s: Floats | None = None  # of that clock from UTC
    marks: Marks | None = None  # None: nothing says, so they are taken for instants
    zone: dt.tzinfo | None = None  # of that clock, where it has no fixed offset
    typical: bool = False  # the dates stand for those of any year
    # Another reading of dates such as 01/02/2024, and a row at which the two differ.
    rival: Floats | None = None
    doubt: tuple[int, str] = (0, "")

    def plus(self, clock: "Stamps") -> "Stamps":
        """These days at the times of another column."""
        rival = None if self.rival is None else self.rival + clock.seconds
        seconds = self.seconds + clock.seconds
        marks, zone = clock.marks or self.marks, clock.zone or self.zone
        return replace(
            self, seconds=seconds, rival=rival, offset_s=clock.offset_s, marks=marks, zone=zone
        )

    def equals(self, other: "Stamps") -> bool:
        same = np.array_equal(self.seconds, other.seconds)
        return same and bool(np.all(self.offset_s == other.offset_s))

    def at(self, rows: Ints) -> "Stamps":
        """Those of some rows."""
        offset_s, rival = (None if of is None else of[rows] for of in (self.offset_s, self.rival))
        return replace(self, seconds=self.seconds[rows], offset_s=offset_s, rival=rival)


def read_stamps(table: Table, column: int, order: str | None) -> Stamps:
    """Read a column of dates, of times of day, or of both. Of a range, the start counts."""
    cells = table.cells(column)
    if _are_ranges(table.sample(column)[:20]):
        starts = pc.replace_substring_regex(cells, _RANGE, r"\1")
        return replace(_read(table, starts, order), marks="start")
    return _read(table, cells, order)


def _are_ranges(cells: list[str]) -> bool:
    """In "12:00-06:00" the second half is an offset from UTC if the rows share it."""
    ends = [found[2] for cell in cells if (found := re.match(_RANGE, cell))]
    if not ends or 2 * len(ends) <= len(cells):
        return False
    return len(set(ends)) > min(2, len(ends) - 1) or not re.fullmatch(r"\d\d:\d\d", ends[0])


def _read(table: Table, cells: Strings, order: str | None) -> Stamps:
    if order in (None, "ymd") and DATE.search(cells[0].as_py()):
        try:
            moments = cells.cast(pa.timestamp("us")).cast(pa.int64())
            return Stamps(moments.to_numpy() / 1e6, True)
        except pa.ArrowInvalid:
            pass
    relative = pc.match_substring_regex(cells, _RELATIVE).to_numpy(False)
    if not relative.any():
        return _absolute(table, cells, order)
    # A GridLAB-D player goes on from its last full stamp with "+15m".
    if relative[0]:
        raise table.fault(0, "the first time is relative", "Start with a full date and time.")
    anchor = np.maximum.accumulate(np.where(relative, 0, np.arange(len(cells))))
    stamps = _absolute(table, cells.take(anchor), order)
    steps = _each(table, pc.if_else(relative, cells, "+0"), _step_s, "a step")
    elapsed = np.cumsum(np.array(steps[0])[steps[1]])
    return stamps.plus(Stamps(elapsed - elapsed[anchor], False, stamps.offset_s))


def _step_s(text: str) -> float:
    return float(text.rstrip("smhd ")) * _RELATIVE_S.get(text[-1], 1.0)


def _absolute(table: Table, cells: Strings, order: str | None) -> Stamps:
    if re.match(r"\d{8}[T :]\d{4}", cells[0].as_py()):  # 20240613T0930, and PVGIS's 20240613:0930
        cells = pc.replace_substring_regex(cells, r"^(\d{8})[T :](\d\d)(\d\d)", r"\1 \2:\3:")
        cells = pc.replace_substring_regex(cells, r":(\D|$)", r"\1")
    if re.search(r"\d \d\d?\.\d\d(\.\d\d)?$", cells[0].as_py()):  # the Nordic 13.6.2024 9.30
        cells = pc.replace_substring_regex(cells, r" (\d+)\.(\d\d)$", r" \1.\2.00")
        cells = pc.replace_substring_regex(cells, r" (\d+)\.(\d\d)\.(\d\d)$", r" \1:\2:\3")
    dates, clocks = _dates_and_clocks(cells)
    readings, which = _each(table, clocks, _clock, "a time of day")
    seconds, offsets = np.array(readings)[which].T
    stated = ~np.isnan(offsets)
    if stated.any() and not stated.all():
        row = int(np.argmax(stated != stated[0]))
        raise table.fault(row, "some stamps name a time zone and some do not", "Make them alike.")
    clock = Stamps(seconds, False, offsets if stated[0] else None)
    if not any(map(DATE.search, pc.unique(cells[:50]).to_pylist())) and not dates[0].as_py():
        if (row := pc.index(pc.equal(clocks, ""), True).as_py()) < 0:
            row = pc.index(pc.not_equal(dates, ""), True).as_py()
        if row >= 0:
            problem = f"{cells[row].as_py()[:40]!r} is not a time of day"
            raise table.fault(row, problem, "Write it as the rows above do, or remove the row.")
        return clock
    return _days(table, dates, order).plus(clock)


def _dates_and_clocks(cells: Strings) -> tuple[Strings, Strings]:
    """Cut each stamp in two, so that each half has few distinct values to parse."""
    halves = pc.split_pattern(
        cells, "T" if re.search(r"\dT\d", cells[0].as_py()) else " ", max_splits=1
    )
    if len(halves.values) == 2 * len(cells):
        dates, clocks = halves.values[::2], halves.values[1::2]
        starts = pc.match_substring_regex(clocks, r"^\d+:")
        if pc.all(starts).as_py() and not pc.any(pc.match_substring(dates, ":")).as_py():
            return dates, clocks
    parts = pc.extract_regex(cells, _PARTS)
    return parts.field("date"), parts.field("clock")


def _each(
    table: Table, cells: Strings, parse: Callable[[str], T], what: str
) -> tuple[list[T], Ints]:
    """Parse each distinct cell once. Returns the results, and which one each row has."""
    distinct = cells.dictionary_encode()
    results = []
    for index, text in enumerate(distinct.dictionary.to_pylist()):
        try:
            results.append(parse(text))
        except (ValueError, OverflowError):
            row = pc.index(distinct.indices, index).as_py()
            cure = "Write it like 2024-06-13 14:30:00, or remove the row."
            raise table.fault(row, f"{text.strip()[:40]!r} is not {what}", cure) from None
    return results, distinct.indices.to_numpy()


def _clock(text: str) -> tuple[float, float]:
    """Seconds from midnight, and the offset from UTC or NaN."""
    found = _CLOCK.fullmatch(" ".join(text.lower().split()) or "0")
    if found is None or (found[5] and int(found[2]) > 12):
        raise ValueError(text)
    days, hour, minute, second, half, zone = found.groups()
    seconds = clock_s(hour, minute, second, half)
    offset = np.nan
    if zone in ZONE_HOURS:
        offset = 3600.0 * ZONE_HOURS[zone]
    elif zone not in ("", "dst"):  # ERCOT's mark on the hour that comes twice
        if not re.match(r"(utc|gmt)?[+-]", zone):
            raise ValueError(text)
        offset = (parse_zone(zone).utcoffset(None) or dt.timedelta()).total_seconds()
    return seconds + DAY_S * int(days or 0), offset


def _days(table: Table, cells: Strings, order: str | None) -> Stamps:
    """Midnight of each date, under every order of day and month that fits them all."""
    orders = [order] if order else list(_ORDERS)

    def parse(text: str) -> dict[str, float]:
        found = {name: day for name in orders if (day := _day(text, name, bool(order))) is not None}
        if not found:
            raise ValueError(text)
        return found

    readings, which = _each(table, cells, parse, f"a date ({order})" if order else "a date")
    for index, reading in enumerate(readings):
        before, orders = orders, [name for name in orders if name in reading]
        if not orders:
            row = int(np.argmax(which == index))
            problem = f"{cells[row].as_py()!r} is not {_ORDERS[before[0]]}, as the dates above are"
            raise table.fault(row, problem, "Write all dates alike, best as year-month-day.")
    options = [np.array([reading[name] for reading in readings])[which] for name in orders]
    rival = next((other for other in options[1:] if (other != options[0]).any()), None)
    if rival is None:
        return Stamps(options[0], True)
    row = int(np.argmax(rival != options[0]))
    return Stamps(options[0], True, rival=rival, doubt=(row, cells[row].as_py().strip(" ,T")))


def _day(text: str, order: str, declared: bool) -> float | None:
    """Seconds from 1970 to the date, or None if it cannot be read in that order."""
    text = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)t$", "", text.strip().lower())
    parts = re.findall(r"\d+|[^\W\d]+", text)
    if len(parts) == 1 and len(parts[0]) == 8:
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif order == "ymd" and not declared:
        return None
    elif parts[0].isalpha() or parts[1].isalpha():
        order = "mdy" if parts[0].isalpha() else "dmy"
    elif order == "mdy" and "." in text and not declared:
        return None  # those who write dates with points put the day first
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    try:
        number = _MONTHS.index(month[:3]) + 1 if month.isalpha() else int(month)
        century = 0 if len(year) > 2 else 2000 if int(year) < 70 else 1900
        return DAY_S * (dt.date(century + int(year), number, int(day)) - EPOCH).days
    except (ValueError, OverflowError):
        return None
