"""Commanded positions on mapped topics."""

import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ....solver.arrays import Floats
from ....solver.errors import InputError
from ...controls import TAP_STEP, Controls
from ...text import listing
from .channels import Table
from .dialect import Outlet
from .elements import Element


class MappedCommands:
    """`command` tables carry positions. `remote` tables carry 1 while the agent has a device.

    Only the commanded controls get topics, whatever else a table's names match.
    """

    def __init__(
        self, tables: list[Table], controls: Controls, commanded: tuple[int, ...], file: Path | str
    ) -> None:
        self._keys: dict[str, tuple[Table, list[Element]]] = {}
        for table in tables:
            for key, every in table.keys.items():
                if elements := [element for element in every if element.index in commanded]:
                    table.check_room(key, elements, "commands")
                    self._keys[key] = table, elements
        self.outlets = [Outlet(key, table.topic.kind) for key, (table, _) in self._keys.items()]
        if silent := self._lacking("command", controls, commanded):
            problem = f"no topic carries the commanded position of {silent}"
            cure = "Add a [[topics.command]] table, or take them out of [control]."
            raise InputError(file, "topics.command", problem, cure)
        self.notices = []
        if kept := self._lacking("remote", controls, commanded):
            self.notices.append(
                f"No [[topics.remote]] table takes {kept} from local control or hands them back:"
                " the peer must do both itself."
            )

    def messages(self, positions: Floats) -> Iterator[tuple[str, Any]]:
        """A device that is released is sent no position; in a vector, its entry is NaN."""
        for key, (table, elements) in self._keys.items():
            values = [_value(table, element, positions) for element in elements]
            if table.topic.kind == "vector":
                yield key, np.array(values)
            elif len(elements) > 1:
                pairs = zip(elements, values, strict=True)
                yield key, json.dumps({table.names[e]: x for e, x in pairs if not math.isnan(x)})
            elif not math.isnan(value := values[0]):
                yield key, f"{value:.12g}" if table.topic.kind == "string" else value

    def _lacking(self, quantity: str, controls: Controls, commanded: tuple[int, ...]) -> str:
        uses = (elements for table, elements in self._keys.values() if table.quantity == quantity)
        covered = {element.index for elements in uses for element in elements}
        names = [controls[k].name for k in commanded if k not in covered]
        return listing(names) if names else ""


def _value(table: Table, element: Element, positions: Floats) -> float:
    position = float(positions[element.index]) if len(positions) else math.nan
    if table.quantity == "remote":
        position = float(not math.isnan(position))
    elif table.part == "step" and element.kind == "tap":
        position = round((position - 1) / TAP_STEP, 9)
    return position / table.topic.factor + 0.0
