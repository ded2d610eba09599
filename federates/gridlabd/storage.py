"""Batteries as devices of their own: a four-quadrant inverter over GridLAB-D's battery model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...solver.arrays import Complexes
from ...solver.batteries import Batteries, Battery
from ...solver.network import Branches, Loads
from ..feeder import AddedBattery, FeederSource
from . import pv
from .buses import Buses, conductors
from .classes import OBSERVERS, bus_of, driven, in_service
from .glm import Document, GlmObject
from .simulator import Change, Property, Simulator
from .staging import Edits

_COMMANDED = {
    "four_quadrant_control_mode": "CONSTANT_PQ",
    "P_Out": "0",
    "Q_Out": "0",
    "pf_reg": None,
}


@dataclass(frozen=True)
class Unit:
    name: str
    inverter: GlmObject
    cells: GlmObject
    bus: str
    terminals: tuple[str, ...]

    @property
    def readings(self) -> tuple[Property, Property]:
        return (self.inverter.name, "VA_Out"), (self.cells.name, "state_of_charge")

    def asked_for(self, kva: complex) -> list[Change]:
        powers = {"P_Out": 1000 * kva.real, "Q_Out": 1000 * kva.imag}
        return [(self.inverter.name, key, f"{value:.15g}") for key, value in powers.items()]


def own_batteries(document: Document, source: FeederSource) -> dict[GlmObject, GlmObject]:
    """Each inverter with its battery. Unless the scenario asks for them, they stay metered."""
    found = {}
    for item in document.of_kind("inverter") if source.with_batteries else ():
        fed = [c for c in document.children(item) if c.kind not in ("player", *OBSERVERS)]
        host = document.parent(item)
        if (
            [child.kind for child in fed] == ["battery"]
            and fed[0].text("use_internal_battery_model").lower() in ("true", "1")
            and item.text("inverter_type") == "FOUR_QUADRANT"
            and item.text("generator_status") != "OFFLINE"
            and host
            and bus_of(document, item)
            and in_service(document, host)
        ):
            found[item] = fed[0]
    return found


def added_objects(document: Document, source: FeederSource) -> list[GlmObject]:
    """A meter, an inverter and a battery for each that the scenario adds."""
    made = []
    for number, added in enumerate(source.added_batteries):
        bus = bus_of(document, pv.host_of(document, source, added))
        assert bus
        split = bus.kind.startswith("triplex")
        wires, phases = _wiring(source, added, bus.text("phases"), split)
        meter, inverter, cells = (f"voltpursuit_{k}_{number}" for k in ("meter", "pcs", "cells"))
        point = {"name": meter, "parent": bus.values["name"], "phases": phases}
        point |= {key: bus.values[key] for key in ("nominal_voltage",) if key in bus.values}
        efficiency = math.sqrt(added.efficiency)
        converter = {
            "name": inverter,
            "parent": meter,
            "phases": phases if split else wires,
            "inverter_type": "FOUR_QUADRANT",
            "generator_status": "ONLINE",
            "four_quadrant_control_mode": "CONSTANT_PQ",
            "rated_power": repr(1000.0 * added.kva / (1 if split else len(wires))),
            "rated_battery_power": repr(1000.0 * added.kw / efficiency),
            "inverter_efficiency": repr(efficiency),
            "soc_reserve": repr(float(added.reserve)),
        }
        battery = {
            "name": cells,
            "parent": inverter,
            "use_internal_battery_model": "true",
            "battery_type": "LI_ION",
            "nominal_voltage": "480",
            "battery_capacity": repr(1000.0 * added.kwh),
            "round_trip_efficiency": "1",
            "state_of_charge": repr(float(added.stored)),
        }
        kinds = "triplex_meter" if split else "meter", "inverter", "battery"
        parts = zip(kinds, (point, converter, battery), strict=True)
        made += [GlmObject(kind, document.origin, values) for kind, values in parts]
    return made


def _wiring(source: FeederSource, added: AddedBattery, phases: str, split: bool) -> tuple[str, str]:
    """The inverter's phases and its meter's. On a delta meter, A stands for AB, and so on."""
    present = conductors(phases)
    if split:
        return present, phases
    wires = pv.asked_wires(source, added, present)
    if added.connection == "wye" or (added.connection == "auto" and "D" not in phases):
        return wires, f"{wires}N"
    pv.check_delta(source, added, wires)
    return {"AB": "A", "BC": "B", "AC": "C"}.get(wires, wires), f"{present}D"


def find_units(
    document: Document, source: FeederSource, simulator: Simulator, buses: Buses
) -> list[Unit]:
    units = [
        Unit(item.name, item, cells, *pv.connection(document, simulator, buses, item))
        for item, cells in own_batteries(document, source).items()
    ]
    objects = added_objects(document, source)
    for number, added in enumerate(source.added_batteries):
        if added.name.lower() in {unit.name.lower() for unit in units}:
            raise added.refusal(source, "another battery has this name", "Rename it.")
        meter, inverter, cells = objects[3 * number : 3 * number + 3]
        bus = buses.name_of(pv.host_of(document, source, added))
        terminals = pv.terminals_on(conductors(inverter.text("phases")), meter.text("phases"))
        units.append(Unit(added.name, inverter, cells, bus, terminals))
    return units


def as_batteries(
    units: Sequence[Unit], source: FeederSource, simulator: Simulator, first_load: int
) -> Batteries:
    """GridLAB-D's cells lose most at their rated power. That efficiency is the one counted on."""
    rows, added_kw = [], {added.name: added.kw for added in source.added_batteries}
    for load, unit in enumerate(units, first_load):
        va, watts, efficiency, reserve = simulator.reals(
            unit.inverter.name,
            "rated_power",
            "rated_battery_power",
            "efficiency_value",
            "soc_reserve",
        )
        wh, round_trip = simulator.reals(
            unit.cells.name, "battery_capacity", "round_trip_efficiency"
        )
        kva, kwh = va * len(unit.terminals) / 1000, wh / 1000
        kw = min(kva, added_kw.get(unit.name, watts / 1000 * efficiency))
        efficiency *= math.sqrt(round_trip)
        energy = kwh, kwh * max(reserve, 0.0), efficiency, efficiency, 0.0
        rows.append(Battery(unit.name, load, kw, kw, kva, kva, kva, *energy))
    return Batteries.of(rows)


def with_units(loads: Loads, units: Sequence[Unit], buses: Buses) -> Loads:
    """The loads, followed by one for each battery."""
    own, first = pv.branches_of(units, buses), len(loads.names)
    parts = vars(loads.branches), vars(own) | {"device": own.device + first}
    joined: dict[str, Any] = {
        key: np.concatenate([part[key] for part in parts]) for key in parts[0]
    }
    return Loads((*loads.names, *(unit.name for unit in units)), Branches(**joined))


def taken_over(document: Document, units: Sequence[Unit], edits: Edits) -> Edits:
    """These edits, and the units under our command in place of their own dispatch."""
    own = [unit.inverter for unit in units if unit.inverter.origin is not document.origin]
    moving = (pair for item in own for pair in driven(document, item).items())
    players = {player for key, player in moving if player and key in _COMMANDED}
    return Edits(
        {**edits.values, **dict.fromkeys(own, _COMMANDED)}, edits.removed | players, edits.added
    )


def commands(units: Sequence[Unit], kva: Complexes, before: Complexes) -> list[Change]:
    changed = np.flatnonzero(kva != before).tolist()
    return [change for k in changed for change in units[k].asked_for(complex(kva[k]))]
