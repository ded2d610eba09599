"""A GLM file as a list of objects. GridLAB-D interprets the values; this only finds them."""

import re
from bisect import bisect_right
from collections import defaultdict
from dataclasses import dataclass, field
from itertools import accumulate
from pathlib import Path

from .macros import MAX_DEPTH, Expansion, Origin

MAX_OBJECTS = 1_000_000

_PLACING = ("name", "parent", "from", "to", "configuration")
_GAP = re.compile(r"[\s;]*")
_OBJECT = re.compile(r"object\s+(?:\w+\.)?(\w+)(?::(\d*)(?:\.\.(\d+))?)?\s*\{")
_KEY = re.compile(r"([\w.:\[\]]+)\s*")
_VALUE = re.compile(r"""((?:[^;{}"'`$\n]|"[^"\n]*"|'[^'\n]*'|`[^`\n]*`|\$\{[^}]*\}|[$\n])*+);""")
_BLOCK_MARK = re.compile(r"""\$\{[^}]*\}|"[^"\n]*"|[{};]""")


@dataclass(eq=False)
class GlmObject:
    kind: str  # its class
    origin: Origin
    values: dict[str, str] = field(default_factory=dict)
    origins: dict[str, Origin] = field(default_factory=dict)
    # Values that a later line repeats. A schedule among them still acts, and the first wins.
    earlier: dict[str, list[str]] = field(default_factory=dict)
    number: str = ""  # as in `object node:12`
    inside: "GlmObject | None" = None  # the object in whose braces it stands

    @property
    def name(self) -> str:
        return self.text("name")

    def text(self, key: str) -> str:
        return self.values.get(key, "").strip("\"' ")

    def __str__(self) -> str:
        return f"{self.kind} {self.name!r}"


@dataclass(frozen=True)
class Block:
    """Anything that is not an object, such as a module, a schedule or a #set."""

    lines: tuple[tuple[str, Origin], ...]

    @property
    def text(self) -> str:
        return "\n".join(text for text, _ in self.lines)


class Document:
    """A model with its includes. Every object has a name: the unnamed get CLASS_NUMBER."""

    def __init__(self, path: Path) -> None:
        self.path, self.origin = path, Origin(path, 0)
        self.expansion = Expansion(path.parent)
        self.expansion.read(path)
        self.items = _Parser(self.expansion.lines).items
        self.objects = [item for item in self.items if isinstance(item, GlmObject)]
        self._index: dict[str, GlmObject] = {}
        for item in self.objects:
            if item.name and not item.name.startswith("`"):
                first = self._index.setdefault(item.name, item)
                if first is not item:
                    where = f"{first.origin.file.name}, line {first.origin.line}"
                    problem = f"the name {item.name!r} is already used in {where}"
                    raise item.origin.error(problem, "Rename one of the two.")
        for position, item in enumerate(self.objects):
            if item.name not in self._index:
                name = f"{item.kind}_{item.number or position}"
                while name in self._index:
                    name += "_"
                item.values["name"] = name
                self._index[name] = item
            if item.number:
                self._index.setdefault(f"{item.kind}:{item.number}", item)
        self._children: defaultdict[GlmObject | None, list[GlmObject]] = defaultdict(list)
        for item in self.objects:
            self._children[self.parent(item)].append(item)

    def find(self, reference: str) -> GlmObject | None:
        """The object with a name, or with a class and number."""
        return self._index.get(reference)

    def parent(self, item: GlmObject) -> GlmObject | None:
        return self.find(item.text("parent")) or item.inside

    def children(self, item: GlmObject) -> list[GlmObject]:
        return self._children.get(item, [])

    def of_kind(self, *kinds: str) -> list[GlmObject]:
        return [item for item in self.objects if item.kind in kinds]


class _Parser:
    def __init__(self, lines: list[tuple[str, Origin]]) -> None:
        self.items: list[GlmObject | Block] = []
        self._lines = lines
        self._text = "".join(f"{text}\n" for text, _ in lines)
        self._starts = [0, *accumulate(len(text) + 1 for text, _ in lines)]
        self._at = 0
        while self._skip_to_statement():
            if header := _OBJECT.match(self._text, self._at):
                self._objects(header, None, 0)
            else:
                self._block(self._end_of_block())

    def _origin(self) -> Origin:
        return self._lines[min(bisect_right(self._starts, self._at), len(self._lines)) - 1][1]

    def _skip_to_statement(self) -> bool:
        while gap := _GAP.match(self._text, self._at):
            self._at = gap.end()
            if not self._text.startswith("#", self._at):
                break
            self._block(self._text.index("\n", self._at))
        return self._at < len(self._text)

    def _end_of_block(self) -> int:
        depth = 0
        for mark in _BLOCK_MARK.finditer(self._text, self._at):
            depth += (mark[0] == "{") - (mark[0] == "}")
            if depth < 0:
                self._at = mark.start()
                raise self._origin().error("this } closes nothing", "Remove it, or add the {.")
            if depth == 0 and mark[0] in "};":
                return mark.end()
        raise self._origin().error("this statement never ends", "Add the missing ; or }.")

    def _block(self, end: int) -> None:
        lines = []
        for text in self._text[self._at : end].split("\n"):
            lines.append((text, self._origin()))
            self._at += len(text) + 1
        self._at = end
        self.items.append(Block(tuple(lines)))

    def _objects(self, header: re.Match[str], inside: GlmObject | None, depth: int) -> GlmObject:
        """Read an object, once for each number of a range such as `house:..20`."""
        self._at = header.start()
        origin, (kind, first, last) = self._origin(), header.groups()
        count = max(int(last) - int(first or 1) + 1, 1) if last else 1
        if depth > MAX_DEPTH or len(self.items) + count > MAX_OBJECTS:
            problem = f"the limits are {MAX_OBJECTS:,} objects, nested {MAX_DEPTH} deep"
            raise origin.error(problem, "Check this object's braces and range.")
        for offset in range(count):
            item = GlmObject(kind, origin, inside=inside)
            item.number = str(int(first) + offset) if first else ""
            self.items.append(item)
            self._at = header.end()
            self._body(item, depth)
        return item

    def _body(self, item: GlmObject, depth: int) -> None:
        while self._skip_to_statement():
            if self._text[self._at] == "}":
                self._at += 1
                return
            if header := _OBJECT.match(self._text, self._at):
                self._objects(header, item, depth + 1)
                continue
            origin, key = self._origin(), _KEY.match(self._text, self._at)
            if key and (header := _OBJECT.match(self._text, key.end())):
                inline = self._objects(header, None, depth + 1)
                value = inline.values.setdefault("name", f"{inline.kind}_at_{len(self.items)}")
            elif key and (found := _VALUE.match(self._text, key.end())):
                value, self._at = found[1].strip(), found.end()
                if re.search(r"\n[a-zA-Z_][\w.]*[ \t]+[^-+*/\s]", value):
                    raise origin.error("this property does not end", "Add the missing ;.")
            else:
                raise origin.error("this is not a property", "Write it as NAME VALUE;.")
            if key[1] in item.values and key[1] not in _PLACING:
                item.earlier.setdefault(key[1], []).append(item.values[key[1]])
            item.values[key[1]], item.origins[key[1]] = value.replace("\n", " "), origin
        raise item.origin.error(f"this {item.kind} never ends", "Add the missing }.")
