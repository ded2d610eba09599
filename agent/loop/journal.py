"""The events of a run's record: alarms, bad meters, and setpoints that reach no inverter."""

import logging
from collections import deque
from collections.abc import Sequence
from itertools import compress

from ...federates.link import Trouble
from ...federates.text import listing
from ...solver.arrays import Bools
from ..monitoring.alarms import Fields
from .repeats import Log
from .screen import Rejection


class Journal:
    """The loop's thread adds to `events`, at `time_s`, and the recorder's takes from it."""

    def __init__(self, time_s: float, log: Log) -> None:
        self.time_s, self._log = time_s, log
        self.events: deque[tuple[float, str, str]] = deque(maxlen=100_000)
        self._rejections: tuple[Rejection, ...] = ()
        self._refused: tuple[str, ...] = ()
        self._troubles: set[tuple[str, str]] = set()

    def alarm(self, fields: Fields, line: str) -> None:
        self.events.append((self.time_s, str(fields["event"]), line))
        self._log("voltpursuit.alarms", logging.WARNING, line)

    def receipts(self, inverters: Sequence[str], accepted: Bools) -> None:
        """Record which inverters the setpoints do not reach, whenever that changes."""
        refused = () if accepted.all() else tuple(compress(inverters, ~accepted))
        if refused and refused != self._refused:
            self.events.append((self.time_s, "not_accepted", listing(refused)))
        self._refused = refused

    def troubles(self, troubles: tuple[Trouble, ...]) -> None:
        """Record each device that gets into trouble, or out of it."""
        present = {(device, kind) for device, kind, _ in troubles}
        for device, kind, detail in troubles:
            if (device, kind) not in self._troubles:
                self.events.append((self.time_s, f"device_{kind}", f"{device} {detail}"))
        for device, kind in sorted(self._troubles - present):
            self.events.append((self.time_s, "device_recovered", f"{device}: {kind}"))
        self._troubles = present

    def rejections(self, rejections: tuple[Rejection, ...]) -> None:
        """Record which meters are bad, whenever that changes."""
        for signal, reason, elements, first in rejections:
            if (signal, reason, elements, first) not in self._rejections:
                detail = f"{signal} of {first}" + (f" and {elements - 1} more" * (elements > 1))
                self.events.append((self.time_s, f"rejected_{reason}", detail))
        self._rejections = rejections
