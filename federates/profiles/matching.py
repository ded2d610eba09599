"""Finds the meters in a table, and the model's loads that their names mean."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np

from ...solver.arrays import Ints
from ..feeder import FeederModel
from ..text import did_you_mean, listing, quoted
from .columns import value_column
from .formats.numbers import looks_numeric
from .formats.table import Table, bare
from .reader import Reader
from .settings import MeterSource

_UNIT_AT_END = re.compile(r"(?i)[ _.-]+[km]?wh?$")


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


def find_meters(
    reader: Reader, source: MeterSource, loads: LoadNames, renamed: Mapping[str, str]
) -> tuple[str, dict[str, tuple[int, Ints]]]:
    """How the meters are laid out, and the column and rows of each."""
    table, meters, seconds = reader.table, reader.meters, reader.stamps.seconds
    rows = meters.picked(source.meter)

    def is_load(name: str) -> bool:
        return bool(loads.of(name)) or name.lower() in renamed

    def names_loads(column: int) -> bool:
        if looks_numeric(table, column) and is_load(table.heading(column)):  # one meter's values
            return False
        return any(map(is_load, meters.names(column)[0]))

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


def match_loads(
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
