"""Says in one sentence what was read, so that a wrong column, unit or clock shows at once."""

from collections.abc import Iterator

import numpy as np

from ...solver.arrays import Floats
from .clock import DAY_S, Span
from .settings import ProfileSource
from .timeline import Timeline
from .units import SOME_POWER, Column


def describe_values(column: Column, played: Floats, played_unit: str) -> str:
    """The column, its unit and its peak, in the file and as it is played."""
    unit = "" if column.unit in (None, SOME_POWER) else str(column.unit).replace("2", "²")
    text = f"{column.name} in {unit}" if unit else column.name
    if column.per_hour:
        text += ", a running total, played as its rise an hour"
        unit = unit.replace("Wh", "W")
    top = int(np.nanargmax(played))
    own, peak = f"{column.values[top]:.5g} {unit}".strip(), f"{played[top]:.5g} {played_unit}"
    if not peak.startswith(f"{own} ") and peak != own:
        peak = f"{own}, played as {peak},"
    return f"{text}, peak {peak} at {column.line.text(column.line.times_s[top])}"


def describe_times(line: Timeline, span: Span) -> str:
    """The dates, the step, what the stamps mark, their zone, and the part that the run plays."""
    step_s, regular = line.usual_step
    first, last = line.extent_s if line.means else line.distinct_s[[0, -1]]
    parts = [f"{'a typical year, ' * line.typical}{line.text(first)} to {line.text(last)}"]
    if line.means:
        step = _duration(float(np.median(line.steps_s)))
        parts.append(f"means over {step} stamped at their {line.marks}")
    else:
        parts.append(f"every {_duration(step_s)}" if regular else "at uneven times")
    if line.date is None:
        parts.append("no dates, so from the run's first day")
    else:
        parts.append(f"stamps in {line.zone}" if line.zone else "no zone, so on the run's clock")
        parts.append(f"played from {line.text(span.start_s)}")
    return ", ".join(parts)


def doubts(column: Column, source: ProfileSource, span: Span) -> Iterator[str]:
    """What may have been meant otherwise, though nothing in the file says so."""
    line, values, date = column.line, column.values, span.date
    undated_year = line.date is None and not source.start and np.ptp(line.times_s) > 360 * DAY_S
    if undated_year and date and (date.month, date.day) != (1, 1):
        cure = f'add start = "{date.year}-01-01"'
        yield f"its first row plays on {date}; if that row is of 1 January, {cure}"
    judged = source.cumulative is not None or column.per_hour or line.table.format.marks
    if "Wh" in (column.unit or "") and not judged and np.nanmin(values) == np.nanmax(values) > 0:
        cure = "add cumulative = true"
        yield f"{column.name} never changes; if it is an idle meter's running total, {cure}"


def _duration(seconds: float) -> str:
    for unit, length in (("d", DAY_S), ("h", 3600), ("min", 60)):
        if seconds % length == 0:
            return f"{seconds / length:g} {unit}"
    return f"{seconds:.3g} s"
