"""Running totals, such as a meter's register: how they are known, and their rate of rise."""

import re
from dataclasses import replace

import numpy as np

from ...solver.arrays import Floats, Ints
from .clock import DAY_S
from .formats.table import words
from .settings import MAX_MULTIPLIER, Quantity
from .timeline import Timeline

LEAST_RISES = 5
_HEADED = r"\b(cumul\w*|accum\w*|counter|odometer|meterstand|z.hlerstand)\b"


def is_running_total(
    line: Timeline, values: Floats, column: int, unit: str | None, quantity: Quantity
) -> bool:
    """Whether values only rise, but for a restart. A doubtful column is an error."""
    if line.table.format.marks:  # a format that lays down what its values are
        return False
    energy = "Wh" in (unit or "") or re.search(_HEADED, words(line.table.heading(column)))
    if not energy and (unit is not None or quantity != "load"):
        return False
    known = _without_dropouts(values)
    times, totals = line.times_s[known], values[known]
    steps = np.diff(totals)
    rises, falls = np.sum(steps > 0), steps < 0
    if rises < LEAST_RISES:  # an idle meter's reading dwarfs what a step adds
        return bool(energy and rises and not falls.any() and totals[0] > 1000 * steps.max())
    restarts = falls & (totals[1:] <= totals[:-1] / 10)
    # A register slips back now and then; a power falls as often as it rises.
    if np.sum(falls & ~restarts) > rises / 100 or np.sum(falls) > rises / 6:
        return False
    days = (times[-1] - times[0]) / DAY_S
    if np.sum(restarts) > days + 1:
        return False
    if energy and (days > 0.8 or totals[0] > 100 * steps.max()):
        return True
    ramp = np.allclose(steps, steps[0])  # no meter rises so evenly
    if not energy and (days <= 0.8 or totals.max() <= MAX_MULTIPLIER or ramp):
        return False
    problem = f"{line.table.name(column)} hardly ever falls, like a meter's running total"
    cure = "Add cumulative = true to play its rate of rise, or cumulative = false if it is none."
    raise line.table.fault(None, problem, cure)


def hourly_rise(line: Timeline, totals: Floats) -> tuple[Timeline, Floats]:
    """The mean rise an hour between readings, which turns kWh into kW. A fall is a gap."""
    known = _without_dropouts(totals)
    read_s = line.times_s + {"instant": 0, "start": -0.5, "end": 0.5}[line.marks] * line.steps_s
    read_s, totals, rows = read_s[known], totals[known], line.rows[known]
    once = np.diff(read_s, prepend=-np.inf) > 0
    read_s, totals, rows = read_s[once], totals[once], rows[once]
    if len(rows) < 3:
        problem = "the running total has fewer than three readings"
        raise line.table.fault(None, problem, "Give more rows.")
    rise = 3600 * np.diff(totals) / np.diff(read_s)
    between = replace(line, times_s=(read_s[:-1] + read_s[1:]) / 2, rows=rows[1:], marks="end")
    return between, np.where(rise < 0, np.nan, rise)


def _without_dropouts(totals: Floats) -> Ints:
    """The readings to keep: not the zeros of a logger that goes on where it left off."""
    known = np.flatnonzero(~np.isnan(totals))
    filled = known[totals[known] != 0]
    if len(filled) < 2:
        return known
    following = np.searchsorted(filled, known).clip(1, len(filled) - 1)
    before, after = filled[following - 1], filled[following]
    goes_on = (before < known) & (known < after) & (totals[after] >= totals[before])
    # Only where that is rare: a power that is often 0 is no total.
    rare = np.sum(np.diff(filled) > 1) <= len(filled) / 20
    return np.asarray(known[~(goes_on & rare)])
