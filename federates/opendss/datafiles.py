"""The data files that a script names. OpenDSS reads plain copies, from a scratch folder."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from ...solver.errors import InputError
from ..text import read_bytes, read_text
from .columns import Column, Table
from .engine import Engine
from .syntax import QUOTED

BULK_BYTES = 3_000_000
_NAME = rf"""({QUOTED}|(?:[^\s,()\[\]"'}}]|\([^\s()]*\))+)"""
_FILE = re.compile(rf"(?<![\w.%])((?:pqcsv|csv|sng|dbl)?file)\s*=\s*{_NAME}", re.IGNORECASE)
_WHOLE_SHAPE = re.compile(rf"(?<![\w.%])(pq)?csvfile\s*=\s*{_NAME}", re.IGNORECASE)
_ONE_ARRAY = re.compile(
    rf"""\b([pq]?mult|hour)\s*=\s*[(\[{{"']\s*file\s*=\s*{_NAME}"""
    r"""((?:[\s,]+[ch]\w*\s*=\s*\w+)*)[\s,]*[)\]}"']""",
    re.IGNORECASE,
)
_COLUMN = re.compile(r"\bc\w*\s*=\s*(\d+)", re.IGNORECASE)
_HEADER = re.compile(r"\bh\w*\s*=\s*[yt]", re.IGNORECASE)
_POINTS = "Save plain numbers with decimal points"


class DataFiles:
    """`find` gives the file that a name in the script means."""

    def __init__(self, dss: Engine, scratch: Path, find: Callable[[str], Path]) -> None:
        self._dss, self._scratch, self._find = dss, scratch, find
        self._copies: dict[Path, str] = {}
        self._table: Table | None = None  # the last one, which often serves many shapes
        self._bytes_read = 0
        self._columns: list[tuple[Path, Column]] = []  # of the line being run
        dss.Basic.DataPath(str(scratch))

    def with_copies(self, line: str) -> str:
        return _FILE.sub(lambda m: f"{m[1]}={self.copy(self._find(m[2]), m[1])}", line)

    def copy(self, path: Path, kind: str = "file") -> str:
        if path not in self._copies:
            binary = kind.lower() in ("sngfile", "dblfile")
            data = read_bytes(path) if binary else (read_text(path).strip() + "\n").encode()
            self._copies[path] = f"data{len(self._copies)}.dat"
            (self._scratch / self._copies[path]).write_bytes(data)
        return self._copies[path]

    def with_real_names(self, text: str) -> str:
        for path, copy in self._copies.items():
            text = text.replace(str(self._scratch / copy), copy).replace(copy, str(path))
        return text

    def define_shape(self, line: str, run: Callable[[str], None]) -> None:
        """Run a line about a load shape, with its CSV files read by us."""
        self._columns = []
        while whole := _WHOLE_SHAPE.search(line):  # its columns depend on what is said before it
            run(self._with_binaries(line[: whole.start()]))
            keys = ["hour"] * (self._dss.LoadShape.HrInterval() == 0) + ["mult", "qmult"]
            keys = keys if whole[1] else keys[:-1]
            table = self._open(whole[2], header=False)
            if len(keys) == 1:
                table.refuse_split_numbers(f"{_POINTS}, or write mult=(file=... column=1).")
            cure = "Remove the title, or write mult=(file=... header=yes)."
            arrays = [self._array(key, table, k, cure) for k, key in enumerate(keys, 1)]
            run(f"~ {' '.join(arrays)}")
            line = f"~ {line[whole.end() :]}"
        run(self._with_binaries(line))
        points = self._dss.LoadShape.Npts() if self._columns else 0
        for path, column in self._columns:
            if (count := len(column.values)) < points:
                problem = f"it has {count} values, and the shape has {points} points"
                raise column.fault or InputError(path, "", problem, "Give as many, or lower npts.")

    def _with_binaries(self, line: str) -> str:
        """Each array of `_ONE_ARRAY` in binary, and a copy for any other file."""
        parts, end = [], 0
        for found in _ONE_ARRAY.finditer(line):
            table = self._open(found[2], header=bool(_HEADER.search(found[3])))
            if not (column := _COLUMN.search(found[3])):
                table.refuse_split_numbers(f"{_POINTS}; if these are two columns, add column=1.")
            cure = "Leave one line of titles at most, and add header=yes after the file's name."
            array = self._array(found[1], table, int(column[1]) if column else 1, cure)
            parts += [self.with_copies(line[end : found.start()]), array]
            end = found.end()
        return "".join([*parts, self.with_copies(line[end:])])

    def _open(self, name: str, header: bool) -> Table:
        path = self._find(name)
        if self._table is None or (self._table.path, self._table.header) != (path, header):
            self._bytes_read += path.stat().st_size
            self._table = Table(path, header, bulk=self._bytes_read > BULK_BYTES)
        return self._table

    def _array(self, key: str, table: Table, number: int, cure_for_title: str) -> str:
        column = table.column(number, cure_for_title)
        name = f"column{len(self._columns)}.dat"
        self._columns.append((table.path, column))
        # A short file shortens its shape. One value more shows whether the faulty row is needed.
        np.append(column.values, [0.0] * bool(column.fault)).tofile(self._scratch / name)
        return f"{key}=(dblfile={name})"
