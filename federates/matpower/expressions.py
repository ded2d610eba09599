"""Reads one MATLAB expression: numbers, tables, text, and arithmetic on earlier values."""

import re
from collections import Counter
from dataclasses import dataclass

import numpy as np

from . import arithmetic
from .arithmetic import Matrix
from .scanner import NAME, NUMBER, STRING, Scanner

# Binary operators, loosest first. Ranges stand between comparisons and sums.
_LEVELS = (r"\|", r"&", r"==|~=|<=|>=|<|>", r":", r"[+-]", r"\.?[*/]")
_ENTRY = rf"[+-]?(?:{NUMBER}|Inf)"
_PLAIN_ROW = rf"(?>{_ENTRY})(?:(?:[ \t]*,[ \t]*|[ \t]+)(?>{_ENTRY}))*+(?=[ \t]*[;\n\]%])"
_FORTRAN_EXPONENT = str.maketrans("dD,", "ee ")


@dataclass(frozen=True, eq=False)
class Value:
    """What a name holds, and where the file says so."""

    data: Matrix | str | None  # None for a cell array, whose contents no model needs
    line: int
    row_lines: tuple[int, ...] = ()  # of a table written out row by row


class Expressions:
    """A recursive-descent reader that computes as it goes. It knows no loop and calls no code."""

    def __init__(self, scanner: Scanner, names: dict[str, Value]) -> None:
        self._scanner, self._names = scanner, names
        self._in_table = False  # where a space can separate two entries
        self._end: int | None = None  # the meaning of `end` in an index

    def value(self, level: int = 0) -> Value:
        if level == len(_LEVELS):
            return self._signed()
        first = self.value(level + 1)
        operands: list[tuple[str, Matrix]] = []
        while operator := self._operator(_LEVELS[level]):
            operands.append((operator, numeric(self.value(level + 1))))
        if not operands:
            return first
        result = numeric(first)
        if operands[0][0] == ":":
            return Value(arithmetic.span(result, *(right for _, right in operands)), first.line)
        for operator, right in operands:
            result = arithmetic.operate(operator, result, right)
        return Value(result, first.line)

    def arguments(self, indexed: Matrix | None = None) -> list[Matrix]:
        """What follows an opening parenthesis: a function's arguments or a matrix's indices."""
        scanner, outer = self._scanner, (self._in_table, self._end)
        found: list[Matrix] = []
        self._in_table = False
        while not found or scanner.take(","):
            if indexed is not None:
                alone = not found and self._is_last_argument()
                self._end = indexed.size if alone else indexed.shape[min(len(found), 1)]
            if indexed is not None and scanner.take(r":(?=\s*[,)])"):
                found.append(np.arange(1.0, (self._end or 0) + 1)[:, None])
            else:
                found.append(numeric(self.value()))
        scanner.expect(r"\)", "')'")
        self._in_table, self._end = outer
        return found

    def _is_last_argument(self) -> bool:
        depth = 0
        for mark in re.compile(r"[()\[\],]").finditer(self._scanner.text, self._scanner.position):
            if depth == 0 and mark.group() in ",)":
                return mark.group() == ")"
            depth += (mark.group() in "([") - (mark.group() in ")]")
        return True

    def _operator(self, pattern: str) -> str | None:
        scanner = self._scanner
        if self._in_table and scanner.after_blank() and scanner.peek(r"[+-]\S"):
            return None  # [1 -2] has two entries, and [1 - 2] one
        return scanner.take(pattern)

    def _signed(self, exponent: bool = False) -> Value:
        sign = self._scanner.take(r"[+~-]")
        if sign is None:
            return self._operand() if exponent else self._power()
        operand = self._signed(exponent)
        data = numeric(operand)
        return Value(data == 0 if sign == "~" else float(f"{sign}1") * data, operand.line)

    def _power(self) -> Value:
        scanner, result = self._scanner, self._operand()
        while True:
            if not scanner.after_blank() and scanner.take(r"\.?'"):
                result = Value(numeric(result).T, result.line)
            elif operator := scanner.take(r"\.?\^"):
                power = numeric(self._signed(exponent=True))
                result = Value(arithmetic.operate(operator, numeric(result), power), result.line)
            else:
                return result

    def _operand(self) -> Value:
        scanner = self._scanner
        scanner.skip_blanks()
        line = scanner.line
        if word := scanner.take(NUMBER):
            return Value(arithmetic.scalar(float(word.translate(_FORTRAN_EXPONENT))), line)
        if word := scanner.take(STRING):
            return Value(word[1:-1], line)
        if word := scanner.take(NAME):
            return self._named(word, line)
        if scanner.take(r"\["):
            return self._table(line)
        if scanner.take(r"\{"):
            return self._cells(line)
        scanner.expect(r"\(", "a value")
        inner = self.arguments()
        if len(inner) != 1:
            raise ValueError("a comma stands inside parentheses")
        return Value(inner[0], line)

    def _named(self, name: str, line: int) -> Value:
        scanner = self._scanner
        called = not (self._in_table and scanner.after_blank()) and scanner.take(r"\(")
        if name in self._names:
            if not called:
                return self._names[name]
            matrix = numeric(self._names[name])
            return Value(arithmetic.select(matrix, self.arguments(matrix)), line)
        if called and name in arithmetic.FUNCTIONS:
            return Value(arithmetic.call(name, self.arguments()), line)
        if called:
            raise ValueError(f"it calls {name}, and a case file is read, never run")
        if name == "end" and self._end is not None:
            return Value(arithmetic.scalar(float(self._end)), line)
        if name in arithmetic.CONSTANTS:
            return Value(arithmetic.scalar(arithmetic.CONSTANTS[name]), line)
        raise ValueError(f"{name} is neither a number nor a name that an earlier line sets")

    def _table(self, line: int) -> Value:
        scanner, outer = self._scanner, self._in_table
        rows: list[Matrix] = []
        lines: list[int] = []
        self._in_table, has_text = True, False
        while not scanner.take(r"\]"):
            if scanner.take(r"[;\n]"):
                continue
            if scanner.peek(rf"\Z|{NAME}[ \t]*=(?!=)") is not None:
                raise scanner.error("this table is never closed", "End it with '];'.", line)
            lines.append(scanner.line)
            row = self._row()
            has_text |= row is None
            rows.append(np.zeros((0, 0)) if row is None else row)
        self._in_table = outer
        if has_text:
            return Value(None, line)
        widths = Counter(row.shape[1] for row in rows if row.size)
        usual = max(widths, key=widths.__getitem__, default=0)
        for row, row_line in zip(rows, lines, strict=True):
            if row.size and row.shape[1] != usual:
                problem = f"this row has {row.shape[1]} entries and others have {usual}"
                raise scanner.error(problem, "Give every row the same number.", row_line)
        row_lines = tuple(at for row, at in zip(rows, lines, strict=True) for _ in row)
        return Value(arithmetic.join(rows, 0), line, row_lines)

    def _row(self) -> Matrix | None:
        """One row of a table, or None if it holds text."""
        scanner = self._scanner
        if plain := scanner.take(_PLAIN_ROW):
            if re.search(r"\d,\d", plain) and re.search(r"\d[ \t]+[-\d]", plain):
                problem = "commas and spaces both separate digits here, as with decimal commas"
                raise scanner.error(problem, "Write 1.05, not 1,05.")
            return np.array([plain.translate(_FORTRAN_EXPONENT).split()], float)
        entries: list[Value] = []
        while scanner.peek(r"[;\n\]]|\Z") is None:
            entries.append(self.value())
            if not (scanner.take(",") or scanner.after_blank() or scanner.peek(r"[;\n\]]")):
                raise scanner.unexpected("a space or a comma")
        if all(isinstance(entry.data, str) for entry in entries):
            return None
        return arithmetic.join([numeric(entry) for entry in entries], 1)

    def _cells(self, line: int) -> Value:
        depth = 1
        while depth:
            word = self._scanner.take(rf"{STRING}|[\s\S]")
            if word is None:
                raise self._scanner.error("this list is never closed", "End it with '};'.", line)
            depth += (word == "{") - (word == "}")
        return Value(None, line)


def numeric(value: Value) -> Matrix:
    if not isinstance(value.data, np.ndarray):
        raise ValueError("text stands where a number is needed")
    return value.data
