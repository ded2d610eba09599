"""Which constraints could not be met, when and by how much."""

from collections import Counter
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ...solver.arrays import Floats
from ..record.tables import each_part
from . import canvas
from .canvas import BLUE, GREY, PURPLE, RED, Chart
from .series import thinning
from .study import Study
from .timeline import Bins

ROWS = 12
_BINS = 720
_KEY = ("constraint", "element", "phase", "unit")
_WORDS = {
    "voltage_min": ("Undervoltage", BLUE),
    "voltage_max": ("Overvoltage", RED),
    "active_balance": ("P not served", PURPLE),
    "reactive_balance": ("Q not served", PURPLE),
    "flow": ("Overload", PURPLE),
    "source_import": ("Import too high", PURPLE),
    "source_export": ("Export too high", PURPLE),
}
_FAULTS = {
    "hold": "Setpoints held",
    "safe": "Safe state",
    "deadline_missed": "Deadline missed",
    "rejected": "Inputs rejected",
}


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
        return _WORDS.get(self.constraint, (self.constraint,))[0]

    @property
    def size(self) -> str:
        tiny = self.worst < (1e-4 if self.unit == "pu" else 0.1)
        digits = ".1g" if tiny else ".4f" if self.unit == "pu" else ",.1f"
        return f"{self.worst:{digits}} {self.unit}"


def _bins(study: Study) -> Bins:
    return study.timeline.bins(study.time.interval_s, 2 * _BINS)


def read_alarms(study: Study) -> list[Alarm]:
    """Every violated constraint. Kinds take turns, worst first, so none is crowded out."""
    bins = _bins(study)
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
    bins, intervals = _bins(study), study.intervals
    rows: list[tuple[str, str, str, Floats]] = []
    for alarm in leading(alarms, ROWS):
        scale = max(other.worst for other in alarms[:ROWS] if other.unit == alarm.unit)
        name = f"{alarm.kind}, {canvas.short(alarm.element, 16)} {alarm.phase}".strip()
        colour = _WORDS.get(alarm.constraint, ("", PURPLE))[1]
        heights = np.where(alarm.sizes > 0, 0.15 + 0.85 * np.ceil(16 * alarm.sizes / scale) / 16, 0)
        rows.append((name, alarm.size, colour, heights))
    if others := alarms[ROWS:]:
        when = np.logical_or.reduce([alarm.sizes > 0 for alarm in others])
        rows.append((f"{len(others):,} more", "", GREY, 0.5 * when))
    for column, name in _FAULTS.items():
        if (happened := intervals[column] > 0).any():
            when = bins.reduce(intervals["time_s"], happened.astype(float), "max")
            rows.append((name, f"{happened.sum():,} ×", canvas.ORANGE, 0.8 * when))
    if not rows:
        return None
    figure, (axes,) = canvas.panels(0.85 + 0.22 * len(rows), left_in=2.25, right_in=0.85)
    where = axes.get_yaxis_transform()
    for row, (name, size, colour, heights) in enumerate(rows):
        canvas.blocks(axes, bins, -row, 0.85 * heights, color=colour)
        axes.text(-0.01, 0.35 - row, name, ha="right", va="center", transform=where)
        axes.text(1.01, 0.35 - row, size, va="center", transform=where)
    axes.hlines(-np.arange(len(rows)), *bins.edges_s[[0, -1]], color=canvas.PALE, linewidth=0.6)
    axes.set(ylim=(0.85 - len(rows), 1), yticks=[])
    canvas.time_axis(axes, study.timeline, every=1 + (len(study.timeline.ticks()) > 7))
    caption = "When the agent could not meet a limit or fell back."
    if alarms:
        caption += (
            " Height shows the size of the slack, and the largest is on the right."
            " “Infeasible” is a local finding: the solver found no setpoints that meet every limit."
        )
    caption += thinning(bins, "largest")
    return Chart("alarms", "Alarm timeline", caption, canvas.to_svg(figure))
