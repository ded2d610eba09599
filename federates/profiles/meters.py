"""One file of many meters, each of which gives the model's load of its name a profile."""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np

from ...solver.arrays import Ints
from ...solver.errors import InputError
from ..feeder import FeederModel
from ..series import Profile
from ..text import did_you_mean, listing
from .clock import Span
from .columns import value_column
from .description import describe_times
from .formats.numbers import looks_numeric
from .formats.opening import open_table
from .formats.table import Table, bare, quoted
from .reader import Reader
from .settings import MeterSource
from .timeline import Timeline
from .units import in_kw, scaled

_UNIT_AT_END = re.compile(r"(?i)[ _.-]+[km]?wh?$")


@dataclass(frozen=True)
class Metered:
    """The loads' multipliers by their names, and what to tell the user."""

    loads: dict[str, Profile]
    notices: tuple[str, ...]


class LoadNames:
    """The model's loads that a meter's name means."""

    def __init__(self, model: FeederModel) -> None:
        self.names = model.network.loads.names
        nominal = model.nominal_loads()
        self.nominal_kw = np.array([kw for _, kw in nominal])
        self._named: dict[str, list[int]] = {}
        for k, (name, (whole, _)) in enumerate(zip(self.names, nominal, strict=True)):
            for spelt in {name.lower(), whole.lower()}:  # GridLAB-D has a load for each phase
                self._named.setdefault(spelt, []).append(k)

    def of(self, meter: str) -> list[int]:
        """Letter case, a class in front and a unit at the end may differ."""
        for name in (meter, bare(meter), _UNIT_AT_END.sub("", meter)):
            for spelt in (name.lower(), name.lower().removeprefix("load.")):
                if spelt in self._named:
                    return self._named[spelt]
        return []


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
    by, series = _series(reader, source, loads, renamed)
    skipped = [
        m for m in series if any(fnmatchcase(m.lower(), p.lower()) for p in source.skip or ())
    ]
    matched = _match(reader.table, [m for m in series if m not in skipped], loads, renamed, series)
    fed = {
        meter: free for meter, of in matched.items() if (free := [k for k in of if k not in taken])
    }

    profiles: dict[str, Profile] = {}
    notices: list[str] = []
    peaks: dict[str, float] = {}
    lines = _timelines(reader, {meter: series[meter][1] for meter in fed}, source)
    for meter, own in fed.items():
        try:
            column = reader.column(next(lines), series[meter][0], source, "load")
            if source.real_kw:
                values, rated_kw = in_kw(column, source), loads.nominal_kw[own].sum()
                if not rated_kw:
                    cure = f"Give {names[own[0]]} some kW in the model."
                    raise column.fault(None, "its load has 0 kW, which cannot be scaled", cure)
            else:
                values, rated_kw = scaled(column, source, "load"), 1.0
            profile = reader.played(column, values / rated_kw, "pu", source)
        except InputError as error:
            raise _of_meter(error, meter, source) from None
        profiles.update(dict.fromkeys((names[k] for k in own), profile))
        peaks[meter] = float(np.nanmax(values))
        notices += [n.replace("bridged", f"at {meter}, bridged") for n in profile.notices]

    notices = list(dict.fromkeys(notices))
    if len(notices) > 3:
        notices[3:] = [f"{path.name}: and {len(notices) - 3} more like that"]
    if strays := [meter for meter in series if meter not in matched and meter not in skipped]:
        notices.append(f"{path.name}: no load has the name of the meters {listing(strays)}")
    if rest := [n for k, n in enumerate(names) if n not in profiles and k not in taken]:
        notices.append(f"{path.name}: no meter feeds the loads {listing(rest)}")
    if peaks:
        top = max(peaks, key=peaks.__getitem__)
        unit = (f" in {column.unit}" if column.unit else "") + ", running totals" * column.per_hour
        notices.insert(
            0,
            f"{path.name} ({reader.table.format.name}): {len(peaks)} of {len(series)} meters, {by}"
            f"{unit}, feed {len(profiles)} loads; highest peak {peaks[top]:.5g}"
            f" {'kW' if source.real_kw else 'pu'} at {top}; {describe_times(column.line, span)}",
        )
    return Metered(profiles, tuple(notices))


def _series(
    reader: Reader, source: MeterSource, loads: LoadNames, renamed: Mapping[str, str]
) -> tuple[str, dict[str, tuple[int, Ints]]]:
    """How the meters are laid out, and the column and rows of each."""
    table, meters, seconds = reader.table, reader.meters, reader.stamps.seconds
    rows = meters.picked(source.meter)

    def names_loads(column: int) -> bool:
        return any(loads.of(name) or name.lower() in renamed for name in meters.names(column)[0])

    naming = meters.stated or [column for column in meters.naming() if names_loads(column)]
    if not naming and (parting := meters.parting(rows, seconds, None)) is not None:
        naming = [parting]
    if naming:
        index = value_column(table, reader.used | {naming[0]}, source, "load")
        groups = meters.groups(naming[0], rows)
        meters.check_single(max(groups.values(), key=len), seconds, index, source.meter)
        by = f"named under {table.name(naming[0])}, with {table.name(index)}"
        return by, {name: (index, own) for name, own in groups.items()}
    columns = [c for c in range(table.width) if c not in reader.used and table.labels[c]]
    columns = [c for c in columns if looks_numeric(table, c) or loads.of(table.heading(c))]
    if source.column is not None:
        columns = [table.find(source.column, "column")]
    series = {table.heading(column): (column, rows) for column in columns}
    if len(series) < len(columns):
        headings = [table.heading(column) for column in columns]
        twice = next(heading for heading in series if headings.count(heading) > 1)
        raise table.fault(None, f"two columns are headed {twice!r}", "Rename or remove one.")
    return "one in each column", series


def _match(
    table: Table,
    meters: Sequence[str],
    loads: LoadNames,
    renamed: Mapping[str, str],
    known: Collection[str],
) -> dict[str, list[int]]:
    """The loads of each meter that has some."""
    spelt = {name.lower() for meter in known for name in (meter, bare(meter))}
    for meter, load in renamed.items():
        if meter not in spelt:
            cure = did_you_mean(meter, known) or f"Its meters are {listing(list(known))}."
            raise table.fault(None, f"it has no meter {meter!r}, which names lists", cure)
        if not loads.of(load):
            cure = did_you_mean(load, loads.names) or f"Its loads are {listing(loads.names)}."
            raise table.fault(None, f"the model has no load {load!r}, which names lists", cure)
    matched: dict[str, list[int]] = {}
    feeding: dict[int, str] = {}
    for meter in meters:
        load = renamed.get(meter.lower()) or renamed.get(bare(meter).lower(), meter)
        for k in loads.of(load):
            matched.setdefault(meter, []).append(k)
            if (other := feeding.setdefault(k, meter)) != meter:
                problem = f"both {other!r} and {meter!r} would feed the load {loads.names[k]}"
                raise table.fault(None, problem, "List one of them under skip.")
    if not matched:
        problem = f"none of its meters ({listing(meters, 4)}) has the name of a load"
        problem += f" ({listing(loads.names, 4)})"
        cure = "Give a file with a column, or rows, for each meter."
        if meters and loads.names:
            pair = f"{quoted(meters[0])} = {quoted(loads.names[0])}"
            cure = f"Say which load each feeds, as in names = {{ {pair} }}."
        raise table.fault(None, problem, cure)
    return matched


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
