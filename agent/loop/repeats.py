"""Keeps a study's terminal short: days pass in seconds there, and alarms come and go."""

import logging
import re
from collections.abc import Callable
from typing import TypeAlias

Log: TypeAlias = Callable[[str, int, str], None]  # the logger's name, the level and the text

LOG = logging.getLogger("voltpursuit")
_ALARM = re.compile(r"event=\w+ alarm=\w+")
_UNRECORDED = ("alarm=record_failing", "The plant's record")  # the report may never have these


def log_line(name: str, level: int, text: str) -> None:
    logging.getLogger(name).log(level, "%s", text)


class Repeats:
    """Logs the first warning of each kind as it is, and the later ones at level DEBUG."""

    def __init__(self) -> None:
        self._seen: set[str] = set()
        self._explained = False

    def log(self, name: str, level: int, text: str) -> None:
        alarm = _ALARM.match(text)
        kind = alarm[0] if alarm else re.split(r"\d| day ", text, maxsplit=1)[0].strip()
        if level == logging.WARNING and not any(words in kind for words in _UNRECORDED):
            if kind in self._seen:
                level = logging.DEBUG
                if not self._explained:
                    self._explained = True
                    LOG.info("An alarm that comes back is not printed again; see the report.")
            self._seen.add(kind)
        log_line(name, level, text)
