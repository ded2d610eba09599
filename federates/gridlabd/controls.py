"""What can move in a model: taps, capacitor steps, switches, and a source that a player drives."""

from dataclasses import dataclass, field

from ..controls import OPEN_OR_CLOSED, Control
from .bands import Band, central_control, find_band
from .buses import DELTA, Buses, Link, conductors
from .classes import SWITCHES, driven, in_service
from .glm import Document
from .simulator import Change, Property, Simulator

_STATUS = ("OPEN", "CLOSED")


@dataclass(frozen=True)
class Path:
    """One conductor of a moving element: two nodes and the admittance between them."""

    start: int
    end: int
    siemens: complex


@dataclass(frozen=True)
class Switch:
    """A switch, fuse or capacitor step. Its position is 1 when closed."""

    control: Control
    reading: Property
    paths: tuple[Path, ...]  # none for a line or transformer that its own `status` opens
    words: tuple[str, str] = _STATUS
    link: Link | None = None
    also: tuple[str, ...] = field(default=())  # further properties that setting it takes
    automatic: bool = False  # whether a control of the model's moves it

    @property
    def fuse(self) -> bool:
        return self.words != _STATUS

    def position(self, value: complex) -> float:
        return value.real

    def taken_over(self) -> list[Change]:
        """The changes after which a capacitor obeys `moved_to` at once. Solve between the two."""
        manual = {"control": "MANUAL", "time_delay": "0", "dwell_time": "0"}
        needed = manual if self.control.kind == "capacitor" else {}
        return [(self.reading[0], key, value) for key, value in needed.items()]

    def moved_to(self, position: float) -> list[Change]:
        (name, key), closed = self.reading, bool(position > 0.5)
        changes = [(name, each, self.words[closed]) for each in (key, *self.also)]
        if self.fuse and not closed and self.control.device == name:
            changes.append((name, "status", "OPEN"))
        return changes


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
    ganged: bool

    @property
    def control(self) -> Control:
        steps = range(self.limits[0], self.limits[1] + 1)
        ratios = tuple(map(self.position, steps))
        return Control("tap", self.device, ratios, self.dwell_s, self.reading[0], self.ganged)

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
        elif link.item.text("status") == "OPEN" or "status" in driven(document, link.item):
            name = link.item.name
            controls.append(Switch(Control("switch", name), (name, "status"), (), link=link))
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
    words = ("BLOWN", "GOOD") if fuse else _STATUS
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
        if not in_service(document, item):
            continue  # it is metered
        bus, name = buses.name_of(item), item.name
        connected, mode, level = simulator.texts(
            [(name, key) for key in ("phases_connected", "control", "control_level")]
        )
        automatic = mode != "MANUAL" or bool(central_control(document, item))
        ganged = tuple(f"switch{wire}" for wire in conductors(connected) if level == "BANK")
        volts, nominal, lockout_s = simulator.reals(
            name, "cap_nominal_voltage", "nominal_voltage", "lockout_time"
        )
        for wire in conductors(connected):
            (var,) = simulator.reals(name, f"capacitor_{wire}")
            terminal = DELTA[wire] if "D" in connected else wire
            if var and buses.has(bus, terminal):
                path = Path(*buses.ends(bus, terminal), 1j * var / (volts or nominal) ** 2)
                device = f"{name}.{wire.lower()}"
                control = Control(
                    "capacitor", device, OPEN_OR_CLOSED, lockout_s, name, bool(ganged)
                )
                reading = name, f"switch{wire}"
                steps.append(Switch(control, reading, (path,), also=ganged, automatic=automatic))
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
            band=find_band(document, simulator, buses, link, wire),
            dwell_s=delay_s,
            ganged=simulator.text(settings, "control_level") == "BANK",
        )
        for wire, path in zip(link.conductors, _paths(buses, link, ohms), strict=True)
    ]
