"""A forked copy of the process that meets OpenDSS's crashes first.

Some malformed input makes OpenDSS abort the process, which no handler can catch. So a scout reads
the model just ahead of us and reports each step before it takes it. We take only the steps that it
has survived, and if it dies, its last report is the place of the fault.
"""

import contextlib
import faulthandler
import os
import select
import signal
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NoReturn, TypeAlias

from ...solver.errors import InputError

Step: TypeAlias = Callable[[Path, str], None]  # called with the file and place of what comes next

HEAD_START_S = 0.15  # a small model is read to its end before we touch it
PATIENCE_S = 120.0  # for one step
_END = b"end"
_CURE = (
    "Look there, or at the elements defined before it, for a count of phases, windings, terminals"
    " or points that does not fit; give `phases` before an element's other properties."
)


class CrashError(InputError):
    """OpenDSS does not survive the model. The engine may be damaged, so leave it alone."""


@contextlib.contextmanager
def unscouted() -> Iterator[Step]:
    yield lambda file, place: None


@contextlib.contextmanager
def scouted(path: Path, finish: Callable[[], None]) -> Iterator[Step]:
    """Run the body behind a scout, which then calls `finish`. Without fork, just run it."""
    with tempfile.TemporaryDirectory(prefix="voltpursuit-") as scratch:
        ours, theirs = os.pipe()
        pid = _fork()
        if pid == 0:
            try:
                os.close(ours)
                _hush(scratch)
                yield lambda file, place: _report(theirs, os.fsencode(f"{place}|{file}"))
            finally:
                _leave(theirs, finish)
        os.close(theirs)
        try:
            if pid is None:
                yield lambda file, place: None
            else:
                yield from _Trail(ours, path).follow()
        finally:
            os.close(ours)
            if pid is not None:
                with contextlib.suppress(ChildProcessError, ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
                    os.waitpid(pid, 0)


def _fork() -> int | None:
    if not hasattr(os, "fork"):
        return None
    with warnings.catch_warnings(), contextlib.suppress(OSError):
        warnings.simplefilter("ignore", DeprecationWarning)  # the scout needs no other thread
        return os.fork()
    return None


def _hush(scratch: str) -> None:
    """Let the scout leave nothing behind: no words, no core file and no temporary folder."""
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    faulthandler.disable()
    tempfile.tempdir = scratch
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)


def _report(pipe: int, record: bytes) -> None:
    os.write(pipe, record + b"\0")


def _leave(pipe: int, finish: Callable[[], None]) -> NoReturn:
    try:
        finish()  # damage to the heap often shows only when it is freed
    finally:
        with contextlib.suppress(OSError):
            _report(pipe, _END)
        os._exit(0)


class _Trail:
    """The scout's reports, as we read them."""

    def __init__(self, pipe: int, path: Path) -> None:
        self._pipe, self._poll = pipe, select.poll()
        self._poll.register(pipe, select.POLLIN)
        self._last, self._partial = os.fsencode(f"|{path}"), b""
        self._lead = 0  # the steps that it has begun and we have not

    def follow(self) -> Iterator[Step]:
        until = time.monotonic() + HEAD_START_S
        while self._last != _END and (left := until - time.monotonic()) > 0:
            self._read(left)
        try:
            yield self._step
        except Exception as error:
            if not isinstance(error, CrashError):
                self._await(None)
            raise
        self._await(None)

    def _step(self, file: Path, place: str) -> None:
        self._lead -= 1
        self._await(1)

    def _await(self, lead: int | None) -> None:
        while self._last != _END and (lead is None or self._lead < lead):
            if not self._read(PATIENCE_S):
                raise self._error(f"OpenDSS does not finish this in {PATIENCE_S:g} s")

    def _read(self, timeout_s: float) -> bool:
        if not self._poll.poll(1000 * timeout_s):
            return False
        data = os.read(self._pipe, 1 << 16)
        if not data:
            raise self._error("OpenDSS crashes on this model")
        *records, self._partial = (self._partial + data).split(b"\0")
        self._lead += len(records)
        self._last = records[-1] if records else self._last
        return True

    def _error(self, problem: str) -> CrashError:
        place, _, file = os.fsdecode(self._last).partition("|")
        return CrashError(file, place, problem, _CURE)
