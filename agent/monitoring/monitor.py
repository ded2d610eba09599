"""The one object that the control loop tells what happened."""

from __future__ import annotations

import datetime as dt
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import TYPE_CHECKING, Self

from .alarms import AlarmLog, Fields, OnAlarm, device_alarms, log_alarm, slack_alarms
from .settings import Metrics
from .state import State
from .storage import storage_alarms

if TYPE_CHECKING:
    from ...federates.link import Trouble
    from ...federates.signals import Setpoints
    from ..control.decision import Decision
    from .server import Server

YIELD_S = 1.0  # the longest that a scrape stands aside for solves
NAMED = 10  # inverters or buses in a log line


class Monitor:
    """Serves /metrics, /healthz, /readyz and the live page, and logs alarms.

    /healthz fails once no interval has come for `stall_s` of wall time.
    """

    def __init__(
        self,
        feeder: str,
        settings: Metrics,
        *,
        inverters: Iterable[str] = (),
        limits_pu: tuple[float, float] | None = None,
        stall_s: float = 180.0,
        clock: Callable[[], float] = time.monotonic,
        on_alarm: OnAlarm = log_alarm,
        date: dt.date | None = None,
        watching: bool = False,
    ) -> None:
        self._state = State(feeder, settings, tuple(inverters), limits_pu, stall_s, clock)
        self._state.date, self._state.watching = date, watching
        self._alarms = AlarmLog(feeder, on_alarm)
        self._server: Server | None = None
        self._idle = threading.Event()
        self._idle.set()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def start(self) -> None:
        """Open the port. Raises `InputError` if the user named one that cannot be had."""
        state = self._state
        if self._server or not state.settings.enabled:
            return
        from . import live
        from .collector import exposition
        from .server import Reply, Routes, open_server

        def metrics() -> Reply:
            text = exposition(state, self._stand_aside())
            return Reply(text, "text/plain; version=0.0.4; charset=utf-8")

        def check(trouble: Callable[[], str | None]) -> Reply:
            why = trouble()
            return Reply(f"{why or 'ok'}\n".encode(), status=503 if why else 200)

        routes: Routes = {
            "/metrics": metrics,
            "/healthz": partial(check, state.unhealthy),
            "/readyz": partial(check, state.unready),
            "/live.json": lambda: live.snapshot(state, self._stand_aside()),
            **live.assets(),
        }
        self._server = open_server(state.settings, routes, self._idle)

    def close(self) -> None:
        self._state.stopping = True
        self._alarms.flush()
        if self._server:
            self._server.close()
            self._server = None

    @property
    def url(self) -> str | None:
        """The address of the live page, while the port is open."""
        return self._server.url if self._server else None

    @contextmanager
    def solving(self) -> Iterator[None]:
        """Scrapes share the interpreter with the loop, so they wait while this is entered."""
        self._idle.clear()
        try:
            yield
        finally:
            self._idle.set()

    def _stand_aside(self) -> Callable[[], bool]:
        until = time.monotonic() + YIELD_S

        def pause() -> bool:
            return self._idle.is_set() or self._idle.wait(max(0.0, until - time.monotonic()))

        pause()
        return pause

    def interval(
        self,
        time_s: float,
        setpoints: Setpoints | None,
        decision: Decision | None,
        *,
        fallback: str = "",
        reason: str = "",
        stale: Iterable[str] = (),
        rejected: Mapping[str, int] | None = None,
        late: bool = False,
        violation_pu: float = 0.0,
        troubles: tuple[Trouble, ...] = (),
    ) -> None:
        """Take in one interval: what went out, the decision if there was one, and any trouble.

        `fallback` is "hold" or "safe" when the setpoints are not the decision's. `stale` names
        the signals that are too old, and `rejected` counts this interval's bad values by signal.
        `violation_pu` is by how much the meters show a limit broken.
        """
        state = self._state
        state.measured_violation_pu, state.troubles = violation_pu, troubles
        rejected = {signal: count for signal, count in (rejected or {}).items() if count}
        last = state.add(time_s, setpoints, decision, fallback, reason, (*stale,), rejected, late)
        alarms: dict[str, Fields] = slack_alarms(last.slacks) | device_alarms(troubles, NAMED)
        if fallback:
            alarms[f"fallback_{fallback}"] = {"reason": reason}
        if last.stale:
            alarms["input_stale"] = {"signals": ",".join(last.stale)}
        if rejected:
            alarms["input_rejected"] = {"signals": ",".join(rejected)}
        if late:
            alarms["deadline_missed"] = {"solve_s": round(decision.solve_s, 6)} if decision else {}
        if last.answer and (names := last.answer.unresponsive):
            alarms["inverter_unresponsive"] = {
                "inverters": ",".join(names[:NAMED]),
                "value": len(names),
            }
        if last.answer and (names := last.answer.de_energised):
            alarms["buses_de_energised"] = {"buses": ",".join(names[:NAMED]), "value": len(names)}
        if last.answer and (devices := last.answer.devices):
            faults = {"control_stuck": devices.stuck, "operations_exhausted": devices.exhausted}
            for alarm, names in faults.items():
                if names:
                    alarms[alarm] = {"controls": ",".join(names[:NAMED]), "value": len(names)}
        if last.answer and last.answer.storage:
            alarms |= storage_alarms(last.answer.storage)
        if (error := state.record_error) is not None:
            alarms["record_failing"] = {"error": error}
        self._alarms.update(alarms, time_s, last.clock_s)

    def record_failing(self, error: str | None) -> None:
        """Why the run's folder cannot be written, or None once it can. Any thread may call it."""
        self._state.record_error = error

    def stopping(self, error: str | None = None) -> None:
        """The run is ending, normally or with an error."""
        self._state.stopping, self._state.error = True, error

    def text(self) -> str:
        """What /metrics would answer now."""
        from .collector import exposition

        return exposition(self._state).decode()
