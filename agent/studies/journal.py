"""A sweep's folder: whose it is, and every outcome so far, so that the same command resumes."""

import contextlib
import hashlib
import json
import os
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import IO, Any

import locket

from ...solver.errors import InputError
from ..record.files import read_json, to_json, write_file
from ..record.folder import SUMMARY, name_stem, named_folder, unwritable
from .folder import FORMAT_VERSION
from .runner import Outcome

STUDY, JOURNAL, RUNS = "sweep.json", "journal.jsonl", "runs"


def digest(*parts: Any) -> str:
    text = json.dumps(parts, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:16]


class Journal:
    """A line for each case that has ended. A line that a crash cut short is passed over."""

    def __init__(self, folder: Path, file: IO[bytes]) -> None:
        self.folder, self._file = folder, file
        self.rows: dict[str, dict[str, Any]] = {}
        file.seek(0)
        line = b"\n"
        for line in file:
            with contextlib.suppress(ValueError, TypeError):
                key, row = json.loads(line)
                self.rows[key] = _compact(row)
        if not line.endswith(b"\n"):
            file.write(b"\n")

    def has(self, key: str, with_folder: bool) -> bool:
        """A case that failed is tried again, since its cause may have passed."""
        row = self.rows.get(key, {})
        if with_folder and not (self.folder / row.get("folder", STUDY) / SUMMARY).exists():
            return False
        return row.get("state") == "finished"

    def add(self, key: str, outcome: Outcome) -> None:
        for name, data in outcome.files.items():
            path = self.folder / RUNS / key / name
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(data)
        row = outcome.row | ({"folder": f"{RUNS}/{key}"} if outcome.files else {})
        self._file.write(json.dumps([key, row]).encode() + b"\n")
        self._file.flush()
        self.rows[key] = _compact(row)


def _compact(row: dict[str, Any]) -> dict[str, Any]:
    """Rows then share the text of their keys."""
    return {sys.intern(key): value for key, value in dict(row).items()}


@contextlib.contextmanager
def opened(
    out: str | os.PathLike[str] | None, name: str, settings: str, files: Mapping[str, str]
) -> Iterator[Journal]:
    """`settings` and `files` are digests. They name the default folder, so it is found again.

    A folder is resumed only by the study that began it, though its lists may have changed.
    """
    default = Path(
        "runs", f"{name_stem(name)}-sweep-{digest(settings, sorted(set(files.values())))[:8]}"
    )
    folder = named_folder(default if out is None else out)
    with contextlib.ExitStack() as stack:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            _check_owner(folder, settings, files)
            stack.enter_context(locket.lock_file(folder / ".lock", timeout=0))
            known = read_json(folder / STUDY).get("files", {})
            study = {"settings": settings, "files": known | dict(files)}
            write_file(folder / STUDY, to_json({"format_version": FORMAT_VERSION, **study}))
            file = stack.enter_context((folder / JOURNAL).open("a+b"))
        except locket.LockError:
            cure = "Wait for it to end, or choose another `out`."
            raise InputError(folder, "", "another sweep is writing here", cure) from None
        except OSError as error:
            raise unwritable(folder, error) from None
        yield Journal(folder, file)


def _check_owner(folder: Path, settings: str, files: Mapping[str, str]) -> None:
    study, problem = read_json(folder / STUDY), None
    if not study:
        ours = (SUMMARY, "results.parquet", "report.html", "agent.json", "plant.json", JOURNAL)
        if any(os.path.lexists(folder / name) for name in ours):
            problem = "it already holds a run or other results"
    elif (study.get("format_version"), study.get("settings")) != (FORMAT_VERSION, settings):
        problem = "it holds a sweep with other settings or keys, or from another version"
    else:
        known = study.get("files", {})
        if changed := [path for path in files if known.get(path, files[path]) != files[path]]:
            problem = f"it holds a sweep that ran before {changed[0]} was changed"
    if problem:
        cure = "Earlier results are never overwritten: choose another `out`."
        raise InputError(folder, "", problem, cure)
