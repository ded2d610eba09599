"""The times of a file's rows on the run's clock, and the steps between them."""

import datetime as dt
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ...solver.arrays import Floats, Ints
from .clock import clock_text
from .formats.table import Marks, Table


@dataclass(frozen=True, eq=False)
class Timeline:
    """Times count from midnight of the run's first day. A mean stands at its step's middle."""

    table: Table
    times_s: Floats  # increasing; a time may stand twice
    rows: Ints  # the row of the table that each time belongs to
    marks: Marks  # what the file's own stamps are
    date: dt.date | None = None  # of the run's first day, in the file's own calendar
    zone: str = ""  # of the file's stamps, if it has one
    typical: bool = False
    notices: tuple[str, ...] = ()
    # Rows at times that the run's clock skips, and the problem and cure if they have values.
    skipped: Ints = field(default_factory=lambda: np.zeros(0, int))
    doubt: tuple[str, str] = ("", "")

    @classmethod
    def sorting(cls, table: Table, times_s: Floats, rows: Ints, marks: Marks) -> "Timeline":
        order = np.argsort(times_s, kind="stable")
        return cls(table, times_s[order], rows[order], marks)

    @property
    def means(self) -> bool:
        """Whether each value is the mean over a step."""
        return self.marks != "instant"

    @cached_property
    def distinct_s(self) -> Floats:
        return self.times_s[np.diff(self.times_s, prepend=-np.inf) > 0]

    @cached_property
    def usual_step(self) -> tuple[float, bool]:
        """The time between rows, and whether the file keeps to it."""
        steps = np.diff(self.distinct_s)
        median = float(np.median(steps))
        if len(steps) >= 6 and np.mean(np.abs(steps - median) <= median / 4) >= 0.8:
            return median, True
        return float(np.quantile(steps, 0.95, method="lower")), False

    @cached_property
    def steps_s(self) -> Floats:
        """The length of each row's own step."""
        return steps_of(self.times_s, "instant")

    @property
    def stamped_s(self) -> tuple[float, float]:
        """The first time, and one step after the last."""
        every, (step_s, regular) = self.distinct_s, self.usual_step
        return every[0], every[-1] + (step_s if regular else every[-1] - every[-2])

    @property
    def extent_s(self) -> tuple[float, float]:
        """From when until when the file has values. The last holds to the end of its step."""
        if not self.means:
            return self.stamped_s
        return self.times_s[0] - self.steps_s[0] / 2, self.times_s[-1] + self.steps_s[-1] / 2

    def text(self, time_s: float) -> str:
        return clock_text(time_s, self.date)


def steps_of(times_s: Floats, marks: Marks) -> Floats:
    """The length of the step that each time starts, ends or stands in.

    A file may change its step. A distance between rows that neither neighbour repeats is a gap,
    or such a change, and the nearest distance that is repeated counts in its place.
    """
    distinct, which = np.unique(times_s, return_inverse=True)
    apart = np.diff(distinct)
    if not len(apart):
        return np.zeros(len(times_s))
    alike = np.abs(np.diff(apart)) <= apart[1:] / 100
    repeated = np.append(alike, False) | np.append(False, alike)
    known = np.flatnonzero(repeated)
    if len(known) < len(apart) / 2:
        return np.full(len(times_s), np.median(apart))
    # Distance k lies between rows k and k + 1.
    row = np.arange(len(distinct))
    after = known[np.searchsorted(known, row).clip(max=len(known) - 1)]
    before = known[(np.searchsorted(known, row) - 1).clip(min=0)]
    leans = {"start": after == row, "end": before != row - 1}
    forward = leans.get(marks, after - row <= row - 1 - before)
    return np.asarray(apart[np.where(forward, after, before)][which])
