"""A run's time: how it is written, where its ticks go, and how a long run is thinned."""

import datetime as dt
import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ...solver.arrays import Floats, Ints

DAY_S = 86400
POINTS = 3000  # a series with more rows is drawn in bins
# From 2 hours the widths jump to whole days, because those between would alias the sun.
_BIN_WIDTHS_S = (0.1, 0.5, 1, 5, 10, 30, 60, 120, 300, 900, 1800, 3600, 7200, DAY_S, 7 * DAY_S)
_TICKS_S = (1, 2, 5, 10, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200)
_TICKS_DAYS = (1, 2, 5, 7, 14, 30, 50, 100, 365, 3650)


@dataclass(frozen=True)
class Timeline:
    """Seconds from midnight of the first day. `midnight` is known if the scenario has dates."""

    start_s: float
    stop_s: float
    midnight: dt.datetime | None = None

    def text(self, time_s: float) -> str:
        clock = self._moment(time_s)
        text = f"{clock:%H:%M:%S}".removesuffix(":00")
        if self.midnight:
            return f"{clock:%Y-%m-%d} {text}"
        if self.stop_s > DAY_S:
            return f"day {int(time_s // DAY_S) + 1}, {text}"
        return "24:00" if time_s == DAY_S else text

    def ticks(self, most: int = 8) -> dict[float, str]:
        """The labels of an axis that has room for `most` spaces between them."""
        span_s = self.stop_s - self.start_s
        if self.midnight and span_s > 100 * DAY_S:
            return self._months(self.midnight, most)
        steps = (*_TICKS_S, *(DAY_S * days for days in _TICKS_DAYS))
        step = next((step for step in steps if span_s / step <= most), steps[-1])
        first, last = math.ceil(self.start_s / step), math.floor(self.stop_s / step)
        times_s = [float(k * step) for k in range(first, last + 1)] or [self.start_s]
        return {time_s: self._tick(time_s, step) for time_s in times_s}

    def _tick(self, time_s: float, step: int) -> str:
        if step < DAY_S:
            return "\n".join(reversed(self.text(time_s).replace(",", "").rsplit(" ", 1)))
        if self.midnight:  # at noon, which daylight saving cannot move to another day
            return f"{self._moment(time_s + DAY_S / 2):%Y-%m-%d}"
        return f"day {int(time_s // DAY_S) + 1}"

    def _months(self, midnight: dt.datetime, most: int) -> dict[float, str]:
        first, last = self._moment(self.start_s), self._moment(self.stop_s)
        months = range(12 * first.year + first.month - 1, 12 * last.year + last.month)
        ticks: dict[float, str] = {}
        for month in months[:: math.ceil(len(months) / (1.5 * most + 1))]:
            day = midnight.replace(year=month // 12, month=month % 12 + 1, day=1)
            if (time_s := day.timestamp() - midnight.timestamp()) >= self.start_s:
                ticks[time_s] = f"{day:%b\n%Y}" if day.month == 1 or not ticks else f"{day:%b}"
        return ticks

    def _moment(self, time_s: float) -> dt.datetime:
        midnight = self.midnight or dt.datetime(2000, 1, 1, tzinfo=dt.UTC)
        later = midnight.astimezone(dt.UTC) + dt.timedelta(seconds=float(time_s))
        return later.astimezone(midnight.tzinfo)

    def bins(self, period_s: float, most: int = POINTS) -> "Bins":
        """One bin for each period or, if those would be more than `most`, wider ones."""
        span_s = self.stop_s - self.start_s
        if span_s / period_s <= most:
            return Bins(self.start_s, period_s, max(1, math.ceil(span_s / period_s - 1e-6)), False)
        width = next((w for w in _BIN_WIDTHS_S if span_s / w <= most / 2), span_s / (most / 2))
        first = math.floor(self.start_s / width) * width
        return Bins(first, width, math.ceil((self.stop_s - first) / width - 1e-6), True)


@dataclass(frozen=True)
class Bins:
    first_s: float
    width_s: float
    count: int
    thinned: bool

    @property
    def edges_s(self) -> Floats:
        return self.first_s + self.width_s * np.arange(self.count + 1, dtype=float)

    def note(self, what: str) -> str:
        """For a caption, if the series is thinned."""
        text = f" Each point is the {what} over {duration_text(self.width_s)}."
        return text if self.thinned else ""

    def index(self, times_s: Floats) -> Ints:
        place = (times_s - self.first_s) / self.width_s + 1e-6
        return np.asarray(place.astype(np.int64).clip(0, self.count - 1))

    def reduce(self, times_s: Floats, values: Floats, how: Literal["min", "max", "mean"]) -> Floats:
        """A value for each bin; NaN where there is none."""
        known = np.isfinite(values)
        index, values = self.index(times_s[known]), values[known]
        result = np.full(self.count, np.nan)
        if how == "mean":
            rows = np.bincount(index, minlength=self.count)
            np.divide(np.bincount(index, values, self.count), rows, out=result, where=rows > 0)
        else:
            (np.fmin if how == "min" else np.fmax).at(result, index, values)
        return result


def duration_text(seconds: float) -> str:
    for size, unit in ((DAY_S, "d"), (3600, "h"), (60, "min")):
        if seconds >= size:
            return f"{round(seconds / size, 1):g} {unit}"
    return f"{seconds:.3g} s"
