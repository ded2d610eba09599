"""One log line when an alarm is raised and one when it clears.

There is one alarm for each kind of constraint, naming its worst element, so a violation that
wanders over a feeder stays one alarm. An alarm that flaps is slowed down, never left untrue.
"""

from __future__ import annotations

import json
import logging
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

if TYPE_CHECKING:
    from ...federates.link import Trouble
    from ...solver.solution import Slack

LOG = logging.getLogger("voltpursuit.alarms")
BURST = 20  # lines that one alarm may write at once
REFILL_S = 10.0  # after which it writes one line in this much wall time

Fields: TypeAlias = dict[str, str | float]
OnAlarm: TypeAlias = Callable[[Fields, str], None]  # told the fields, and their line of text
_BARE = re.compile(r"[A-Za-z0-9_.,:+/-]+")


def log_alarm(fields: Fields, line: str) -> None:
    LOG.warning("%s", line, extra={"alarm": fields})


@dataclass
class _Alarm:
    clock_s: float
    credit: float = BURST
    active: bool = False
    changes: int = 0  # since its last line
    since_s: float = 0.0
    until_s: float = 0.0
    worst: Fields | None = None


class AlarmLog:
    """Compares the present alarms with what the log last said."""

    def __init__(self, feeder: str, on_alarm: OnAlarm = log_alarm) -> None:
        self._feeder, self._on_alarm = feeder, on_alarm
        self._alarms: dict[str, _Alarm] = {}

    def update(self, present: Mapping[str, Fields], time_s: float, clock_s: float) -> None:
        for name in present:
            if name not in self._alarms:
                self._alarms[name] = _Alarm(clock_s)
        for name, alarm in self._alarms.items():
            fields = present.get(name)
            if (fields is not None) != alarm.active:
                alarm.active, alarm.changes = not alarm.active, alarm.changes + 1
                if alarm.active:
                    alarm.since_s, alarm.worst = time_s, None
                else:
                    alarm.until_s = time_s
            if fields is not None and _size(fields) > _size(alarm.worst):
                alarm.worst = fields
            if alarm.changes:
                alarm.credit = min(BURST, alarm.credit + (clock_s - alarm.clock_s) / REFILL_S)
                alarm.clock_s = clock_s
                if alarm.credit >= 1:
                    alarm.credit -= 1
                    self._write(name, alarm)

    def flush(self) -> None:
        """Write the lines that were held back, so that the log ends true."""
        for name, alarm in self._alarms.items():
            if alarm.changes:
                self._write(name, alarm)

    def _write(self, name: str, alarm: _Alarm) -> None:
        fields: Fields = {
            "event": "alarm_raised" if alarm.active else "alarm_cleared",
            "alarm": name,
            "feeder": self._feeder,
            "time_s": alarm.since_s if alarm.active else alarm.until_s,
            **(alarm.worst or {}),
        }
        if not alarm.active:
            fields["duration_s"] = alarm.until_s - alarm.since_s
        if alarm.changes > 1:
            fields["suppressed"] = alarm.changes - 1
        alarm.changes = 0
        self._on_alarm(fields, _logfmt(fields))


def slack_alarms(slacks: tuple[Slack, ...]) -> dict[str, Fields]:
    """The worst slack of each kind, and how many there are of that kind."""
    if not slacks:
        return {}
    kinds = [slack[0] for slack in slacks]
    alarms: dict[str, Fields] = {}
    for kind in sorted(set(kinds)):
        worst = slacks[kinds.index(kind)]
        alarms[kind] = {
            "element": worst.element,
            "phase": worst.phase,
            "value": worst.value,
            "unit": worst.unit,
            "violated": kinds.count(kind),
        }
        if worst.cause:
            alarms[kind]["cause"] = worst.cause
    return alarms


def device_alarms(troubles: tuple[Trouble, ...], named: int) -> dict[str, Fields]:
    """For each kind of trouble: the first devices in it, what the first does, and their number."""
    alarms: dict[str, Fields] = {}
    for kind in dict.fromkeys(trouble.kind for trouble in troubles):
        found = [trouble for trouble in troubles if trouble.kind == kind]
        names = ",".join(trouble.device for trouble in found[:named])
        alarms[f"device_{kind}"] = {
            "devices": names,
            "detail": found[0].detail,
            "value": len(found),
        }
    return alarms


def _size(fields: Fields | None) -> float:
    return -1.0 if fields is None else float(fields.get("value", 0.0))


def _logfmt(fields: Fields) -> str:
    def text(key: str, value: str | float) -> str:
        if not isinstance(value, str):
            return f"{value:.4g}" if key == "value" else f"{value:.12g}"
        return value if _BARE.fullmatch(value) else json.dumps(value)

    return " ".join(f"{key}={text(key, value)}" for key, value in fields.items())
