"""The macro layer of a GLM file: includes, definitions and conditions, resolved to plain lines."""

import operator
import os
import re
from dataclasses import dataclass, field
from pathlib import Path

from ...solver.errors import InputError
from ..text import MAX_TEXT_BYTES, find_file, missing_file_cure, read_text

MAX_DEPTH = 50

_COMMENT = re.compile(r'("[^"]*")|(?<!:)//.*')
_VARIABLE = re.compile(r"\$\{([^${}]+)\}")
_MACRO = re.compile(r"#(\w*)\s*(.*)")
_INCLUDE = re.compile(r"""(?:using\s*\((.*?)\))?\s*["'<]?(.*?)["'>]?[\s;]*""")
_CONDITION = re.compile(r"(.*?)\s*(==|!=|<=|>=|<|>)\s*(.*)")
_COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<=": operator.le,
    ">=": operator.ge,
    "<": operator.lt,
    ">": operator.gt,
}
# What word processors and web pages put in place of spaces, quotes and minus signs.
_TYPOGRAPHY = str.maketrans("\u00a0\u202f\u201c\u201d\u2018\u2019\u2212", "  \"\"''-", "\u200b")
_COMMANDS = ("system", "exec", "start", "command")
_CHATTER = ("print", "warning", "verbose", "debug", "option", "sleep")


@dataclass(frozen=True)
class Origin:
    """A line of one of the user's files."""

    file: Path
    line: int

    def error(self, problem: str, cure: str) -> InputError:
        return InputError(self.file, f"line {self.line}" if self.line else "", problem, cure)


@dataclass
class Expansion:
    """The lines of a model and of all that it includes, without comments."""

    folder: Path
    lines: list[tuple[str, Origin]] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)
    _variables: dict[str, str] = field(default_factory=dict)
    _included: set[Path] = field(default_factory=set)
    _size: int = 0

    def read(self, path: Path, depth: int = 0) -> None:
        self._included.add(path.resolve())
        conditions: list[tuple[bool, Origin]] = []
        for number, raw in enumerate(read_text(path).translate(_TYPOGRAPHY).split("\n"), 1):
            text, origin = _COMMENT.sub(r"\1", raw).strip(), Origin(path, number)
            if not text:
                continue
            active = all(holds for holds, _ in conditions)
            text = _VARIABLE.sub(self._substitute, text)
            self._size += len(text)
            if self._size > MAX_TEXT_BYTES:
                raise origin.error("the model grows past the size limit", "Check its macros.")
            macro = _MACRO.match(text)
            if not macro:
                if active:
                    self.lines.append((text, origin))
            elif macro[1] in ("if", "ifdef", "ifndef", "ifexist"):
                conditions.append((active and self._holds(macro[1], macro[2], origin), origin))
            elif macro[1] in ("else", "endif"):
                if not conditions:
                    raise origin.error(f"#{macro[1]} has no #if", "Remove it, or add the #if.")
                holds, opened = conditions.pop()
                if macro[1] == "else":
                    conditions.append((not holds, opened))
            elif active:
                self._obey(macro[1], macro[2], text, origin, depth)
        if conditions:
            raise conditions[-1][1].error("this condition has no #endif", "Add one.")

    def locate(self, name: str, origin: Origin) -> Path:
        """A file named in the model: beside the main file, beside the line's file, or on GLPATH."""
        folders = [self.folder, origin.file.parent]
        folders += [
            Path(entry) for entry in os.environ.get("GLPATH", "").split(os.pathsep) if entry
        ]
        for folder in folders:
            if os.path.isfile(found := find_file(folder, name)):
                return found
        cure = missing_file_cure(find_file(self.folder, name))
        raise origin.error(f"there is no file {name!r}", f"{cure} GLPATH may name its folder.")

    def value(self, name: str) -> str | None:
        return self._variables.get(name, os.environ.get(name))

    def _substitute(self, found: re.Match[str]) -> str:
        value = self.value(found[1])
        return found[0] if value is None else value  # GridLAB-D has variables of its own

    def _define(self, assignment: str) -> None:
        name, _, value = assignment.partition("=")
        value = value.strip().rstrip(";")
        self._variables[name.strip()] = value.strip('"') if value.count('"') == 2 else value

    def _holds(self, macro: str, argument: str, origin: Origin) -> bool:
        argument = argument.rstrip("; ")
        if macro == "ifexist":
            return os.path.exists(find_file(self.folder, argument.strip('"')))
        if macro != "if":
            return (self.value(argument) is not None) == (macro == "ifdef")
        condition = _CONDITION.fullmatch(argument)
        if not condition:
            raise origin.error("this #if has no comparison", "Write it as #if NAME==VALUE.")
        left, right = self.value(condition[1]) or condition[1], condition[3].strip('"')
        compare = _COMPARISONS[condition[2]]
        try:
            return bool(compare(float(left), float(right)))
        except ValueError:
            return bool(compare(left, right))

    def _obey(self, macro: str, argument: str, text: str, origin: Origin, depth: int) -> None:
        if macro == "include":
            self._include(argument, origin, depth)
        elif macro == "error":
            raise origin.error(f"the model stops itself: {argument}", "Meet its condition.")
        elif macro == "undef":
            self._variables.pop(argument.rstrip("; "), None)
        elif macro in _COMMANDS:
            self.notices.append(f"{origin.file.name}, line {origin.line}: #{macro} is not run")
        elif macro in ("define", "setenv"):
            self._define(argument)
        elif macro not in _CHATTER:
            if macro == "set":
                self._define(argument)
            self.lines.append((text, origin))

    def _include(self, argument: str, origin: Origin, depth: int) -> None:
        found = _INCLUDE.fullmatch(argument)
        assert found  # every part of the pattern is optional
        if "://" in found[2]:
            raise origin.error("this include is a web address", "Save the file beside the model.")
        if depth >= MAX_DEPTH:
            problem = f"includes are nested more than {MAX_DEPTH} deep"
            raise origin.error(problem, "Check that no file includes itself.")
        for assignment in filter(None, (found[1] or "").split(",")):
            self._define(assignment)
        path = self.locate(found[2], origin)
        if found[1] or path.resolve() not in self._included:
            self.read(path, depth + 1)
