"""Opens a profile's file in the format that its content shows, or names one that is not read."""

import re
from dataclasses import replace
from pathlib import Path

from ....solver.errors import InputError
from ...text import decode_text, read_bytes
from .delimited import read_delimited
from .loadshapes import BINARY_SHAPES, defines_load_shapes, read_binary_shape, read_load_shapes
from .metering import read_meter_file
from .parquet import read_parquet
from .table import Format, Table
from .weather import read_weather
from .workbook import is_workbook, sheet_as_text

HEAD = 20_000  # a format shows in this many characters

_RECORDER = re.compile(r"\W*# (file|date|target)\.{4}")
_RECORDED_SUN = re.compile(
    r"(.*:)?(solar_(global|direct|diffuse|horiz|flux\w*|north\w*|south\w*|east|west)"
    r"|global_horizontal_extra|Insolation)"
)
_AS_CSV = "Export the series as CSV or Parquet."
_BINARY_NOT_READ = {
    b"CDF\x01": "NetCDF",
    b"CDF\x02": "NetCDF",
    b"\x89HDF": "HDF5 or NetCDF",
    b"GRIB": "GRIB",
    b"MATLAB ": "MATLAB's .mat",
    b"SQLite format": "SQLite",
    b"ARROW1": "Feather",
}
_TEXT_NOT_READ = {
    r"\A\W*100\W+NEM13": ("NEM13, which holds bills' readings", "Ask for NEM12 interval data."),
    r"\A\s*(\{\s*\"|\[\s*[{\[])": ("JSON", _AS_CSV),
    r"(?i)\A\s*<(!doctype html|html|table)": ("a web page", "Download the data file itself."),
    r"\A\s*<[?\w]+[^<>]*>\s*<": ("XML other than Green Button's", _AS_CSV),
    r"\A\*[UC]0001": ("BSRN's station-to-archive", _AS_CSV),
    r"\A\d{5} \d{8} \d{4} \d{8} \d{4} ": ("NOAA's USCRN", "Save its times and SOLARAD as CSV."),
}


def open_table(path: Path, decimal: str | None = None, sheet: str | None = None) -> Table:
    """The file's table. `sheet` picks one of a workbook."""
    data = read_bytes(path)
    if is_workbook(data):
        text, name = sheet_as_text(path, data, sheet)
        return _read_text(path, text, decimal).within(f"sheet {name!r} of a workbook")
    if sheet is not None:
        raise InputError(path, "", "this is not a workbook", "Remove sheet.")
    if data.startswith(b"PAR1"):
        return read_parquet(path, data)
    if path.suffix.lower() in BINARY_SHAPES:
        return read_binary_shape(path, data)
    for start, name in _BINARY_NOT_READ.items():
        if data.startswith(start) and b"\x00" in data[:HEAD]:
            raise _not_read(path, name, _AS_CSV)
    if b"\x00" in data and data.count(0) < len(data) // 50:
        data = data.replace(b"\x00", b"")  # the padding of a logger, not the zeros of UTF-16
    return _read_text(path, decode_text(data, path), decimal)


def _read_text(path: Path, text: str, decimal: str | None) -> Table:
    if defines_load_shapes(text):
        return read_load_shapes(path, text)
    head = text[:HEAD]
    if table := read_weather(path, text, head, decimal) or read_meter_file(path, text, head):
        return table
    for pattern, (name, cure) in _TEXT_NOT_READ.items():
        if re.match(pattern, head):
            raise _not_read(path, name, cure)
    table = read_delimited(path, text, decimal)
    return _as_recorder(table) if _RECORDER.match(head) else table


def _as_recorder(table: Table) -> Table:
    """GridLAB-D records the sun in W/ft², and does not say so."""
    labels = [
        ("W/ft2", *own) if own and _RECORDED_SUN.fullmatch(own[0]) else own for own in table.labels
    ]
    return replace(table, labels=labels, format=Format("GridLAB-D recorder"))


def _not_read(path: Path, name: str, cure: str) -> InputError:
    return InputError(path, "", f"this format is not read: {name}", cure)
