"""One file of many meters, each of which gives the model's load of its name a profile."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from ...solver.arrays import Ints
from ...solver.errors import InputError
from ..feeder import FeederModel
from ..series import Profile
from ..text import listing, quoted
from .clock import Span
from .description import describe_times
from .formats.opening import open_table
from .formats.table import Table
from .matching import LoadNames, find_meters, match_loads
from .reader import Reader
from .settings import MeterSource
from .timeline import Timeline
from .units import in_kw, scaled

MOST_NOTICES = 3


@dataclass(frozen=True)
class Metered:
    """The loads' multipliers by their names, and what to tell the user."""

    loads: dict[str, Profile]
    notices: tuple[str, ...]


@dataclass(frozen=True)
class _Reading:
    """One meter's profile, and what there is to say about it."""

    profile: Profile
    peak: float
    unit: str | None
    total: bool
    times: str


def read_meters(
    path: Path,
    source: MeterSource,
    span: Span,
    model: FeederModel,
    taken: Collection[int] = (),
) -> Metered:
    """The loads in `taken` have a profile already, and keep it."""
    reader = Reader(open_table(path, source.decimal, source.sheet), source, span)
    loads, renamed = LoadNames(model), {m.lower(): n for m, n in (source.names or {}).items()}
    names = loads.names
    by, series = find_meters(reader, source, loads, renamed)
    skipped = [
        m for m in series if any(fnmatchcase(m.lower(), p.lower()) for p in source.skip or ())
    ]
    matched = match_loads(
        reader.table, [m for m in series if m not in skipped], loads, renamed, series
    )
    fed = {
        meter: free for meter, of in matched.items() if (free := [k for k in of if k not in taken])
    }

    lines = _timelines(reader, {meter: series[meter][1] for meter in fed}, source)
    readings: dict[str, _Reading] = {}
    for meter, own in fed.items():
        try:
            rated_kw = float(loads.nominal_kw[own].sum())
            readings[meter] = _read(reader, next(lines), series[meter][0], source, rated_kw)
        except InputError as error:
            raise _of_meter(error, meter, source) from None
    _check_alike(reader.table, readings)
    profiles = {names[k]: readings[meter].profile for meter, own in fed.items() for k in own}

    notices = _what_was_read(reader, readings, f"of {len(series)} meters, {by}", source)
    if strays := [meter for meter in series if meter not in matched and meter not in skipped]:
        notices.append(f"{path.name}: no load has the name of the meters {listing(strays)}")
    rest = [n for k, n in enumerate(names) if n not in profiles and k not in taken]
    if rest := [name for name in rest if loads.nominal_kw[loads.of(name)].any()]:
        notices.append(f"{path.name}: no meter feeds the loads {listing(rest)}")
    return Metered(profiles, tuple(notices))


def _read(
    reader: Reader, line: Timeline, index: int, source: MeterSource, rated_kw: float
) -> _Reading:
    column = reader.column(line, index, source, "load")
    values = in_kw(column, source) if source.real_kw else scaled(column, source, "load")
    if source.real_kw and not rated_kw:
        problem = "its load has no nominal kW to scale"
        raise column.fault(None, problem, "Give the load some kW in the model.")
    profile = reader.played(column, values / (rated_kw if source.real_kw else 1), "pu", source)
    times = describe_times(column.line, reader.span)
    return _Reading(profile, float(np.nanmax(values)), column.unit, column.per_hour, times)


def _check_alike(table: Table, readings: Mapping[str, _Reading]) -> None:
    """An idle meter's running total looks like a steady energy, so the other meters decide."""
    kinds = {reading.total: meter for meter, reading in readings.items()}
    if len(kinds) > 1:
        problem = f"{kinds[True]!r} looks like a running total, and {kinds[False]!r} does not"
        raise table.fault(None, problem, "Add cumulative = true if all are, or cumulative = false.")


def _what_was_read(
    reader: Reader, readings: Mapping[str, _Reading], layout: str, source: MeterSource
) -> list[str]:
    """One notice for the file, and the first few about single meters."""
    if not readings:
        return []
    file, top = reader.table.path.name, max(readings, key=lambda meter: readings[meter].peak)
    units = " or ".join(sorted({reading.unit for reading in readings.values() if reading.unit}))
    values = (f" in {units}" if units else "") + ", as running totals" * readings[top].total
    peak = f"{readings[top].peak:.5g} {'kW' if source.real_kw else 'pu'}"
    told = (
        f"meters is read from {file} ({reader.table.format.name}): {len(readings)} {layout}"
        f"{values}; highest peak {peak} at {top}; {readings[top].times}"
    )
    whose: dict[str, list[str]] = {}
    for meter, reading in readings.items():
        for notice in reading.profile.notices:
            whose.setdefault(notice, []).append(meter)
    notices = [
        notice if len(meters) == len(readings) else f"{notice} (at {listing(meters, 4)})"
        for notice, meters in whose.items()
    ]
    if len(notices) > MOST_NOTICES + 1:
        notices[MOST_NOTICES:] = [f"{file}: {len(notices) - MOST_NOTICES} more notices like these"]
    return [told, *notices]


def _timelines(reader: Reader, rows: Mapping[str, Ints], source: MeterSource) -> Iterator[Timeline]:
    """Each meter's times. All count from one day: unless it is given, the first in the file."""
    if source.date is None and reader.span.date is None and reader.stamps.dated:
        earliest = min(rows.values(), key=lambda own: reader.stamps.seconds[own].min())
        source = source.model_copy(update={"date": reader.timeline(earliest, source).date})
    last: tuple[Ints, Timeline] | None = None
    for own in rows.values():
        if last is None or not reader.stamps.at(own).equals(reader.stamps.at(last[0])):
            last = own, reader.timeline(own, source)
        first, line = last
        if own is not first:  # the same stamps in other rows
            moved, skipped = (own[np.searchsorted(first, r)] for r in (line.rows, line.skipped))
            line = replace(line, rows=moved, skipped=skipped)
        yield line


def _of_meter(error: InputError, meter: str, source: MeterSource) -> InputError:
    """The same fault, naming its meter and how to do without it."""
    place = ", ".join(filter(None, (f"meter {meter!r}", error.place)))
    if "multiplier" in error.problem:
        cure = "Add real_kw = true to draw what it measured, or peak = 1 to use only its shape."
    else:
        skip = ", ".join(map(quoted, (*(source.skip or ()), meter)))
        cure = f"{error.cure} To leave the meter out, write skip = [{skip}]."
    return InputError(error.file, place, error.problem, cure)
