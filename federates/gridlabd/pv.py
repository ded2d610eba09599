"""The PV systems of a model: its own inverters, and those a scenario adds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ...solver.arrays import Bools, Floats
from ...solver.law import voltage_law
from ...solver.network import Branches, Inverters
from ..feeder import Added, AddedBattery, AddedPV, FeederSource
from ..text import did_you_mean
from . import inverters
from .buses import DELTA, Buses, conductors
from .classes import NODES, bus_of
from .glm import Document, GlmObject
from .inverters import Rating, own_inverters
from .loads import rated_pu
from .simulator import Change, Simulator

W_M2_PER_W_FT2 = 1 / 0.3048**2


@dataclass(frozen=True)
class System:
    name: str
    bus: str
    terminals: tuple[str, ...]  # "A", "AB", "12" and so on
    rating: Rating
    port: str  # the load object through which the plant injects its power
    inverter: GlmObject | None = None  # None for a system that the scenario adds
    panel: GlmObject | None = None


def ports(document: Document, source: FeederSource) -> list[GlmObject]:
    """An empty load for each PV system, in order: the model's own first."""
    hosts = own_inverters(document) + [host_of(document, source, pv) for pv in source.added_pv]
    made = []
    for number, host in enumerate(hosts):
        bus = bus_of(document, host)
        assert bus
        values = {"name": f"voltpursuit_pv_{number}", "parent": bus.values["name"]}
        values |= {
            key: bus.values[key] for key in ("phases", "nominal_voltage") if key in bus.values
        }
        kind = "triplex_load" if bus.kind.startswith("triplex") else "load"
        made.append(GlmObject(kind, document.origin, values))
    return made


def find_systems(
    document: Document,
    source: FeederSource,
    simulator: Simulator,
    buses: Buses,
    ungrounded: Bools,
) -> list[System]:
    names = iter(port.name for port in ports(document, source))
    inverters.prefetch(document, simulator)
    systems = [
        _own(document, simulator, buses, item, next(names)) for item in own_inverters(document)
    ]
    taken = {system.name.lower() for system in systems}
    for pv in source.added_pv:
        if pv.name.lower() in taken:
            raise pv.refusal(source, "another inverter has this name", "Choose another name.")
        taken.add(pv.name.lower())
        bus = buses.name_of(host_of(document, source, pv))
        terminals = _added_terminals(source, pv, buses, bus, ungrounded)
        rating = Rating(pv.kva, pv.kva, pv.pmpp_kw, efficiency=1.0)
        systems.append(System(pv.name, bus, terminals, rating, next(names)))
    return systems


class Connected(Protocol):
    @property
    def bus(self) -> str: ...

    @property
    def terminals(self) -> tuple[str, ...]: ...


def branches_of(systems: Sequence[Connected], buses: Buses) -> Branches:
    """Each device's power is constant, and shared equally among its terminals."""
    pieces = [(k, system, t) for k, system in enumerate(systems) for t in system.terminals]
    ends = np.array([buses.ends(system.bus, t) for _, system, t in pieces], np.int64).reshape(-1, 2)
    return Branches(
        start=ends[:, 0].copy(),
        end=ends[:, 1].copy(),
        device=np.array([k for k, _, _ in pieces], np.int64),
        share=np.array([1 / len(system.terminals) for _, system, _ in pieces]),
        rated_pu=np.array([rated_pu(terminal) for _, _, terminal in pieces]),
        law=np.tile(voltage_law(), (len(pieces), 1)),
    )


def as_inverters(systems: Sequence[System], buses: Buses) -> Inverters:
    kvar = np.array([system.rating.kvar for system in systems])
    return Inverters(
        names=tuple(system.name for system in systems),
        bus=tuple(system.bus for system in systems),
        branches=branches_of(systems, buses),
        kva=np.array([system.rating.kva for system in systems]),
        pmpp_kw=np.array([system.rating.pmpp_kw for system in systems]),
        inject_kvar=kvar,
        absorb_kvar=kvar,
        vars_from_kw=np.zeros(len(systems)),
    )


