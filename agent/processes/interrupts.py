"""Ctrl-C, SIGTERM and a closed terminal all end a run in the same orderly way."""

import signal
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from typing import Any

_SIGNALS = [
    getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)
]


def interruptible() -> AbstractContextManager[None]:
    """Within this, each of the signals raises KeyboardInterrupt."""
    return _handled_by(signal.default_int_handler)


def shielded() -> AbstractContextManager[None]:
    """Within this the signals do nothing, so that closing down, which has deadlines, is whole."""
    return _handled_by(lambda number, frame: None)


@contextmanager
def _handled_by(handler: Any) -> Iterator[None]:
    before = {}
    if threading.current_thread() is threading.main_thread():
        for number in _SIGNALS:
            current = signal.getsignal(number)
            under_nohup = current is signal.SIG_IGN and number.name == "SIGHUP"
            if current is not None and not under_nohup:
                before[number] = signal.signal(number, handler)
    try:
        yield
    finally:
        for number, previous in before.items():
            signal.signal(number, previous)
