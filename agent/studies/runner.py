"""Runs the cases of one sweep, in a process of its own on a worker."""

import json
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
from pydantic import PrivateAttr

from ...federates.feeder import FeederModel, PlantSettings
from ...solver.errors import VoltpursuitError
from ..processes.session import claimed
from ..record.folder import BLANK
from ..record.recorder import UNWRITTEN
from ..scenario import Scenario
from ..scenario.document import Document
from ..scenario.fleet import Sites
from ..scenario.profiles import Profiles
from ..scenario.timing import Time
from .cases import CONTROLLER, PENETRATION, Case, Grid
from .controlled import run_under
from .shipment import Copies
from .violations import AddedViolations, Baseline

# Nothing under these changes an uncontrolled feeder that has no fleet.
NOT_IN_BASELINE = (CONTROLLER, "fleet", "cost", "control", "sensors", "safety", "name")
_NO_POWER = 1e-9  # a penetration, at which names and patterns of the fleet's inverters stay valid


class Outcome(NamedTuple):
    row: dict[str, Any]
    files: Mapping[str, bytes] = {}  # of the run's folder, if it is to be kept

    @classmethod
    def failed(cls, error: str) -> "Outcome":
        return cls({"state": "failed", "error": error.encode(errors="replace").decode()})


class _ReadOnce(Profiles):
    """Profiles that the next cases play again. A year of meter data takes longer than a run."""

    _played: tuple[Time, PlantSettings] | None = PrivateAttr(None)

    def play(
        self, document: Document, time: Time, model: FeederModel | None, owner: str
    ) -> PlantSettings:
        if self._played is None or self._played[0] != time:
            self._played = time, super().play(document, time, model, owner)
        return self._played[1]


@dataclass
class Runner:
    grid: Grid
    sites: Mapping[str, Sites]
    controllers: Mapping[str, bytes]  # the user's, pickled, so that each case starts with a new one
    keep_runs: bool
    copies: Copies = field(default_factory=lambda: Copies({}, {}))
    _baseline: tuple[str, Baseline] | None = None  # cases that share one come in a row
    _profiles: tuple[str, _ReadOnce] | None = None

    def __call__(self, case: Case) -> Outcome:
        try:
            with self.copies.in_use():
                return self._run(case)
        except Exception as error:
            kind = "" if isinstance(error, VoltpursuitError) else f"{type(error).__name__}: "
            return Outcome.failed(self.copies.with_users_paths(f"{kind}{error}"))

    def _run(self, case: Case) -> Outcome:
        scenario, row = self._scenario(case), {"state": "finished", "error": None}
        added = None
        if PENETRATION in case.values:
            added = AddedViolations(scenario, self._without_fleet(case))
        name, watcher, files = case.controller, added.watch if added else None, {}
        own = cloudpickle.loads(self.controllers[name]) if name in self.controllers else None
        if self.keep_runs:
            with tempfile.TemporaryDirectory() as out, claimed(out, scenario.name) as folder:
                totals = run_under(name, own, scenario, folder, watcher=watcher)
                files = self._read(folder)
        else:
            totals = run_under(name, own, scenario, UNWRITTEN, watcher=watcher)
        return Outcome(row | _numbers(scenario, totals) | (added.totals() if added else {}), files)

    def _scenario(self, case: Case) -> Scenario:
        scenario = self.grid.scenario(case)
        record = scenario.record.model_copy(update={"flush_s": 3600.0})  # nobody reads it meanwhile
        key = case.text(*NOT_IN_BASELINE, "limits")
        if self._profiles is None or self._profiles[0] != key:
            self._profiles = key, _ReadOnce.model_construct(**dict(scenario.profiles))
        scenario = scenario.model_copy(update={"record": record, "profiles": self._profiles[1]})
        return (
            scenario.with_sites(self.sites[scenario.feeder.model]) if scenario.fleet else scenario
        )

    def _without_fleet(self, case: Case) -> Baseline:
        key = case.text(*NOT_IN_BASELINE)
        if self._baseline is None or self._baseline[0] != key:
            scenario = self._scenario(Case({**case.values, PENETRATION: _NO_POWER}))
            baseline = Baseline(scenario)
            run_under("none", None, scenario, UNWRITTEN, watcher=baseline.watch)
            self._baseline = key, baseline
        return self._baseline[1]

    def _read(self, folder: Path) -> dict[str, bytes]:
        files = {}
        for path in filter(Path.is_file, folder.rglob("*")):
            data = path.read_bytes()
            if path.suffix == ".json":
                data = self.copies.with_users_paths(data.decode(), _in_json).encode()
            files[path.relative_to(folder).as_posix()] = data
        return files


def _in_json(path: Path) -> str:
    return json.dumps(str(path))[1:-1]


def _numbers(scenario: Scenario, totals: Mapping[str, Any]) -> dict[str, Any]:
    numbers = {
        key: value
        for key, value in {**BLANK, **totals}.items()
        if isinstance(value, int | float) and key != "format_version"
    }
    numbers["curtailed_share"] = numbers["curtailed_kwh"] / (numbers["available_kwh"] or 1.0)
    if scenario.fleet is not None:
        numbers["fleet_kw"] = scenario.fleet.penetration * scenario.fleet_sites().total_kw
    return numbers
