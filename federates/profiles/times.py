"""Finds the columns that tell the time, and reads them."""

import datetime as dt
import re
from dataclasses import replace
from zoneinfo import ZoneInfo

import numpy as np

from ...solver.arrays import Floats
from .clock import DAY_S, EPOCH, parse_moment
from .formats.numbers import looks_numeric, read_numbers
from .formats.table import Marks, Table, bare, plain, words
from .settings import ProfileSource
from .stamps import CLOCK, DATE, ZONE_HOURS, Stamps, read_stamps

SPREADSHEET_DAYS = 25569  # from a spreadsheet's day 0 to 1970

_SECONDS = {"s": 1.0, "min": 60.0, "h": 3600.0, "d": DAY_S}
_ELAPSED = "(?:time|t|elapsed|elapsedtime|timestamp)?(?:in)?"
_ROLES = {
    "year": "year|yr|yyyy",
    "month": "month|mo|mon",
    "day": "day|dy|dd",
    "doy": "doy|dayofyear|julianday|jday",
    "h": f"{_ELAPSED}(?:hours?|hrs?|h|hh)(?:ofday|ofyear|ending|beginning)?",
    "min": f"{_ELAPSED}(?:minutes?|mins?)",
    "s": f"{_ELAPSED}(?:seconds?|secs?)|(?:time|t|elapsed|timestamp)s",
    "hhmm": "(?:time)?hhmm",
    "time": "t|zeit|(?:local|unix|utc)?(?:date|time|datetime|timestamp|epoch)(?:utc|local|ms)?",
    "index": r"unnamed\d+|index|indexlevel\d|row|record|step",
}
_COMPACT_DATE = re.compile(r"(19|20)\d\d(0[1-9]|1[012])[0-3]\d")
_EDGES: dict[Marks, str] = {
    "start": r"\b(start\w*|begin\w*|from|von|van|vanaf)\b",
    "end": r"\b(end|endtime|ending|until|to|bis|tot|settlementdate)\b",
}
# Europe's clocks, as a heading names them with or without their summer time.
_CIVIL = {"wet": "Europe/Lisbon", "cet": "Europe/Brussels", "eet": "Europe/Athens"}


