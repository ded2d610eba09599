"""What one opening of a model leaves for the next: its engine, and the fact that it did not crash.

OpenDSS never frees an engine, which holds 1.5 MB, and a scout costs a fork and a second reading.
Both stores belong to the process, as that memory does. No result depends on either.
"""

import contextlib
from collections import deque
from collections.abc import Mapping
from pathlib import Path
from typing import TypeAlias

import opendssdirect
from dss import DSSException

from .engine import Engine

Stamp: TypeAlias = tuple[int, ...]  # changes whenever a file does

MODELS_REMEMBERED = 64
# The options that outlive `Clear`. A script sets its own data path, and never the others.
_LASTING_OPTIONS = (
    "defaultbasefrequency=60 daisysize=1 seasonrating=no eventlogdefault=no showexport=no"
    " showreports=yes recorder=no parallel=no concatenatereports=no"
)

_idle: deque[Engine] = deque()
_survivors: deque[tuple[object, Mapping[Path, Stamp]]] = deque(maxlen=MODELS_REMEMBERED)


def take_engine() -> Engine:
    """An empty engine that no one else holds, and that leaves the process as it is."""
    with contextlib.suppress(IndexError):
        return _idle.pop()
    opendssdirect.Basic.AllowChangeDir(False)  # or making an engine changes the working directory
    dss = opendssdirect.NewContext()
    dss.Basic.AllowChangeDir(False)
    dss.Basic.AllowEditor(False)
    dss.Basic.AllowDOScmd(False)
    dss.Basic.AllowForms(False)
    return dss


def return_engine(dss: Engine) -> None:
    """Empty an engine, and keep it if it is then as good as new."""
    with contextlib.suppress(DSSException):
        if not dss.Basic.NumCircuits():  # without one, `Clear` keeps line codes and shapes
            dss.Text.Command("new circuit.empty")
        dss.Text.Command(f"set {_LASTING_OPTIONS}")
        dss.Text.Command("get seasonsignal")
        spoilt = bool(dss.Text.Result())  # no command unsets it
        dss.Text.Command("clear")
        if not spoilt:
            _idle.append(dss)


def stamp(path: Path) -> Stamp:
    try:
        found = path.stat()
    except (OSError, ValueError):
        return ()
    return found.st_dev, found.st_ino, found.st_size, found.st_mtime_ns, found.st_ctime_ns


def has_survived(reading: object) -> bool:
    """Whether OpenDSS came through this reading before, and none of its files has changed."""
    return any(
        known == reading and all(stamp(path) == was for path, was in files.items())
        for known, files in _survivors.copy()
    )


def note_survival(reading: object, files: Mapping[Path, Stamp]) -> None:
    _survivors.append((reading, files))
