"""A spreadsheet's sheet as comma-separated text, so that it is read like any other table."""

import csv
import datetime as dt
import io
import re
import zipfile
from pathlib import Path

from ....solver.errors import InputError
from ...text import MAX_TEXT_BYTES, did_you_mean, listing, quoted

MAX_CELLS = 20_000_000
LEAST_ROWS = 3  # a sheet with fewer is a remark

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"
_DAY_ZERO = dt.datetime(1899, 12, 31)  # a time of 24:00 or more shows as a date just after it
_HALF_SECOND = dt.timedelta(seconds=0.5)


def is_workbook(data: bytes) -> bool:
    zipped = data.startswith(b"PK\x03\x04")
    parts = (b"xl/workbook.", b"opendocument.spreadsheet")
    return data.startswith(_OLD_EXCEL) or (zipped and any(part in data for part in parts))


def sheet_as_text(path: Path, data: bytes, wanted: str | None) -> tuple[str, str]:
    """The sheet named `wanted`, or the only one with data, and its name. A line is a row."""
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        if not data.startswith(_OLD_EXCEL):
            _check_size(path, data)
        book = CalamineWorkbook.from_filelike(io.BytesIO(data))
        names = book.sheet_names
        chosen = [name for name in names if wanted is None or name.lower() == wanted.lower()]
        sheets = [book.get_sheet_by_name(name) for name in chosen]
        sheets = [sheet for sheet in sheets if sheet.height >= LEAST_ROWS] or sheets[:1]
    except (CalamineError, zipfile.BadZipFile, OSError, RuntimeError) as error:
        problem = f"the workbook is damaged or has a password ({error})"
        raise InputError(path, "", problem, "Save it again, or as CSV.") from None
    if not sheets:
        cure = did_you_mean(wanted or "", names) or f"The sheets are {listing(names)}."
        raise InputError(path, "", f"there is no sheet {wanted!r}", cure)
    if len(sheets) > 1:
        problem = f"several sheets hold data: {listing([sheet.name for sheet in sheets])}"
        longest = max(sheets, key=lambda sheet: sheet.height).name
        raise InputError(path, "", problem, f"Name one; the longest is sheet = {quoted(longest)}.")
    text = io.StringIO()
    rows = sheets[0].to_python(skip_empty_area=False)
    csv.writer(text, lineterminator="\n").writerows(map(_as_text, row) for row in rows)
    return text.getvalue(), sheets[0].name


def _check_size(path: Path, data: bytes) -> None:
    """A sheet takes memory for every cell up to its farthest, filled or not."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        too_large = sum(part.file_size for part in archive.infolist()) > 4 * MAX_TEXT_BYTES
        for name in archive.namelist():
            with archive.open(name) as part:
                corner = re.search(rb'<dimension ref="\w+:([A-Z]{1,3})(\d+)"', part.read(4096))
            if corner:
                columns = sum((c - 64) * 26**k for k, c in enumerate(reversed(corner[1])))
                too_large |= columns * int(corner[2]) > MAX_CELLS
    if too_large:
        problem = f"the workbook is past the limit of {MAX_CELLS:,} cells a sheet"
        raise InputError(path, "", problem, "Save the table alone as CSV.")


def _as_text(cell: object) -> str:
    """Times are rounded to the second, since a sheet holds them as fractions of a day."""
    if isinstance(cell, float):
        text = repr(cell).removesuffix(".0")
        return f"{text}0" if text[-4:-3] == "." else text  # 1.0120 cannot be taken for 1,012
    if isinstance(cell, dt.time):
        cell = dt.datetime.combine(_DAY_ZERO, cell)
    elif isinstance(cell, dt.date) and not isinstance(cell, dt.datetime) and cell.year <= 1900:
        cell = dt.datetime.combine(cell, dt.time())
    if isinstance(cell, dt.datetime):
        if cell.year > 1900:
            return f"{cell + _HALF_SECOND:%Y-%m-%d %H:%M:%S}"
        cell = cell - _DAY_ZERO
    if isinstance(cell, dt.timedelta):
        seconds = round(cell.total_seconds())
        return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}"
    return " ".join(str(cell).split())
