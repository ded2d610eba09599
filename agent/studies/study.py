"""One sweep from its checked cases to its tables."""

import time
from collections import Counter
from collections.abc import Mapping
from importlib.metadata import version
from itertools import product
from typing import Any

from ..record.files import to_json, write_file
from ..record.folder import SUMMARY
from ..scenario import Scenario
from .cases import PENETRATION, Case, Grid
from .controller import Own
from .folder import FORMAT_VERSION
from .journal import Journal, digest
from .portable import fingerprint, pickled
from .preflight import Preflight
from .results import cells, hosting_capacity, write_table
from .runner import NOT_IN_BASELINE, Outcome, Runner

WRITE_S = 2.0  # the tables are written this often, or less so that it takes a fiftieth of the time


class Study:
    """Making one checks every case."""

    def __init__(self, scenario: Scenario, own: Mapping[str, Own], keep_runs: bool) -> None:
        self._scenario, self._grid = scenario, Grid(scenario, list(own))
        controllers = {name: pickled(name, controller) for name, controller in own.items()}
        self._marks = {name: fingerprint(data) for name, data in controllers.items()}
        preflight = Preflight()
        self._errors = preflight.check(self._grid)
        self.shipment, self.notices = preflight.shipment, list(preflight.notices)
        self.runner = Runner(self._grid, preflight.sites, controllers, keep_runs)
        self._keys = [self._key(case) for case in self._grid]
        self.size, self._write_at = len(self._keys), 0.0

    def settings(self) -> str:
        """A digest of all that a stored result depends on, but the files and its own values."""
        tables = self._scenario.model_dump(exclude={"sweep", "hosting"}, exclude_defaults=True)
        return digest(tables, sorted(self._grid.lists), version("voltpursuit"))

    def still_to_run(self, journal: Journal) -> list[Case]:
        """Those that share a baseline come together, so that a worker runs it once."""
        left: dict[str, list[Case]] = {}
        for case, key in zip(self._grid, self._keys, strict=True):
            if error := self._errors.get(case.text()):
                journal.add(key, Outcome.failed(error))
            elif not journal.has(key, self.runner.keep_runs):
                journal.rows.pop(key, None)
                left.setdefault(case.text(*NOT_IN_BASELINE), []).append(case)
        return [case for cases in left.values() for case in cases]

    def add(self, journal: Journal, case: Case, outcome: Outcome) -> None:
        journal.add(self._key(case), outcome)
        if (began := time.monotonic()) >= self._write_at:
            self.write(journal, "running")
            self._write_at = began + max(WRITE_S, 50 * (time.monotonic() - began))

    def write(self, journal: Journal, state: str) -> None:
        lists = {key: cells(values) for key, values in self._grid.lists.items()}
        rows = [
            dict(zip(lists, values, strict=True)) | journal.rows[key]
            for values, key in zip(product(*lists.values()), self._keys, strict=True)
            if key in journal.rows
        ]
        folder, share = journal.folder, self._scenario.hosting.max_curtailed_share
        write_table(folder / "results.parquet", rows, [*lists, "state", "error"])
        if PENETRATION in lists:
            write_table(folder / "hosting.parquet", hosting_capacity(rows, lists, share), ())
        states = Counter(row["state"] for row in rows)
        summary: dict[str, Any] = {
            "format_version": FORMAT_VERSION,
            "name": self._scenario.name,
            "state": state,
            "cases": self.size,
            "finished": states["finished"],
            "failed": states["failed"],
            "lists": lists,
            "max_curtailed_share": share,
            "notices": self.notices,
            "scenario": self._scenario.resolved(),
            "versions": {"voltpursuit": version("voltpursuit")},
        }
        write_file(folder / SUMMARY, to_json(summary))

    def _key(self, case: Case) -> str:
        return digest(case.text(), self._marks.get(case.controller))
