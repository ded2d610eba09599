"""Columns of numbers from the CSV files of load shapes.

OpenDSS reads such a file slowly, and takes an empty cell for 0 and a decimal comma for the end of
the number. So the values are read here, split as OpenDSS splits them, and reach it in binary.
"""

import contextlib
import io
import math
import re
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from ...solver.arrays import Floats
from ...solver.errors import InputError
from ..text import read_text

_CELL = re.compile(r"""\s*(?:"([^"]*)"|'([^']*)'|([^\s,]*))\s*,?""")
_EMPTY_CELL = re.compile(r",[ \t]*,|\n[ \t]*,")
_THOUSANDS = re.compile(r"^-?\d{1,3}(?:[, ]\d{3})+(?:\.\d*)?$", re.MULTILINE)
_DECIMAL_COMMAS = re.compile(r"(?:-?\d++(?:,\d++(?:[eE]-?\d+)?)?[ \t]*+\n)++")


@dataclass(frozen=True, eq=False)
class Column:
    """The values down to the first row that has none, and what is wrong with that row."""

    values: Floats
    fault: InputError | None = None


class Table:
    """One file. Commas, spaces and tabs all separate its cells.

    With `bulk`, so much is being read that a quicker parser repays its import.
    """

    def __init__(self, path: Path, header: bool, bulk: bool) -> None:
        self.path, self.header, self._bulk = path, header, bulk
        text = read_text(path).replace("\xa0", " ").rstrip(" \t\n,")
        body = text.lstrip()
        self._first_line = 1 + header + text.count("\n", 0, len(text) - len(body))
        self._text = body.partition("\n")[2] if header else body

    def column(self, number: int, cure_for_title: str) -> Column:
        """Counted from 1."""
        whole = self._whole
        if whole is not None and 0 < number <= whole.shape[1]:
            return Column(whole[:, number - 1])
        if number > 0 and (alone := self._parse(number - 1)) is not None:
            return Column(alone[:, 0])
        values: list[float] = []
        for row in self._text.split("\n"):
            cells = ["".join(found) for found in _CELL.findall(row)]
            cell = cells[number - 1] if 0 < number <= len(cells) else ""
            value = math.nan
            with contextlib.suppress(ValueError):
                value = float(cell)
            if not math.isfinite(value):
                return Column(
                    np.array(values), self._fault(len(values), row, cell, number, cure_for_title)
                )
            values.append(value)
        return Column(np.array(values))

    def refuse_split_numbers(self, cure: str) -> None:
        """For a file of which only the first column is read, though it seems to have no other."""
        text, found = self._text, None
        if "," in text and _DECIMAL_COMMAS.fullmatch(text + "\n"):
            found, mark = re.search(r"^.*,.*", text, re.MULTILINE), "a decimal comma"
        elif self._whole is None:  # its rows are of unequal length
            found, mark = _THOUSANDS.search(text), "a separator of thousands"
        if found:
            line = self._first_line + text.count("\n", 0, found.start())
            problem = f"{found[0].strip()} seems to have {mark}"
            raise InputError(self.path, f"line {line}", problem, cure)

    @cached_property
    def _whole(self) -> Floats | None:
        if self._bulk and (values := _one_to_a_line(self._text)) is not None:
            return values[:, None]
        return self._parse(None)

    def _parse(self, column: int | None) -> Floats | None:
        """The quick way, for rows that all hold plain numbers there."""
        text = self._text
        if (
            not text
            or '"' in text
            or "'" in text
            or ("," in text and _EMPTY_CELL.search("\n" + text))
        ):
            return None
        with contextlib.suppress(ValueError):
            rows = io.StringIO(text.replace(",", " "))
            values = np.loadtxt(rows, comments=None, usecols=column, ndmin=2)
            if len(values) == text.count("\n") + 1 and np.isfinite(values).all():
                return values
        return None

    def _fault(
        self, index: int, row: str, cell: str, number: int, cure_for_title: str
    ) -> InputError:
        problem, cure = f"{cell[:40]!r} is not a number", "Write one, with a decimal point."
        if ";" in row:
            problem = "OpenDSS does not take semicolons between columns"
            cure = "Save the file with commas between them, and with decimal points."
        elif not cell:
            problem = f"column {number} is empty, which OpenDSS would play as 0"
            cure = "Fill it in, or remove the row."
        elif index == 0 and re.search("[a-zA-Z]{2}", cell):
            cure = cure_for_title
        elif ":" in cell:
            cure = "Check the column's number: a space also starts a new column."
        return InputError(self.path, f"line {self._first_line + index}", problem, cure)


def _one_to_a_line(text: str) -> Floats | None:
    """The numbers of a text that has nothing else on its lines."""
    import pyarrow as pa

    data = (text + "\n").encode()
    ends = np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n"))
    offsets = np.append(0, ends - np.arange(len(ends))).astype(np.int32)
    buffers = pa.py_buffer(offsets), pa.py_buffer(data.replace(b"\n", b""))
    try:
        parsed = pa.StringArray.from_buffers(len(ends), *buffers).cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    values = np.frombuffer(parsed.buffers()[1], float, len(ends))
    return values if np.isfinite(values).all() else None
