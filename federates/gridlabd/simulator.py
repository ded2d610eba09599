"""A running GridLAB-D, and its failures in its own words."""

import contextlib
import importlib.util
import pickle
import queue
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import weakref
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import IO, Any, TypeAlias

import numpy as np

from ...solver.arrays import Complexes
from ...solver.errors import InputError, VoltpursuitError
from . import worker
from .glm import Document, GlmObject
from .macros import Origin
from .staging import Edits, stage

Property: TypeAlias = tuple[str, str]  # object, property
Change: TypeAlias = tuple[str, str, str]  # object, property, value
Start: TypeAlias = tuple[str | None, int | None]  # ISO date and seconds; None for the model's own

# A request may take this long, and more for each object and each second of simulated time.
PATIENCE_S = 60.0
_PATIENCE_PER_OBJECT_S = 0.02
_PATIENCE_DOUBLES_AFTER_S = 600

_LOCATED = re.compile(rf"{re.escape(worker.MODEL)}\((\d+)\): *(.*)")
_LEVELLED = re.compile(r"(ERROR|FATAL|WARNING|what\(\))(?: *\[.*?\])? *: *(.*)")
_SOLVING = re.compile(r"converge(?:nce)?\b|diverged|singular|Newton|\bNR\b")
_NAMED = re.compile(r"(?:obj=\d+;|object |:\d+ \(?)([^\s)]+)")
_STOCK = re.compile(
    r"failed to load model file|unable to load 'model\.glm'|load failed at or near|shutdown after"
)
_GONE = object()


class SimulatorError(VoltpursuitError):
    """GridLAB-D failed, hung or diverged while time was passing."""


@dataclass(frozen=True)
class Clock:
    """As the model itself sets it, in its local time."""

    start: datetime | None
    stop: datetime | None
    minimum_step_s: int


def _moment(text: str) -> datetime | None:
    try:
        return datetime.fromisoformat(text[:19])
    except ValueError:  # such as NEVER
        return None


