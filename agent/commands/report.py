"""The report of any folder."""

import logging
import os
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ...federates.text import FINDER, search_disk
from ...solver.errors import VoltpursuitError
from ..processes.no_control import NoControl
from ..record.folder import SUMMARY, Run
from ..report import write_report as write_run_report
from ..scenario.options import prepare
from ..studies.folder import read_sweep

LOG = logging.getLogger("voltpursuit")
COPY_S = 2.0  # by which two files that were copied together may differ in age


def write_report(folder: str | os.PathLike[str]) -> Path:
    """Write report.html into the folder of a run, a sweep or a comparison, finished or not."""
    if (sweep := read_sweep(Path(folder))) is None:
        return write_run_report(folder, _without_control)
    from ..studies.report import write_page

    return write_page(sweep)


def _without_control(run: Run) -> Any:
    """For a run that did not record them, from its scenario's files if those are as they were."""
    steps, read = run.table("plant", ("time_s", "available_kw")), set()

    def noted(base: Path, name: str) -> Path:
        read.add(path := search_disk(base, name))
        return path

    token = FINDER.set(noted)
    try:
        played = NoControl(prepare(run.folder / SUMMARY))
    finally:
        FINDER.reset(token)
    with closing(played):
        began = run.folder / "feeder.json"
        if list(played.model.network.probes.bus) != run.feeder.get("probes", {}).get("bus"):
            raise VoltpursuitError("The model no longer has the run's buses.")
        for path in sorted(read):
            own = path.absolute().parent == began.absolute().parent and path.name == SUMMARY
            if not own and path.is_file() and path.stat().st_mtime > began.stat().st_mtime + COPY_S:
                raise VoltpursuitError(f"{path} has changed since the run.")
        LOG.info("Simulating the run's %s steps without control.", f"{steps.num_rows:,}")
        rows = pa.concat_tables(played.rows(steps["time_s"][-1].as_py()))
    sun_kw = np.interp(steps["time_s"], rows["time_s"], rows["available_kw"])
    if not np.allclose(sun_kw, steps["available_kw"], rtol=1e-3, atol=1e-3, equal_nan=True):
        raise VoltpursuitError("The scenario's files no longer give the run's solar power.")
    return rows
