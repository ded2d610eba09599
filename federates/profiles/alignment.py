"""Puts a file's stamps on the run's clock: its first day, its time zone, its daylight saving."""

import calendar
import datetime as dt
from dataclasses import replace

import numpy as np

from ...solver.arrays import Bools, Floats, Ints
from .clock import DAY_S, EPOCH, Span, parse_zone
from .formats.table import Marks, Table
from .settings import ProfileSource
from .stamps import Stamps
from .timeline import Timeline, steps_of
from .zones import moment, standard_offset_s, to_utc

_YEARS_S = (-170 * 365 * DAY_S, 230 * 365 * DAY_S)
_TO_MIDDLE: dict[Marks, float] = {"instant": 0.0, "start": 0.5, "end": -0.5}  # in steps


def settled(table: Table, stamps: Stamps, date_matters: bool) -> Stamps:
    """The stamps with one reading of their dates, all of them plausible."""
    if not stamps.dated:
        return stamps
    clock = _settle_dates(table, stamps, date_matters)
    if len(rows := np.flatnonzero((clock < _YEARS_S[0]) | (clock > _YEARS_S[1]))):
        raise table.fault(rows[0], "the date is not between 1800 and 2200", "Correct it.")
    return replace(stamps, seconds=clock, rival=None)


def on_run_clock(
    table: Table, stamps: Stamps, rows: Ints, source: ProfileSource, span: Span
) -> Timeline:
    """The times of these rows of the table. A mean stands at the middle of its step."""
    stamps = stamps.at(rows)
    clock = stamps.seconds if stamps.dated else _past_midnight(stamps.seconds)
    marks, moved_s = _centring(clock, stamps.marks or "instant", source)
    if not stamps.dated:
        return Timeline.sorting(table, clock + moved_s + source.shift_s, rows, marks)
    date, clock, notices = source.date or span.date, clock + moved_s, []
    typical = _is_typical(stamps, clock)
    if typical:
        clock, kept = _in_one_year(clock, date.year if date else None)
        if len(kept) > len(rows) and _plays_leap_day(date, span):
            notices.append("it has no 29 February, so the 28th plays twice")
        stamps, rows, moved_s = stamps.at(kept), rows[kept], moved_s[kept]
        if not len(rows):
            raise table.fault(None, "it holds only 29 February", "Run it in a leap year.")

    own_zone = parse_zone(source.timezone) if source.timezone else None
    zone, skipped = span.zone or own_zone or stamps.zone or table.format.home, rows < 0
    if stamps.offset_s is not None:
        utc, written = clock - stamps.offset_s, _offsets_text(stamps.offset_s)
        if zone is None:  # keep the clock that the file shows when the run starts
            day_s = DAY_S * (date - EPOCH).days if date else clock.min() // DAY_S * DAY_S
            offset_s = stamps.offset_s[np.abs(clock - day_s - span.start_s).argmin()]
            zone = dt.timezone(dt.timedelta(seconds=offset_s))
            if not stamps.offset_s.any():
                notices.append(
                    "its stamps are in UTC, and so is the run; [time] timezone sets another"
                )
    elif zone is None:
        utc, zone, written = clock, dt.UTC, ""
    else:
        local = stamps.zone or own_zone or zone
        if stamps.typical and local is not own_zone:  # a year without a number has no summer time
            local = dt.timezone(
                dt.timedelta(seconds=standard_offset_s(local, moment(clock[0]).year))
            )
        (utc, skipped), written = _local_to_utc(clock, moved_s, local), str(local)

    if written and span.zone is None and table.format.home and written != str(zone):
        written += f", moved to {zone}"

    def midnight(day: dt.date) -> float:
        return dt.datetime.combine(day, dt.time(), zone).timestamp()

    utc = utc + source.shift_s
    if date is None:
        date = moment(utc.min()).replace(tzinfo=dt.UTC).astimezone(zone).date()
        if utc.min() > midnight(date) + span.start_s:  # the evening before is no first day
            date = max(date, moment((clock - moved_s).min() + source.shift_s).date())
    if typical and stamps.typical and np.ptp(utc) > 364 * DAY_S:  # its end runs on into its start
        first_s, end_s = (midnight(dt.date(date.year + more, 1, 1)) for more in (0, 1))
        utc = first_s + (utc - first_s) % (end_s - first_s)
    times_s = np.round(utc - midnight(date), 6)
    line = Timeline.sorting(table, times_s[~skipped], rows[~skipped], marks)
    line = replace(line, date=date, zone=written, typical=typical, notices=tuple(notices))
    if not skipped.any():
        return line
    stated = stamps.zone is not None or own_zone is not None
    if stated or not _plays_summer_time(zone, midnight(date), span):
        return line
    standard_s = standard_offset_s(zone, date.year)
    doubt = (
        f"clocks in {zone} skip {moment((clock - moved_s)[skipped][0])} for daylight saving",
        f'If the file keeps standard time, add timezone = "{_offset_text(standard_s)}" to the'
        f' profile; if it follows the clock, timezone = "{zone}".',
    )
    return replace(line, skipped=rows[skipped], doubt=doubt)


def _centring(clock: Floats, marks: Marks, source: ProfileSource) -> tuple[Marks, Floats]:
    """How far each stamp is from the middle of its step.

    A `shift_s` that moves the stamps into their own steps does that job already.
    """
    if marks == "instant":
        return marks, np.zeros(len(clock))
    moved_s = _TO_MIDDLE[marks] * steps_of(clock, marks)
    usual_s = float(np.median(moved_s))
    if source.stamps is None and usual_s and 0 < source.shift_s / usual_s <= 2:
        return "instant", np.zeros(len(clock))
    return marks, moved_s


