"""Setpoints on mapped topics."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np

from ....solver.arrays import Complexes
from ...signals import Setpoints
from ...text import listing
from .channels import Table
from .dialect import Outlet
from .elements import Element
from .settings import ELEMENT_FIELDS, key_fields


class MappedOutputs:
    def __init__(self, tables: list[Table], devices: tuple[str, ...]) -> None:
        self._devices = devices
        self._keys: dict[str, tuple[Table, list[Element]]] = {}
        for table in tables:
            for key, elements in table.keys.items():
                self._check(table, key, elements)
                self._keys[key] = table, elements

    def _check(self, table: Table, key: str, elements: list[Element]) -> None:
        table.check_room(key, elements, "setpoints")
        if key in self._keys and self._keys[key][0].part != table.part:
            raise table.error(f"{key!r} already carries another setpoint", "Give it its own key.")
        if table.part == "ratio" and (bare := [e.name for e in elements if not e.base.real > 0]):
            raise table.error(
                f"there is no Pmpp to take a share of for {listing(bare)}",
                "Leave them out with `names`, and map them in W.",
            )

    @property
    def outlets(self) -> list[Outlet]:
        return [
            # A scaled number is not in the unit, and HELICS would convert it by that label.
            Outlet(key, table.topic.kind, table.topic.unit if table.topic.scale == 1 else "")
            for key, (table, _) in self._keys.items()
        ]

    def notices(self) -> list[str]:
        notices = []
        for power, other in (("active", ("reactive",)), ("reactive", ("active", "ratio"))):
            uses = [elements for table, elements in self._keys.values() if table.part not in other]
            covered = {element.index for elements in uses for element in elements}
            if left := [name for i, name in enumerate(self._devices) if i not in covered]:
                notices.append(
                    f"No topic carries the {power} power of {listing(left)},"
                    " yet the solve counts on it."
                )
        return notices

    def messages(self, setpoints: Setpoints) -> Iterator[tuple[str, Any]]:
        kva = np.concatenate([setpoints.p_kw + 1j * setpoints.q_kvar, setpoints.generator_kva])
        for key, (table, elements) in self._keys.items():
            yield key, _message(table, elements, kva)


def _message(table: Table, elements: list[Element], kva: Complexes) -> Any:
    part, kind = table.part, table.topic.kind
    values = []
    for element in elements:
        power = complex(kva[element.index])
        if part == "ratio":
            value: complex = power.real / float(element.base.real)
        else:
            power *= element.share
            value = {"active": power.real, "reactive": power.imag}.get(part, power)
        values.append(value / table.topic.factor + 0.0)  # adding zero turns -0.0 into 0.0
    if kind == "vector":
        return np.array(values).view(float)  # complex powers go as P, Q, P, Q
    if kind == "complex":
        return values[0] * (1j if part == "reactive" else 1 + 0j)
    if kind == "double":
        return values[0]
    if len(elements) == 1 and key_fields(table.topic.key) & ELEMENT_FIELDS:
        return f"{values[0].real!r}{values[0].imag:+}j" if part == "apparent" else repr(values[0])
    entries = ([x.real, x.imag] if part == "apparent" else x for x in values)
    return json.dumps(dict(zip((table.names[e] for e in elements), entries, strict=True)))
