"""The formats of solar and weather data, known by their headers and read by pvlib."""

import csv
import datetime as dt
import io
import re
import tempfile
import unicodedata
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ....solver.arrays import Floats
from ....solver.errors import InputError
from .delimited import read_delimited
from .table import Format, Marks, Table

Frame: TypeAlias = Any  # a pandas DataFrame
Parsed: TypeAlias = tuple[Frame, Floats, Format]  # with each row's stamp on the file's clock

_CELL = r'"?[ \t]*[,;\t|][ \t]*"?'  # between two cells, however a spreadsheet saved them
_US_ZONE = "(?:[PMCEH]|AK)ST"
_AVERAGING: dict[str, Marks] = {"End": "end", "Beginning": "start", "Start": "start"}


class _NoCourseOfTheDay(Exception):
    """A file's steps are too long to tell day from night."""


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
        if found := re.search(r'(?m)^[ "]*(?:' + kind.header.replace(",", _CELL) + ")", head):
            break
    else:
        return None
    own = text[found.start() :]
    failure: object = None
    if kind.parse is not None:
        try:
            frame, clock_s, format = _parse(kind.parse, _with_commas(own) if kind.commas else own)
        except _NoCourseOfTheDay:
            problem = f"this {kind.name} file holds sums over days or months"
            raise InputError(path, "", problem, "Download steps of an hour or less.") from None
        except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError) as error:
            failure = str(error).partition("\n")[0][:120]
        else:
            columns = [((str(name).strip(),), _cells(frame[name])) for name in frame.columns]
            return Table.of(path, columns, replace(format, name=kind.name), clock_s)
    try:
        if kind.plainly is not None:
            format = replace(kind.plainly(own[: len(head)]), name=kind.name)
            return replace(read_delimited(path, text, decimal), format=format)
    except (ValueError, LookupError, OverflowError) as error:
        failure = error
    problem = f"this starts like {kind.name}, but cannot be read as such ({failure})"
    cure = "Use the file as it was downloaded, or save just its times and values as CSV."
    raise InputError(path, "", problem, cure)


def _parse(parse: Callable[[Any, Path, str], Parsed], text: str) -> Parsed:
    """pvlib gets a clean copy: some of its readers take only a path, in the system's encoding."""
    from pvlib import iotools  # type: ignore[import-untyped]

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        copy = Path(folder, "weather")
        copy.write_text(unicodedata.normalize("NFKC", text), "ascii", "replace")
        frame, clock_s, format = parse(iotools, copy, text[:10_000])
    if not np.isfinite(clock_s).all():
        raise ValueError("a row has no time")
    return frame, clock_s, format


def _with_commas(text: str) -> str:
    """Undo what saving from a spreadsheet does: other separators, decimal commas, empty rows."""
    separator = max(",;\t|", key=re.sub(r'"[^"]*"|(?<=\d),(?=\d)', "", text[:2000]).count)
    lines = [line for line in text.split("\n") if line.strip(f' \t"`{separator}')]
    rows = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    saved = io.StringIO()
    try:
        cells = ([cell.strip() for cell in row] for row in rows if not row[0].startswith("#"))
        csv.writer(saved, lineterminator="\n").writerows(cells)
    except csv.Error as error:
        raise ValueError(error) from None
    clean = re.sub(r"(?m),+$", "", saved.getvalue())
    return re.sub(r'"([+-]?\d+),(\d+)"', r"\1.\2", clean) if separator == ";" else clean


def _cells(column: Any) -> Any:
    if column.dtype.kind in "if":
        return column.to_numpy()
    return column.fillna("").astype(str).tolist()


def _clock_s(stamps: Any) -> Floats:
    return np.asarray((stamps.tz_localize(None) - np.datetime64(0, "s")).total_seconds())


def _zone(hours: float) -> dt.tzinfo:
    return dt.timezone(dt.timedelta(hours=hours))


def _sun(heading: str, zone: dt.tzinfo | None, marks: Marks, typical: bool = False) -> Format:
    return Format("", zone, marks, typical, columns={"irradiance": heading} if heading else {})


def _epw(iotools: Any, copy: Path, head: str) -> Parsed:
    frame, site = iotools.read_epw(copy)
    starts_s, zone = _clock_s(frame.index), _zone(site["TZ"])
    if offset := re.search(r"Irradiance Time Offset \(h\): ?(\S+)", head):
        # PVGIS writes instants in UTC, whatever zone its header names.
        format = replace(_sun("ghi", dt.UTC, "instant", True), home=zone)
        return frame, starts_s + round(3600 * (1 + float(offset[1]))), format
    hours = frame.groupby(starts_s)["hour"]  # an hour may have several rows
    ends_s = starts_s + 3600 * ((hours.cumcount() + 1) / hours.size().median()).to_numpy()
    return frame, ends_s, _sun("ghi", zone, "end", True)


