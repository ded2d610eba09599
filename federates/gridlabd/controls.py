"""What can move in a model: taps, capacitor steps, switches, and a source that a player drives."""

from dataclasses import dataclass, field

from ..controls import Control
from .buses import Buses, Link, conductors
from .classes import SWITCHES, driven
from .glm import Document
from .simulator import Change, Property, Simulator

_DELTA = {"A": "AB", "B": "BC", "C": "CA"}


@dataclass(frozen=True)
class Path:
    """One conductor of a moving element: two nodes and the admittance between them."""

    start: int
    end: int
    siemens: complex


@dataclass(frozen=True)
class Band:
    """A tap rests while ``volts * V[node] - ohms * I`` is within `half_width` of 1 in size."""

    node: int
    volts: float
    ohms: complex
    current_of: str  # the tap whose output current I is
    half_width: float


@dataclass(frozen=True)
class Switch:
    """A switch, fuse or capacitor step. Its position is 1 when closed."""

    control: Control
    reading: Property
    paths: tuple[Path, ...]
    words: tuple[str, str] = ("OPEN", "CLOSED")
    link: Link | None = None
    also: tuple[str, ...] = field(default=())  # further properties that setting it takes

    def position(self, value: complex) -> float:
        return value.real

    def moved_to(self, position: float) -> list[Change]:
        name, key = self.reading
        return [(name, each, self.words[position > 0.5]) for each in (key, *self.also)]


@dataclass(frozen=True)
class Tap:
    """One phase of a regulator. Its position is the ratio of output to input voltage."""

    device: str
    reading: Property
    path: Path
    step: float
    type_a: bool
    limits: tuple[int, int]
    band: Band | None  # None under manual control
    dwell_s: float

    @property
    def control(self) -> Control:
        steps = range(self.limits[0], self.limits[1] + 1)
        return Control("tap", self.device, tuple(map(self.position, steps)), self.dwell_s)

    def position(self, value: complex) -> float:
        return 1 + value.real * self.step if self.type_a else 1 / (1 - value.real * self.step)

    def moved_to(self, position: float) -> list[Change]:
        tap = round((position - 1 if self.type_a else 1 - 1 / max(position, 0.1)) / self.step)
        return [(*self.reading, str(min(max(tap, self.limits[0]), self.limits[1])))]


@dataclass(frozen=True)
class Supply:
    """One phase of a swing bus that the model itself moves. Its position is in per unit."""

    control: Control
    reading: Property
    node: int
    base_v: float

    def position(self, value: complex) -> float:
        return round(abs(value) / self.base_v, 9)


Actuator = Switch | Tap | Supply


def find_controls(document: Document, simulator: Simulator, buses: Buses) -> list[Actuator]:
    controls: list[Actuator] = []
    simulator.prefetch(document.of_kind("fuse"), "fuse_resistance")
    switches = [item for item in document.of_kind(*SWITCHES) if item.kind != "fuse"]
    simulator.prefetch(switches, "switch_impedance", "operating_mode")
    for link in buses.links:
        if link.item.kind == "regulator":
            controls += _taps(document, simulator, buses, link)
        elif link.item.kind in SWITCHES:
            controls += _switches(simulator, buses, link)
    controls += _capacitors(document, simulator, buses)
    for bus in buses.sources:
        if any("voltage" in key for key in driven(document, bus)):
            wires = conductors(buses.phases[bus.name])
            for wire, node in zip(wires, buses.at(bus.name, wires), strict=True):
                control = Control("tap", f"{bus.name}.{wire.lower()}", positions=())
                controls.append(Supply(control, buses.voltages[node], node, buses.base_v[bus.name]))
    return controls


def _paths(buses: Buses, link: Link, ohms: complex) -> list[Path]:
    ends = (buses.at(bus, link.conductors) for bus in (link.start, link.end))
    return [Path(start, end, 1 / ohms) for start, end in zip(*ends, strict=True)]


