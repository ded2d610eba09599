"""Runs a .dss script line by line, so that errors have a place and nothing is written."""

import re
from pathlib import Path
from typing import Any

from dss import DSSException

from ...solver.errors import InputError
from ..text import did_you_mean, find_file, missing_file_cure, read_text
from .datafiles import DataFiles
from .engine import Engine, message
from .refusals import is_supplied
from .reuse import Stamp, stamp
from .scout import Step
from .series import Series
from .syntax import QUOTED, miscounts, slip, with_current_names, with_fuse_states

MAX_DEPTH = 50
MAX_FILES = 100_000
NAME_THE_MASTER = "Name the master file: the one with 'New Circuit'."

# Commands that only display, write files, start programs or run other studies.
_SKIPPED = frozenset(
    re.findall(
        r"\w+",
        """abort about addbusmarker alignfile capacity clearbusmarkers clone closedi comhelp
        comparecases connect cvrtloadshapes di_plot disconnect distribute doscmd dump estimate
        export exportoverloads exportvviolations fileedit formedit help interpolate newactor panel
        plot pstcalc quit relcalc rephase save show summary top uuids vdiff visualize wait
        yearlycurves _showcontrolqueue""",
    )
)
_CODE = re.compile(r"""(?:"[^"]*"?|'[^']*'?|\([^)]*\)?|\[[^\]]*\]?|\{[^}]*\}?|[^!/]|/(?!/))*+""")
_WORD = re.compile(r"(~|[^\s,=]+)[\s,]*(=?)")
_IGNORED_OPTION = re.compile(
    r"(?<![\w.%])(datapath|editor|demand\w*|diverbose|overloadreport|voltexcept\w*|trace\w*|log"
    r"|querylog|recorder|casename|showexport|showreports|parallel|activeactor|cpu|concatenate\w*)"
    rf"\s*=\s*({QUOTED}|[^\s,]+)",
    re.IGNORECASE,
)
_SIDE_EFFECT = re.compile(
    rf"\b(memorymapping|debugtrace|usermodel|shaftmodel|dynadll)\s*=\s*({QUOTED}|\S+)",
    re.IGNORECASE,
)
_CLASS = re.compile(r"(?:\w+\s+(?:object\s*=\s*)?)?\W?(\w+)\.", re.IGNORECASE)
_DUPLICATE = 266