def _tmy2(iotools: Any, copy: Path, head: str) -> Parsed:
    text = copy.read_text().lstrip()
    city = re.sub(r"(?<=\S) +(?=\S)", lambda gap: "_" * len(gap[0]), text[6:28])
    copy.write_text(f"{text[:6]}{city}{text[28:].rstrip()}\n")  # pvlib takes one word for it
    frame, site = iotools.read_tmy2(copy)
    return frame, _clock_s(frame.index) + 3600, _sun("GHI", _zone(site["TZ"]), "end", True)


def _tmy3(iotools: Any, copy: Path, head: str) -> Parsed:
    frame, _ = iotools.read_tmy3(copy, map_variables=False)
    clock_s = _clock_s(frame.index)
    # pvlib moves what falls on 29 February to 1 March, even 24:00 of the 28th.
    written = frame["Date (MM/DD/YYYY)"].str.match("0?2/2[89]").to_numpy()
    moved = written & frame.index.is_leap_year & (frame.index.month == 3)
    moved &= ~(frame["Date (MM/DD/YYYY)"].str.contains("/29/") & (frame.index.hour == 0)).to_numpy()
    return frame, clock_s - 86400 * moved, _tmy3_header(head)


def _tmy3_header(head: str) -> Format:
    zone = _zone(float(next(csv.reader(_with_commas(head).split("\n")))[3]))
    return _sun("GHI (W/m^2)", zone, _averaging(head), "Timeseries" not in head)


def _averaging(head: str) -> Marks:
    stated = re.search(r"Averaging Method: (\w+)", head)
    return _AVERAGING.get(stated[1], "instant") if stated else "end"


def _solaranywhere(iotools: Any, copy: Path, head: str) -> Parsed:
    frame, site = iotools.read_solaranywhere(copy, map_variables=False)
    heading = "Global Horizontal Irradiance (GHI) W/m2"
    format = _sun(heading, _zone(site["TZ"]), _averaging(head), "Type: Typical" in head)
    return frame, _clock_s(frame.index), format


def _nsrdb(iotools: Any, copy: Path, head: str) -> Parsed:
    frame, _ = iotools.read_nsrdb_psm4(copy, map_variables=False)
    return frame, _clock_s(frame.index), _nsrdb_header(head)


def _nsrdb_header(head: str) -> Format:
    """SAM's weather files have this header too, and some give hourly means with no minute."""
    keys, values, headings = list(csv.reader(_with_commas(head).split("\n")[:3]))
    site = dict(zip(keys, values, strict=False))
    zone = _zone(float(site["Time Zone"]))
    format = _sun("GHI" * ("GHI" in headings), zone, "instant" if "Minute" in headings else "start")
    return replace(format, home=_zone(float(site.get("Local Time Zone", site["Time Zone"]))))


def _pvgis(iotools: Any, copy: Path, head: str) -> Parsed:
    typical = "months_selected" in head or "month,year" in head
    read = iotools.read_pvgis_tmy if typical else iotools.read_pvgis_hourly
    frame, about = read(copy, "json" if head.startswith("{") else "csv", map_variables=False)
    if not typical and re.search(r"(?m)^\s*\d{8}:\d{4},", _after_rows(copy, len(frame))):
        raise ValueError("pvlib stops at a blank row")
    frame.insert(0, "time", frame.index.strftime("%Y-%m-%d %H:%M"))
    if "Gb(i)" in frame:  # the beam, diffuse and reflected parts on the plane
        frame["G(i)"] = frame["Gb(i)"] + frame["Gd(i)"] + frame["Gr(i)"]
    offset_h = about["inputs"].get("irradiance time offset", 0)
    offset_h = about["inputs"].get("location", {}).get("irradiance_time_offset", offset_h)
    format = _sun("G(h)" if typical else "G(i)", dt.UTC, "instant", typical)
    return frame, _clock_s(frame.index) + round(3600 * offset_h), format


def _after_rows(copy: Path, count: int) -> str:
    return "\n".join(copy.read_text().partition("\ntime,")[2].split("\n")[count + 1 :])


def _surfrad(iotools: Any, copy: Path, head: str) -> Parsed:
    frame, _ = iotools.read_surfrad(copy)
    return frame, _clock_s(frame.index), _sun("ghi", dt.UTC, "end")


