"""The times of a run, and their pacing by the wall clock."""

import math
import time
from collections.abc import Iterator
from itertools import count, islice

from ...federates.link import Tick
from ...federates.settings import Realtime
from ..scenario.timing import Time

_ROUND_OFF_S = 1e-6


def times(start_s: float, stop_s: float | None, period_s: float) -> Iterator[float]:
    """From the start until before the stop, or for ever. Errors of rounding do not add up."""
    for number in count():
        time_s = start_s + round(number * period_s, 6)
        if stop_s is not None and time_s > stop_s - _ROUND_OFF_S:
            return
        yield time_s


def ticks(span: Time) -> Iterator[Tick]:
    """The steps of a plant."""
    each = round(span.interval_s / span.step_s)
    decisions = times(span.start_s, span.stop_s, span.interval_s)
    decision_s = following_s = next(decisions)
    for step, time_s in enumerate(islice(times(span.start_s, None, span.step_s), span.steps)):
        if due := step % each == 0 and following_s < math.inf:
            decision_s, following_s = following_s, next(decisions, math.inf)
        yield Tick(time_s, due, decision_s, following_s)


class Clock:
    """Ties simulated time to the wall clock, from the moment it is made. Idle unless enabled.

    One that `skips` is for a plant that waits for nobody: a time that has gone by is passed over.
    """

    def __init__(self, realtime: Realtime, start_s: float, skips: bool = False) -> None:
        self.skips = skips
        self.paced, self._speed = realtime.enabled, realtime.speed
        self._zero = time.monotonic() - start_s / realtime.speed

    def due(self, time_s: float) -> float:
        """When `time_s` falls on the clock of time.monotonic; never, if there is no pacing."""
        return self._zero + time_s / self._speed if self.paced else math.inf

    def wait(self, time_s: float) -> None:
        if self.paced:
            time.sleep(min(max(self.due(time_s) - time.monotonic(), 0.0), 1e9))
