"""A run's folder: claiming one, and reading one, finished or not."""

import os
import re
import shutil
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import count
from pathlib import Path
from typing import Any

from ...solver.errors import InputError
from .files import read_json, to_json, write_file
from .notebook import notebook_html

FORMAT_VERSION = 1
SUMMARY = "summary.json"
SIDES = ("agent", "plant")  # each writes its own totals; the plant's are the truth, and win
_STATES = ("finished", "running", "interrupted", "failed")  # the last one present is the run's
_OWN = {
    "agent": (
        *(f"{table}.parquet" for table in ("setpoints", "intervals", "slacks", "events", "inputs")),
        *("positions.parquet", "battery_setpoints.parquet"),
        *("metrics.prom", "checkpoint.npz", "start.npz", "agent.json"),
    ),
    "plant": (
        *(f"{table}.parquet" for table in ("plant", "inverters", "voltages", "storage")),
        *("no_control.parquet", "plant.json"),
    ),
}
_OURS = (*_OWN["agent"], *_OWN["plant"], "feeder.json", "extremes.json", "report.html", SUMMARY)
BLANK = {
    "format_version": FORMAT_VERSION,
    "name": "",
    "controller": "agent",
    "state": "running",
    "error": None,
    "notices": [],
    "intervals": 0,
    "infeasible_intervals": 0,
    "fallback_intervals": 0,
    "missed_deadlines": 0,
    "rejected_inputs": 0,
    "available_kwh": 0.0,
    "curtailed_kwh": 0.0,
    "v_min_pu": None,
    "v_max_pu": None,
    "alarms": [],
    "inverters": {},
}


class Interrupted(KeyboardInterrupt):
    """A run was stopped by a signal. `folder` holds what it had recorded, if anything."""

    def __init__(self, folder: Path) -> None:
        super().__init__()
        self.folder = folder


@dataclass(frozen=True)
class Run:
    """A run's record. docs/run-folder.md lists the keys and columns."""

    folder: Path
    summary: dict[str, Any] = field(repr=False)

    def table(self, name: str, columns: Sequence[str] | None = None) -> Any:
        """A `pyarrow.Table`, such as "setpoints". It is empty if the run did not write it."""
        from .tables import read_parts

        return read_parts(self.folder, name, [columns] if isinstance(columns, str) else columns)

    def frame(self, name: str) -> Any:
        """A table as a `pandas.DataFrame`, indexed by time. "voltages" has a column per probe."""
        from .frames import timed_frame

        probes = self.feeder.get("probes", {"bus": [], "phase": []})
        return timed_frame(self.table(name), self.summary["scenario"]["time"], probes)

    def _repr_html_(self) -> str:
        return notebook_html(self.folder, self.summary)

    def __fspath__(self) -> str:
        return str(self.folder)

    @property
    def feeder(self) -> dict[str, Any]:
        """Probes with their limits and distances, inverters, coordinates and edges."""
        return read_json(self.folder / "feeder.json")

    @property
    def extremes(self) -> dict[str, Any]:
        """Every probe's voltage at the steps with the "highest" and the "lowest" one."""
        return read_json(self.folder / "extremes.json")


def read_run(folder: str | os.PathLike[str]) -> Run:
    """Open the folder of a run that has ended, was killed, or is still going."""
    path = Path(folder)
    summary = _merged(path)
    if "controllers" in summary:
        cure = f"Give one of its runs, such as {path / 'agent'}."
        raise InputError(path, "", "it holds a comparison of several runs", cure)
    if "cases" in summary:
        cure = "Read its results.parquet, or give one of the runs that it was asked to keep."
        raise InputError(path, "", "it holds a sweep", cure)
    if os.path.isfile(path):
        raise InputError(path, "", "this is a file", "Give the run's folder.")
    if "scenario" not in summary:
        problem = "it holds no run" if path.is_dir() else "there is no such folder"
        raise InputError(path, "", problem, "Give a folder that `voltpursuit run` wrote.")
    if summary["format_version"] != FORMAT_VERSION:
        raise InputError(
            path / SUMMARY,
            "format_version",
            f"format {summary['format_version']} is not one that this version reads",
            "Upgrade Voltpursuit.",
        )
    return Run(path, summary)


