"""A run's plant played again without control, to show what the control changed.

It is the run that `compare` calls "none", step for step: regulators move and batteries keep their
own dispatch, so no estimate from the controlled run could stand in for it.
"""

import contextlib
import logging
import math
import pickle
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ...solver.errors import VoltpursuitError
from .imports import import_without_pandas
from .sandbox import Sandbox

if TYPE_CHECKING:
    from ..scenario import Scenario

LOG = logging.getLogger("voltpursuit")
LOOK_S = 1.0  # of wall time, between two looks at how far the run has come
LEAD_STEPS = 10_000  # how far it goes ahead of a run at full speed
LEAD_S = 10.0  # and ahead of one in real time, in wall time
BATCH_VOLTAGES = 500_000  # held in memory before they are reduced to rows


class NoControl:
    """The plant under no control. Its rows are those of the table "plant"."""

    def __init__(self, scenario: "Scenario") -> None:
        from ..loop.plant import PlantLoop
        from ..record.plant_ledger import PlantLedger, Step
        from ..record.recorder import UNWRITTEN

        with _unheard():
            self._plant = plant = PlantLoop(scenario, UNWRITTEN, "none", lambda *line: None)
        self.model, self.time_s = plant.model, -math.inf
        self._ledger = PlantLedger(scenario, plant.model, scenario.problem(plant.model))
        self._steps: list[Step] = []
        plant.recorder.on_entry = self._steps.append

    def rows(self, until_s: float) -> Iterator[Any]:
        """Go on to the step at or after this time, or to the end, and give the rows in batches."""
        plant, steps = self._plant, self._steps
        batch = min(1 + BATCH_VOLTAGES // (1 + len(self.model.network.probes.bus)), 2000)
        while self.time_s < until_s:
            if (tick := next(plant.ticks, None)) is None:
                self.time_s = math.inf
            else:
                plant.advance(tick)
                plant.act(None)
                self.time_s = tick.time_s
            if steps and (len(steps) == batch or self.time_s >= until_s):
                yield self._ledger.digest(steps)["plant"]
                steps.clear()

    def close(self) -> None:
        self._plant.close()


class _Writer:
    """Called with a time, it writes the table "no_control" that far. Returns what went wrong."""

    def __init__(self, scenario: "Scenario", folder: Path) -> None:
        self._scenario, self._folder = scenario, folder
        self._played: NoControl | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """It has arrived in a process of its own."""
        vars(self).update(state)
        import_without_pandas()

    def __call__(self, until_s: float) -> str:
        from ..record.tables import Parts

        try:
            if self._played is None:
                self._played = NoControl(self._scenario)
                self._parts = Parts(self._folder, "no_control")
            for rows in self._played.rows(until_s):
                self._parts.add(rows)
                self._parts.write()
        except Exception as error:  # whatever it is, the run itself is sound
            return str(error) or repr(error)
        finally:
            if self._played is not None and until_s == math.inf:
                self._played.close()
        return ""


class _Follower(threading.Thread):
    """Keeps a second process a little ahead of the run, so that one with no end is covered too."""

    def __init__(self, scenario: "Scenario", writer: _Writer, scratch: Path) -> None:
        super().__init__(name="no-control", daemon=True)
        self._writer, self._scratch = writer, scratch
        realtime, span = scenario.realtime, scenario.time
        self._lead_s = LEAD_STEPS * span.step_s
        if realtime.enabled:
            self._lead_s = span.interval_s + LEAD_S * realtime.speed
        self._ended = threading.Event()
        self._sandbox: Sandbox | None = None
        self._run_s, self.trouble = span.start_s, ""

    def follow(self, time_s: float) -> None:
        self._run_s = time_s
        if self._sandbox is None:
            (self._scratch / "writer").write_bytes(pickle.dumps(self._writer))
            self._sandbox = Sandbox(self._scratch / "writer", self._scratch)
            self.start()

    def run(self) -> None:
        assert self._sandbox
        try:
            while not self.trouble and not self._ended.is_set():
                self.trouble = self._sandbox.call(self._run_s + self._lead_s)
                self._ended.wait(LOOK_S)
            self.trouble = self.trouble or self._sandbox.call(math.inf)
        except VoltpursuitError as crash:
            self.trouble = str(crash)

    def finish(self) -> str:
        """Wait for the last step. If no process was started, the steps are played in this one."""
        if self._sandbox is None:
            return self._writer(math.inf)
        self._ended.set()
        self.join()
        return self.trouble

    def close(self) -> None:
        if self._sandbox is not None:
            self._sandbox.close()
            self._ended.set()
            self.join()


@contextlib.contextmanager
def beside_run(
    scenario: "Scenario", folder: Path, progress: Callable[[float], None], delay_s: float
) -> Iterator[Callable[[float], None]]:
    """Write the table "no_control" while the body runs. It gives `progress`, to be called as usual.

    The process starts `delay_s` after the first step. A failure here leaves the run as it is.
    """
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as scratch,
        contextlib.closing(_Follower(scenario, _Writer(scenario, folder), Path(scratch))) as second,
    ):
        start_at = math.inf

        def followed(time_s: float) -> None:
            nonlocal start_at
            start_at = min(start_at, (now := time.monotonic()) + delay_s)
            if now >= start_at:
                with contextlib.suppress(OSError):  # with no room for a process, it comes after
                    second.follow(time_s)
            progress(time_s)

        yield followed
        if trouble := second.finish():
            LOG.warning("The feeder could not be simulated without control: %s", trouble)


@contextlib.contextmanager
def _unheard() -> Iterator[None]:
    """The run itself has given the notices about its files."""
    thread = threading.get_ident()

    def of_another_thread(record: logging.LogRecord) -> bool:
        return record.thread != thread

    LOG.addFilter(of_another_thread)
    try:
        yield
    finally:
        LOG.removeFilter(of_another_thread)
