"""Puts a file's stamps on the run's clock: its first day, its time zone, its daylight saving."""

import datetime as dt

import numpy as np

from ...solver.arrays import Floats
from .clock import DAY_S, EPOCH, Span, parse_zone
from .settings import ProfileSource
from .stamps import Stamps
from .table import Table

_QUARTER_S = 900.0  # clocks change on a quarter of an hour
_YEARS_S = (-170 * 365 * DAY_S, 230 * 365 * DAY_S)


def run_times(
    table: Table, stamps: Stamps, source: ProfileSource, span: Span
) -> tuple[Floats, dt.date | None, tuple[str, ...]]:
    """Each row's time from the run's first midnight, the file's date of that day, and notices."""
    if not stamps.dated:
        return _past_midnight(stamps.seconds) + source.shift_s, None, ()
    date = source.date or span.date
    clock = _settle_dates(table, stamps, date is not None)
    if len(rows := np.flatnonzero((clock < _YEARS_S[0]) | (clock > _YEARS_S[1]))):
        raise table.fault(rows[0], "the date is not between 1800 and 2200", "Correct it.")
    clock = _in_one_year(clock, date.year if date else 2001)
    own_zone = parse_zone(source.timezone) if source.timezone else None
    zone, notices = span.zone or own_zone, []
    if stamps.offset_s is not None:
        utc = clock - stamps.offset_s
        if zone is None:  # keep the clock that the file shows when the run starts
            day_s = DAY_S * (date - EPOCH).days if date else clock.min() // DAY_S * DAY_S
            offset_s = stamps.offset_s[np.abs(clock - day_s - span.start_s).argmin()]
            zone = dt.timezone(dt.timedelta(seconds=offset_s))
            if not stamps.offset_s.any():
                notices.append(
                    "its stamps are in UTC, and so is the run; [time] timezone sets another"
                )
    elif zone is None:
        utc, zone = clock, dt.UTC
    else:
        utc = _to_utc(table, clock, own_zone or zone)
    utc = utc + source.shift_s
    if date is None:
        date = (_moment(utc.min()).replace(tzinfo=dt.UTC)).astimezone(zone).date()
    midnight = dt.datetime.combine(date, dt.time(), zone).timestamp()
    return np.round(utc - midnight, 6), date, tuple(notices)


def _moment(seconds: float) -> dt.datetime:
    return dt.datetime.combine(EPOCH, dt.time()) + dt.timedelta(seconds=seconds)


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


def _in_one_year(clock: Floats, year: int) -> Floats:
    """Lay a typical meteorological year, whose months come from different years, on `year`."""
    if not 2 <= np.count_nonzero(np.abs(np.diff(clock)) > 300 * DAY_S) <= 11:
        return clock
    months = clock.astype("datetime64[s]").astype("datetime64[M]")
    number = months.astype(np.int64) % 12
    number[-1] += 12 * (number[-1] < number[-2])  # 24:00 on 31 December
    moved = (12 * (year - EPOCH.year) + number).astype("datetime64[M]")
    laid: Floats = clock + (moved.astype("datetime64[s]") - months).astype(np.int64)
    steps = np.diff(laid)
    return laid if steps.min() > 0 and steps.max() < 2 * DAY_S else clock


def _to_utc(table: Table, clock: Floats, zone: dt.tzinfo) -> Floats:
    """Read a local clock. Of the hour that it shows twice, the earlier rows came first."""

    def offsets(times: Floats, fold: int = 0) -> Floats:
        moments = (_moment(seconds).replace(fold=fold) for seconds in times.tolist())
        return np.array([(zone.utcoffset(at) or dt.timedelta()).total_seconds() for at in moments])

    days, day_of = np.unique(clock // DAY_S * DAY_S, return_inverse=True)
    offset = offsets(days - 7200.0)
    changing = np.flatnonzero((offset != offsets(days + DAY_S + 7200.0))[day_of])
    offset = offset[day_of]
    quarters, quarter_of = np.unique(clock[changing] // _QUARTER_S, return_inverse=True)
    before, after = (offsets(quarters * _QUARTER_S, fold)[quarter_of] for fold in (0, 1))
    if len(skipped := changing[before < after]):
        standard = f"{before[before < after][0] / 3600:+03.0f}:00"
        problem = f"clocks in {zone} skip {_moment(clock[skipped[0]])} for daylight saving"
        cure = f'If the file keeps standard time, add timezone = "{standard}" to the profile.'
        raise table.fault(skipped[0], problem, cure)
    offset[changing] = before
    twice = np.flatnonzero(before > after)
    turned: dict[float, tuple[float, bool]] = {}
    for index in twice if clock[0] <= clock[-1] else twice[::-1]:
        row = changing[index]
        latest, again = turned.get(day_of[row], (-np.inf, False))
        again = again or clock[row] <= latest
        turned[day_of[row]] = clock[row], again
        if again:
            offset[row] = after[index]
    return clock - offset
