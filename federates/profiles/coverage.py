"""Orders a profile's rows, bridges short gaps, and checks that the rest covers the run."""

import datetime as dt
import math
from dataclasses import dataclass

import numpy as np

from ...solver.arrays import Bools, Floats, Ints
from ..series import Profile
from .clock import DAY_S, Span, clock_text
from .settings import ProfileSource
from .table import Table

SHORT_GAP_S = 900.0  # this much missing time, or two missing rows, is bridged
_TINY_S = 1e-4
_DAYLIGHT_SAVING = 'If the clock changes for daylight saving, add its timezone, as "Europe/Paris".'


@dataclass(frozen=True, eq=False)
class Timeline:
    """The times of a file's rows, from midnight of the run's first day."""

    table: Table
    times_s: Floats  # increasing; a time may stand twice
    rows: Ints  # the row of the table that each time belongs to
    date: dt.date | None  # of the run's first day, in the file's own calendar

    @classmethod
    def sorting(cls, table: Table, times_s: Floats, date: dt.date | None) -> "Timeline":
        rows = np.argsort(times_s, kind="stable")
        return cls(table, times_s[rows], rows, date)

    def text(self, time_s: float) -> str:
        return clock_text(time_s, self.date)


def covering(line: Timeline, values: Floats, source: ProfileSource, span: Span) -> Profile:
    """The part of a column that the run plays. `values` follows the table's rows."""
    every = line.times_s[np.diff(line.times_s, prepend=-np.inf) > 0]
    if len(every) < 2:
        problem = "the file has values for one time only"
        raise line.table.fault(None, problem, "Give more rows, or a number in place of the file.")
    step_s, regular = _usual_step(np.diff(every))
    first, end = every[0], every[-1] + (step_s if regular else every[-1] - every[-2])
    period_s = _period(line, source, every, end) if source.repeat else None
    if period_s is None:
        _check_covers(line, span, first, end)
    window = (span.start_s, span.last_s or span.start_s) if period_s is None else (-np.inf, np.inf)

    values = values[line.rows]
    known = ~np.isnan(values)
    times, values, rows = line.times_s[known], values[known], line.rows[known]
    twice = np.diff(times) == 0
    _check_repeats(line, times, values, rows, twice, window)
    once = np.append(True, ~twice)
    times, values, rows = times[once], values[once], rows[once]

    # A few rows at uneven times are corners of a curve; only a missing value is a gap there.
    spaced = regular or source.max_gap_s is not None or len(every) > 100
    spaced = spaced and line.table.path.suffix.lower() != ".player"
    edges = np.concatenate([[first - step_s], times, [every[-1] + step_s]])
    lengths = np.diff(edges)
    lost = np.diff(np.searchsorted(every, edges[1:-1]), prepend=-1, append=len(every)) > 1
    gaps = (lost | (spaced & (lengths > 1.5 * step_s))) & (edges[:-1] < window[1])
    gaps &= edges[1:] > window[0]
    limit_s = source.max_gap_s or max(SHORT_GAP_S + step_s, 3 * step_s)
    if len(long := np.flatnonzero(gaps & (lengths > limit_s + _TINY_S))):
        at = long[0]
        problem = f"there is a gap with no values between {line.text(max(edges[at], first))}"
        problem += f" and {line.text(edges[at + 1])}"
        cure = f"Fill it, or add max_gap_s = {math.ceil(lengths[at])} to draw a line across it."
        if line.date and not lost[at] and abs(lengths[at] - step_s - 3600) < 1:
            cure += f" {_DAYLIGHT_SAVING}"
        raise line.table.fault(rows[min(at, len(rows) - 1)], problem, cure)
    notices = []
    if gaps.any():
        at = int(np.argmax(gaps))
        count = f"{gaps.sum()} short gaps, the first" if gaps.sum() > 1 else "a short gap"
        notices.append(f"bridged {count} at {line.text(edges[at] + step_s)}")

    if period_s is not None:
        if times[-1] < times[0] + period_s - _TINY_S:
            times, values = np.append(times, times[0] + period_s), np.append(values, values[0])
        return Profile(times, values, period_s, tuple(notices))
    low = max(np.searchsorted(times, window[0], "right") - 1, 0)
    high = np.searchsorted(times, window[1]) + 1
    return Profile(times[low:high].copy(), values[low:high].copy(), None, tuple(notices))


def _usual_step(steps: Floats) -> tuple[float, bool]:
    """The time between rows, and whether the file keeps to it."""
    median = float(np.median(steps))
    if len(steps) >= 6 and np.mean(np.abs(steps - median) <= median / 4) >= 0.8:
        return median, True
    return float(np.quantile(steps, 0.95, method="lower")), False


def _period(line: Timeline, source: ProfileSource, times: Floats, end: float) -> float:
    """A file of bare values repeats after its last; one with times, after whole days."""
    if source.step_s is not None and source.start is None:
        return float(end - times[0])
    period_s = DAY_S * math.ceil((times[-1] - times[0] - _TINY_S) / DAY_S)
    if times[0] + period_s - end > (source.max_gap_s or SHORT_GAP_S):
        problem = f"to repeat, it must fill whole days, and it runs from {line.text(times[0])}"
        cure = f"Complete the day, or add max_gap_s = {period_s - (times[-1] - times[0]):.0f}."
        raise line.table.fault(None, f"{problem} to {line.text(end)}", cure)
    return float(period_s)


def _check_covers(line: Timeline, span: Span, first: float, end: float) -> None:
    if span.last_s is not None and first - _TINY_S <= span.start_s and span.last_s < end - _TINY_S:
        return
    needs = f"{clock_text(span.start_s, line.date)} to "
    needs += "no end" if span.last_s is None else clock_text(span.last_s, line.date)
    problem = f"the profile does not cover the run: it has {line.text(first)} to {line.text(end)}"
    cure = "Change start and stop, or give a longer profile."
    if line.date is not None and (end < 0 or first > DAY_S + (span.last_s or 0)):
        day = line.text(first)[:10]
        cure = (
            f"Change start and stop, or add date = {day} to the profile to play it from that day."
        )
    elif span.last_s is None or span.last_s >= max(end, DAY_S):
        cure = "Change stop, or add repeat = true to the profile to play it again and again."
    elif 0 < first - span.start_s <= 3600:
        cure = (
            f"Start later, or add shift_s = {span.start_s - first:g} if its stamps end each step."
        )
    raise line.table.fault(None, f"{problem}, and the run needs {needs}", cure)


def _check_repeats(
    line: Timeline,
    times: Floats,
    values: Floats,
    rows: Ints,
    twice: Bools,
    window: tuple[float, float],
) -> None:
    """A row may stand twice, but one time cannot have two values where the run plays it."""
    low = max(int(np.searchsorted(times, window[0], "right")) - 2, 0)
    high = np.searchsorted(times, window[1], "right") + 1
    clashes = low + np.flatnonzero((twice & (np.diff(values) != 0))[low:high])
    if len(clashes):
        at, table = clashes[0], line.table
        problem = f"{line.text(times[at])} has another value at {table.place(int(rows[at]))}"
        cure = f"Remove one. {_DAYLIGHT_SAVING}" if line.date else "Remove one, or add the dates."
        raise table.fault(rows[at + 1], problem, cure)