def _switches(simulator: Simulator, buses: Buses, link: Link) -> list[Switch]:
    name, fuse = link.item.name, link.item.kind == "fuse"
    (ohms,) = simulator.numbers(name, "fuse_resistance" if fuse else "switch_impedance")
    paths = _paths(buses, link, ohms / (1 + 1j) if fuse else ohms)
    letters = [letter for letter in "ABC" if letter in link.phases]
    keys = [f"phase_{letter}_{'status' if fuse else 'state'}" for letter in letters]
    words = ("BLOWN", "GOOD") if fuse else ("OPEN", "CLOSED")
    banked = not fuse and simulator.text(name, "operating_mode") == "BANKED"
    if banked or len(letters) == 1:
        also = (*keys[1:], "status") if banked else ()
        return [Switch(Control("switch", name), (name, keys[0]), tuple(paths), words, link, also)]
    return [
        Switch(Control("switch", f"{name}.{letter.lower()}"), (name, key), (path,), words, link)
        for letter, key, path in zip(letters, keys, paths, strict=True)
    ]


def _capacitors(document: Document, simulator: Simulator, buses: Buses) -> list[Switch]:
    steps = []
    for item in document.of_kind("capacitor"):
        bus, name = buses.name_of(item), item.name
        connected = simulator.text(name, "phases_connected")
        volts, nominal, lockout_s = simulator.reals(
            name, "cap_nominal_voltage", "nominal_voltage", "lockout_time"
        )
        for wire in conductors(connected):
            (var,) = simulator.reals(name, f"capacitor_{wire}")
            terminal = _DELTA[wire] if "D" in connected else wire
            if var and buses.has(bus, terminal):
                path = Path(*buses.ends(bus, terminal), 1j * var / (volts or nominal) ** 2)
                control = Control("capacitor", f"{name}.{wire.lower()}", dwell_s=lockout_s)
                steps.append(Switch(control, (name, f"switch{wire}"), (path,)))
    return steps


def _taps(document: Document, simulator: Simulator, buses: Buses, link: Link) -> list[Tap]:
    name, settings = link.item.name, link.configuration
    regulation, up, down, delay_s = simulator.reals(
        settings, "regulation", "raise_taps", "lower_taps", "time_delay"
    )
    (ohms,) = simulator.numbers(name, "regulator_resistance")
    return [
        Tap(
            device=f"{name}.{wire.lower()}",
            reading=(name, f"tap_{wire}"),
            path=path,
            step=regulation / up,
            type_a=simulator.text(settings, "Type") == "A",
            limits=(-round(down), round(up)),
            band=_band(document, simulator, buses, link, wire),
            dwell_s=delay_s,
        )
        for wire, path in zip(link.conductors, _paths(buses, link, ohms), strict=True)
    ]


def _band(
    document: Document, simulator: Simulator, buses: Buses, link: Link, wire: str
) -> Band | None:
    name, settings = link.item.name, link.configuration
    mode, level, sensed = simulator.texts(
        [(settings, key) for key in ("Control", "control_level", "PT_phase")]
    )
    if level == "BANK":
        wire = conductors(sensed)[:1] or wire
    bus = link.end
    if mode == "REMOTE_NODE":
        bus = buses.name_of(document.find(simulator.text(name, "sense_node")))
    centre, width = simulator.reals(settings, "band_center", "band_width")
    if mode == "MANUAL" or centre <= 0 or not buses.has(bus, wire):
        return None
    ratio, ohms = 1.0, 0j
    if mode == "LINE_DROP_COMP":
        keys = (f"compensator_{part}_setting_{wire}" for part in "rx")
        r, x, ratio, amperes = simulator.reals(
            settings, *keys, "power_transducer_ratio", "current_transducer_ratio"
        )
        ohms = complex(r, x) / amperes if amperes else 0j
    node, tap = buses.at(bus, wire)[0], f"tap.{name}.{wire.lower()}"
    return Band(node, 1 / (ratio or 1) / centre, ohms / centre, tap, width / 2 / centre)