def available_kw(fleet: Inverters, irradiance_w_m2: Floats) -> Floats:
    return np.clip(fleet.pmpp_kw * irradiance_w_m2 / 1000, 0.0, fleet.kva)


def injecting(system: System, kva: complex) -> list[Change]:
    """The changes that make a system's port give this power."""
    value = written(-1000 * kva / len(system.terminals))
    keys = (f"{t}N" if t in ("A", "B", "C") else t for t in system.terminals)
    return [(system.port, f"constant_power_{key}", value) for key in keys]


def written(value: complex) -> str:
    return f"{value.real:+.15g}{value.imag:+.15g}j"


def host_of(document: Document, source: FeederSource, pv: Added) -> GlmObject:
    if (exact := document.find(pv.bus)) and exact.kind in NODES:
        return exact
    nodes = document.of_kind(*NODES)
    alike = [node for node in nodes if node.name.lower() == pv.bus.lower()]
    if len(alike) != 1:
        cure = did_you_mean(pv.bus, [node.name for node in nodes]) or "Name a node, meter or load."
        raise pv.refusal(source, f"the model has no bus {pv.bus!r}", cure)
    return alike[0]


def _terminals(wires: str, delta: bool) -> tuple[str, ...]:
    if wires == "12":
        return ("12",)
    if delta and len(wires) > 1:
        return tuple(pair for pair in DELTA.values() if set(pair) <= set(wires))
    return tuple(wires)


def _added_terminals(
    source: FeederSource, pv: AddedPV, buses: Buses, bus: str, ungrounded: Bools
) -> tuple[str, ...]:
    present = conductors(buses.phases[bus])
    wires = asked_wires(source, pv, present)
    floating = bool(ungrounded[buses.at(bus, wires)[0]]) and len(present) > 1
    delta = pv.connection == "delta" or (pv.connection == "auto" and floating)
    if delta:
        check_delta(source, pv, wires)
    return tuple(wires) if pv.connection == "wye" else _terminals(wires, delta)


def asked_wires(source: FeederSource, added: AddedPV | AddedBattery, present: str) -> str:
    """Those of a bus's conductors that an added device names; by default all of them."""
    asked = added.phases.upper().translate(str.maketrans("AB", "12") if present == "12" else {})
    if not set(asked) <= set(present):
        phases = present.replace("12", "ab").lower()
        problem = f"bus {added.bus!r} has the phases {phases!r}, not {added.phases!r}"
        raise added.refusal(source, problem, "Choose among them, or leave `phases` out.")
    return "".join(wire for wire in present if wire in (asked or present))


def check_delta(source: FeederSource, added: Added, wires: str) -> None:
    if len(wires) == 1:
        problem = "a delta connection needs two or three phases"
        raise added.refusal(source, problem, 'Give a pair such as phases = "ab".')


def terminals_on(wires: str, host_phases: str) -> tuple[str, ...]:
    """An inverter's power follows its host's connection."""
    delta = DELTA if "D" in host_phases else {}
    return ("12",) if wires == "12" else tuple(delta.get(wire, wire) for wire in wires)


def connection(
    document: Document, simulator: Simulator, buses: Buses, item: GlmObject
) -> tuple[str, tuple[str, ...]]:
    """The bus and the terminals of one of the model's inverters."""
    host = document.parent(item)
    assert host
    wires, bus = inverters.wires_of(document, item), buses.name_of(item)
    if not wires or not buses.has(bus, wires):
        raise item.origin.error(f"{item} has phases that its bus lacks", "Correct its phases.")
    return bus, terminals_on(wires, simulator.text(host.name, "phases"))


def _own(
    document: Document, simulator: Simulator, buses: Buses, item: GlmObject, port: str
) -> System:
    bus, terminals = connection(document, simulator, buses, item)
    panel = next(iter(inverters.arrays(document, item)), None)
    rating = inverters.rating(simulator, item, panel, len(terminals))
    return System(item.name, bus, terminals, rating, port, item, panel)
