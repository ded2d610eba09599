"""A scenario's topic tables, spelt out key by key for one feeder."""

import fnmatch
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from ....solver.errors import InputError
from ...feeder import FeederModel
from ...link import Terms
from ...text import did_you_mean, listing
from .elements import Element, elements
from .settings import PHASE_FIELDS, QUANTITIES, Topic, Topics, key_fields
from .units import UNITS, Part, Quantity

_NODE_NUMBERS = str.maketrans("abc", "123")


@dataclass(frozen=True)
class Table:
    """One table of the scenario: its keys, each with the elements that it carries, in order."""

    quantity: Quantity
    topic: Topic
    keys: dict[str, list[Element]]
    names: dict[Element, str]  # as the peer knows them
    file: Path | str
    place: str

    @property
    def part(self) -> Part:
        return UNITS[self.topic.unit].part

    def error(self, problem: str, cure: str) -> InputError:
        return InputError(self.file, self.place, problem, cure)

    def check_room(self, key: str, elements: list[Element], what: str) -> None:
        """A topic that is one number can be sent for one element only."""
        if len(elements) > 1 and self.topic.kind in ("double", "complex"):
            raise self.error(
                f"{key!r} would carry the {what} of {listing([e.label for e in elements])}",
                'Put {name} in the key, or write type = "vector".',
            )


def spell_out(topics: Topics, terms: Terms, model: FeederModel, file: Path | str) -> list[Table]:
    """Every table, in the order in which they override each other."""
    rename = _renaming(topics, model, file)
    tables = []
    for quantity in QUANTITIES:
        for number, topic in enumerate(topics.tables(quantity), 1):
            table = Table(quantity, topic, {}, {}, file, f"topics.{quantity}, table {number}")
            per_phase = topic.per_phase or bool(key_fields(topic.key) & PHASE_FIELDS)
            for element in _select(table, elements(quantity, model, per_phase, terms.generators)):
                name, bus = (rename.get(x.casefold()) for x in (element.name, element.bus))
                key = topic.key.format(
                    name=name or element.name,
                    NAME=name or element.name.upper(),
                    bus=bus or element.bus,
                    BUS=bus or element.bus.upper(),
                    phase=element.phase,
                    PHASE=element.phase.upper(),
                    node=".".join(element.phase.translate(_NODE_NUMBERS)),
                    peer=topics.peer,
                    feeder=terms.feeder,
                )
                table.keys.setdefault(key, []).append(element)
                table.names[element] = ".".join(filter(None, (name or element.name, element.phase)))
            tables.append(table)
    return tables


def _select(table: Table, candidates: list[Element]) -> Iterator[Element]:
    """Elements in the order of the patterns, and of the model within one pattern."""
    known: dict[str, list[Element]] = defaultdict(list)
    for element in candidates:
        for name in {element.name.casefold(), element.label.casefold()}:
            known[name].append(element)
    taken: set[Element] = set()
    for pattern in table.topic.names:
        found = known.get(pattern.casefold())
        if found is None:
            fits = re.compile(fnmatch.translate(pattern), re.IGNORECASE).match
            found = [each for each in candidates if fits(each.name) or fits(each.label)]
        if not found:
            what = {"load": "load", "voltage": "bus", "position": "tap, capacitor or switch"}
            what |= dict.fromkeys(("command", "remote"), "tap or capacitor")
            raise table.error(
                f"the model has no {what.get(table.quantity, 'inverter')} that matches {pattern!r}",
                did_you_mean(pattern, known)
                or f"Its names are {listing(sorted(known)) or 'none'}.",
            )
        yield from (element for element in found if element not in taken)
        taken.update(found)


def _renaming(topics: Topics, model: FeederModel, file: Path | str) -> dict[str, str]:
    network = model.network
    controls = (control.device for control in model.controls)
    names = (*network.loads.names, *network.inverters.names, *network.nodes.bus, *controls)
    known = {name.casefold() for name in names}
    for name in topics.rename:
        if name.casefold() not in known:
            cure = did_you_mean(name, known) or "Write the model's name first, then the peer's."
            raise InputError(file, "topics.rename", f"the model has nothing named {name!r}", cure)
    return {ours.casefold(): theirs for ours, theirs in topics.rename.items()}
