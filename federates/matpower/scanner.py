"""The words of a MATLAB file, read one at a time so that spaces can matter inside brackets."""

import re
from bisect import bisect_left
from pathlib import Path

from ...solver.errors import InputError

NUMBER = r"(?:\d+(?:\.(?![*/^'.])\d*)?|\.\d+)(?:[eEdD][+-]?\d+)?"
NAME = r"[A-Za-z]\w*(?:\.[A-Za-z]\w*)*"
STRING = r"'(?:[^'\n]|'')*'|\"(?:[^\"\n]|\"\")*\""
_BLANK = re.compile(r"(?:[^\S\n]+|[%#][^\n]*|\.\.\.[^\n]*\n?)*")
_BLOCK_MARK = re.compile(r"\s*[%#]([{}])\s*")
# What word processors and web pages put in place of a minus sign or a quote.
_TYPOGRAPHY = str.maketrans("\u2212\u2013\u2018\u2019\u201c\u201d", "--''\"\"", "\u200b\ufeff\x1a")


class Scanner:
    """A position in a file. Comments and continuations count as spaces."""

    def __init__(self, path: Path, text: str) -> None:
        self.path = path
        self.text = _without_block_comments(text.translate(_TYPOGRAPHY))
        self.position = 0
        self._breaks = [match.start() for match in re.finditer("\n", self.text)]

    @property
    def line(self) -> int:
        return bisect_left(self._breaks, self.position) + 1

    def skip_blanks(self) -> None:
        if match := _BLANK.match(self.text, self.position):
            self.position = match.end()

    def after_blank(self) -> bool:
        """Whether a space stands before the next word."""
        self.skip_blanks()
        return self.text[self.position - 1].isspace()

    def peek(self, pattern: str) -> str | None:
        self.skip_blanks()
        match = re.compile(pattern, re.ASCII).match(self.text, self.position)
        return match.group() if match else None

    def take(self, pattern: str) -> str | None:
        word = self.peek(pattern)
        self.position += len(word or "")
        return word

    def expect(self, pattern: str, wanted: str) -> str:
        word = self.take(pattern)
        if word is None:
            raise self.unexpected(wanted)
        return word

    def unexpected(self, wanted: str) -> InputError:
        if self.peek(r"\Z") is not None:
            return self.error(f"the file ends where {wanted} should follow", "Is it cut short?")
        found = self.peek(r"\w{1,30}|.")
        return self.error(f"{repr(found) if found else 'the line ends'} in place of {wanted}")

    def error(self, problem: str, cure: str = "", line: int | None = None) -> InputError:
        cure = cure or "Correct the line, or load the case in MATPOWER and write it with savecase."
        return InputError(self.path, f"line {line or self.line}", problem, cure)


def _without_block_comments(text: str) -> str:
    lines, depth = re.split(r"\r\n|\r|\n", text), 0
    for number, line in enumerate(lines):
        mark = _BLOCK_MARK.fullmatch(line)
        if depth or mark:
            lines[number] = ""
        if mark:
            depth = depth + 1 if mark.group(1) == "{" else max(depth - 1, 0)
    return "\n".join(lines)
