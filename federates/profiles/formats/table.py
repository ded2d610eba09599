"""A profile's file as columns of text under their headings, whatever its format."""

import datetime as dt
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, TypeAlias

import pyarrow as pa
import pyarrow.compute as pc

from ....solver.arrays import Floats
from ....solver.errors import InputError
from ...text import did_you_mean, quoted

MAX_ROWS = 10_000_000
MAX_COLUMNS = 20_000
SAMPLE_ROWS = 2000

_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|[km]?(wh?|va|watts?)( ?/.*)?|%|p\.?u\.?|-+|°.*|deg ?.|m/s|s|min|h|hh:mm.*"
    r"|utc|avg|smp|ts|rn"
)

Strings: TypeAlias = Any  # a pyarrow array of text, without nulls
Marks: TypeAlias = Literal["instant", "start", "end"]  # what a stamp is to its row's value


@dataclass(frozen=True, eq=False)
class Format:
    """What a kind of file lays down, beyond what its cells and headings show."""

    name: str
    zone: dt.tzinfo | None = None  # of the stamps
    marks: Marks | None = None
    typical: bool = False  # a year that stands for any year
    home: dt.tzinfo | None = None  # the site's own clock, where the stamps keep another
    columns: Mapping[str, str] = field(default_factory=dict)  # the heading of each quantity
    series: tuple[int, ...] = ()  # the columns that say which meter or channel a row is of


PLAIN_TEXT = Format("delimited text")


@dataclass(frozen=True, eq=False)
class Table:
    """`labels` holds, for each column, what the rows above the data say, nearest row first."""

    path: Path
    labels: Sequence[Sequence[str]]
    rows: int
    read: Callable[[int], Any]  # a column as pyarrow holds it
    place: Callable[[int], str]  # where in the file a row is
    format: Format = PLAIN_TEXT
    clock_s: Floats | None = None  # each row's stamp in seconds since 1970, if the format gives it
    _samples: dict[int, list[str]] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls,
        path: Path,
        columns: Sequence[tuple[Sequence[str], Any]],
        format: Format,
        clock_s: Floats | None = None,
        place: Callable[[int], str] = lambda row: f"row {row + 1} of the data",
    ) -> "Table":
        """A table of labelled arrays that are in memory already."""
        rows = len(columns[0][1])
        check_size(path, rows, len(columns))
        labels = [labels for labels, _ in columns]
        return cls(path, labels, rows, lambda c: pa.array(columns[c][1]), place, format, clock_s)

    @property
    def width(self) -> int:
        return len(self.labels)

    def within(self, container: str) -> "Table":
        """The same table, saying what it was taken from."""
        named = self.format.name != PLAIN_TEXT.name
        name = f"{self.format.name}, {container}" if named else container
        return replace(self, format=replace(self.format, name=name))

    def cells(self, column: int) -> Strings:
        return _as_text(self.read(column))

    def sample(self, column: int) -> list[str]:
        """Cells from the whole length of a column, without the empty ones."""
        if column not in self._samples:
            rows = range(0, self.rows, 1 + self.rows // min(SAMPLE_ROWS, 100_000 // self.width))
            cells = _as_text(self.read(column).take(pa.array(rows))).to_pylist()
            self._samples[column] = [cell for cell in cells if cell]
        return self._samples[column]

    def heading(self, column: int) -> str:
        """A column's name, with its unit where that has a row of its own below."""
        labels = self.labels[column]
        name = next(
            (n for n, label in enumerate(labels) if not _UNIT.fullmatch(label)), len(labels)
        )
        return " ".join(reversed(labels[: name + 1]))

    def name(self, column: int) -> str:
        return repr(self.heading(column)) if self.labels[column] else f"column {column + 1}"

    def key_for(self, column: int) -> str:
        """What a scenario writes to name this column and no other."""
        heading = self.heading(column)
        alone = self._by_heading[0].get(heading) == [column]
        return quoted(heading) if alone else str(column + 1)

    def find(self, wanted: str | int, key: str, advice: Callable[[], str] = str) -> int:
        """The column with that heading, or with that number, counted from 1."""
        for index in self._by_heading:
            found = index.get(str(wanted)) or index.get(plain(str(wanted)), [])
            if len(found) == 1 and (isinstance(wanted, str) or wanted > self.width):
                return found[0]
            if len(found) > 1 and isinstance(wanted, str):
                numbers = " and ".join(str(column + 1) for column in found[:5])
                problem = f"columns {numbers} are all headed {wanted!r}"
                raise self.fault(None, problem, f"Give a number, as in {key} = {found[0] + 1}.")
        if isinstance(wanted, int) and wanted <= self.width:
            return wanted - 1
        headings = [label for labels in self.labels for label in labels]
        cure = did_you_mean(str(wanted), headings) or advice()
        cure = cure or (f"The columns are {', '.join(map(self.name, range(min(self.width, 12))))}.")
        raise self.fault(None, f"there is no column {wanted!r}", cure)

    @cached_property
    def _by_heading(self) -> list[dict[str, list[int]]]:
        """Columns by their exact labels, then by ever looser spellings."""
        spellings: list[Callable[[str], str]] = [str, plain, lambda label: plain(bare(label))]
        indexes: list[dict[str, list[int]]] = [{} for _ in spellings]
        for column, labels in enumerate(self.labels):
            for index, spell in zip(indexes, spellings, strict=True):
                for text in {
                    spell(label)
                    for label in (*labels, self.heading(column), " ".join(labels[::-1]))
                } - {""}:
                    index.setdefault(text, []).append(column)
        return indexes

    def fault(self, row: int | None, problem: str, cure: str) -> InputError:
        return InputError(self.path, "" if row is None else self.place(int(row)), problem, cure)


def plain(label: str) -> str:
    """A heading without its letter case, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", label.casefold())


def bare(label: str) -> str:
    """A heading without the unit in brackets at its end."""
    return re.sub(r"\s*[(\[][^(\[]*[)\]]$", "", label)


def words(label: str) -> str:
    """A heading in lower case, with one space between its words, however they were joined."""
    apart = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", label)
    return " ".join(re.split(r"[\W_]+", apart.lower())).strip()


def check_size(path: Path, rows: int, columns: int) -> None:
    """Refuse a table that is empty or past the limits."""
    if rows == 0:
        raise InputError(path, "", "the file has no rows of data", "Export it again.")
    for count, limit, what in ((rows, MAX_ROWS, "rows"), (columns, MAX_COLUMNS, "columns")):
        if count > limit:
            problem = f"the file has {count:,} {what}, and the limit is {limit:,}"
            raise InputError(path, "", problem, "Cut it to what the run needs.")


def _as_text(column: Any) -> Strings:
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    return pc.utf8_trim_whitespace(pc.fill_null(column.cast(pa.string()), ""))
