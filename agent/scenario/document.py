"""A scenario's text: reading it as people type it, and pointing at a place in it."""

import re
import tomllib
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

from ...federates.text import decode_text, find_file, missing_file_cure, read_bytes
from ...solver.errors import InputError

MAX_SCENARIO_BYTES = 4_000_000

Key: TypeAlias = tuple[str | int, ...]

_PIECE = re.compile(
    r'''(?P<comment>\#.*)
    | (?P<fence>^```\w*$)
    | (?P<long>"""[\s\S]*?"""|\'\'\'[\s\S]*?\'\'\')
    | (?P<literal>'[^'\n]*')
    | (?P<basic>"(?:[^"\\\n]|\\.)*")
    | [“”„«»](?P<curly>[^“”«»"\n]*)[“”«»"]
    | [‘’‚](?P<curly_literal>[^‘’'\n]*)[‘’']
    | (?P<minus>[−–])
    | (?P<space>[\u00a0\u2000-\u200b\u202f\u3000])''',
    re.VERBOSE | re.MULTILINE,
)
_BACKSLASH = re.compile(r'\\(?:\\|"|u[0-9a-fA-F]{4}|U[0-9a-fA-F]{8})?')
_HEADER = re.compile(r"\s*(\[\[?)([^\[\],=#]+)\]\]?\s*(#.*)?$")
_CURES = (
    (r"=\s*[+-]?\d+,\d+\s*(#.*)?$", "Write numbers with a decimal point and no separators."),
    (r"=\s*[+-]?\.\d", "Write a zero before the decimal point."),
    (r"=\s*(True|False|TRUE|FALSE|[Yy]es|[Nn]o|[Oo]n|[Oo]ff)\b", "Write true or false."),
    (r"=\s*\d+:\d+", 'Put the time in quotes, as "10:00".'),
    (r"=\s*[\d.]+\s*[%a-zA-Z]+\s*(#.*)?$", "Write the number without a unit."),
    (r"^\s*(;|//|!)", "Start a comment with #."),
    (r"^\s*\w+\s*:", "Write key = value."),
    (r"=\s*(#.*)?$", "Give the key a value, or remove the line."),
    (r"""^[^"]*("[^"]*"[^"]*)*"[^"]*$""", "Close the quotes."),
    (r"=\s*[^\s\d\"'\[{+-]", "Put text in quotes."),
)


@dataclass(frozen=True)
class Document:
    """The file that a scenario came from."""

    path: Path
    text: str = ""

    def fault(self, key: Key, problem: str, cure: str) -> InputError:
        """The error for `key`, with its line where the text shows one."""
        line = self._line(key)
        name = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in key)
        place = f"line {line} ({name[1:]})" if line else name[1:]
        return InputError(self.path, place, problem, cure)

    def file(self, key: Key, name: str) -> Path:
        """The file that `key` names, which must exist."""
        path = find_file(self.path.parent, name)
        if not path.exists():
            raise self.fault(key, f"there is no file {path}", missing_file_cure(path))
        return path

    def _line(self, key: Key) -> int | None:
        """The first line that holds the longest start of `key`."""
        table: Key = ()
        counts: dict[Key, int] = {}
        best, depth = None, 0
        for number, line in enumerate(self.text.split("\n"), 1):
            words: list[str] = []
            if header := _HEADER.match(line):
                table = tuple(part.strip(" \t\"'") for part in header[2].split("."))
                if header[1] == "[[":
                    counts[table] = counts.get(table, -1) + 1
                    table = (*table, counts[table])
            elif "=" in line and not line.lstrip().startswith("#"):
                found = re.findall(r"""(?:"([^"]*)"|'([^']*)'|([\w-]+))\s*[=.]""", line[:2000])
                words = ["".join(groups) for groups in found]
            if key[: len(table)] != table[: len(key)]:
                continue
            reached = min(len(table), len(key))
            if words and key[reached : reached + 1] == (words[0],):
                reached += sum(part in words for part in key[reached:])
            if reached > depth:
                best, depth = number, reached
        return best


def read_document(path: Path) -> tuple[Document, dict[str, Any]]:
    """Parse a TOML file, forgiving what word processors and Windows paths do to it."""
    data = read_bytes(path, MAX_SCENARIO_BYTES)
    text = _PIECE.sub(_mend, unicodedata.normalize("NFC", decode_text(data, path)))
    if b"\x00" not in data and "\ufffd" in data.decode(errors="replace"):
        _check_code_page(path, text)
    try:
        return Document(path, text), tomllib.loads(text)
    except RecursionError:
        raise InputError(path, "", "brackets are nested too deeply", "Check the file.") from None
    except ValueError as error:
        raise _syntax_error(path, text, str(error)) from None


def _check_code_page(path: Path, text: str) -> None:
    """Windows-1252 is assumed. Other scripts show under it as runs of accented letters."""
    for piece in _PIECE.finditer(text):
        if piece.lastgroup != "comment" and re.search(r"[^\x00-\x7f]{3}|[\x80-\x9f]", piece[0]):
            line = text.count("\n", 0, piece.start()) + 1
            problem = "the text is in a code page that the file does not name"
            raise InputError(path, f"line {line}", problem, "Save the file as UTF-8.")


def _mend(piece: re.Match[str]) -> str:
    match piece.lastgroup:
        case "basic" | "curly":
            inner = piece["curly"] if piece.lastgroup == "curly" else piece[0][1:-1]
            # No key takes control characters, so the \t of "data\test.csv" is part of a path.
            return '"' + _BACKSLASH.sub(lambda m: m[0] if m[0][1:] else "\\\\", inner) + '"'
        case "curly_literal":
            return f"'{piece['curly_literal']}'"
        case "minus":
            return "-"
        case "space" | "fence":
            return " "
    return piece[0]


def _syntax_error(path: Path, text: str, message: str) -> InputError:
    reason, _, where = message.partition(" (at ")
    lines = text.rstrip().split("\n")
    found = re.match(r"line (\d+)", where)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1].strip()[:100]
    if "overwrite" in reason or "twice" in reason:
        problem, cure = f"{line!r} repeats an earlier key or table", "Keep one of them."
    else:
        problem = f"{line!r} is not valid TOML ({reason[:1].lower()}{reason[1:]})"
        cures = (cure for pattern, cure in _CURES if re.search(pattern, line))
        cure = next(cures, "Write [table] on a line, and below it lines of key = value.")
    return InputError(path, f"line {number}", problem, cure)
