"""Numbers as they are written around the world, and the marks for a missing one."""

import math
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ....solver.arrays import Floats
from ...text import quoted
from .table import Strings, Table

MISSING_WORDS = frozenset(
    {"", "-", "--", "---", "–", "—", ".", "?", "m", "na", "n/a", "n.a.", "nan", "-nan", "none"}
    | {"n/e", "null", "missing", "inf", "+inf", "-inf", "infinity", "-infinity"}
    | {"#n/a", "#na", "#nv", "#value!", "#div/0!", "#ref!", "#num!", "#name?", "#null!"}
)

NUMBER = re.compile(r"[+\-−－(]?[.,]?\d")  # how one starts

_FLOAT = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_GROUPED = r"[+-]?[1-9]\d{0,2}(?:X\d{3})+"
# GridLAB-D writes a unit after the number, and a complex one as a+bj, or in polar form as m+ad.
_ANNOTATED = re.compile(rf"({_FLOAT})(?:(?=[+-])({_FLOAT})([ijdr]))? ?(%|[a-zA-Z][\w/^]{{0,7}})?")


@dataclass(frozen=True, eq=False)
class Numbers:
    values: Floats  # NaN where missing
    unit: str = ""  # what is written after the numbers


def looks_numeric(table: Table, column: int) -> bool:
    """Whether most of the cells that are filled start like a number."""
    filled = [cell for cell in table.sample(column) if cell.lower() not in MISSING_WORDS]
    return 2 * sum(bool(NUMBER.match(cell)) for cell in filled) > len(filled)


def read_numbers(
    table: Table, column: int, decimal: str | None = None, missing: Collection[str | float] = ()
) -> Numbers:
    """A column's numbers. A cell that is neither a number nor marked as missing is an error."""
    written = table.cells(column)
    given = {word.strip().lower() for word in missing if isinstance(word, str)}
    words = pa.array(sorted(MISSING_WORDS | given))
    cells = pc.if_else(pc.is_in(pc.utf8_lower(written), words), None, written)
    if not pa.types.is_floating(table.read(column).type):
        cells = _with_decimal_point(table, cells, decimal)
    try:
        return Numbers(np.array(cells.cast(pa.float64()).to_numpy(False)))
    except pa.ArrowInvalid:
        pass
    distinct = cells.dictionary_encode()
    values, units = np.full(len(distinct.dictionary) + 1, np.nan), set()
    for index, cell in enumerate(distinct.dictionary.to_pylist()):
        found = _annotated(cell)
        units.add(found[1] if found else "")
        if found is None or len(units) > 1:
            row = pc.index(distinct.indices, index).as_py()
            whole = written[row].as_py()[:200]
            problem = f"{whole[:40]!r} under {table.name(column)} is not a number like the others"
            cure = f"Correct it, or if it marks a missing value, {add_missing(missing, whole)}."
            raise table.fault(row, problem, cure)
        values[index] = found[0]
    return Numbers(values[pc.fill_null(distinct.indices, -1).to_numpy()], max(units))


def add_missing(known: Collection[str | float], code: str | float) -> str:
    """The advice to list one more mark of a missing value."""
    marks = (quoted(mark) if isinstance(mark, str) else f"{mark:.8g}" for mark in (*known, code))
    return f"write missing = [{', '.join(marks)}]"


def _annotated(cell: str) -> tuple[float, str] | None:
    text = unicodedata.normalize("NFKC", cell).replace("−", "-").strip("'")
    text = re.sub(r"^\((.*)\)$|^(.*\d)-$", r"-\1\2", text)  # an accountant's negatives
    found = _ANNOTATED.fullmatch(re.sub(r"(?<=\d)[ '’](?=\d{3}(?!\d))", "", text))
    if found is None:
        return None
    value = float(found[1])
    if found[3] in ("d", "r") and math.isfinite(angle := float(found[2])):
        value *= math.cos(math.radians(angle) if found[3] == "d" else angle)
    return value, found[4] or ""


def _with_decimal_point(table: Table, cells: Strings, decimal: str | None) -> Strings:
    """Rewrite the cells with a decimal point, and without commas or points between thousands."""

    def first(pattern: str, but_not: str | None = None) -> int | None:
        found = pc.match_substring_regex(cells, pattern)
        if but_not is not None:
            found = pc.and_not(found, pc.match_substring_regex(cells, but_not))
        row: int = pc.index(found, True).as_py()
        return row if row >= 0 else None

    def grouped_by(mark: str, other: str) -> str:
        return "^[(]?" + _GROUPED.replace("X", f"[{mark}]") + rf"([{other}]\d*)?( ?[^\d.,].*)?$"

    comma = pc.index(pc.match_substring(cells, ","), True).as_py()
    if comma < 0 and decimal != ",":
        # 987 beside 1.012, and no number that could only have a decimal point
        short = first(r"^\d+\.\d{3}$") if decimal is None else None
        if short is None or first(r"\.", r"^[1-9]\d{0,2}\.\d{3}$") is not None:
            return cells
        if first(r"^\d{3}$") is None:
            return cells
        raise _ambiguous(table, cells, short)
    # A mark that cannot be grouping thousands is the decimal one.
    by_comma = first(",", grouped_by(",", "."))
    by_point = first(r"\.", grouped_by(".", ","))
    if decimal is None:
        if by_comma is None and by_point is None:
            raise _ambiguous(table, cells, comma)
        decimal = "," if by_point is None or (by_comma or 0) < by_point else "."
        decimal = "." if by_comma is None else decimal
    if (wrong := by_point if decimal == "," else by_comma) is not None:
        problem = f'{cells[wrong].as_py()[:40]!r} does not fit the decimal mark "{decimal}"'
        raise table.fault(wrong, problem, "Use one decimal mark in the whole column.")
    if decimal == ".":
        return pc.replace_substring(cells, ",", "")
    return pc.replace_substring(pc.replace_substring(cells, ".", ""), ",", ".")


def _ambiguous(table: Table, cells: Strings, row: int) -> Exception:
    problem = (
        f"the mark in {cells[row].as_py()!r} could be a decimal one or stand between thousands"
    )
    return table.fault(row, problem, 'Name the decimal mark: add decimal = "." or decimal = ",".')