@dataclass(frozen=True)
class Claim:
    """A folder that holds no earlier run, and that no other run can take."""

    folder: Path
    side: str | None
    made: bool  # a folder that the user made stays, even if the run gives it up

    @property
    def used(self) -> bool:
        totals = _merged(self.folder)
        return bool(totals["intervals"] or totals.get("steps"))

    def release(self) -> None:
        if self.side is not None:
            self._remove(_OWN[self.side])
            if _partner(self.folder, self.side).exists():
                return
        self._remove(_OURS)
        if self.made:
            self.folder.rmdir()

    def _remove(self, names: Sequence[str]) -> None:
        for path in (self.folder / name for name in names):
            if path.is_dir():
                shutil.rmtree(path)
            path.unlink(missing_ok=True)


def claim_folder(out: str | os.PathLike[str] | None, name: str, side: str | None = None) -> Claim:
    """Claim `out`, or else a new folder under runs/.

    A lone agent and a lone plant, each giving its `side`, may share the one that `out` names.
    """
    if out is not None:
        if claim := _claim(named_folder(out), side):
            return claim
        cure = "An earlier run is never overwritten: choose another `out`."
        raise InputError(out, "", "it already holds a run", cure)
    stem = name_stem(name) + time.strftime("-%Y%m%d-%H%M%S")
    names = (stem if number == 1 else f"{stem}-{number}" for number in count(1))
    return next(filter(None, (_claim(Path("runs", name).absolute()) for name in names)))


def named_folder(out: str | os.PathLike[str]) -> Path:
    if out == "":  # as from a shell variable that is not set
        raise InputError("`out`", "", "it is empty", "Name a folder, or leave it out.")
    return Path(out).absolute()


def name_stem(name: str) -> str:
    """A scenario's name, as a folder's can begin."""
    return re.sub(r"[^\w.-]+", "_", name)[:80].lstrip(".")


def unwritable(folder: Path, error: OSError) -> InputError:
    cause = "a file has this name" if isinstance(error, FileExistsError) else error.strerror
    problem = f"the run's folder cannot be written ({cause})"
    return InputError(folder, "", problem, "Choose another with `out`.")


def write_summary(folder: Path, **verdict: Any) -> None:
    """Join the sides' totals. A `verdict` is the launcher's word on `state` and `error`."""
    written = None
    for _ in range(3):  # the other side may finish between our reading and our writing
        summary = _merged(folder) | verdict | ({"verdict": verdict} if verdict else {})
        if summary == written:
            return
        write_file(folder / SUMMARY, to_json(summary))
        written = summary


def _merged(folder: Path) -> dict[str, Any]:
    stored = read_json(folder / SUMMARY)
    sides = list(filter(None, (read_json(folder / f"{side}.json") for side in SIDES)))
    summary: dict[str, Any] = BLANK | stored
    for side in sides:
        summary |= side
    if sides:
        states = [side.get("state") for side in sides]
        summary["state"] = next((s for s in reversed(_STATES) if s in states), "running")
        summary["error"] = next(filter(None, (side.get("error") for side in sides)), None)
        notices = (notice for side in sides for notice in side.get("notices", []))
        summary["notices"] = list(dict.fromkeys(notices))
    return summary | dict(stored.get("verdict", {}))


def _partner(folder: Path, side: str) -> Path:
    return folder / ("plant.json" if side == "agent" else "agent.json")


def _claim(folder: Path, side: str | None = None) -> Claim | None:
    try:
        made = not folder.exists()
        folder.mkdir(parents=True, exist_ok=True)
        if any(os.path.lexists(folder / name) for name in _OURS):
            if side is None or not _partner(folder, side).exists():
                return None
            so_far = _merged(folder)  # a partner that waits for us has recorded nothing
            if so_far["state"] != "running" or so_far["intervals"] or so_far.get("steps"):
                return None
        try:
            with (folder / (SUMMARY if side is None else f"{side}.json")).open("xb") as file:
                file.write(to_json(BLANK if side is None else {"state": "running"}))
        except FileExistsError:
            return None
    except OSError as error:
        raise unwritable(folder, error) from None
    return Claim(folder, side, made)