class TimeColumns:
    """What each column of a table says about time. `used` are those that hold no values."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.roles: dict[str, int] = {}
        self.used: set[int] = set()
        for column in range(table.width):
            if role := self._role(column):
                if role not in self.roles or self._is_better(column, self.roles[role]):
                    self.roles[role] = column
                self.used.add(column)
        if "h" not in self.roles and self.roles.keys() & {"stamp", "clock"}:
            self.used.discard(self.roles.pop("min", -1))  # beside "max", it is no minute

    def _is_better(self, column: int, earlier: int) -> bool:
        starts = (self._marks(column), self._marks(earlier)) == ("start", "end")
        local = ["local" in self.table.heading(c).lower() for c in (column, earlier)]
        return local[0] if local[0] != local[1] else starts

    def _marks(self, column: int) -> Marks | None:
        heading = words(self.table.heading(column))
        named = [marks for marks, pattern in _EDGES.items() if re.search(pattern, heading)]
        return named[0] if len(named) == 1 else None

    def _role(self, column: int) -> str | None:
        cells = self.table.sample(column)[:20]
        headed = column == 0 or re.fullmatch(
            _ROLES["time"], plain(bare(self.table.heading(column)))
        )
        if headed and cells and all(map(_COMPACT_DATE.fullmatch, cells)):
            return "date"
        if any(re.match(r"(?i)(utc|gmt)[+-]", cell) for cell in cells):
            return None
        dates, clocks = (sum(bool(p.search(cell)) for cell in cells) for p in (DATE, CLOCK))
        steps = sum(bool(re.fullmatch(r"\+\d+[smhd]", cell)) for cell in cells)
        if 2 * (max(dates, clocks) + steps) > len(cells):
            return "stamp" if (dates and clocks) or steps else "date" if dates else "clock"
        labels = self.table.labels[column]
        for name in map(plain, (self.table.heading(column), *labels, *map(bare, labels))):
            for role, pattern in _ROLES.items():
                if re.fullmatch(pattern, name) and looks_numeric(self.table, column):
                    return role
        return None

    def read(self, source: ProfileSource) -> tuple[Stamps, set[int]]:
        """The time of each row, and the columns that hold no values."""
        table, format = self.table, self.table.format
        if table.clock_s is not None and source.time_column is None and source.step_s is None:
            stamps, used = Stamps(table.clock_s, True), self.used
        else:
            stamps, used = self._read(source)
        if source.step_s is not None:  # the scenario's times take the place of the format's
            return replace(stamps, marks=source.stamps), used
        offset_s = stamps.offset_s
        if offset_s is None and format.zone is not None:
            offset = format.zone.utcoffset(None) or dt.timedelta()
            offset_s = np.full(table.rows, offset.total_seconds())
        marks, typical = (
            source.stamps or stamps.marks or format.marks,
            stamps.typical or format.typical,
        )
        return replace(stamps, offset_s=offset_s, marks=marks, typical=typical), used

    def _read(self, source: ProfileSource) -> tuple[Stamps, set[int]]:
        table, roles = self.table, dict(self.roles)
        unnamed = not roles.keys() - {"index"} and source.time_unit and table.width > 1
        if source.time_column is not None or unnamed:
            column = table.find(source.time_column or 1, "time_column")
            role = self._role(column) or "time"
            kept = ("date", "year", "month", "day", "doy") if role != "stamp" else ()
            roles = {name: roles[name] for name in kept if name in roles}
            roles["time" if role == "index" else role] = column
        used = self.used | set(roles.values())
        written = roles.keys() & {"stamp", "clock"}
        if written and table.clock_s is None and (source.step_s or source.start):
            problem = f"the file has times of its own in {table.name(roles[min(written)])}"
            raise table.fault(None, problem, "Remove step_s and start; shift_s moves a profile.")
        if source.step_s is not None:
            return _from_start(
                source.step_s * np.arange(table.rows, dtype=np.float64), source
            ), used
        if "stamp" in roles:
            stamps = read_stamps(table, roles["stamp"], source.date_order)
            return self._headed(stamps, roles["stamp"]), used
        days = self._days(roles, source)
        clock = self._clock(roles, source, days is not None)
        if days and clock and not clock.dated:
            return days.plus(clock), used
        if either := clock or days:
            return either, used
        raise table.fault(None, "the file has no times", self._cure_for_no_times())

    def _cure_for_no_times(self) -> str:
        rows = self.table.rows
        whole = DAY_S * next((days for days in (365, 366) if rows % (24 * days) == 0), 1)
        guess = whole / rows if whole % rows == 0 else 60
        cure = (
            f'Add the time between rows, as in step_s = {guess:g}, and start = "00:00" or another'
        )
        if self.table.width > 1:
            return f'{cure}; or, if a column holds the time, add time_column and time_unit = "h".'
        return f"{cure}."

    def _headed(self, stamps: Stamps, column: int) -> Stamps:
        """Apply what the heading says, as in "Time (UTC)", "MST" or "Hour ending"."""
        heading, ranges = self.table.heading(column).lower(), stamps.marks is not None
        stamps = replace(stamps, marks=stamps.marks or self._marks(column))
        civil = re.search(r"\b([wce]et)(/[wce]est)?\b", heading)
        if civil and (civil[2] or ranges) and stamps.offset_s is None:  # ENTSO-E writes just CET
            return replace(stamps, zone=ZoneInfo(_CIVIL[civil[1]]))
        zones = [word for word in re.findall("[a-z]{3,4}", heading) if word in ZONE_HOURS]
        if (
            stamps.offset_s is not None
            or not zones
            or not re.search(rf"(^|[\W_]){zones[0]}\b", heading)
        ):
            return stamps
        hours = float(ZONE_HOURS[zones[0]])
        if shift := re.search(r"(?:utc|gmt) ?([+-])(\d\d?)(?::?(\d\d))?", heading):
            hours = float(f"{shift[1]}1") * (int(shift[2]) + int(shift[3] or 0) / 60)
        return replace(stamps, offset_s=np.full(len(stamps.seconds), 3600.0 * hours))

    def _numbers(self, column: int, source: ProfileSource) -> Floats:
        values = read_numbers(self.table, column, source.decimal).values
        if len(absent := np.flatnonzero(~(np.abs(values) < 1e19))):
            problem = f"the row has no time under {self.table.name(column)}"
            raise self.table.fault(absent[0], problem, "Fill it in, or remove the row.")
        return values

    def _days(self, roles: dict[str, int], source: ProfileSource) -> Stamps | None:
        if "date" in roles:
            return read_stamps(self.table, roles["date"], source.date_order)
        parts = {
            role: self._numbers(roles[role], source).clip(-1, 9999).astype(np.int64)
            for role in ("year", "month", "day", "doy")
            if role in roles
        }
        if "doy" not in parts and "day" not in parts:
            return None
        if parts.keys() == {"day"}:  # days that are only counted
            return Stamps(DAY_S * (parts["day"] - parts["day"].min()), False)
        by_month = "month" in parts and "day" in parts
        day = parts["day"] if by_month or "doy" not in parts else parts["doy"]
        month = parts["month"] if by_month else np.ones_like(day)
        leap = any((month == 2) & (day == 29) | (day == 366))
        year = parts.get("year", np.full_like(day, 2000 if leap else 2001))
        first = (12 * (year - 1970) + month - 1).astype("datetime64[M]")
        dates = first.astype("datetime64[D]") + (day - 1)
        wrong = dates.astype(first.dtype) != first if by_month else day > 366
        if len(rows := np.flatnonzero(wrong | (day < 1) | (month < 1) | (month > 12))):
            raise self.table.fault(rows[0], "the date is not in the calendar", "Correct it.")
        days = dates.astype(np.int64)
        return Stamps(DAY_S * days, True, typical="year" not in parts)

    def _clock(self, roles: dict[str, int], source: ProfileSource, in_day: bool) -> Stamps | None:
        if "clock" in roles:
            return self._headed(read_stamps(self.table, roles["clock"], None), roles["clock"])
        units = [unit for unit in ("h", "min", "s") if unit in roles]
        if len(units) > 1 and (in_day or self._numbers(roles[units[1]], source).max() < 60):
            parts = [_SECONDS[unit] * self._numbers(roles[unit], source) for unit in units]
            return Stamps(np.sum(parts, axis=0), False, marks=self._marks(roles[units[0]]))
        role = next((role for role in ("hhmm", *reversed(units), "time") if role in roles), None)
        if role is None:
            return None
        column = roles[role]
        values, unit = self._numbers(column, source), source.time_unit or role
        if unit == "time" and in_day:  # only one unit lets such a number fall within the day
            top = values.max()
            unit = "h" if 1 < top <= 24 else "hhmm" if 1440 < top <= 2400 else unit
        if unit == "hhmm":
            if len(rows := np.flatnonzero((values % 100 >= 60) | (values > 2400) | (values < 0))):
                problem = f"{values[rows[0]]:g} is not a time of day as HHMM"
                raise self.table.fault(rows[0], problem, "Correct it, or add another time_unit.")
            return self._headed(Stamps(values // 100 * 3600 + values % 100 * 60, False), column)
        if unit in ("time", "s") and values.min() > 3e8:  # since 1970, in s, ms, µs or ns
            scale = 1000.0 ** np.floor(np.log10(values.min() / 3e8) / 3)
            return Stamps(values / scale, True, np.zeros(len(values)))
        step = np.median(np.abs(np.diff(values))) if len(values) > 1 else 1.0
        serial = values.min() > SPREADSHEET_DAYS and values.max() < 80_000
        if serial and (unit == "d" or (unit == "time" and 0 < step < 0.042)):
            return Stamps(np.round((values - SPREADSHEET_DAYS) * DAY_S), True)
        if unit != "time":
            # Hours written to a few decimals, such as 0.0167, mean whole seconds.
            seconds = values * _SECONDS[unit]
            seconds = seconds if unit == "s" else _whole_if_coarse(seconds)
            stamps = Stamps(seconds, False) if in_day else _from_start(seconds, source)
            return replace(stamps, marks=self._marks(column))
        problem = f"the times under {self.table.name(column)} are numbers without a unit"
        cure = 'Add time_unit = "s", "min", "h" or "hhmm", or "d" for fractions of a day.'
        raise self.table.fault(None, problem, cure)


def _whole_if_coarse(seconds: Floats) -> Floats:
    steps = np.abs(np.diff(seconds))
    return np.round(seconds) if len(steps) and np.median(steps) > 4 else seconds


def _from_start(elapsed_s: Floats, source: ProfileSource) -> Stamps:
    start = parse_moment(source.start or "00:00")
    if start.date is None:
        return Stamps(start.seconds + elapsed_s, False)
    return Stamps(DAY_S * (start.date - EPOCH).days + start.seconds + elapsed_s, True)
