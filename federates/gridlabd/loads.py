"""The demands of a model: one load for each terminal and ZIP part of each object."""

import cmath
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from ...solver.arrays import Bools, Complexes
from ...solver.law import CURRENT, IMPEDANCE, POWER, voltage_law
from ...solver.network import Branches, Loads
from .buses import DELTA, Buses, conductors
from .classes import MACHINES, NODES, NOT_RUN, driven, in_service
from .glm import Document, GlmObject
from .simulator import Property, Simulator

_KEY = re.compile(
    r"((constant_|base_)?(power|current|impedance|shunt)_?([ABC]{1,2}|[ABC]N|1|2|12))"
    r"(?:_real|_reac)?"
)
_WORTH_READING = re.compile(r"constant_|base_|power_|current_|impedance_|shunt_")
_ANGLE_DEG = {"A": 0, "B": -120, "C": 120, "AB": 30, "BC": -90, "CA": 150}
_SUFFIX = {"power": "", "current": ".i", "impedance": ".z", "shunt": ".z", "metered": ".metered"}
_LAWS = {"current": CURRENT, "impedance": IMPEDANCE, "shunt": IMPEDANCE}
_PASSIVE = (*NODES, *NOT_RUN, "player", "shaper")


@dataclass(frozen=True)
class Part:
    """One load of the network, and the GLM property that gives it.

    A "metered" part has no property. It is all that a conductor of a bus supplies beyond the other
    loads there: houses, motors, batteries and generators.
    """

    name: str
    item: GlmObject
    bus: str
    terminal: str  # "A", "AB", "1", "12" and so on
    kind: str  # "power", "current", "impedance", "shunt" or "metered"
    rated_v: float
    key: str = ""  # the property to read, in VA, A, ohms or siemens
    knob: str = ""  # the property to set: `key`, or the base power that `key` follows

    @property
    def reading(self) -> Property:
        return self.item.name, self.key


def rated_pu(terminal: str) -> float:
    return 1.0 if len(terminal) == 1 else 2.0 if terminal == "12" else math.sqrt(3)


def knob_of(key: str) -> str:
    """The load property that a key sets, such as constant_power_A for its real part; or ""."""
    found = _KEY.fullmatch(key)
    return found[1] if found else ""


def find_parts(
    document: Document, simulator: Simulator, buses: Buses, inverters: Sequence[GlmObject]
) -> list[Part]:
    """Every load that draws power or can come to; the metered ones are last."""
    parts: dict[str, Part] = {}
    metered: dict[str, GlmObject] = {}
    known = set(inverters)
    nodes = document.of_kind(*NODES)
    simulator.prefetch(nodes, "phases")
    simulator.texts([(n.name, key) for n in nodes for key in n.values if _WORTH_READING.match(key)])
    for item in nodes:
        bus = buses.name_of(item)
        if item.kind not in MACHINES:
            for part in _parts_of(document, simulator, buses, item):
                taken = parts.setdefault(part.name, part)
                if taken.key != part.key:
                    name = f"{item.name}.{part.key}"
                    parts[name] = Part(**{**vars(part), "name": name})
        others = [c for c in document.children(item) if c.kind not in _PASSIVE and c not in known]
        idling = item.kind == "capacitor" and not in_service(document, item)
        if item.kind in MACHINES or idling or others:
            metered.setdefault(bus, others[0] if others else item)
    for bus, item in metered.items():
        for wire in conductors(buses.phases[bus]):
            name = f"{bus}.{wire.lower()}.metered"
            parts[name] = Part(name, item, bus, wire, "metered", buses.base_v[bus])
    return list(parts.values())


