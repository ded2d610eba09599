"""One self-contained HTML file about a run or a comparison."""

from os import PathLike
from pathlib import Path

__all__ = ["preload", "write_report"]


def write_report(folder: str | PathLike[str]) -> Path:
    """Write report.html into the folder of a run, finished or not, or of a comparison."""
    from .page import write_page

    return write_page(Path(folder))


def preload() -> None:
    """Import the plotting library now, for a caller that has time to spare before the report."""
    from . import page

    page.template()
