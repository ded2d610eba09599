"""The formats of meter data that are no plain table: NEM12 and Green Button."""

import datetime as dt
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ....solver.errors import InputError
from .numbers import MISSING_WORDS
from .table import Format, Table

if TYPE_CHECKING:
    from xml.etree.ElementTree import Element

_NEM12 = re.compile(r"(?m)^\W*200\W.*\n\W*300\W+\d{8}\W|\A\W*100\W+NEM12")
_TO_KILO = {"": 1e-3, "k": 1.0, "m": 1e3}
_ESPI = "{http://naesb.org/espi}"
_ATOM = "{http://www.w3.org/2005/Atom}"
_ESPI_WH = "72"
_ESPI_TOTALS = ("1", "2", "3", "9")  # readings of a register, and not of an interval
_FLOWS = {"1": "delivered", "4": "net", "19": "received"}
_PERIODS = re.compile(r"(?im)^\W*Energy\s+(\w+)\s+time period\W+Usage.*kilowatt-hours")
_PERIOD = re.compile(r'\W*(\d[^,"]+\sto\s[^,"]+)"?,"?([^,"]*)')
_LOAD = {"load": "energy"}


def read_meter_file(path: Path, text: str, head: str) -> Table | None:
    """The table of a file in one of these formats: a row for each meter, channel and interval."""
    if _NEM12.search(head):
        return _nem12(path, text)
    if "naesb.org/espi" in head and head.lstrip().startswith("<"):
        return _green_button_xml(path, text)
    if _PERIODS.search(head):
        return _green_button_blocks(path, text)
    return None


def _nem12(path: Path, text: str) -> Table:
    """Australia's format: record 200 names a channel, 300 holds a day, and 400 its quality."""
    days: list[tuple[int, str, str, str]] = []  # line, NMI, channel and unit
    energies, starts = [], []
    channel: list[str] = []
    separator = max(",;\t|", key=re.sub(r"(?<=\d),(?=\d)", "", text[:5000]).count)
    for number, line in enumerate(text.split("\n"), 1):
        cells = [cell.strip(' "').replace(",", ".") for cell in line.split(separator)]
        try:
            if cells[0] == "200":
                channel = cells
            elif cells[0] == "300":
                count = 1440 // int(channel[8])
                prefix, unit = re.findall("^([km]?)(.*)", channel[7].lower())[0]
                day_cells, quality = cells[2 : 2 + count], cells[2 + count]
                if not quality[:1].isalpha():
                    raise ValueError(quality)
                energy = np.array(
                    ["nan" if c.lower() in MISSING_WORDS else c for c in day_cells], float
                )
                energies.append(energy * (np.nan if quality == "N" else _TO_KILO[prefix]))
                midnight = dt.datetime.strptime(cells[1], "%Y%m%d").replace(tzinfo=dt.UTC)
                starts.append(midnight.timestamp() + 86400 / count * np.arange(count))
                days.append((number, channel[1], channel[4], f"k{unit}".replace("w", "W")))
            elif cells[0] == "400" and cells[3] == "N":  # null data, written as zeros
                energies[-1][int(cells[1]) - 1 : int(cells[2])] = np.nan
        except (ValueError, IndexError, ZeroDivisionError):
            problem = f"this NEM12 record {cells[0]} is damaged, or does not fit its record 200"
            raise InputError(path, f"line {number}", problem, "Export the file again.") from None
    if not days:
        raise InputError(path, "", "this NEM12 file has no interval data", "Export it again.")
    day = np.repeat(np.arange(len(days)), list(map(len, energies)))
    lines, *names = (np.array(column)[day] for column in zip(*days, strict=True))
    columns = [*zip([("NMI",), ("channel",), ("unit",)], names, strict=True)]
    columns.append((("energy",), np.concatenate(energies)))
    # Market time has no daylight saving. Western Power's market is on its own clock.
    zone = dt.timezone(dt.timedelta(hours=8 if "WPNTK" in text[:200] else 10))
    format = Format("NEM12", zone, "start", columns=_LOAD, series=(0, 1))
    return Table.of(path, columns, format, np.concatenate(starts), lambda row: f"line {lines[row]}")


