"""What the control loop has told the monitor.

The loop writes and the server's threads read, with no lock between them, so that no reader can
block the loop. A reader takes `last` once and copies a container before it walks it.
"""

from __future__ import annotations

import datetime as dt
import time
from bisect import bisect_left
from collections import Counter, deque
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

from .settings import Metrics

if TYPE_CHECKING:
    from ...federates.link import Trouble
    from ...federates.signals import Setpoints
    from ...solver.solution import Slack
    from ..control.decision import Decision

SOLVE_BUCKETS_S = (0.0001, 0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)
HISTORY = 1440  # intervals on the live page

SlackKey: TypeAlias = tuple[str, str, str]  # constraint, element, phase


class Interval(NamedTuple):
    """The last interval."""

    time_s: float
    status: str  # the decision's, or "skipped" if there was none
    setpoints: Setpoints | None  # what went out
    answer: Decision | None  # the last decision that did not fail: a failure clears no alarm
    fallback: str
    reason: str
    stale: tuple[str, ...]
    clock_s: float

    @property
    def slacks(self) -> tuple[Slack, ...]:
        return self.answer.slacks if self.answer else ()


@dataclass(eq=False)
class State:
    feeder: str
    settings: Metrics
    inverters: tuple[str, ...]
    limits_pu: tuple[float, float] | None
    stall_s: float
    clock: Callable[[], float]
    date: dt.date | None = None  # of the first day
    watching: bool = False  # the setpoints go to no device
    troubles: tuple[Trouble, ...] = ()
    last: Interval | None = None
    solved_at_s: float | None = None  # since the epoch
    record_error: str | None = None
    stopping: bool = False
    error: str | None = None
    intervals: Counter[str] = field(default_factory=Counter)
    fallbacks: Counter[str] = field(default_factory=Counter)
    rejected: Counter[str] = field(default_factory=Counter)
    late: int = 0
    measured_violation_pu: float = 0.0
    iterations: int = 0
    solve_sum_s: float = 0.0
    solve_counts: list[int] = field(default_factory=lambda: [0] * (len(SOLVE_BUCKETS_S) + 1))
    history: deque[tuple[float, float | None, float | None, str]] = field(
        default_factory=lambda: deque(maxlen=HISTORY)
    )
    _violated_until: dict[SlackKey, float] = field(default_factory=dict)

    def add(
        self,
        time_s: float,
        setpoints: Setpoints | None,
        decision: Decision | None,
        fallback: str,
        reason: str,
        stale: tuple[str, ...],
        rejected: Mapping[str, int],
        late: bool,
    ) -> Interval:
        """Count one interval and make it the last."""
        now = self.clock()
        status = decision.status if decision else "skipped"
        answer = self.last.answer if self.last else None
        if decision:
            self.solved_at_s = time.time()
            self.iterations += decision.iterations
            self.solve_sum_s += decision.solve_s
            self.solve_counts[bisect_left(SOLVE_BUCKETS_S, decision.solve_s)] += 1
        if decision and status != "failed":
            if answer and answer.slacks:
                self._remember(answer.slacks, now)
            answer = decision
            self.history.append((time_s, decision.v_min_pu, decision.v_max_pu, status))
        else:
            self.history.append((time_s, None, None, status))
        self.intervals[status] += 1
        self.late += late
        if fallback:
            self.fallbacks[fallback] += 1
        if rejected:
            self.rejected.update(rejected)
        self.last = Interval(time_s, status, setpoints, answer, fallback, reason, stale, now)
        return self.last

    def _remember(self, slacks: tuple[Slack, ...], now: float) -> None:
        cap, until = self.settings.max_series, self._violated_until
        for slack in slacks[:cap]:
            until[slack[:3]] = now
        if len(until) > 8 * cap:
            self._violated_until = dict(_latest_first(until)[:cap])

    def slack_series(self, slacks: tuple[Slack, ...]) -> dict[SlackKey, Slack | None]:
        """The largest slacks and, while the cap leaves room, those that cleared lately.

        There is room only when every violated constraint is listed, so none reads 0 falsely.
        """
        cap = self.settings.max_series
        series: dict[SlackKey, Slack | None] = {}
        for slack in slacks:
            if len(series) == cap:
                break
            series.setdefault(slack[:3], slack)
        oldest = self.clock() - self.settings.linger_s
        for key, until in _latest_first(self._violated_until.copy()):
            if len(series) == cap or until <= oldest:
                break
            series.setdefault(key, None)
        return series

    def unhealthy(self) -> str | None:
        """Why the process should be restarted, if it should."""
        if self.error is not None:
            return f"failed: {self.error}"
        last = self.last
        if last and not self.stopping and (idle_s := self.clock() - last.clock_s) > self.stall_s:
            return f"stalled: no interval for {idle_s:.0f} s"
        return None

    def unready(self) -> str | None:
        """Why the inverters are not following fresh decisions, if they are not."""
        last = self.last
        if trouble := self.unhealthy():
            return trouble
        if self.stopping:
            return "stopping"
        if last is None:
            return "starting: no interval yet"
        if last.fallback:
            return f"fallback: {last.fallback}" + (f", {last.reason}" if last.reason else "")
        if last.status in ("failed", "skipped"):
            return f"no decision: the last interval {last.status}"
        return None


def _latest_first(until: dict[SlackKey, float]) -> list[tuple[SlackKey, float]]:
    return sorted(until.items(), key=lambda item: -item[1])
