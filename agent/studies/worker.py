"""What a sweep keeps on each Dask worker: the user's files, and a sandbox for each thread."""

import asyncio
import pickle
import shutil
import tempfile
import threading
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from distributed import Reschedule, SchedulerPlugin, WorkerPlugin, get_worker

from ...solver.errors import VoltpursuitError
from ..processes.sandbox import Crash, Sandbox
from .cases import Case
from .runner import Outcome, Runner
from .shipment import Shipment

CASES_PER_SANDBOX = 500  # then a new process gives back what the libraries have leaked


class Outpost(WorkerPlugin):  # type: ignore[misc]
    """Dask sends a plugin once to every worker, also to one that joins later."""

    def __init__(self, runner: Runner, shipment: Shipment) -> None:
        self._runner, self._shipment, self._version = runner, shipment, version("voltpursuit")

    def setup(self, worker: Any) -> None:
        self._lock, self._idle, self._busy = threading.Lock(), list[Sandbox](), set[Sandbox]()
        self._root = Path(tempfile.mkdtemp(prefix="voltpursuit-", dir=worker.local_directory))
        self._closed = False
        if (here := version("voltpursuit")) != self._version:
            raise VoltpursuitError(f"{worker.address} has version {here}, not {self._version}")
        runner = replace(self._runner, copies=self._shipment.unpack(self._root / "files"))
        (self._root / "runner").write_bytes(pickle.dumps(runner))
        del self._shipment
        self._idle.append(self._start())  # so that it imports while the first cases are sent

    def teardown(self, worker: Any) -> None:
        with self._lock:
            self._closed = True
            for sandbox in (*self._idle, *self._busy):
                sandbox.close()
        shutil.rmtree(self._root, ignore_errors=True)

    def run(self, case: Case) -> Outcome:
        """A crash counts if it recurs in a new process: the first may not be this case's doing."""
        try:
            return self._call(case, fresh=False)
        except Crash:
            try:
                return self._call(case, fresh=True)
            except Crash as crash:
                return Outcome.failed(str(crash))

    def _call(self, case: Case, fresh: bool) -> Outcome:
        with self._lock:
            if self._closed:
                raise Reschedule  # the worker is closing down
            sandbox = self._idle.pop() if self._idle and not fresh else self._start()
            self._busy.add(sandbox)
        try:
            outcome: Outcome = sandbox.call(case)
            if sandbox.calls < CASES_PER_SANDBOX:
                self._idle.append(sandbox)
            else:
                sandbox.close()
        finally:
            with self._lock:
                self._busy.discard(sandbox)
        return outcome

    def _start(self) -> Sandbox:
        return Sandbox(self._root / "runner", Path(tempfile.mkdtemp(dir=self._root)))


def run_case(outpost: str, values: bytes) -> Outcome:
    """The task. Its case is pickled, or Dask would search it for keys and other tasks."""
    plugin = get_worker().plugins[outpost]
    assert isinstance(plugin, Outpost)
    return plugin.run(pickle.loads(values))


class Recall(SchedulerPlugin):  # type: ignore[misc]
    """Takes an outpost off the workers when its client leaves, as it does unasked if killed."""

    def __init__(self, name: str, client: str) -> None:
        self._name, self._client = name, client

    def remove_client(self, scheduler: Any, client: str) -> None:
        if client == self._client:
            scheduler.remove_plugin(self._name)
            if self._name in scheduler.worker_plugins:
                self._task = asyncio.create_task(
                    scheduler.unregister_worker_plugin(None, self._name)
                )
