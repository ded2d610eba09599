"""The private copy of a model that GridLAB-D runs. The user's files are only ever read."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from ..text import listing, read_text
from .classes import CONNECTIONS, LINES, LINKS, NODES, NOT_RUN, OBSERVERS, OUTAGES, bus_of
from .glm import Block, Document, GlmObject
from .macros import Origin
from .players import player_text
from .worker import MODEL

IMPEDANCES = "impedances.xml"
# Only lines are dumped: a capacitor with no parent would crash the dump.
_DUMPED = "voltpursuit_lines"

_OPENING = """\
#set relax_naming_rules=1
#set randomseed=1
clock {
starttime '2000-01-01 00:00:00';
}"""
_CLOSING = """\
module powerflow {
solver_method NR;
NR_iteration_limit 50;
enable_subsecond_models false;
}
#set iteration_limit=200
#set threadcount=1
#set show_progress=0
#set dateformat=ISO
#set double_format=%+.15lg
#set complex_format=%+.15lg%+.15lg%c
#set complex_output_format=RECT"""
# Settings that write files, wait, or hide or multiply GridLAB-D's messages.
_UNWANTED = re.compile(
    r"(?:#set\s+)?(?:\w+::)?(?:\w*(?:file|dump|checkpoint|realtime|pause|deltamode)\w*|workdir|tmp"
    r"|NR_matrix_\w+|solver_method|enable_subsecond_models|verbose|quiet|debug\w*|environment)\b"
)
_UNWANTED_BLOCK = re.compile(r"script\b|module\s+(?:connection|mysql)\b")
_STATEMENT = re.compile(r"(?:\$\{[^}]*\}|[^;{])+[;{]?|[;{]")
_DATA_FILES = {
    "player": "file",
    "shaper": "file",
    "climate": "tmyfile",
    "csv_reader": "filename",
    "windturb_dg": "power_curve_csv",
    "evcharger": "demand_profile",
    "evcharger_det": "data_file",
}


@dataclass(frozen=True)
class Edits:
    """How the copy differs from the model, beyond what every copy needs."""

    values: Mapping[GlmObject, Mapping[str, str | None]] = field(default_factory=dict)
    removed: frozenset[GlmObject] = frozenset()
    added: Sequence[GlmObject] = ()


def notices(document: Document) -> list[str]:
    """What the copy leaves out or changes, where the user could be surprised."""
    told = list(document.expansion.notices)
    blocks = [item.text for item in document.items if isinstance(item, Block)]
    if silent := sorted({item.kind for item in document.of_kind(*OBSERVERS, *CONNECTIONS)}):
        told.append(f"the model's {', '.join(silent)} objects are not run")
    if outages := [str(item) for item in document.of_kind(*OUTAGES)]:
        told.append(
            f"the faults and repairs of {listing(outages, 4)} are not played: "
            "the scenario's events can open and close switches"
        )
    if any(text.startswith("script") for text in blocks):
        told.append("the model's scripts are not run")
    if not _asks_for_nr(document):
        told.append("the model is solved with GridLAB-D's NR method in place of FBS")
    return told


def _asks_for_nr(document: Document) -> bool:
    blocks = (item.text for item in document.items if isinstance(item, Block))
    return any(re.search(r"solver_method[\s=\"]+NR", text) for text in blocks)


def stage(document: Document, edits: Edits, folder: Path) -> dict[int, Origin]:
    """Write the copy and its data files. Returns where each of its lines came from."""
    lines = list(_Copy(document, edits, folder).lines())
    (folder / MODEL).write_text("".join(f"{text}\n" for text, _ in lines), encoding="utf-8")
    return {number: origin for number, (_, origin) in enumerate(lines, 1)}


def sources(document: Document) -> list[GlmObject]:
    """The swing buses. A model for the FBS method may mark none: each root is then a source."""
    nodes = document.of_kind(*NODES)
    marked = [node for node in nodes if node.text("bustype") == "SWING"]
    if not marked:
        links = document.of_kind(*LINKS)
        ends = [[document.find(link.text(end)) for link in links] for end in ("from", "to")]
        feeding, fed = ({bus_of(document, node) for node in side if node} for side in ends)
        roots = [node for node in nodes if bus_of(document, node) is node and node not in fed]
        marked = [node for node in roots if node in feeding] or roots
        if not marked or (len(marked) > 1 and _asks_for_nr(document)):
            cure = "Give the node at the substation `bustype SWING;`."
            raise document.origin.error("the model has no swing bus", cure)
    return list(dict.fromkeys(bus_of(document, node) or node for node in marked))


