"""Each weather format as pvlib reads it, with its column, its zone and what its stamps mark.

Each function takes `pvlib.iotools`, a clean copy of the file, and the file's first lines.
"""

import csv
import datetime as dt
import io
import re
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from ....solver.arrays import Floats
from .table import Format, Marks

Frame: TypeAlias = Any  # a pandas DataFrame
Parsed: TypeAlias = tuple[Frame, Floats, Format]  # with each row's stamp on the file's clock

_AVERAGING: dict[str, Marks] = {"End": "end", "Beginning": "start", "Start": "start"}


class NoCourseOfTheDay(Exception):
    """A file's steps are too long to tell day from night."""


def with_commas(text: str) -> str:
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


def _clock_s(stamps: Any) -> Floats:
    return np.asarray((stamps.tz_localize(None) - np.datetime64(0, "s")).total_seconds())


def _zone(hours: float) -> dt.tzinfo:
    return dt.timezone(dt.timedelta(hours=hours))


def solar_format(
    heading: str, zone: dt.tzinfo | None, marks: Marks, typical: bool = False
) -> Format:
    return Format("", zone, marks, typical, columns={"irradiance": heading} if heading else {})


def epw(iotools: Any, copy: Path, head: str) -> Parsed:
    frame, site = iotools.read_epw(copy)
    starts_s, zone = _clock_s(frame.index), _zone(site["TZ"])
    if offset := re.search(r"Irradiance Time Offset \(h\): ?(\S+)", head):
        # PVGIS writes instants in UTC, whatever zone its header names.
        format = replace(solar_format("ghi", dt.UTC, "instant", True), home=zone)
        return frame, starts_s + round(3600 * (1 + float(offset[1]))), format
    hours = frame.groupby(starts_s)["hour"]  # an hour may have several rows
    ends_s = starts_s + 3600 * ((hours.cumcount() + 1) / hours.size().median()).to_numpy()
    return frame, ends_s, solar_format("ghi", zone, "end", True)


def tmy2(iotools: Any, copy: Path, head: str) -> Parsed:
    text = copy.read_text().lstrip()
    city = re.sub(r"(?<=\S) +(?=\S)", lambda gap: "_" * len(gap[0]), text[6:28])
    copy.write_text(f"{text[:6]}{city}{text[28:].rstrip()}\n")  # pvlib takes one word for it
    frame, site = iotools.read_tmy2(copy)
    return frame, _clock_s(frame.index) + 3600, solar_format("GHI", _zone(site["TZ"]), "end", True)


def tmy3(iotools: Any, copy: Path, head: str) -> Parsed:
    frame, _ = iotools.read_tmy3(copy, map_variables=False)
    clock_s = _clock_s(frame.index)
    # pvlib moves what falls on 29 February to 1 March, even 24:00 of the 28th.
    written = frame["Date (MM/DD/YYYY)"].str.match("0?2/2[89]").to_numpy()
    moved = written & frame.index.is_leap_year & (frame.index.month == 3)
    moved &= ~(frame["Date (MM/DD/YYYY)"].str.contains("/29/") & (frame.index.hour == 0)).to_numpy()
    return frame, clock_s - 86400 * moved, tmy3_header(head)


def tmy3_header(head: str) -> Format:
    zone = _zone(float(next(csv.reader(with_commas(head).split("\n")))[3]))
    return solar_format("GHI (W/m^2)", zone, _averaging(head), "Timeseries" not in head)


def _averaging(head: str) -> Marks:
    stated = re.search(r"Averaging Method: (\w+)", head)
    return _AVERAGING.get(stated[1], "instant") if stated else "end"


def solaranywhere(iotools: Any, copy: Path, head: str) -> Parsed:
    frame, site = iotools.read_solaranywhere(copy, map_variables=False)
    heading = "Global Horizontal Irradiance (GHI) W/m2"
    format = solar_format(heading, _zone(site["TZ"]), _averaging(head), "Type: Typical" in head)
    return frame, _clock_s(frame.index), format


