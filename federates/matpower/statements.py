"""Reads the assignments of a case file, and refuses every other statement by its line."""

import re
from pathlib import Path

import numpy as np

from . import arithmetic
from .columns import INDEX_FUNCTIONS
from .expressions import Expressions, Value, numeric
from .scanner import NAME, Scanner

_NAME_LIST = r"\[(?:[\w~,\s]|\.\.\.[^\n]*\n)*\]"


def read_fields(path: Path, text: str) -> dict[str, Value]:
    """The fields of the case as the last line leaves them: `bus`, `gen` and so on."""
    scanner = Scanner(path, text)
    names: dict[str, Value] = {}
    prefix = _header(scanner)
    if prefix == "":
        names["version"] = Value("1", scanner.line)
    try:
        with np.errstate(all="ignore"):
            while _more(scanner):
                _statement(scanner, names)
                scanner.expect(r"[;,\n]|\Z", "the end of the statement")
    except ValueError as error:
        raise scanner.error(str(error)) from None
    except RecursionError:
        raise scanner.error("brackets are nested too deeply") from None
    if prefix is None:
        prefix = next((name[:-3] for name in names if name.endswith(".bus")), "")
    return {name[len(prefix) :]: value for name, value in names.items() if name.startswith(prefix)}


def _header(scanner: Scanner) -> str | None:
    """What the names of the case's fields start with, or None in a script with no header."""
    while scanner.take(r"\n"):
        pass
    if not scanner.take(r"function\b"):
        return None
    outputs = _names(scanner.expect(rf"{_NAME_LIST}|{NAME}", "the function's result"))
    scanner.expect(r"=[^\n;%]*", "'='")
    return f"{outputs[0]}." if len(outputs) == 1 else ""  # format 1 returns each table by itself


def _more(scanner: Scanner) -> bool:
    while scanner.take(r"[;,\n]"):
        pass
    if scanner.take(r"(?:end|endfunction)\b") and _more(scanner):
        raise ValueError("a statement follows the end of the function")
    return scanner.peek(r"\Z|(?:return|function)\b") is None


def _statement(scanner: Scanner, names: dict[str, Value]) -> None:
    line = scanner.line
    if scanner.take(r"clc\b|close all\b") or (not names and scanner.take(r"clear( all)?\b")):
        return
    if scanner.take(r"define_constants\b"):
        for table in INDEX_FUNCTIONS.values():
            names.update({name: _number(column, line) for name, column in table.items()})
    elif listed := scanner.take(_NAME_LIST):
        scanner.expect("=", "'='")
        function = scanner.expect(NAME, "a name")
        scanner.take(r"\(\s*\)")
        if function not in INDEX_FUNCTIONS:
            raise ValueError(f"it calls {function}, and a case file is read, never run")
        for name, column in zip(_names(listed), INDEX_FUNCTIONS[function].values(), strict=False):
            names[name] = _number(column, line)
    else:
        _assignment(scanner, names, line)


def _assignment(scanner: Scanner, names: dict[str, Value], line: int) -> None:
    reader = Expressions(scanner, names)
    name = scanner.expect(NAME, "an assignment")
    if scanner.take("="):
        if any(field.startswith(f"{name}.") for field in names):
            reader.value()  # its own fault, such as a call, says more
            raise ValueError(f"it replaces {name} as a whole")
        if not scanner.take(r"struct\b(\(\s*\))?(?=\s*[;\n])"):
            names[name] = reader.value()
        return
    if name not in names or not scanner.take(r"\("):
        raise ValueError(f"'{name}' starts no assignment, and a case file is read, never run")
    before = names[name]
    indices = reader.arguments(numeric(before))
    scanner.expect("=", "'='")
    if scanner.take(r"\[\s*\]"):
        names[name] = Value(arithmetic.delete(numeric(before), indices), line)
    else:
        after = arithmetic.assign(numeric(before), indices, numeric(reader.value()))
        names[name] = Value(after, before.line, before.row_lines)


def _names(listed: str) -> list[str]:
    return re.findall(r"\w+|~", re.sub(r"\.\.\.[^\n]*", "", listed))


def _number(value: int, line: int) -> Value:
    return Value(arithmetic.scalar(float(value)), line)