class _Copy:
    def __init__(self, document: Document, edits: Edits, folder: Path) -> None:
        self._document, self._edits, self._folder = document, edits, folder
        self._sources = set(sources(document))
        self._data: dict[Path, str] = {}
        self._nested: defaultdict[GlmObject | None, list[GlmObject]] = defaultdict(list)
        self._free: set[GlmObject] = set()  # written at the top level
        for item in document.objects:
            if item.inside is None or "parent" in self._changes(item):
                self._free.add(item)
            else:
                self._nested[item.inside].append(item)

    def lines(self) -> Iterator[tuple[str, Origin]]:
        ours = self._document.origin
        yield from ((text, ours) for text in _OPENING.split("\n"))
        for item in self._document.items:
            if isinstance(item, Block):
                yield from _kept(item)
            elif item in self._free:
                yield from self._object(item)
        yield from ((text, ours) for text in _CLOSING.split("\n"))
        if any(item.kind == "battery" for item in self._edits.added):
            yield "module generators;", ours
        for item in self._edits.added:
            yield from self._object(item)
        dump = {"filename": IMPEDANCES, "group": _DUMPED}
        yield from self._object(GlmObject("impedance_dump", ours, dump))
        # Without a fault_check, nodes that no source reaches make the matrix singular.
        values = {"check_mode": "ONCHANGE", "strictly_radial": "false"}
        values |= {
            "reliability_mode": "true",
            "grid_association": str(len(self._sources) > 1).lower(),
        }
        yield from self._object(GlmObject("fault_check", ours, values))

    def _changes(self, item: GlmObject) -> dict[str, str | None]:
        changes = dict(self._edits.values.get(item, {}))
        if item.kind in LINES:
            changes["groupid"] = _DUMPED
        elif item.kind in NODES:
            # NR takes children but no grandchildren, and no link as a parent.
            bus, parent = bus_of(self._document, item), self._document.parent(item)
            if bus and parent and bus is not parent:
                changes["parent"] = None if bus is item else bus.values["name"]
            if item in self._sources or item.text("bustype") == "SWING":
                changes["bustype"] = "SWING" if item in self._sources else None
        return changes

    def _object(self, item: GlmObject) -> Iterator[tuple[str, Origin]]:
        if self._left_out(item):
            return
        values = item.values | self._changes(item)
        if item.text(key := _DATA_FILES.get(item.kind, "")):
            values[key] = self._copy_data(item, key)
        yield from _written(item, values)
        for child in self._nested[item]:
            yield from self._object(child)
        yield "}" if item.inside is None or item in self._free else "};", item.origin

    def _left_out(self, item: GlmObject) -> bool:
        if item.origin is self._document.origin:  # one of ours
            return False
        if item.kind in NOT_RUN or item in self._edits.removed:
            return True
        parent = self._document.parent(item)
        return item.kind == "player" and parent is not None and self._left_out(parent)

    def _copy_data(self, item: GlmObject, key: str) -> str:
        """A copy in the one encoding, and under a name, that GridLAB-D is sure to read."""
        expansion = self._document.expansion
        path = expansion.locate(item.text(key), item.origins[key])
        if path not in self._data:
            self._data[path] = f"data{len(self._data)}_" + re.sub(
                r"[^a-z0-9.]", "_", path.name.lower()
            )
            if item.kind == "player":
                text = player_text(path, expansion.value("dateformat") or "ISO")
            else:
                text = read_text(path).rstrip() + "\n"
            (self._folder / self._data[path]).write_text(text, encoding="utf-8")
        return f'"{self._data[path]}"'


def _written(item: GlmObject, values: Mapping[str, str | None]) -> Iterator[tuple[str, Origin]]:
    yield f"object {item.kind}{':' if item.number else ''}{item.number} {{", item.origin
    for key, value in values.items():
        if value is not None:
            earlier = item.earlier.get(key, []) if value == item.values.get(key) else []
            for each in (*earlier, value):
                yield f"{key} {each};", item.origins.get(key, item.origin)


def _kept(block: Block) -> Iterator[tuple[str, Origin]]:
    text = block.text
    if _UNWANTED_BLOCK.match(text) or (text.startswith("#") and _UNWANTED.match(text)):
        return
    if not text.startswith(("module", "clock")):
        yield from block.lines
        return
    statements = [
        (statement.strip(), origin)
        for line, origin in block.lines
        for statement in _STATEMENT.findall(line)
        if not _UNWANTED.match(statement.strip())
    ]
    for statement, origin in statements:
        if statement.startswith("timezone"):  # or a time written above it is taken as UTC
            yield from ((line, origin) for line in ("clock {", statement, "}"))
    yield from statements
