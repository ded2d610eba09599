"""The tables of a case file, with faults reported by line, row and column."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ...solver.arrays import Bools, Floats, Ints
from ...solver.errors import InputError
from ..text import did_you_mean
from .expressions import Value


@dataclass(frozen=True, eq=False)
class Table:
    path: Path
    name: str
    columns: dict[str, int]
    source: Value
    data: Floats
    rows: Ints  # where each row stands in the file's table

    def __len__(self) -> int:
        return len(self.data)

    def column(self, name: str, *, infinite: bool = False) -> Floats:
        """A column of numbers. One that the table stops short of reads as zeros."""
        if self.columns[name] > self.data.shape[1]:
            return np.zeros(len(self))
        values = self.data[:, self.columns[name] - 1]
        bad = np.isnan(values) if infinite else ~np.isfinite(values)
        self.refuse(bad, f"{name} is {{}}", "Give it a finite number.", values)
        return values

    def limits(self, lower: str, upper: str) -> tuple[Floats, Floats]:
        low, high = self.column(lower, infinite=True), self.column(upper, infinite=True)
        empty = (low > high) | (low == np.inf) | (high == -np.inf)
        problem = f"no value lies between {lower} = {{}} and {upper} = {{}}"
        self.refuse(empty, problem, "Check the order of the columns.", low, high)
        return low, high

    def keep(self, rows: Bools | Ints) -> "Table":
        return replace(self, data=self.data[rows], rows=self.rows[rows])

    def refuse(self, bad: Bools, problem: str, cure: str, *shown: Floats) -> None:
        """Raise for the first bad row, whose values in `shown` fill the braces of `problem`."""
        for row in np.flatnonzero(bad)[:1]:
            raise self.error(row, problem.format(*(f"{each[row]:.15g}" for each in shown)), cure)

    def error(self, row: int, problem: str, cure: str) -> InputError:
        number, lines = self.rows[row], self.source.row_lines
        line = lines[number] if number < len(lines) else self.source.line
        return InputError(self.path, f"line {line}, {self.name} row {number + 1}", problem, cure)


def read_table(
    path: Path, fields: dict[str, Value], name: str, columns: dict[str, int], width: int
) -> Table:
    """The field `name`, which needs at least `width` columns unless it has no rows."""
    if name not in fields:
        cure = did_you_mean(name, (key for key in fields if key.lower() == name.lower()))
        raise InputError(path, "", f"the case has no mpc.{name}", cure or _CURES.get(name, _ANY))
    source = fields[name]
    if not isinstance(source.data, np.ndarray):
        raise InputError(path, f"line {source.line}", f"{name} holds text", "Give it numbers.")
    data = source.data.astype(float) if source.data.size else np.zeros((0, width))
    if data.shape[1] < width:
        problem = f"{name} has {data.shape[1]} columns, and needs {width}"
        cure = f"They are {', '.join(list(columns)[:width])}."
        raise InputError(path, f"line {source.line}", problem, cure)
    return Table(path, name, columns, source, data, np.arange(len(data)))


_ANY = "A MATPOWER case sets baseMVA, bus, gen, branch and gencost."
_CURES = {
    "gencost": "An optimal power flow needs costs: with a row '2 0 0 2 1 0' for each generator, "
    "it finds the least losses."
}
