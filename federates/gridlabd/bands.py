"""The voltage that each phase of a regulator holds, under its own control or a central one."""

from dataclasses import dataclass

from .buses import Buses, Link, conductors
from .glm import Document, GlmObject
from .simulator import Simulator


@dataclass(frozen=True)
class Band:
    """A tap rests while ``volts * V[node] - ohms * I`` is within `half_width` of 1 in size."""

    node: int
    volts: float
    ohms: complex
    current_of: str  # the tap whose output current I is
    half_width: float


def find_band(
    document: Document, simulator: Simulator, buses: Buses, link: Link, wire: str
) -> Band | None:
    """None for a tap that stays where it is put."""
    name, settings = link.item.name, link.configuration
    mode, level, sensed, measured = simulator.texts(
        [(settings, key) for key in ("Control", "control_level", "PT_phase", "CT_phase")]
    )
    voltage_wire = current_wire = wire
    if level == "BANK":
        voltage_wire = current_wire = conductors(sensed)[:1] or wire
        if mode == "LINE_DROP_COMP":
            current_wire = next((w for w in conductors(measured) if w in link.phases), voltage_wire)
    tap = f"tap.{name}.{current_wire.lower()}"
    if central := central_control(document, link.item):
        if voltage_wire not in sensed:
            return None
        bus, centre, width = _central_target(
            document, simulator, buses, link, central, voltage_wire
        )
        return Band(buses.at(bus, voltage_wire)[0], 1 / centre, 0j, tap, width / 2 / centre)
    bus = link.end
    if mode == "REMOTE_NODE":
        bus = buses.name_of(document.find(simulator.text(name, "sense_node")))
    centre, width = simulator.reals(settings, "band_center", "band_width")
    if mode == "MANUAL" or centre <= 0 or not buses.has(bus, voltage_wire):
        return None
    ratio, ohms = 1.0, 0j
    if mode == "LINE_DROP_COMP":
        keys = (f"compensator_{part}_setting_{current_wire}" for part in "rx")
        r, x, ratio, amperes = simulator.reals(
            settings, *keys, "power_transducer_ratio", "current_transducer_ratio"
        )
        ohms = complex(r, x) / amperes if amperes else 0j
    node = buses.at(bus, voltage_wire)[0]
    return Band(node, 1 / (ratio or 1) / centre, ohms / centre, tap, width / 2 / centre)


def central_control(document: Document, device: GlmObject) -> GlmObject | None:
    """The active volt_var_control that moves a regulator or capacitor, whatever its own mode."""
    for control in document.of_kind("volt_var_control"):
        listed = _entries(control, f"{device.kind}_list")
        if control.text("control_method") != "STANDBY" and device.name in listed:
            return control
    return None


def _entries(item: GlmObject, key: str) -> list[str]:
    return [entry.strip() for entry in item.text(key).split(",") if entry.strip()]


def _central_target(
    document: Document,
    simulator: Simulator,
    buses: Buses,
    link: Link,
    control: GlmObject,
    wire: str,
) -> tuple[str, float, float]:
    """The bus, centre and width of the band, in volts.

    The control holds the lowest of its measurements. The farthest stands for it here, with the
    wider of its two dead bands.
    """
    place = _entries(control, "regulator_list").index(link.item.name)

    def setting(key: str, default: float) -> float:
        values = _entries(control, key)
        return float(values[min(place, len(values) - 1)].split()[0]) if values else default

    points = _entries(control, "voltage_measurements")
    if len(points) > 1 and points[1].isdigit() and not document.find(points[1]):
        pairs = zip(points[::2], points[1::2], strict=False)  # a node, and its regulator's number
        points = [point for point, number in pairs if number == str(place + 1)]
    sensed = [b for point in points if buses.has(b := buses.name_of(document.find(point)), wire)]
    distance_km = buses.geometry(buses.links).distance_km
    bus = max(sensed, key=lambda name: distance_km.get(name, 0.0), default=link.end)
    centre, regulation, steps = simulator.reals(
        link.configuration, "band_center", "regulation", "raise_taps"
    )
    nominal_v = buses.base_v[link.end]
    half_width = setting("low_load_deadband", 2 * (centre or nominal_v) * regulation / steps)
    return bus, setting("desired_voltages", nominal_v), 2 * half_width