def _green_button_blocks(path: Path, text: str) -> Table:
    """Green Button as text, where each block of rows is headed by the energy's direction."""
    rows, direction = [], ""
    for number, line in enumerate(text.replace("\xa0", " ").split("\n"), 1):
        if heading := _PERIODS.match(line):
            direction = heading[1]
        elif direction and (cells := _PERIOD.match(line)):
            rows.append((number, cells[1], direction, cells[2]))
    lines, *cells_by_column = list(zip(*rows, strict=True)) or [()] * 4
    labels = [("time period",), ("direction",), ("kWh", "energy")]
    columns = list(zip(labels, cells_by_column, strict=True))
    format = Format("Green Button", columns=_LOAD, series=(1,))
    return Table.of(path, columns, format, place=lambda row: f"line {lines[row]}")


def _green_button_xml(path: Path, text: str) -> Table:
    """Green Button as an Atom feed. Only readings in watt-hours count, which leaves out gas."""
    from xml.etree import ElementTree

    rows = []
    try:
        feed = ElementTree.fromstring(text.lstrip())
        for entry, meter, kind in _interval_blocks(feed):
            total = kind.findtext(f"{_ESPI}accumulationBehaviour") in _ESPI_TOTALS
            if kind.findtext(f"{_ESPI}uom") != _ESPI_WH or total:
                continue
            to_kwh = 10.0 ** (int(kind.findtext(f"{_ESPI}powerOfTenMultiplier") or 0) - 3)
            flow = _FLOWS.get(kind.findtext(f"{_ESPI}flowDirection") or "1", "other")
            for reading in entry.iter(f"{_ESPI}IntervalReading"):
                start = float(reading.findtext(f"{_ESPI}timePeriod/{_ESPI}start") or "none")
                value = float(reading.findtext(f"{_ESPI}value") or "nan")
                rows.append((start, meter, flow, value * to_kwh))
        home = _local_zone(feed)
    except (ElementTree.ParseError, ValueError, OverflowError) as error:
        problem = f"the Green Button file is damaged ({error})"
        raise InputError(path, "", problem, "Download it again.") from None
    if not rows:
        problem = "this Green Button file has no intervals of electric energy"
        raise InputError(path, "", problem, "Download the electricity meter's interval data.")
    starts, *cells_by_column = zip(*rows, strict=True)
    columns = list(
        zip([("meter",), ("direction",), ("kWh", "energy")], cells_by_column, strict=True)
    )
    format = Format("Green Button XML", dt.UTC, "start", home=home, columns=_LOAD, series=(0, 1))
    return Table.of(path, columns, format, np.array(starts))


def _interval_blocks(feed: "Element") -> list[tuple["Element", str, "Element"]]:
    """Each entry of readings, with its meter and its ReadingType, which the links lead to."""

    def holding(tag: str) -> list["Element"]:
        entries = feed.iter(f"{_ATOM}entry")
        return [entry for entry in entries if entry.find(f".//{_ESPI}{tag}") is not None]

    def links(entry: "Element", *relations: str) -> list[str]:
        every = entry.findall(f"{_ATOM}link")
        return [link.get("href", "") for link in every if link.get("rel") in relations]

    kinds = {
        "".join(links(entry, "self")): next(entry.iter(f"{_ESPI}ReadingType"))
        for entry in holding("ReadingType")
    }
    related = [links(entry, "related") for entry in holding("MeterReading")]
    blocks = []
    for entry in holding("IntervalReading"):
        own = links(entry, "self", "up")
        parents = {*own, *(link.rpartition("/")[0] for link in own)}
        linked = [kinds[k] for to in related if parents & set(to) for k in to if k in kinds]
        if len(linked or kinds) != 1:
            raise ValueError("its readings are linked to no unit")
        meter = re.search(r"UsagePoint/([^/]+)", " ".join(own))
        blocks.append((entry, meter[1] if meter else "", (linked or [*kinds.values()])[0]))
    return blocks


def _local_zone(feed: "Element") -> dt.tzinfo | None:
    """The meter's standard time."""
    offset_s = feed.findtext(f".//{_ESPI}tzOffset")
    return dt.timezone(dt.timedelta(seconds=int(offset_s))) if offset_s else None
