"""One self-contained HTML file about a run or a comparison."""

from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from .baseline import Simulate

__all__ = ["preload", "write_report"]


def write_report(folder: str | PathLike[str], simulate: "Simulate | None" = None) -> Path:
    """Write report.html into the folder of a run, finished or not, or of a comparison.

    `simulate` gives the plant's rows without control, for a run that has not recorded them.
    """
    from .page import write_page

    return write_page(Path(folder), simulate)


def preload() -> None:
    """Load the template and the plotting library now, for a caller that has time to spare."""
    from . import page

    page.template()