def _solrad(iotools: Any, copy: Path, head: str) -> Parsed:
    if "Madison" in head:  # pvlib knows this station's longer rows by the file's name
        copy = copy.rename(copy.with_name("msn"))
    frame, site = iotools.read_solrad(copy)
    format = replace(_sun("ghi", dt.UTC, "end"), home=_zone(site["TZ"]))
    return frame, _clock_s(frame.index), format


def _srml(iotools: Any, copy: Path, head: str) -> Parsed:
    frame = iotools.read_srml(copy)
    frame.insert(0, "day", frame.index.dayofyear)
    frame.insert(1, "time", frame.index.strftime("%H:%M"))
    sensors = [name for name in frame.columns if re.fullmatch(r"ghi_\d", name)]
    format = _sun(sensors[0] if len(sensors) == 1 else "", _zone(-8), "end")
    starts_s = _clock_s(frame.index)
    return frame, starts_s + starts_s[1] - starts_s[0], format


def _midc(iotools: Any, copy: Path, head: str) -> Parsed:
    headings = next(csv.reader(head.split("\n")))
    raw, extra = "DOY" in headings, headings[0] == "Year"
    if extra:  # pvlib expects the logger's column in front
        copy.write_text(re.sub(r"(?m)^(?=.)", "0,", copy.read_text()))
    frame = iotools.read_midc(copy, raw_data=raw, usecols=range(len(headings) + extra))
    zone = dt.timezone(frame.index[0].utcoffset())
    return frame.iloc[:, int(extra) :], _clock_s(frame.index), _sun("", zone, "instant")


def _cams(iotools: Any, copy: Path, head: str) -> Parsed:
    frame, about = iotools.read_cams(copy, label="left", map_variables=False)
    if about["time_step"] in ("1d", "1M"):
        raise _NoCourseOfTheDay
    zone = None if "solar" in about["Time reference"].lower() else dt.UTC
    format = _sun("GHI" if "GHI" in frame else "Clear sky GHI", zone, "start")
    return frame, _clock_s(frame.index), format


_STATION = r"\S.*\n +-?\d+\.\d+ +-?\d+\.\d+ +-?\d+ "
_KINDS = (
    _Kind("EPW", r"LOCATION,.*\n\W*DESIGN CONDITIONS", _epw, commas=True),
    _Kind("TMY2", r"\d{5} .{22} .. +-?\d+ [NS] +\d+ +\d+ [EW] ", _tmy2),
    _Kind("SolarAnywhere", r"\d+,.*\n\W*ObservationTime\(LST\)", _solaranywhere, commas=True),
    _Kind("TMY3", r"\d+,.*\n\W*Date \(MM/DD/YYYY\),Time \(HH:MM\)", _tmy3, True, _tmy3_header),
    _Kind(
        "TMY3 without its header",
        r"Date \(MM/DD/YYYY\),Time \(HH:MM\),(ETR|GHI) \(W/m\^2\)",
        None,
        plainly=lambda _: _sun("", None, "end"),
    ),
    _Kind("NSRDB", r"Source,.*Time Zone.*\n\W*\w.*\n\W*Year,Month", _nsrdb, True, _nsrdb_header),
    _Kind("PVGIS", r'\{\s*"inputs":\s*\{\s*"location"', _pvgis),
    _Kind(
        "PVGIS",
        r"Latitude \(decimal degrees\):(?s:.*)\n\W*time(\(UTC\))?,",
        _pvgis,
        plainly=lambda _: _sun("", dt.UTC, "instant"),
    ),
    _Kind(
        "PVWatts",
        r"PVWatts:? Hourly",
        None,
        plainly=lambda _: _sun("Plane of Array Irradiance", None, "start", True),
    ),
    _Kind("SURFRAD", _STATION + r"m +version \d", _surfrad),
    _Kind("SOLRAD", _STATION + r"+-?\d+ +version \d", _solrad),
    _Kind("SRML", r"\A9\d{4}\t(19|20)\d\d(\t\d{4}\t0)+\s*\n\d+\t", _srml),
    _Kind(
        "MIDC",
        rf"DATE \(MM/DD/YYYY\),{_US_ZONE},",
        _midc,
        commas=True,
        plainly=lambda _: _sun("", None, "instant"),
    ),
    _Kind("MIDC", rf"((Unnamed: 0)?,)?Year,DOY,{_US_ZONE},", _midc, commas=True),
    _Kind("CAMS", r"# Coding: .*\n# File format version(?s:.*)\n# Observation period;", _cams),
)
