"""The PV systems of a model: its own inverters with solar children, and those a scenario adds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...solver.arrays import Bools, Floats
from ...solver.errors import InputError
from ...solver.law import voltage_law
from ...solver.network import Branches, Inverters
from ..feeder import AddedPV, FeederSource
from ..text import did_you_mean
from .buses import Buses, conductors
from .classes import NODES, bus_of
from .glm import Document, GlmObject
from .loads import rated_pu
from .simulator import Change, Simulator

W_M2_PER_W_FT2 = 1 / 0.3048**2


@dataclass(frozen=True)
class System:
    name: str
    bus: str
    terminals: tuple[str, ...]  # "A", "AB", "12" and so on
    kva: float
    pmpp_kw: float  # AC power at 1000 W/m2, before the kVA limit
    port: str  # the load object through which the plant injects its power
    inverter: GlmObject | None = None  # None for a system that the scenario adds
    panels: tuple[GlmObject, ...] = ()
    efficiency: float = 1.0


def own_inverters(document: Document) -> list[GlmObject]:
    """The inverters in service on a bus, with panels and no other source such as a battery."""
    found = []
    for item in document.of_kind("inverter"):
        kinds = {child.kind for child in document.children(item)}
        only_sun = "solar" in kinds and not kinds & {"battery", "windturb_dg"}
        if only_sun and item.text("generator_status") != "OFFLINE" and bus_of(document, item):
            found.append(item)
    return found


def ports(document: Document, source: FeederSource) -> list[GlmObject]:
    """An empty load for each PV system, in order: the model's own first."""
    hosts = own_inverters(document) + [_host(document, source, pv) for pv in source.added_pv]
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
    simulator.prefetch(document.of_kind("inverter"), "phases", "rated_power", "efficiency_value")
    simulator.prefetch(document.of_kind("solar"), "rated_power", "derating", "soiling")
    systems = [
        _own(document, simulator, buses, item, next(names)) for item in own_inverters(document)
    ]
    taken = {system.name.lower() for system in systems}
    for pv in source.added_pv:
        if pv.name.lower() in taken:
            raise _refusal(source, pv, "another inverter has this name", "Choose another name.")
        taken.add(pv.name.lower())
        bus = buses.name_of(_host(document, source, pv))
        terminals = _added_terminals(source, pv, buses, bus, ungrounded)
        systems.append(System(pv.name, bus, terminals, pv.kva, pv.pmpp_kw, next(names)))
    return systems


def as_inverters(systems: Sequence[System], buses: Buses) -> Inverters:
    pieces = [(k, system, t) for k, system in enumerate(systems) for t in system.terminals]
    ends = np.array([buses.ends(system.bus, t) for _, system, t in pieces], np.int64).reshape(-1, 2)
    kva = np.array([system.kva for system in systems])
    return Inverters(
        names=tuple(system.name for system in systems),
        bus=tuple(system.bus for system in systems),
        branches=Branches(
            start=ends[:, 0].copy(),
            end=ends[:, 1].copy(),
            device=np.array([k for k, _, _ in pieces], np.int64),
            share=np.array([1 / len(system.terminals) for _, system, _ in pieces]),
            rated_pu=np.array([rated_pu(terminal) for _, _, terminal in pieces]),
            law=np.tile(voltage_law(), (len(pieces), 1)),
        ),
        kva=kva,
        pmpp_kw=np.array([system.pmpp_kw for system in systems]),
        inject_kvar=kva,
        absorb_kvar=kva,
        vars_from_kw=np.zeros(len(systems)),
    )


def available_kw(inverters: Inverters, irradiance_w_m2: Floats) -> Floats:
    return np.clip(inverters.pmpp_kw * irradiance_w_m2 / 1000, 0.0, inverters.kva)


def injecting(system: System, kva: complex) -> list[Change]:
    """The changes that make a system's port give this power."""
    value = written(-1000 * kva / len(system.terminals))
    keys = (f"{t}N" if t in ("A", "B", "C") else t for t in system.terminals)
    return [(system.port, f"constant_power_{key}", value) for key in keys]


def written(value: complex) -> str:
    return f"{value.real:+.15g}{value.imag:+.15g}j"


def _refusal(source: FeederSource, pv: AddedPV, problem: str, cure: str) -> InputError:
    return InputError(source.scenario or source.path, f"PV {pv.name!r}", problem, cure)


def _host(document: Document, source: FeederSource, pv: AddedPV) -> GlmObject:
    if (exact := document.find(pv.bus)) and exact.kind in NODES:
        return exact
    nodes = document.of_kind(*NODES)
    alike = [node for node in nodes if node.name.lower() == pv.bus.lower()]
    if len(alike) != 1:
        cure = did_you_mean(pv.bus, [node.name for node in nodes]) or "Name a node, meter or load."
        raise _refusal(source, pv, f"the model has no bus {pv.bus!r}", cure)
    return alike[0]


def _terminals(wires: str, delta: bool) -> tuple[str, ...]:
    if wires == "12":
        return ("12",)
    if delta and len(wires) > 1:
        return tuple(pair for pair in ("AB", "BC", "CA") if set(pair) <= set(wires))
    return tuple(wires)


def _added_terminals(
    source: FeederSource, pv: AddedPV, buses: Buses, bus: str, ungrounded: Bools
) -> tuple[str, ...]:
    present = conductors(buses.phases[bus])
    asked = pv.phases.upper().translate(str.maketrans("AB", "12") if present == "12" else {})
    if not set(asked) <= set(present):
        phases = "".join(buses.nodes.phase[node] for node in buses.at(bus, present))
        problem = f"bus {pv.bus!r} has the phases {phases!r}, not {pv.phases!r}"
        raise _refusal(source, pv, problem, "Choose among them, or leave `phases` out.")
    wires = "".join(wire for wire in present if wire in (asked or present))
    floating = bool(ungrounded[buses.at(bus, wires)[0]]) and len(present) > 1
    delta = pv.connection == "delta" or (pv.connection == "auto" and floating)
    if delta and len(wires) == 1:
        problem = "a delta connection needs two or three phases"
        raise _refusal(source, pv, problem, 'Give a pair such as phases = "ab".')
    return tuple(wires) if pv.connection == "wye" else _terminals(wires, delta)


def _own(
    document: Document, simulator: Simulator, buses: Buses, item: GlmObject, port: str
) -> System:
    host = document.parent(item)
    assert host
    phases, host_phases = simulator.texts([(item.name, "phases"), (host.name, "phases")])
    rated_va, efficiency = simulator.reals(item.name, "rated_power", "efficiency_value")
    panels = tuple(child for child in document.children(item) if child.kind == "solar")
    factors = [simulator.reals(p.name, "rated_power", "derating", "soiling") for p in panels]
    pmpp_kw = float(np.prod(factors, axis=1).sum()) * efficiency / 1000
    wires, bus = conductors(phases), buses.name_of(item)
    if not wires or not buses.has(bus, wires):
        raise item.origin.error(f"{item} has phases that its bus lacks", "Correct its phases.")
    # GridLAB-D rates an inverter per phase, and its power follows the host's connection.
    delta = {"A": "AB", "B": "BC", "C": "CA"} if "D" in host_phases else {}
    terminals = ("12",) if wires == "12" else tuple(delta.get(wire, wire) for wire in wires)
    kva = rated_va * len(terminals) / 1000
    return System(item.name, bus, terminals, kva, pmpp_kw, port, item, panels, efficiency)
