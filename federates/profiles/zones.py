"""Reads a local clock that changes for daylight saving."""

import datetime as dt
from collections import Counter

import numpy as np

from ...solver.arrays import Bools, Floats
from .clock import DAY_S, EPOCH

_QUARTER_S = 900.0  # clocks change on a quarter of an hour


def moment(seconds: float) -> dt.datetime:
    """What a clock shows that has run for this long since 1970."""
    return dt.datetime.combine(EPOCH, dt.time()) + dt.timedelta(seconds=seconds)


def standard_offset_s(zone: dt.tzinfo, year: int) -> float:
    """The zone's offset from UTC in its winter."""
    return min(_offset_s(zone, dt.datetime(year, month, 15)) for month in (1, 7))


def _offset_s(zone: dt.tzinfo, at: dt.datetime) -> float:
    return (zone.utcoffset(at) or dt.timedelta()).total_seconds()


def to_utc(clock: Floats, zone: dt.tzinfo) -> tuple[Floats, Bools]:
    """The times in UTC, and which of them the clock skips.

    Of the hour that it shows twice, the earlier rows came first. A time that it skips is read as
    if the clock had not yet changed.
    """

    def offsets(times: Floats, fold: int = 0) -> Floats:
        return np.array([_offset_s(zone, moment(at).replace(fold=fold)) for at in times.tolist()])

    days, day_of = np.unique(clock // DAY_S * DAY_S, return_inverse=True)
    offset = offsets(days - 7200.0)
    changing = np.flatnonzero((offset != offsets(days + DAY_S + 7200.0))[day_of])
    offset = offset[day_of]
    quarters, quarter_of = np.unique(clock[changing] // _QUARTER_S, return_inverse=True)
    before, after = (offsets(quarters * _QUARTER_S, fold)[quarter_of] for fold in (0, 1))
    skipped = np.zeros(len(clock), bool)
    skipped[changing] = before < after
    offset[changing] = before
    twice = np.flatnonzero(before > after)
    shown, seen = Counter(clock[changing[twice]].tolist()), set()
    turned: dict[float, tuple[float, bool]] = {}
    for index in twice if clock[0] <= clock[-1] else twice[::-1]:
        row = changing[index]
        latest, again = turned.get(day_of[row], (-np.inf, False))
        again = again or clock[row] <= latest
        turned[day_of[row]] = clock[row], again
        # Where the rows were sorted by their stamps, the two of each time stand together.
        if clock[row] in seen if shown[clock[row]] == 2 else again:
            offset[row] = after[index]
        seen.add(clock[row])
    return clock - offset, skipped
