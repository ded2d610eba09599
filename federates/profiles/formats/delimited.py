"""Finds the table in a text file: its separator, its headings, and its first and last row."""

import csv
import re
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from ....solver.arrays import Ints
from ....solver.errors import InputError
from .numbers import MISSING_WORDS, NUMBER
from .table import MAX_COLUMNS, Strings, Table, check_size

SNIFFED_LINES = 200
MOST_HEADING_ROWS = 3
MOST_FOOTER_ROWS = 30
SPACES = " "

# Blank lines, bare separators, code fences and comments; "#N/A" is a spreadsheet's empty cell.
_NOT_A_ROW = r'^[\s,;|"\x{a0}]*$|^\s*(```|!|//|#($|[^NVDR]|.[^/AIEU]))'
_STAMP = re.compile(r"\d:\d\d|\d[-/.]\d\d?[-/.]\d|\d[ -][^\W\d]{3,9}[ -]\d|^\+\d+[smhd]$")
_TOTAL = re.compile(r"(?i)\W*(grand|total|sum|gesamt|average|avg|mean|min|max|end|eof)")
_DECIMAL_COMMA = re.compile(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?")


def read_delimited(path: Path, text: str, decimal: str | None) -> Table:
    """Read values separated by commas, semicolons, tabs, bars or spaces."""
    check_size(path, text.count("\n") or len(text), 1)
    every = pc.utf8_trim(pc.split_pattern(pa.array([text]), "\n").values, " ")
    kept = pc.invert(pc.match_substring_regex(every, _NOT_A_ROW))
    lines, numbers = every.filter(kept), np.flatnonzero(kept.to_numpy(False)) + 1
    check_size(path, len(lines), 1)
    head = [line[: 50 * MAX_COLUMNS] for line in lines[:SNIFFED_LINES].to_pylist()]
    separator = _separator(head, decimal)
    if separator == SPACES:
        lines, separator = pc.replace_substring_regex(lines, r"\s+", "\t"), "\t"
        lines = pc.replace_substring_regex(lines, r"\t([AaPp][Mm]|[A-Z]{2,3}T|UTC)\b", r" \1")
        split = SPACES
    else:
        split = separator
    if '"' in text:
        lines, numbers = _one_line_a_row(path, lines, numbers, separator)
    rows = [_cells(line, separator) for line in lines[:SNIFFED_LINES].to_pylist()]
    first, stamped = _first_row(rows)
    last = len(lines) - _footer_rows(lines[-MOST_FOOTER_ROWS:].to_pylist(), separator, stamped)
    check_size(path, max(last - first, 0), max(map(len, rows)))

    above = [rows[row] for row in _heading_rows(numbers, first)]
    if not above and numbers[first] > 1:  # GridLAB-D's recorders head their columns in a comment
        comment = every[numbers[first] - 2].as_py().lstrip("#!/ ")
        cells = _cells("\t".join(comment.split()) if split == SPACES else comment, separator)
        above = [cells] if len(cells) == len(rows[first]) > 1 else []
    lines, numbers = lines[first:last], numbers[first:last]
    # Headings of several words do not line up with columns that spaces separate.
    strict = split != SPACES
    columns = _columns(path, lines, numbers, separator, above if strict else [])
    above = [cells for cells in above if strict or len(cells) == len(columns)]
    return Table(
        path,
        _labels(above, len(columns)),
        len(lines),
        columns.__getitem__,
        lambda row: f"line {numbers[row]}",
    )


def _separator(lines: Sequence[str], decimal: str | None) -> str:
    """The separator of the rows. A file of one column gets one that it does not hold."""
    if declared := re.fullmatch(r'(?i)"?sep=(.)"?', lines[0]):
        return declared[1] if declared[1] in "\t;|," else SPACES
    body = [re.sub(r'"[^"]*"', "0", line) for line in lines[len(lines) // 2 :]]

    def most(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in body) >= len(body)

    if most(r"\S\t") and not most(r"[,;]\t"):
        return "\t"
    for separator in ";|":
        if most(re.escape(separator)):
            return separator
    if not most(r"^[^,]*\d,\d+\s+[+-]?\d+,\d[^,]*$|:\d\d\s+[+-]?\d+,\d+$") and any(
        "," in line for line in body
    ):
        one_heading = not NUMBER.match(lines[0]) and len(lines) > 1 and bool(NUMBER.match(lines[1]))
        one_column = decimal == "," or (one_heading and "," not in lines[0])
        return ";" if one_column and all(map(_DECIMAL_COMMA.fullmatch, body)) else ","
    return SPACES if most(r"[\dTMZ] +[+-]?\.?\d") else ";"


def _cells(line: str, separator: str) -> list[str]:
    """The cells of one line, without the empty ones at its end."""
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # a cell of more than 128 kB is no number and no heading
        return []
    cells = [cell.strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _quoted(separator: str) -> str:
    return rf'(^|[{separator}])"(?:[^"]|"")*"'


def _one_line_a_row(
    path: Path, lines: Strings, numbers: Ints, separator: str
) -> tuple[Strings, Ints]:
    """Join the lines of each row that has a line break inside quotes."""
    lines = pc.replace_substring_regex(lines, rf'([{separator}]) +"', r'\1"')
    odd = np.flatnonzero(pc.count_substring(lines, '"').to_numpy() % 2)
    opens = pc.match_substring_regex(lines.take(odd), rf'(^|[{separator}])"([^"]|"")*$')
    if not pc.any(opens).as_py():
        return lines, numbers
    joined, kept = lines.to_pylist(), np.ones(len(lines), bool)
    for start, end, opening in zip(odd, [*odd[1:], None], opens.to_pylist(), strict=True):
        if opening and kept[start]:
            if end is None or any(map(_STAMP.search, joined[start + 1 : end])):
                problem = "a quotation mark is never closed"
                raise InputError(path, f"line {numbers[start]}", problem, "Close or remove it.")
            joined[start], kept[start + 1 : end + 1] = " ".join(joined[start : end + 1]), False
    return pa.array(joined).filter(kept), numbers[kept]


def _first_row(rows: Sequence[list[str]]) -> tuple[int, int | None]:
    """The first row that is shaped like the rest, and a column of time stamps if there is one."""
    body = [row for row in rows[len(rows) // 2 :] if any(map(NUMBER.match, row))] or rows[-1:]

    def columns_of(test: Callable[[str], object]) -> list[int]:
        width = min(max(map(len, body)), MAX_COLUMNS)
        counts = [sum(bool(test(row[c])) for row in body if c < len(row)) for c in range(width)]
        return [column for column, count in enumerate(counts) if 2 * count >= len(body)]

    stamps, numeric = columns_of(_STAMP.search), columns_of(NUMBER.match)
    for index, row in enumerate(rows):
        cells = row + [""] * (max(stamps + numeric, default=0) + 1 - len(row))
        if not stamps:
            if _are_numbers([cells[column] for column in numeric]):
                return index, None
        elif _is_stamp(cells[stamps[0]]):
            title = len(row) == 1 and _is_heading(rows[index + 1 : index + 2])
            wider = [below for below in rows[index + 1 : index + 30] if len(below) > 2]
            remark = (
                len(row) == 2 and stamps[0] == 1 and _is_heading(wider[:1])
            )  # "From,2024-06-13"
            if not title and not remark:
                return index, stamps[0]
    return len(rows), None


def _is_stamp(cell: str) -> bool:
    """Whether a cell is a time stamp, and not a remark such as "Exported: 2024-06-13"."""
    words = re.findall(r"[^\W\d]{2,}:?|^[^\W\d]:", cell)
    remark = len(words) > 3 or any(len(word) > 9 or word.endswith(":") for word in words)
    return bool(_STAMP.search(cell)) and not remark


def _are_numbers(cells: Sequence[str]) -> bool:
    """Whether a row holds data. One spoilt cell does not turn it into a heading."""
    fits = [
        cell.lower() in MISSING_WORDS
        or bool(NUMBER.match(cell) and not re.search(r"\d\W?[^\W\de]{3}", cell))
        for cell in cells
    ]
    filled = [fit for fit, cell in zip(fits, cells, strict=True) if cell.strip("-")]
    return bool(filled) and filled[0] and 2 * sum(filled) >= len(filled)


def _is_heading(rows: Sequence[list[str]]) -> bool:
    return any(not any(NUMBER.match(cell) or _STAMP.search(cell) for cell in row) for row in rows)


def _footer_rows(lines: Sequence[str], separator: str, stamped: int | None) -> int:
    """How many rows at the end are totals or remarks."""
    for count, line in enumerate(reversed(lines)):
        cells = _cells(line, separator)
        stamp = "".join(cells[stamped : stamped + 1]) if stamped is not None else "0"
        total = any(map(_TOTAL.match, cells)) and not _STAMP.search(stamp)
        if not total and (NUMBER.match(stamp) or _STAMP.search(stamp)):
            return count
    return 0


def _heading_rows(numbers: Ints, first: int) -> list[int]:
    """The rows above the data, nearest first, up to a blank line above a heading."""
    rows: list[int] = []
    for row in range(first - 1, max(first - 1 - MOST_HEADING_ROWS, -1), -1):
        if rows and numbers[row] + 1 != numbers[row + 1]:
            break
        rows.append(row)
    return rows


def _labels(above: Sequence[list[str]], width: int) -> list[tuple[str, ...]]:
    # Above the nearest row, a narrower one is a title or a remark, and a wider one another table.
    least = max(len(above[0]), 2) if above else 0
    rows = [row for n, row in enumerate(above) if n == 0 or least <= len(row) <= width]
    return [tuple(row[c] for row in rows if c < len(row) and row[c]) for c in range(width)]


def _columns(
    path: Path, lines: Strings, numbers: Ints, separator: str, above: Sequence[list[str]]
) -> list[Strings]:
    """Split the rows. A short one is filled with empty cells; a long one is an error."""
    lines = pc.utf8_rtrim(lines, f"{separator} \t")
    unquoted = lines
    if pc.any(pc.match_substring(lines, '"')).as_py():
        lines = pc.replace_substring_regex(lines, rf'([{separator}]"")+$', "")
        unquoted = pc.replace_substring_regex(lines, _quoted(separator), r"\1")
    counts = pc.count_substring(unquoted, separator).to_numpy() + 1
    headed = max(map(len, above), default=0)
    width = headed if headed > 1 else int(counts.max())
    if len(long := np.flatnonzero(counts > width)):
        problem = f"the row has {counts[long[0]]} cells under {width} headings"
        cure = "Put numbers that hold a comma in quotes, or give each column a heading."
        raise InputError(path, f"line {numbers[long[0]]}", problem, cure)
    check_size(path, len(lines), width)
    if width * len(lines) > 500_000_000:
        problem = f"the row has {width} cells, far more than most"
        raise InputError(path, f"line {numbers[counts.argmax()]}", problem, "Correct it.")
    padding = pc.binary_repeat(separator, pa.array(width - counts))
    rows = pc.binary_join_element_wise(lines, padding, "\n", "")
    names = [str(column) for column in range(width)]
    size = pc.sum(pc.binary_length(rows)).as_py()
    try:
        table = arrow_csv.read_csv(
            rows.buffers()[2].slice(0, size),
            arrow_csv.ReadOptions(column_names=names, use_threads=False, block_size=size + 1),
            arrow_csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
            arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
    except pa.ArrowInvalid as error:
        problem = f"the rows cannot be split ({str(error)[:200]})"
        raise InputError(path, "", problem, "Check the quotes and separators.") from None
    if table.num_rows != len(lines):
        raise InputError(path, "", "a quotation mark is never closed", "Close or remove it.")
    return list(table.columns)