def nsrdb(iotools: Any, copy: Path, head: str) -> Parsed:
    frame, _ = iotools.read_nsrdb_psm4(copy, map_variables=False)
    return frame, _clock_s(frame.index), nsrdb_header(head)


def nsrdb_header(head: str) -> Format:
    """SAM's weather files have this header too, and some give hourly means with no minute."""
    keys, values, headings = list(csv.reader(with_commas(head).lower().split("\n")[:3]))
    site = dict(zip(keys, values, strict=False))
    zone = _zone(float(site["time zone"]))
    format = solar_format(
        "GHI" * ("ghi" in headings), zone, "instant" if "minute" in headings else "start"
    )
    return replace(format, home=_zone(float(site.get("local time zone", site["time zone"]))))


def pvgis(iotools: Any, copy: Path, head: str) -> Parsed:
    typical = "months_selected" in head or "month,year" in head
    read = iotools.read_pvgis_tmy if typical else iotools.read_pvgis_hourly
    frame, about = read(copy, "json" if head.startswith("{") else "csv", map_variables=False)
    if not typical and re.search(r"(?m)^\s*\d{8}:\d{4},", _after_rows(copy, len(frame))):
        raise ValueError("pvlib stops at a blank row")
    frame.insert(0, "time", frame.index.strftime("%Y-%m-%d %H:%M"))
    offset_h = about["inputs"].get("irradiance time offset", 0)
    offset_h = about["inputs"].get("location", {}).get("irradiance_time_offset", offset_h)
    format = solar_format("G(h)" if typical else "G(i)", dt.UTC, "instant", typical)
    return frame, _clock_s(frame.index) + round(3600 * offset_h), format


def _after_rows(copy: Path, count: int) -> str:
    return "\n".join(copy.read_text().partition("\ntime,")[2].split("\n")[count + 1 :])


def surfrad(iotools: Any, copy: Path, head: str) -> Parsed:
    frame, _ = iotools.read_surfrad(copy)
    return frame, _clock_s(frame.index), solar_format("ghi", dt.UTC, "end")


def solrad(iotools: Any, copy: Path, head: str) -> Parsed:
    if "Madison" in head:  # pvlib knows this station's longer rows by the file's name
        copy = copy.rename(copy.with_name("msn"))
    frame, site = iotools.read_solrad(copy)
    format = replace(solar_format("ghi", dt.UTC, "end"), home=_zone(site["TZ"]))
    return frame, _clock_s(frame.index), format


def srml(iotools: Any, copy: Path, head: str) -> Parsed:
    frame = iotools.read_srml(copy)
    frame.insert(0, "day", frame.index.dayofyear)
    frame.insert(1, "time", frame.index.strftime("%H:%M"))
    sensors = [name for name in frame.columns if re.fullmatch(r"ghi_\d", name)]
    format = solar_format(sensors[0] if len(sensors) == 1 else "", _zone(-8), "end")
    starts_s = _clock_s(frame.index)
    return frame, starts_s + starts_s[1] - starts_s[0], format


def midc(iotools: Any, copy: Path, head: str) -> Parsed:
    headings = next(csv.reader(head.split("\n")))
    raw, extra = "DOY" in headings, headings[0] == "Year"
    if extra:  # pvlib expects the logger's column in front
        copy.write_text(re.sub(r"(?m)^(?=.)", "0,", copy.read_text()))
    frame = iotools.read_midc(copy, raw_data=raw, usecols=range(len(headings) + extra))
    zone = dt.timezone(frame.index[0].utcoffset())
    return frame.iloc[:, int(extra) :], _clock_s(frame.index), solar_format("", zone, "instant")


def cams(iotools: Any, copy: Path, head: str) -> Parsed:
    frame, about = iotools.read_cams(copy, label="left", map_variables=False)
    if about["time_step"] in ("1d", "1M"):
        raise NoCourseOfTheDay
    zone = None if "solar" in about["Time reference"].lower() else dt.UTC
    format = solar_format("GHI" if "GHI" in frame else "Clear sky GHI", zone, "start")
    return frame, _clock_s(frame.index), format
