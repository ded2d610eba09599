"""The cases of a sweep: every combination of its lists, each a scenario and a controller."""

import json
import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

from ...federates.text import did_you_mean
from ...solver.errors import InputError
from ..scenario import Scenario
from ..scenario.document import Document, Key
from ..scenario.validation import validate
from .controlled import as_study
from .controller import BUILT_IN

CONTROLLER, PENETRATION = "controller", "fleet.penetration"
_PART = re.compile(r""""([^"]*)"|'([^']*)'|\[(\d+)\]|([^.\[]+)""")
_UNSWEPT = {
    "sweep": "Remove this line.",
    "hosting": "Set it under [hosting]; the same command then judges the same results anew.",
}


class Case(NamedTuple):
    values: Mapping[str, Any]  # for each swept key, and always for the controller

    @property
    def controller(self) -> str:
        return str(self.values[CONTROLLER])

    def text(self, *without: str) -> str:
        """The values as one text that tells cases apart. `without` names keys or whole tables."""
        kept = (key for key in self.values if key not in without and table_of(key) not in without)
        return as_text({key: self.values[key] for key in kept})


def as_text(value: Any) -> str:
    if isinstance(value, str):
        return value
    return json.dumps(value, sort_keys=True, ensure_ascii=False, default=str)


class Grid:
    """`own` names the user's controllers. Those that [sweep] does not list come after its own."""

    def __init__(self, scenario: Scenario, own: Sequence[str] = ()) -> None:
        self._base, self._document = scenario, scenario._document
        if not scenario.sweep:
            cure = 'Add a table [sweep] with lines such as "limits.v_max" = [1.04, 1.05].'
            if re.search(r"(?m)^#\s*\[sweep\]", self._document.text):
                cure = "Remove the # from [sweep] and from the lines below it."
            raise InputError(scenario.path, "", "there is nothing to sweep", cure)
        self.lists = dict(scenario.sweep)
        listed = self.lists.get(CONTROLLER, ["agent"])
        self.lists[CONTROLLER] = [*listed, *(name for name in own if name not in listed)]
        for key, values in self.lists.items():
            self._check_list(key, values)
        for name in listed:
            if name not in (known := (*BUILT_IN, *own)):
                cure = did_you_mean(str(name), known, 1) or f"Choose among {', '.join(known)}."
                cure += " Give one of your own with `controllers`."
                raise self._fault(CONTROLLER, f"there is no controller {name!r}", cure)

    def __iter__(self) -> Iterator[Case]:
        for values in product(*self.lists.values()):
            yield Case(dict(zip(self.lists, values, strict=True)))

    def scenario(self, case: Case) -> Scenario:
        """The scenario as if the case's values stood in its file."""
        base = self._base
        tables = {name: getattr(base, name) for name in base.model_fields_set - {"sweep"}}
        changes = {_path(key): key for key in case.values if key != CONTROLLER}
        for name in {str(path[0]) for path in changes} & set(tables):
            tables[name] = base._written.get(name) or base.model_dump(exclude_unset=True)[name]
        for path in sorted(changes, key=len):
            try:
                tables = _replaced(tables, path, case.values[changes[path]])
            except IndexError:
                cure = "Write the table above [sweep], and count such tables from 1."
                raise self._fault(changes[path], "the scenario has no such table", cure) from None
        try:
            scenario = validate(Scenario, tables, Document(self._document.path))
        except InputError as error:
            raise self.blame(case, error) from None
        scenario._document = self._document
        return as_study(scenario, "sweep", "a sweep")

    def blame(self, case: Case, error: InputError) -> InputError:
        """The same error, at the swept key that it is about or else with the whole case."""
        swept = {key: value for key, value in case.values.items() if key != CONTROLLER}
        if error.file == str(self._document.path):
            place = _path(re.sub(r"^line \d+ \((.*)\)$", r"\1", error.place))
            for key in swept:
                if place and _path(key)[: len(place)] == place[: len(_path(key))]:
                    return self._fault(key, error.problem, error.cure)
        values = ", ".join(f"{key} = {as_text(value):.60}" for key, value in swept.items())
        problem = f"with {values}, {error.problem}" if swept else error.problem
        return InputError(error.file, error.place, problem, error.cure)

    def _check_list(self, key: str, values: list[Any]) -> None:
        if not _path(key):
            raise self._fault(key, "the key is empty", 'Name one such as "limits.v_max".')
        if cure := _UNSWEPT.get(table_of(key)):
            raise self._fault(key, "this key cannot be swept", cure)
        seen: set[object] = set()
        for value in values:
            if (same := value if type(value) in (int, float) else as_text(value)) in seen:
                raise self._fault(key, f"{as_text(value):.60} is listed twice", "Keep one.")
            seen.add(same)

    def _fault(self, key: str, problem: str, cure: str) -> InputError:
        quoted = any(f"{mark}{key}{mark}" in self._document.text for mark in "\"'")
        place: Key = ("sweep", key) if quoted else ("sweep", *key.split("."))
        return self._document.fault(place, problem, cure)


def table_of(key: str) -> str:
    return str(_path(key)[0])


def _path(key: str) -> Key:
    return tuple("".join(groups) for groups in _PART.findall(key))


def _replaced(tables: Any, path: Key, value: Any) -> Any:
    """A copy with `value` at `path`. In a list of tables, a number picks one; a key, all."""
    if not path:
        return value
    first, rest = str(path[0]), path[1:]
    if isinstance(tables, list | tuple) and first.isdecimal():
        if not 1 <= (number := int(first)) <= len(tables):
            raise IndexError
        return [*tables[: number - 1], _replaced(tables[number - 1], rest, value), *tables[number:]]
    if isinstance(tables, list | tuple):
        return [_replaced(table, path, value) for table in tables]
    if tables is None and first.isdecimal():
        raise IndexError
    table = tables if isinstance(tables, Mapping) else {}
    return {**table, first: _replaced(table.get(first), rest, value)}
