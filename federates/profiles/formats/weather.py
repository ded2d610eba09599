"""The formats of solar and weather data, known by their headers and read by pvlib."""

import datetime as dt
import re
import tempfile
import unicodedata
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from ....solver.errors import InputError
from . import stations
from .delimited import read_delimited
from .numbers import read_numbers
from .stations import Parsed
from .table import Format, Table, plain

_CELL = r'"?[ \t]*[,;\t|][ \t]*"?'  # between two cells, however a spreadsheet saved them
_HEADER = 20_000  # characters
_US_ZONE = "(?:[PMCEH]|AK)ST"


@dataclass(frozen=True)
class _Kind:
    name: str
    header: str  # a pattern for its first lines, in which a comma stands for any separator
    parse: Callable[[Any, Path, str], Parsed] | None  # given pvlib.iotools, the file and its head
    commas: bool = False  # it has comma-separated cells, which a spreadsheet may have changed
    # What the header lays down. With it a file that pvlib cannot read is read as a plain table.
    plainly: Callable[[str], Format] | None = None


def read_weather(path: Path, text: str, head: str, decimal: str | None) -> Table | None:
    """The table of a file in one of these formats. pvlib is loaded only for such a file."""
    for kind in _KINDS:
        if found := re.search(r'(?mi)^[ "]*(?:' + kind.header.replace(",", _CELL) + ")", head):
            break
    else:
        return None
    table = _read(kind, path, text, found.start(), decimal)
    return _with_sum_of_parts(table, decimal) if kind.name == "PVGIS" else table


def _read(kind: _Kind, path: Path, text: str, start: int, decimal: str | None) -> Table:
    own = text[start:]
    failure: object = None
    if kind.parse is not None:
        try:
            frame, clock_s, format = _parse(
                kind.parse, stations.with_commas(own) if kind.commas else own
            )
        except stations.NoCourseOfTheDay:
            problem = f"this {kind.name} file holds sums over days or months"
            raise InputError(path, "", problem, "Download steps of an hour or less.") from None
        except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
            failure = str(error).partition("\n")[0][:120]
        else:
            columns = [((str(name).strip(),), _cells(frame[name])) for name in frame.columns]
            return Table.of(path, columns, replace(format, name=kind.name), clock_s)
    try:
        if kind.plainly is not None:
            format = replace(kind.plainly(own[:_HEADER]), name=kind.name)
            return replace(read_delimited(path, text, decimal), format=format)
    except (ValueError, LookupError, OverflowError) as error:
        failure = error
    problem = f"this starts like {kind.name}, but cannot be read as such ({failure})"
    cure = "Use the file as it was downloaded, or save just its times and values as CSV."
    raise InputError(path, "", problem, cure)


def _with_sum_of_parts(table: Table, decimal: str | None) -> Table:
    """PVGIS may give the beam, diffuse and reflected irradiance on the plane, but not all of it."""
    names = [plain(table.heading(column)) for column in range(table.width)]
    parts = [column for column, name in enumerate(names) if name in ("gbi", "gdi", "gri")]
    if len(parts) < 3:
        return table
    total = pa.array(sum(read_numbers(table, column, decimal).values for column in parts))
    labels = [*table.labels, ("G(i)",)]
    return replace(table, labels=labels, read=lambda c: table.read(c) if c < len(names) else total)


def _parse(parse: Callable[[Any, Path, str], Parsed], text: str) -> Parsed:
    """pvlib gets a clean copy: some of its readers take only a path, in the system's encoding."""
    from pvlib import iotools  # type: ignore[import-untyped]

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        copy = Path(folder, "weather")
        copy.write_text(unicodedata.normalize("NFKC", text), "ascii", "replace")
        frame, clock_s, format = parse(iotools, copy, text[:_HEADER])
    if not np.isfinite(clock_s).all():
        raise ValueError("a row has no time")
    return frame, clock_s, format


def _cells(column: Any) -> Any:
    if column.dtype.kind in "if":
        return column.to_numpy()
    return column.fillna("").astype(str).tolist()


_STATION = r"\S.*\n +-?\d+\.\d+ +-?\d+\.\d+ +-?\d+ "
_KINDS = (
    _Kind("EPW", r"LOCATION,.*\n\W*DESIGN CONDITIONS", stations.epw, commas=True),
    _Kind("TMY2", r"\d{5} .{22} .. +-?\d+ [NS] +\d+ +\d+ [EW] ", stations.tmy2),
    _Kind(
        "SolarAnywhere", r"\d+,.*\n\W*ObservationTime\(LST\)", stations.solaranywhere, commas=True
    ),
    _Kind(
        "TMY3",
        r"\d+,.*\n\W*Date \(MM/DD/YYYY\),Time \(HH:MM\)",
        stations.tmy3,
        True,
        stations.tmy3_header,
    ),
    _Kind(
        "TMY3 without its header",
        r"Date \(MM/DD/YYYY\),Time \(HH:MM\),(ETR|GHI) \(W/m\^2\)",
        None,
        plainly=lambda _: stations.solar_format("", None, "end"),
    ),
    _Kind(
        "NSRDB",
        r"(?=.*Latitude).*Time Zone.*\n\W*\w.*\n\W*(?=.*Year).*Hour",
        stations.nsrdb,
        True,
        stations.nsrdb_header,
    ),
    _Kind("PVGIS", r'\{\s*"inputs":\s*\{\s*"location"', stations.pvgis),
    _Kind(
        "PVGIS",
        r"Latitude \(decimal degrees\):(?s:.*)\n\W*(.*,)?time(\(UTC\))?\b",
        stations.pvgis,
        plainly=lambda _: stations.solar_format("", dt.UTC, "instant"),
    ),
    _Kind(
        "PVWatts",
        r"PVWatts:? Hourly",
        None,
        plainly=lambda _: stations.solar_format("", None, "start", True),
    ),
    _Kind("SURFRAD", _STATION + r"m +version \d", stations.surfrad),
    _Kind("SOLRAD", _STATION + r"+-?\d+ +version \d", stations.solrad),
    _Kind("SRML", r"\A9\d{4}\t(19|20)\d\d(\t\d{4}\t0)+\s*\n\d+\t", stations.srml),
    _Kind(
        "MIDC",
        rf"DATE \(MM/DD/YYYY\),{_US_ZONE},",
        stations.midc,
        commas=True,
        plainly=lambda _: stations.solar_format("", None, "instant"),
    ),
    _Kind("MIDC", rf"((Unnamed: 0)?,)?Year,DOY,{_US_ZONE},", stations.midc, commas=True),
    _Kind(
        "CAMS", r"# Coding: .*\n# File format version(?s:.*)\n# Observation period;", stations.cams
    ),
)
