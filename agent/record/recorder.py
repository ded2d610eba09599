"""Writes a run's folder from a thread of its own, so that control never waits for the disk."""

import logging
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from importlib import metadata
from pathlib import Path
from platform import python_version
from typing import Any, Generic, Protocol, TypeVar

from ..scenario import Scenario
from .files import to_json, write_file
from .folder import FORMAT_VERSION, write_summary
from .tables import Parts

UNWRITTEN = Path(os.devnull)  # as a folder: keep the totals, and write nothing
CLOSE_S = 4.0  # the longest that an interrupted run waits for its last flush
_BATCH_BYTES = 4 * 1024 * 1024  # entries are written sooner when this much is waiting
_PACKAGES = ("voltpursuit", "helics", "opendssdirect.py", "gridlabd", "numpy", "scipy", "numba")

Entry = TypeVar("Entry")
Entry_contra = TypeVar("Entry_contra", contravariant=True)


class Ledger(Protocol[Entry_contra]):
    """Turns one side's entries into tables, totals and files. Only the recorder calls it."""

    side: str
    tables: tuple[str, ...]
    entry_bytes: int

    def digest(self, entries: Sequence[Entry_contra]) -> Mapping[str, Any]:
        """Add entries to the totals, and return their rows for each table."""

    def totals(self) -> dict[str, Any]: ...

    def files(self) -> Mapping[str, bytes]:
        """The other files that have changed since the last call."""


class Recorder(Generic[Entry]):
    """An entry is recorded whole or not at all, whenever the run is interrupted.

    `on_trouble` is told the cause when the disk refuses a flush, and None when it takes one again.
    """

    def __init__(
        self,
        folder: Path,
        scenario: Scenario,
        ledger: Ledger[Entry],
        on_trouble: Callable[[str | None], None],
        controller: str = "agent",
    ) -> None:
        self._folder, self._ledger, self._on_trouble = folder, ledger, on_trouble
        self._flush_s = scenario.record.flush_s
        self._batch = max(8, _BATCH_BYTES // ledger.entry_bytes)
        self._entries: deque[Entry] = deque()
        self._files: dict[str, bytes] = {}
        self._ending: dict[str, Any] = {"state": "running"}
        self._wake = threading.Event()
        self._dropped = self._undigested = 0
        self.notices: list[str] = []
        self.trouble: str | None = None
        self.on_entry: Callable[[Entry], None] = lambda entry: None
        self._parts: dict[str, Parts] = {}
        self._thread: threading.Thread | None = None
        if folder != UNWRITTEN:
            self._parts = {name: Parts(folder, name) for name in ledger.tables}
            self._header = _header(scenario) | {"controller": controller}
            self._flush()
            self._thread = threading.Thread(target=self._serve, name="recorder", daemon=True)
            self._thread.start()

    def add(self, entry: Entry) -> None:
        self.on_entry(entry)
        waiting = len(self._entries)
        if waiting >= 32 * self._batch:  # the disk hangs: memory must not grow for ever
            self._dropped += 1
            return
        self._entries.append(entry)
        if waiting == self._batch and self._thread is None:
            self._digest(self._batch)
        elif waiting == self._batch:
            self._wake.set()

    def totals(self) -> dict[str, Any]:
        """This side's part of the summary, once it is closed."""
        return self._ledger.totals()

    def give_notice(self, notices: Sequence[str]) -> None:
        """Keep what the user should know in the summary, and say it now."""
        self.notices.extend(notices)
        for notice in notices:
            logging.getLogger("voltpursuit").info("Note: %s", notice)

    def close(self, state: str, error: str | None = None) -> None:
        """Write what is left. `trouble` then says whether the record is incomplete."""
        if self._thread is None:
            self._digest(len(self._entries))
            return
        self._ending = {"state": state, "error": error}
        self._wake.set()
        self._thread.join(60.0 if state == "finished" else CLOSE_S)
        if self._thread.is_alive():
            self.trouble = "the disk does not answer"

    def _serve(self) -> None:
        state = "running"
        while state == "running":
            woken = self._wake.wait(self._flush_s)
            self._wake.clear()
            state = self._ending["state"]
            try:
                # Whole batches where it can be, so that sums do not depend on the threads' timing.
                waiting = len(self._entries)
                whole = woken and state == "running"
                self._digest(waiting - waiting % self._batch if whole else waiting)
                self._flush(self._ending if state != "running" else None)
            except Exception as error:  # a fault in the record must not pass in silence
                self._report(f"{type(error).__name__}: {error}")

    def _digest(self, count: int) -> None:
        for first in range(0, count, self._batch):
            entries = [self._entries.popleft() for _ in range(min(self._batch, count - first))]
            self._undigested += len(entries)  # they stay counted as lost if this fails
            for name, table in self._ledger.digest(entries).items():
                if self._parts:
                    self._parts[name].add(table)
            self._undigested -= len(entries)

    def _flush(self, ending: Mapping[str, Any] | None = None) -> None:
        self._files |= self._ledger.files()
        lost = self._dropped + self._undigested
        lost += sum(parts.lost_rows for parts in self._parts.values())
        self._files[f"{self._ledger.side}.json"] = to_json(
            self._header
            | (dict(ending) if ending else {"state": "running"})
            | {"notices": list(self.notices), f"{self._ledger.side}_rows_lost": lost}
            | self._ledger.totals()
        )
        self._report(
            _first_refusal(
                [
                    *(parts.write for parts in self._parts.values()),
                    *(partial(self._write, name) for name in self._files),
                    partial(write_summary, self._folder),
                ]
            )
        )

    def _write(self, name: str) -> None:
        write_file(self._folder / name, self._files[name])
        del self._files[name]

    def _report(self, trouble: str | None) -> None:
        if trouble != self.trouble:
            self.trouble = trouble
            self._on_trouble(trouble)


def _first_refusal(writes: Iterable[Callable[[], None]]) -> str | None:
    """Try every write; small files may still fit where a table does not."""
    refusal = None
    for write in writes:
        try:
            write()
        except OSError as error:
            refusal = refusal or error.strerror or str(error)
    return refusal


def _header(scenario: Scenario) -> dict[str, Any]:
    versions = {"python": python_version()}
    for package in _PACKAGES:
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            continue
    return {
        "format_version": FORMAT_VERSION,
        "name": scenario.name,
        "scenario": scenario.resolved(),
        "versions": versions,
        "start_s": scenario.time.start_s,
        "step_s": scenario.time.step_s,
        "interval_s": scenario.time.interval_s,
    }
