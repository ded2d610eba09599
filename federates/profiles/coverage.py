"""Bridges a profile's short gaps, and checks that the rest covers the run."""

import math

import numpy as np

from ...solver.arrays import Bools, Floats, Ints
from ..series import Profile
from .clock import DAY_S, Span, clock_text
from .settings import ProfileSource
from .timeline import Timeline

SHORT_GAP_S = 900.0  # this much missing time, or two missing rows, is bridged
_TINY_S = 1e-4
_DAYLIGHT_SAVING = (
    'If the clock changes for daylight saving, add its zone, as in timezone = "Europe/Paris".'
)


def covering(line: Timeline, values: Floats, source: ProfileSource, span: Span) -> Profile:
    """The part of a column that the run plays. `values` follows the times of `line`."""
    every = line.distinct_s
    step_s, regular = line.usual_step
    first, end = line.stamped_s
    period_s = _period(line, source, every, end) if source.repeat else None
    if period_s is None:
        _check_covers(line, source, span)
    window = (span.start_s, span.last_s or span.start_s) if period_s is None else (-np.inf, np.inf)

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
    usual_s = np.full(len(lengths), step_s)
    if line.means:  # whose steps may change within the file
        halves = np.pad(line.steps_s[known][once] / 2, 1, "edge")
        usual_s = np.maximum(halves[:-1] + halves[1:], step_s)
    gaps = (lost | (spaced & (lengths > 1.5 * usual_s))) & (edges[:-1] < window[1])
    gaps &= edges[1:] > window[0]
    limit_s = source.max_gap_s or np.maximum(SHORT_GAP_S + usual_s, 3 * usual_s)
    if len(long := np.flatnonzero(gaps & (lengths > limit_s + _TINY_S))):
        at = long[0]
        problem = f"there is a gap with no values between {line.text(max(edges[at], first))}"
        problem += f" and {line.text(edges[at + 1])}"
        longest_s = math.ceil(lengths[long].max())
        cure = f"Fill it, or add max_gap_s = {longest_s} to draw a line across it."
        if line.date and not line.zone and not lost[at] and abs(lengths[at] - step_s - 3600) < 1:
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
    low = max(np.searchsorted(times, window[0] - span.around_s, "right") - 1, 0)
    high = np.searchsorted(times, window[1] + span.around_s) + 1
    return Profile(times[low:high].copy(), values[low:high].copy(), None, tuple(notices))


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


def _check_covers(line: Timeline, source: ProfileSource, span: Span) -> None:
    first, end = line.extent_s
    step_s, regular = line.usual_step
    late_s = first - span.start_s
    # The first value is still the nearest half a step before its time.
    early = late_s > _TINY_S + (min(step_s, 3600.0) / 2 if regular and not line.means else 0.0)
    if not early and span.last_s is not None and span.last_s < end - _TINY_S:
        return
    needs = f"{clock_text(span.start_s, line.date)} to "
    needs += "no end" if span.last_s is None else clock_text(span.last_s, line.date)
    problem = f"the profile does not cover the run: it has {line.text(first)} to {line.text(end)}"
    days = math.ceil((late_s - _TINY_S) / DAY_S)  # to the first day that holds the run's start
    fits = span.last_s is not None and span.last_s + days * DAY_S < end
    elsewhen = line.date is not None and (end < 0 or first > DAY_S + (span.last_s or 0))
    cure = "Change start and stop, or give a longer profile."
    if early and late_s <= step_s + _TINY_S and not (line.means or source.shift_s):
        cure = 'Start later, or add stamps = "end" if each value is the mean of the step before it.'
    elif line.date is not None and fits:
        day = line.text(days * DAY_S)[:10]
        cure = f"Change start and stop, or add date = {day} to play the profile from that day."
    elif not elsewhen and (span.last_s is None or span.last_s >= max(end, DAY_S)):
        cure = "Add" if span.last_s is None else "Change stop, or add"  # a pilot has no stop
        cure += " repeat = true to the profile to play it again and again."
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
        cure = "Remove one." if line.date else "Remove one, or add the dates."
        if np.sum(twice) > max(len(twice) / 5, 12):
            problem += ", and so have many times"
            cure = "Save each series in a file of its own" + (
                "." if line.date else ", or add dates."
            )
        elif line.date and not line.zone and (times[at] + 3600) % DAY_S <= 5 * 3600:
            cure += f" {_DAYLIGHT_SAVING}"
        raise table.fault(rows[at + 1], problem, cure)
