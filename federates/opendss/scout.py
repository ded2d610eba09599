"""A second process that meets OpenDSS's crashes first.

Some malformed input makes OpenDSS abort the process, which no handler can catch. So a scout reads
the model just ahead of us and reports each step before it takes it. We take only the steps that it
has survived, and if it dies, its last report is the place of the fault.

The scout is a fork, which is quick. But a fork has none of the other threads, and can die or hang
on what they left half done. Where that may be the cause, a new interpreter takes its place.
"""

import contextlib
import faulthandler
import gc
import os
import select
import signal
import subprocess
import sys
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
FORK_PATIENCE_S = 5.0  # for one step of a fork that may wait for another thread's lock
START_S = 120.0  # for a new interpreter's imports
_END = b"end"
_FAULTS = ("SIGSEGV", "SIGABRT", "SIGBUS", "SIGFPE", "SIGILL", "SIGTRAP")
_CURE = (
    "Look there, or at the elements defined before it, for a count of phases, windings, terminals"
    " or points that does not fit; give `phases` before an element's other properties."
)


class CrashError(InputError):
    """The scout did not get through the model. The engine may be damaged, so leave it alone."""


@contextlib.contextmanager
def unscouted() -> Iterator[Step]:
    yield lambda file, place: None


@contextlib.contextmanager
def scouted(
    path: Path, finish: Callable[[], None], inverter_controls: bool = True
) -> Iterator[Step]:
    """Read the model behind a scout, which then calls `finish`. Without fork, just read it."""
    with tempfile.TemporaryDirectory(prefix="voltpursuit-") as scratch:
        ours, theirs = os.pipe()
        pid = _fork()
        if pid == 0:
            with scouting(theirs, scratch, finish) as step:
                yield step
        os.close(theirs)
        if pid is None:
            os.close(ours)
            yield lambda file, place: None
            return
        arguments = [os.fspath(path), str(int(inverter_controls)), scratch]
        with contextlib.closing(_Trail(_Fork(pid, ours), path, arguments)) as trail:
            yield from trail.follow()


@contextlib.contextmanager
def scouting(pipe: int, scratch: str, finish: Callable[[], None]) -> Iterator[Step]:
    """Be the scout: report the body's steps on `pipe`, and end the process after it."""
    gc.disable()  # or a fork would finalise what belongs to its parent, such as a HELICS federate
    try:
        _hush(pipe, scratch)
    except BaseException:
        os._exit(1)
    try:
        yield lambda file, place: _report(pipe, os.fsencode(f"{place}|{file}"))
    finally:
        _leave(pipe, finish)


def _fork() -> int | None:
    if not hasattr(os, "fork"):
        return None
    with warnings.catch_warnings(), contextlib.suppress(OSError):
        warnings.simplefilter("ignore", DeprecationWarning)  # of threads, which we allow for
        return os.fork()
    return None


def _hush(pipe: int, scratch: str) -> None:
    """Let the scout hold no socket or pipe of another's, and leave no word, core file or folder."""
    import resource

    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    faulthandler.disable()
    signal.set_wakeup_fd(-1)
    tempfile.tempdir = scratch
    nowhere = os.open(os.devnull, os.O_RDWR)
    for stream in {1, 2, *map(int, os.listdir("/dev/fd"))} - {pipe, nowhere}:
        os.dup2(nowhere, stream)


def _report(pipe: int, record: bytes) -> None:
    os.write(pipe, record + b"\0")


def _leave(pipe: int, finish: Callable[[], None]) -> NoReturn:
    try:
        finish()  # damage to the heap often shows only when it is freed
    finally:
        with contextlib.suppress(OSError):
            _report(pipe, _END)
        os._exit(0)


def _has_one_thread() -> bool:
    with contextlib.suppress(OSError):
        return len(os.listdir("/proc/self/task")) == 1
    return False


class _Fork:
    """A scout that is a copy of this process."""

    def __init__(self, pid: int, pipe: int) -> None:
        self._pid, self.pipe = pid, pipe
        self.trusted = _has_one_thread()

    def stop(self) -> int:
        """Its exit code, or minus the signal that ended it."""
        os.close(self.pipe)
        with contextlib.suppress(ChildProcessError, ProcessLookupError):
            os.kill(self._pid, signal.SIGKILL)
            return os.waitstatus_to_exitcode(os.waitpid(self._pid, 0)[1])
        return 0


class _Interpreter:
    """A scout that shares nothing with this process."""

    trusted = True

    def __init__(self, arguments: list[str]) -> None:
        self.pipe, theirs = os.pipe()
        try:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", f"{__package__}.rehearsal", str(theirs), *arguments],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=[theirs],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)},
            )
        except OSError:
            os.close(self.pipe)
            raise
        finally:
            os.close(theirs)

    def stop(self) -> int:
        os.close(self.pipe)
        self._process.kill()
        return self._process.wait()


class _Trail:
    """The scout's reports, as we read them."""

    def __init__(self, scout: _Fork, path: Path, arguments: list[str]) -> None:
        self._path, self._arguments = path, arguments
        self._taken = 0  # the steps that we have begun
        self._track(scout)

    def _track(self, scout: _Fork | _Interpreter) -> None:
        self._scout, self._running, self._poll = scout, True, select.poll()
        self._poll.register(scout.pipe, select.POLLIN)
        self._last, self._partial = os.fsencode(f"|{self._path}"), b""
        self._reported = 0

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

    def close(self) -> int:
        running, self._running = self._running, False
        return self._scout.stop() if running else 0

    def _step(self, file: Path, place: str) -> None:
        self._taken += 1
        self._await(self._taken + 1)

    def _await(self, reports: int | None) -> None:
        while self._last != _END and (reports is None or self._reported < reports):
            if not self._scout.trusted:
                if not self._read(FORK_PATIENCE_S):
                    self._start_again()
            elif not self._read(patience_s := PATIENCE_S if self._reported else START_S):
                raise self._error(f"OpenDSS does not finish this in {patience_s:g} s")

    def _read(self, timeout_s: float) -> bool:
        if not self._poll.poll(1000 * timeout_s):
            return False
        if data := os.read(self._scout.pipe, 1 << 16):
            *records, self._partial = (self._partial + data).split(b"\0")
            self._reported += len(records)
            self._last = records[-1] if records else self._last
        else:
            self._find_cause(self.close())
        return True

    def _find_cause(self, code: int) -> None:
        """The scout has died. Blame OpenDSS only if nothing else can have killed it."""
        killed = code < 0 and -code not in [getattr(signal, name) for name in _FAULTS]
        if self._scout.trusted and self._reported and not killed:
            raise self._error("OpenDSS crashes on this model")
        if isinstance(self._scout, _Fork):
            self._start_again()
        elif killed:
            problem = f"the process that read this was ended by signal {-code}"
            raise self._error(problem, f"Memory may have run out. {_CURE}")
        else:
            raise self._cannot_start(f"it ends with code {code}")

    def _start_again(self) -> None:
        self.close()
        try:
            self._track(_Interpreter(self._arguments))
        except OSError as error:
            raise self._cannot_start(str(error)) from None

    def _cannot_start(self, cause: str) -> CrashError:
        problem = f"a trial reading stopped, and Python cannot be started for another: {cause}"
        return self._error(problem, "Run `voltpursuit check` on the model.")

    def _error(self, problem: str, cure: str = _CURE) -> CrashError:
        place, _, file = os.fsdecode(self._last).partition("|")
        return CrashError(file, place, problem, cure)