class Script:
    """One run of a model's files. Data files reach OpenDSS as plain copies in `scratch`."""

    def __init__(self, dss: Engine, scratch: Path, step: Step, inverter_controls: bool) -> None:
        self.notices: list[str] = []
        self.lists_bases = self.sets_a_base = False
        self.detuned_at: tuple[Path, str] | None = None  # since when no source has the frequency
        self.files: dict[Path, Stamp] = {}  # each as it was just before it was read
        self._dss, self._step = dss, step
        self._series = Series(dss, inverter_controls)
        count = dss.Executive.NumCommands()
        self._commands: list[str] = [dss.Executive.Command(k + 1).lower() for k in range(count)]
        self._open: list[Path] = []
        self._folder = Path()
        self._place = ""
        self._files = 0
        self._data = DataFiles(dss, scratch, lambda name: self._require(self._find(name)))

    def run(self, path: Path) -> None:
        self._note(path)
        text = read_text(path)
        self._open.append(path)
        self._folder = path.absolute().parent
        in_comment = False
        for number, line in enumerate(text.split("\n"), 1):
            line = line.replace("\xa0", " ").strip()
            if in_comment or line.startswith("/*"):
                in_comment = "*/" not in line
                continue
            if "!" in line or "//" in line:
                line = _CODE.match(line).group().strip()  # type: ignore[union-attr]
            if line:
                self._place = f"line {number}"
                self._step(path, self._place)
                try:
                    self._execute(line)
                except DSSException as error:
                    raise self._explain(error, line) from None
        self._open.pop()

    def _execute(self, line: str) -> None:
        start = _WORD.match(line)
        command = "" if not start or start[2] else self._command(start[1].lower())
        rest = line[start.end() :] if start else ""
        if command in _SKIPPED:
            return
        self._series.end_step()
        if command in ("redirect", "compile"):
            self._include(self._named_file(rest), keep_folder=command == "redirect")
        elif command == "cd":
            self._change_folder(rest)
        elif command in ("buscoords", "latlongcoords"):
            self._coordinates(command, rest)
        elif command in ("set", "solve", "solveall"):
            self._set(rest)
            if command != "set" and (notice := self._series.solve()):
                self._notice(notice)
        elif command in ("clear", "clearall"):
            self._dss.Text.Command("clear")
            self.lists_bases, self.sets_a_base, self.detuned_at = False, False, None
        else:
            self.sets_a_base |= command == "setkvbase"
            self._define(f"~ {rest}" if command == "~" else line, command)

    def _command(self, word: str) -> str:
        """OpenDSS takes any start of a command's name for the first command that has it."""
        if word in self._commands:
            return word
        for command in self._commands:
            if command.startswith(word):
                return command
        cure = did_you_mean(word, self._commands) or "Start a comment with '!'."
        raise self._error(f"{word[:60]!r} is not an OpenDSS command", cure)

    def _define(self, line: str, command: str) -> None:
        lowered = line.lower()
        if found := slip(line):
            raise self._error(*found)
        line = with_current_names(line)
        if any(word in lowered for word in ("mapping", "trace", "rmodel", "tmodel", "dynadll")):
            line = _SIDE_EFFECT.sub(self._without_side_effect, line)
        kind = self._class_of(line) if "file" in lowered or "act" in lowered else ""
        if kind == "loadshape" and command != "batchedit":
            self._data.define_shape(line, self._send)
        else:
            line = with_fuse_states(line) if kind == "fuse" else line
            self._send(self._data.with_copies(line) if "file" in lowered else line)
        if "mult" in lowered and self._class_of(line) == "loadshape":
            for text in miscounts(line, self._dss.LoadShape.Npts()):
                self._notice(text)
        if "freq" in lowered:
            fits = not self._dss.Basic.NumCircuits() or is_supplied(self._dss)
            self.detuned_at = None if fits else self.detuned_at or (self._open[-1], self._place)

    def _class_of(self, line: str) -> str:
        """Of the object that a line names, or else of the one that it goes on with."""
        if not self._dss.Basic.NumCircuits():  # until then, OpenDSS tells nothing of any object
            return ""
        if named := _CLASS.match(line):
            return named[1].lower()
        return str(self._dss.ActiveClass.ActiveClassName()).lower()

    def _send(self, line: str) -> None:
        try:
            self._dss.Text.Command(line)
        except DSSException as error:
            if error.args[0] != _DUPLICATE or not line.lower().startswith("n"):
                raise
            rest = line.split(None, 1)[1]
            self._dss.Text.Command(f"edit {rest}")
            name = rest.split()[0].rpartition("=")[2]
            self._notice(f"{name} is defined again, which edits the first")

    def _without_side_effect(self, option: re.Match[str]) -> str:
        if option[1].lower() == "dynadll":  # a library of the user's, which only dynamics call
            return ""
        if not option[1].lower().endswith("model"):
            return f"{option[1]}=no"
        if _unquote(option[2]).lower() not in ("", "none"):
            problem = f"the user-written model {_unquote(option[2])!r} cannot be modelled"
            raise self._error(problem, "Use one of OpenDSS's own models for this element.")
        return option[0]

    def _set(self, options: str) -> None:
        for option in _IGNORED_OPTION.finditer(options):
            if option[1].lower() == "datapath":
                self._change_folder(option[2])
        options = _IGNORED_OPTION.sub("", options).strip(" ,\t")
        self.lists_bases |= "voltageb" in options.lower()
        if options:
            self._define(f"set {options}", "set")

    def _include(self, path: Path, keep_folder: bool) -> None:
        if not path.is_file() and not path.suffix:
            with_suffix = find_file(path.parent, f"{path.name}.dss")
            path = with_suffix if with_suffix.is_file() else path
        self._require(path)
        if any(path.samefile(other) for other in self._open):
            raise self._error(f"{path.name} includes itself", "Remove this line.")
        self._files += 1
        if len(self._open) >= MAX_DEPTH or self._files > MAX_FILES:
            problem = f"the model includes over {MAX_FILES} files, or over {MAX_DEPTH} deep"
            raise self._error(problem, "Merge some of them.")
        folder = self._folder
        self.run(path)
        self._folder = folder if keep_folder else path.absolute().parent

    def _change_folder(self, name: str) -> None:
        folder = find_file(self._folder, _unquote(name))
        if folder.is_dir():  # another machine's folder leaves the script's own in force
            self._folder = folder

    def _coordinates(self, command: str, rest: str) -> None:
        """Coordinates serve only for drawing, so a fault in them stops nothing."""
        try:
            name = self._data.copy(self._require(self._named_file(rest)))
            self._dss.Text.Command("makebuslist")
            self._dss.Text.Command(f"{command} {name}")
        except (InputError, DSSException):
            self._notice(f"the bus coordinates in {_unquote(rest)} cannot be read")

    def _named_file(self, rest: str) -> Path:
        """The file that a command names, with or without quotes around a name with spaces."""
        rest = re.sub(r"^file\s*=\s*", "", rest, flags=re.IGNORECASE)
        whole = self._find(rest)
        first = re.match(rf"{QUOTED}|[^\s,]+", rest)
        if whole.is_file() or not first:
            return whole
        path = self._find(first[0])
        return path if path.is_file() or rest[0] in "\"'([{" else whole

    def _find(self, name: str) -> Path:
        name = _unquote(name)
        if variable := re.match(r"@\w+", name):
            self._dss.Text.Command(f"var {variable[0]}")
            name = _unquote(self._dss.Text.Result()) + name[variable.end() :]
        return find_file(self._folder, name)

    def _require(self, path: Path) -> Path:
        self._note(path)
        if not path.is_file():
            raise self._error(f"there is no file {path}", missing_file_cure(path))
        return path

    def _note(self, path: Path) -> None:
        self.files.setdefault(path.absolute(), stamp(path))

    def _explain(self, error: Any, line: str) -> InputError:
        text, cure = self._data.with_real_names(message(error)), ""
        if unknown := re.search(r'Unknown parameter "([^"]+)"', text):
            cure = did_you_mean(unknown[1], self._names(of_options="Set Command" in text))
        elif unknown := re.search(r'Object Type "([^"]+)" not found', text):
            cure = did_you_mean(unknown[1], self._dss.Basic.Classes())
        elif "Matrix Inversion" in text:
            cure = "Give that element a length and an impedance above zero, or make it a switch."
        elif not self._dss.Basic.NumCircuits():
            cure = NAME_THE_MASTER
        return self._error(f"OpenDSS says: {text}", cure or f"Correct: {line[:120]}")

    def _names(self, of_options: bool) -> list[str]:
        executive = self._dss.Executive
        if of_options:
            return [executive.Option(k + 1) for k in range(executive.NumOptions())]
        try:
            return list(self._dss.Element.AllPropertyNames())
        except DSSException:
            return []

    def _notice(self, text: str) -> None:
        self.notices.append(f"{self._open[-1].name}, {self._place}: {text}.")

    def _error(self, problem: str, cure: str) -> InputError:
        return InputError(self._open[-1], self._place, problem, cure)


def _unquote(text: str) -> str:
    text = text.strip()
    return (
        text[1:-1].strip() if re.fullmatch(QUOTED, text) or text[:1] + text[-1:] == "()" else text
    )