def _local_to_utc(clock: Floats, moved_s: Floats, zone: dt.tzinfo) -> tuple[Floats, Bools]:
    """The times in UTC, and the rows that the clock has no room for.

    The step that ends as the clock changes is stamped by the old clock in some files, and by the
    new one in others. The right reading has the evener steps.
    """
    readings = [to_utc(clock, zone)]
    if (moved_s < 0).any():
        utc, skipped = to_utc(clock - moved_s, zone)
        readings.append((utc + moved_s, skipped))
    utc, skipped = min(readings, key=lambda reading: np.sum(np.diff(np.sort(reading[0])) ** 2))
    if skipped.any():
        skipped = skipped & np.isin(utc, utc[~skipped])
    return utc, skipped


def _plays_summer_time(zone: dt.tzinfo, midnight_s: float, span: Span) -> bool:
    last_s = min(np.inf if span.last_s is None else span.last_s, span.start_s + 366 * DAY_S)
    times = (midnight_s + np.linspace(span.start_s, last_s, 13)).tolist()
    return any(
        (at.utcoffset() or dt.timedelta()).total_seconds() > standard_offset_s(zone, at.year)
        for at in (dt.datetime.fromtimestamp(seconds, zone) for seconds in times)
    )


def _offset_text(seconds: float) -> str:
    return f"{'+-'[bool(seconds < 0)]}{abs(seconds) // 3600:02.0f}:{abs(seconds) // 60 % 60:02.0f}"


def _offsets_text(offset_s: Floats) -> str:
    extremes = dict.fromkeys([offset_s.min(), offset_s.max()])
    return " and ".join(f"UTC{_offset_text(at)}" if at else "UTC" for at in extremes)


def _past_midnight(seconds: Floats) -> Floats:
    """Count a new day wherever times of day run on from 23:59 to 00:00."""
    steps = np.diff(seconds)
    if not (steps > 0).any():
        return seconds
    wraps = (steps < 0) & (steps + DAY_S > 0) & (steps + DAY_S <= 1.5 * np.median(steps[steps > 0]))
    if (wraps != (steps < 0)).any():  # the rows are not in order
        return seconds
    return np.asarray(seconds + DAY_S * np.concatenate([[0], np.cumsum(wraps)]))


def _settle_dates(table: Table, stamps: Stamps, date_matters: bool) -> Floats:
    """Choose between day first and month first, where the rows themselves decide it."""
    first, second = stamps.seconds, stamps.rival
    if second is None:
        return first
    if not date_matters and np.allclose(first - first.min(), second - second.min(), rtol=0):
        return first
    # Rows that run on over midnight do so in only one reading; the other jumps by a month.
    gaps = [np.diff(np.sort(reading)).max(initial=0) for reading in (first, second)]
    if min(gaps) < DAY_S / 2 and max(gaps) > 20 * DAY_S:
        return first if gaps[0] < gaps[1] else second
    row, text = stamps.doubt
    problem = f"the date {text!r} is ambiguous: either the day or the month could come first"
    raise table.fault(row, problem, 'Add date_order = "dmy" or date_order = "mdy".')


def _is_typical(stamps: Stamps, clock: Floats) -> bool:
    """Whether the rows are one year that stands for any: by their format, or by their months,
    which follow each other but come from different years."""
    if not stamps.typical and not 2 <= np.sum(np.abs(np.diff(clock)) > 300 * DAY_S) <= 11:
        return False
    steps = np.diff(_laid(clock, 2000))
    if stamps.typical:  # unless it has several years after all
        return bool(np.sum(steps < -300 * DAY_S) < 2 and np.ptp(clock) < 367 * DAY_S) or bool(
            (steps >= 0).all() or (steps <= 0).all()
        )
    return bool(steps.min() > 0 and steps.max() < 3 * DAY_S)


def _laid(clock: Floats, year: int) -> Floats:
    """The same days of the same months in `year`."""
    months = clock.astype("datetime64[s]").astype("datetime64[M]")
    number = months.astype(np.int64) % 12
    if len(number) > 1 and clock[-1] % DAY_S == 0 and number[-2] - number[-1] == 11:
        number[-1] = 12  # 24:00 on 31 December
    moved = (12 * (year - EPOCH.year) + number).astype("datetime64[M]")
    return np.asarray(clock + (moved.astype("datetime64[s]") - months).astype(np.int64))


def _in_one_year(clock: Floats, year: int | None) -> tuple[Floats, Ints]:
    """Lay a typical year on `year`. Returns the times, and the row of each."""
    day = (_laid(clock, 2000) - _laid(np.zeros(1), 2000)) // DAY_S
    leap_day = day == 59
    whole = np.sum(leap_day) > 1  # else it is 24:00 on the 28th
    year = year or (2000 if whole else 2001)
    laid, rows = _laid(clock, year), np.arange(len(clock))
    if not calendar.isleap(year):
        return (laid[~leap_day], rows[~leap_day]) if whole else (laid, rows)
    if whole or day.max() < 60:
        return laid, rows
    again = np.flatnonzero((day == 58) & ~np.isin(laid + DAY_S, laid))
    return np.append(laid, laid[again] + DAY_S), np.append(rows, again)


def _plays_leap_day(date: dt.date | None, span: Span) -> bool:
    day_s = DAY_S * (dt.date(date.year, 2, 29) - date).days if date else -np.inf
    return span.start_s < day_s + DAY_S and (span.last_s is None or day_s <= span.last_s)