class Simulator:
    """A private copy of a model, loaded and initialised but not yet solved."""

    def __init__(self, document: Document, edits: Edits, start: Start = (None, None)) -> None:
        if importlib.util.find_spec("gridlabd") is None:
            cure = 'Install it with: pip install "voltpursuit[gridlabd]"'
            raise InputError(document.path, "", "a GLM model needs the gridlabd package", cure)
        self._document = document
        self._accepted = False
        self._known: dict[Property, str] = {}  # what was read since the last solution
        self.folder = Path(tempfile.mkdtemp(prefix="voltpursuit-gridlabd-"))
        self._guard = subprocess.Popen(
            [sys.executable, "-P", "-S", worker.__file__, str(self.folder)],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,  # a signal to our group must leave it alive to clean up
        )
        self.close = weakref.finalize(self, _dismiss, self._guard, self.folder)
        self._replies: queue.SimpleQueue[Any] = queue.SimpleQueue()
        threading.Thread(
            target=_listen, args=(self._guard.stdout, self._replies), daemon=True
        ).start()
        try:
            self._origins = stage(document, edits, self.folder)
            first, last, step = self._request("start", *start)
            self.clock = Clock(_moment(first), _moment(last), int(step))
        except BaseException:
            self.close()
            raise

    def texts(self, properties: Sequence[Property]) -> list[str]:
        """Values as GridLAB-D writes them; empty for a property that does not exist."""
        if new := [pair for pair in properties if pair not in self._known]:
            self._known.update(zip(new, self._request("read", new), strict=True))
        return [self._known[pair] for pair in properties]

    def prefetch(self, items: Iterable[GlmObject], *keys: str) -> None:
        """Read in one request what will be asked for object by object."""
        self.texts([(item.name, key) for item in items for key in keys])

    def numbers(self, name: str, *properties: str) -> list[complex]:
        return [worker.number(text) for text in self.texts([(name, key) for key in properties])]

    def reals(self, name: str, *properties: str) -> list[float]:
        return [value.real for value in self.numbers(name, *properties)]

    def text(self, name: str, key: str) -> str:
        return self.texts([(name, key)])[0]

    def watch(self, properties: Sequence[Property]) -> None:
        """Choose the values that `solve` returns."""
        self._request("watch", list(properties))

    def solve(self, changes: Sequence[Change] = (), seconds: int = 0) -> Complexes:
        """Make the changes, let `seconds` pass and solve."""
        self._known.clear()
        return np.array(self._request("solve", list(changes), seconds, passing_s=seconds), complex)

    def accept(self) -> None:
        """Mark the model as sound: a later failure is no longer blamed on the input."""
        self._accepted = True

    def failure(self, what: str) -> VoltpursuitError:
        """Stop GridLAB-D, and describe the failure with what it said."""
        origin, said = self._cause()
        self.close()
        problem = f"GridLAB-D {what}: {said}" if said else f"GridLAB-D {what}"
        if self._accepted:
            return SimulatorError(f"{self._document.path}: {problem}")
        aim = "GridLAB-D's NR method solves" if _SOLVING.search(problem) else "GridLAB-D 6.0 takes"
        return origin.error(problem, f"Correct the model so that {aim} it.")

    def _request(self, name: str, *arguments: Any, passing_s: int = 0) -> Any:
        if not self.close.alive:
            raise SimulatorError(f"{self._document.path}: GridLAB-D has been stopped")
        patience = PATIENCE_S + _PATIENCE_PER_OBJECT_S * len(self._document.objects)
        patience *= 1 + passing_s / _PATIENCE_DOUBLES_AFTER_S
        assert self._guard.stdin
        try:
            self._guard.stdin.write(pickle.dumps((name, arguments)))
            self._guard.stdin.flush()
            reply = self._replies.get(timeout=patience)
        except queue.Empty:
            raise self.failure(f"gave no answer in {patience:.0f} s") from None
        except BrokenPipeError:
            reply = _GONE
        if reply is _GONE:
            raise self.failure("failed")
        return reply

    def _cause(self) -> tuple[Origin, str]:
        """The first errors in the log; failing those, its last lines."""
        origin = self._document.origin
        errors: list[str] = []
        others: list[str] = []
        with contextlib.suppress(OSError), open(self.folder / worker.LOG, errors="replace") as log:
            for line in filter(None, map(str.strip, log.readlines(10_000_000))):
                if located := _LOCATED.search(line):
                    if not origin.line and not line.startswith("WARNING"):
                        origin = self._origins.get(int(located[1]), origin)
                    (others if line.startswith("WARNING") else errors).append(located[2])
                elif levelled := _LEVELLED.search(line):
                    (others if levelled[1] == "WARNING" else errors).append(levelled[2])
                else:
                    others.append(line)
        errors = [text for text in errors if not _STOCK.match(text)] or errors
        said = list(dict.fromkeys(errors))[:3] or list(dict.fromkeys(others))[-2:]
        named = (self._document.find(name) for name in _NAMED.findall(" ".join(errors)))
        if not origin.line and (item := next(filter(None, named), None)):
            origin = item.origin
        return origin, "; ".join(text.rstrip(". ")[:300] for text in said)


def _listen(stream: IO[bytes], replies: "queue.SimpleQueue[Any]") -> None:
    with stream, contextlib.suppress(EOFError, OSError, pickle.UnpicklingError):
        while True:
            replies.put(pickle.load(stream))
    replies.put(_GONE)


def _dismiss(guard: "subprocess.Popen[bytes]", folder: Path) -> None:
    assert guard.stdin
    with contextlib.suppress(OSError):
        guard.stdin.close()
    try:
        guard.wait(timeout=5)
    except subprocess.TimeoutExpired:  # a forked process holds the pipe open
        guard.terminate()
        guard.wait()
    shutil.rmtree(folder, ignore_errors=True)  # in case the guard itself was killed
