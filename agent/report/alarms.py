"""Which constraints could not be met, when and by how much."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...solver.arrays import Floats
from ..monitoring import advice
from ..record.tables import each_part
from . import canvas
from .canvas import BLUE, GREY, PURPLE, RED
from .sheet import Chart, Sheet
from .study import Study
from .timeline import Bins

ROWS = 6
_BINS = 1440
_KEY = ("constraint", "element", "phase", "unit")
_COLOURS = {"voltage_min": BLUE, "voltage_max": RED}
FAULTS = advice.FALLBACKS | {"deadline_missed": "Deadline missed", "rejected": "Inputs rejected"}


@dataclass(eq=False)
class Alarm:
    """One constraint over the whole run."""

    constraint: str
    element: str
    phase: str
    unit: str
    sizes: Floats  # the largest slack in each bin of time
    intervals: int = 0
    worst: float = 0.0
    worst_s: float = 0.0

    @property
    def kind(self) -> str:
        return advice.kind(self.constraint)

    @property
    def size(self) -> str:
        return advice.size(self.worst, self.unit)


def alarm_bins(study: Study) -> Bins:
    return study.timeline.bins(study.time.interval_s, _BINS)


def read_alarms(study: Study) -> list[Alarm]:
    """Every violated constraint. Kinds take turns, worst first, so none is crowded out."""
    bins = alarm_bins(study)
    found: dict[tuple[str, ...], Alarm] = {}
    for part in each_part(study.run.folder, "slacks"):
        if not part.num_rows:
            continue
        times_s, values = part["time_s"].to_numpy(), part["value"].to_numpy()
        joined = pc.binary_join_element_wise(*(part[key] for key in _KEY), "\0")
        codes = joined.combine_chunks().dictionary_encode().indices.to_numpy()
        index = bins.index(times_s)
        first = int(index.min())
        sizes = np.zeros((codes.max() + 1, index.max() + 1 - first))
        np.maximum.at(sizes, (codes, index - first), values)
        worst = np.flatnonzero(values == sizes.max(axis=1)[codes])
        worst = worst[np.unique(codes[worst], return_index=True)[1]]
        keys = zip(*(part[key].take(pa.array(worst)).to_pylist() for key in _KEY), strict=True)
        for key, row, size, count in zip(keys, worst, sizes, np.bincount(codes), strict=True):
            if key not in found:
                found[key] = Alarm(key[0], key[1], key[2], key[3], np.zeros(bins.count))
            alarm = found[key]
            window = alarm.sizes[first : first + len(size)]
            np.maximum(window, size, out=window)
            alarm.intervals += int(count)
            if values[row] > alarm.worst:
                alarm.worst, alarm.worst_s = float(values[row]), float(times_s[row])
    turns: Counter[str] = Counter()
    turn = {}
    for alarm in sorted(found.values(), key=lambda alarm: -alarm.worst):
        turn[alarm] = turns[alarm.constraint]
        turns[alarm.constraint] += 1
    return sorted(turn, key=turn.__getitem__)


def leading(alarms: list[Alarm], count: int) -> list[Alarm]:
    """The first of `read_alarms`, with each kind's together."""
    return sorted(alarms[:count], key=lambda alarm: (alarm.constraint, -alarm.worst))


def alarm_timeline(study: Study, alarms: list[Alarm]) -> Chart | None:
    bins, intervals = alarm_bins(study), study.intervals
    rows: list[tuple[str, str, str, Floats]] = []
    for alarm in leading(alarms, ROWS):
        scale = max(other.worst for other in alarms[:ROWS] if other.unit == alarm.unit)
        element = canvas.short(alarm.element, max(26 - len(alarm.kind), 6))
        name = f"{alarm.kind}, {element} {alarm.phase}".strip()
        colour = _COLOURS.get(alarm.constraint, PURPLE)
        heights = np.where(alarm.sizes > 0, 0.15 + 0.85 * np.ceil(16 * alarm.sizes / scale) / 16, 0)
        rows.append((name, alarm.size, colour, heights))
    if others := alarms[ROWS:]:
        when = np.logical_or.reduce([alarm.sizes > 0 for alarm in others])
        rows.append((f"{len(others):,} more", "", GREY, 0.5 * when))
    for column, name in FAULTS.items():
        if (happened := intervals[column] > 0).any():
            when = bins.reduce(intervals["time_s"], happened.astype(float), "max")
            rows.append((name, f"{happened.sum():,} ×", canvas.ORANGE, 0.8 * when))
    if not rows:
        return None
    sheet = Sheet(study.timeline)
    axes = sheet.panel("", 0.36 * len(rows))
    where = axes.get_yaxis_transform()
    for row, (name, size, colour, heights) in enumerate(rows):
        canvas.blocks(axes, bins, -row, 0.5 * heights, color=colour)
        axes.text(0, 0.58 - row, name, transform=where)
        axes.text(1, 0.58 - row, size, ha="right", transform=where)
    axes.hlines(-np.arange(len(rows)), *bins.edges_s[[0, -1]], color=canvas.LIGHT, linewidth=0.6)
    axes.set(ylim=(1 - len(rows), 1), yticks=[])
    axes.grid(False)
    caption = "When the agent found no setpoints that meet a limit, or had a fault."
    if alarms:
        caption += " Height shows how far the limit was broken, and the worst is on the right."
    return sheet.chart("alarms", "Alarms over time", caption + bins.note("largest"))
