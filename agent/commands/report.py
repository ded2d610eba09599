"""The report of any folder."""

import os
from pathlib import Path

from ..report import write_report as write_run_report
from ..studies.folder import read_sweep


def write_report(folder: str | os.PathLike[str]) -> Path:
    """Write report.html into the folder of a run, a sweep or a comparison, finished or not."""
    if (sweep := read_sweep(Path(folder))) is None:
        return write_run_report(folder)
    from ..studies.report import write_page

    return write_page(sweep)