def _parts_of(
    document: Document, simulator: Simulator, buses: Buses, item: GlmObject
) -> Iterator[Part]:
    moving = {knob_of(key) or key for key in driven(document, item)}
    written = dict.fromkeys(filter(None, map(knob_of, [*item.values, *sorted(moving)])))
    if not written:
        return
    bus, phases = buses.name_of(item), simulator.text(item.name, "phases")
    # A base power overwrites the constant parts of its phase, so it comes first.
    for knob in sorted(written, key=lambda key: not key.startswith("base_")):
        found = _KEY.fullmatch(knob)
        assert found
        _, prefix, kind, wires = found.groups()
        terminal = DELTA.get(wires, wires) if "D" in phases else wires
        terminal = terminal.removesuffix("N")
        if knob not in moving and simulator.numbers(item.name, knob) == [0]:
            continue
        if not (set(terminal) <= set(conductors(phases)) and buses.has(bus, terminal)):
            continue  # GridLAB-D ignores demand on a phase that is absent
        keys = {kind: knob}
        if prefix == "base_":
            keys = {k: f"constant_{k}_{wires}" for k in _zip_kinds(simulator, item, wires, moving)}
        for kind, key in keys.items():
            name = f"{item.name}.{terminal.lower()}{_SUFFIX[kind]}"
            rated_v = buses.base_v[bus] * rated_pu(terminal)
            yield Part(name, item, bus, terminal, kind, rated_v, key, knob)


def _zip_kinds(simulator: Simulator, item: GlmObject, wires: str, moving: set[str]) -> list[str]:
    kinds = ["power", "current", "impedance"]
    keys = [f"{kind}_fraction_{wires}" for kind in kinds]
    if moving.intersection(keys):
        return kinds
    _, current, impedance = simulator.reals(item.name, *keys)
    shares = (1 - current - impedance, current, impedance)  # GridLAB-D makes them sum to 1
    return [kind for kind, share in zip(kinds, shares, strict=True) if abs(share) > 1e-12]


def _reference_deg(part: Part) -> float:
    """The voltage angle against which a part's current is written; NaN for the present one."""
    if part.terminal in _ANGLE_DEG:
        return _ANGLE_DEG[part.terminal]
    return 0.0 if part.knob.startswith("constant_") else math.nan


class Demands:
    """Turns GridLAB-D's values into demands at rated voltage."""

    def __init__(self, parts: Sequence[Part], buses: Buses) -> None:
        self.parts = tuple(parts)
        self.given = [part for part in parts if part.key]
        ends = np.array([buses.ends(part.bus, part.terminal) for part in parts], np.int64)
        start, end = ends.reshape(-1, 2).T
        shapes = [(_LAWS.get(part.kind, POWER),) * 4 for part in parts]
        laws = np.array([voltage_law(shape, shape) for shape in shapes])
        branches = Branches(
            start=start.copy(),
            end=end.copy(),
            device=np.arange(len(parts)),
            share=np.ones(len(parts)),
            rated_pu=np.array([rated_pu(part.terminal) for part in parts]),
            law=laws.reshape(len(parts), len(voltage_law())),
        )
        self.loads = Loads(tuple(part.name for part in parts), branches)
        self._across = branches.incidence(len(buses.voltages))
        self._exponent = np.array([2 * shape[0][0] + shape[0][1] for shape in shapes])
        self._kind = np.array([part.kind for part in self.given], str)
        self._rated_v = np.array([part.rated_v for part in self.given])
        angles = [_reference_deg(part) for part in self.given]
        self._direction = np.array([cmath.exp(1j * math.radians(a)) for a in angles], complex)
        self._leg_2 = np.array([part.terminal == "2" for part in self.given], bool)

    def rated_kva(self, values: Complexes, v: Complexes) -> Complexes:
        """Per load, from the values of the `given` parts. The metered ones are left at zero."""
        kind, volts, count = self._kind, self._rated_v, len(self.given)
        present = np.exp(1j * np.angle((self._across @ v)[:count])) * np.where(self._leg_2, -1, 1)
        direction = np.where(np.isnan(self._direction), present, self._direction)
        siemens = np.divide(
            1, values, out=values.copy(), where=(kind == "impedance") & (values != 0)
        )
        va = np.select(
            [kind == "power", kind == "current"],
            [values, volts * direction * values.conj()],
            volts**2 * siemens.conj(),
        )
        return np.concatenate([va / 1000, np.zeros(len(self.parts) - count)])

    def node_currents(self, demand_kva: Complexes, v: Complexes, live: Bools) -> Complexes:
        """What the loads draw from each node, in kVA per unit of voltage."""
        across = self._across @ v
        kva = demand_kva * (abs(across) / self.loads.branches.rated_pu) ** self._exponent
        drawn = np.divide(kva, across, out=np.zeros_like(kva), where=live).conj()
        return np.asarray(self._across.T @ drawn)
