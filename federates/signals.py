"""What passes between a plant and the agent. Arrays follow the order of the feeder's model.

Each signal has one row in `MEASUREMENTS` or `COMMANDS`. Our topics, the screening of bad values
and the record of inputs all follow from those rows.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, Protocol, TypeAlias

import numpy as np

from ..solver.arrays import Complexes, Floats
from ..solver.network import Network
from .controls import Controls

Elements: TypeAlias = Literal[
    "loads", "inverters", "voltages", "controls", "generators", "source", "batteries"
]
Names: TypeAlias = Mapping[Elements, tuple[str, ...]]
Range: TypeAlias = tuple[float | Floats, float | Floats]


@dataclass(frozen=True, eq=False)
class Measurement:
    """The state of a feeder at one time. NaN marks what is not measured."""

    time_s: float
    demand_kva: Complexes  # per load, at rated voltage
    irradiance_w_m2: Floats  # per inverter
    available_kw: Floats  # per inverter; where NaN, it follows from the irradiance
    pv_kw: Floats  # per inverter: what it gives now
    pv_kvar: Floats
    voltage_pu: Floats  # per probe
    positions: Floats  # per control: a tap's ratio, or a capacitor step's or switch's state
    # what flows into the feeder, per phase of the source and then in all; empty with no head meter
    source_kva: Complexes = field(default_factory=lambda: np.zeros(0, complex), kw_only=True)
    # per battery: what flows at its terminals, positive when discharging, and what it holds
    battery_kva: Complexes = field(default_factory=lambda: np.zeros(0, complex), kw_only=True)
    stored_kwh: Floats = field(default_factory=lambda: np.zeros(0), kw_only=True)
    forecast: str = field(default="", kw_only=True)  # a peer's message, when a new one has come


@dataclass(frozen=True, eq=False)
class Setpoints:
    """P is an upper limit. Q is positive when injected, and clipped at the power really given."""

    p_kw: Floats  # per inverter
    q_kvar: Floats
    # per dispatchable generator of the scenario and then per commanded battery; positive when
    # produced or discharged
    generator_kva: Complexes = field(default_factory=lambda: np.zeros(0, complex))
    # per control; NaN leaves one to its local control, and an empty vector leaves them all
    positions: Floats = field(default_factory=lambda: np.zeros(0))


class Feeder(Protocol):
    """The part of a feeder's model that names its elements and bounds their signals."""

    @property
    def network(self) -> Network:
        """The network as the files leave it, solved once."""

    @property
    def controls(self) -> Controls:
        """The taps, capacitor steps and switches."""

    @property
    def state(self) -> Measurement:
        """The operating point that the files leave, with the simulator's own voltages."""


def element_names(feeder: Feeder, generators: tuple[str, ...] = ()) -> Names:
    network = feeder.network
    return {
        "loads": network.loads.names,
        "inverters": network.inverters.names,
        "voltages": network.probes.names,
        "controls": feeder.controls.names,
        "generators": generators,
        "source": (*(network.nodes.phase[node] for node in network.source.nodes), "total"),
        "batteries": network.batteries.names,
    }


@dataclass(frozen=True)
class Signal:
    """A field of `Measurement` or `Setpoints`, with one value for each of its `elements`.

    A value outside the `valid` range gives way to the last good one or to NaN, "unmeasured". Only
    what no decision can do without keeps its last value: an old voltage or output, held against
    the present loads and sun, would pass for an error of the model or an inverter that disobeys.
    A commanded position that is NaN hands the device to its local control.
    """

    name: str
    elements: Elements
    unit: str
    valid: Callable[[Feeder], Range] = lambda _: (-1e12, 1e12)  # of the magnitude, if complex
    if_bad: Literal["last_good", "unmeasured"] = "last_good"
    floor: float | None = None  # a valid value below this is raised to it
    stem: str = ""  # a complex power travels as two vectors, STEM_kw and STEM_kvar

    @cached_property
    def vectors(self) -> dict[str, str]:
        """The name and unit of each topic and column that carries it."""
        if self.stem:
            return {f"{self.stem}_kw": "kW", f"{self.stem}_kvar": "kvar"}
        return {self.name: self.unit}


def _demand(feeder: Feeder) -> Range:
    """Up to a hundred times a load's own size, or twice everything on the feeder."""
    nominal, batteries = np.abs(feeder.state.demand_kva), feeder.network.batteries
    nominal[batteries.load] = batteries.kva
    feeder_kva = max(2 * (nominal.sum() + feeder.network.inverters.kva.sum()), 100.0)
    return 0.0, np.maximum(100 * nominal, feeder_kva)


def _irradiance(_: Feeder) -> Range:
    return -100.0, 2000.0  # pyranometers read a little below zero at night


def _output(feeder: Feeder) -> tuple[Floats, Floats]:
    inverters = feeder.network.inverters
    most = 2 * np.maximum(inverters.kva, inverters.pmpp_kw) + 1
    return -most, most


def _available(feeder: Feeder) -> Range:
    least, most = _output(feeder)
    return 0.05 * least, most


def _battery_output(feeder: Feeder) -> Range:
    return 0.0, 2 * feeder.network.batteries.kva + 1


def _stored(feeder: Feeder) -> Range:
    capacity_kwh = feeder.network.batteries.capacity_kwh
    return -0.01 * capacity_kwh, 1.05 * capacity_kwh


def _position(feeder: Feeder) -> Range:
    least, most = np.array([control.valid for control in feeder.controls]).reshape(-1, 2).T
    return least, most


MEASUREMENTS = (
    Signal("demand_kva", "loads", "kVA", _demand, "last_good", stem="load"),
    Signal("irradiance_w_m2", "inverters", "W/m^2", _irradiance, "unmeasured", floor=0.0),
    Signal("available_kw", "inverters", "kW", _available, "unmeasured", floor=0.0),
    Signal("pv_kw", "inverters", "kW", _output, "unmeasured"),
    Signal("pv_kvar", "inverters", "kvar", _output, "unmeasured"),
    Signal("voltage_pu", "voltages", "pu", lambda _: (0.3, 1.7), "unmeasured"),
    Signal("positions", "controls", "", _position, "last_good"),
    Signal("source_kva", "source", "kVA", if_bad="unmeasured", stem="source"),
    Signal("battery_kva", "batteries", "kVA", _battery_output, "unmeasured", stem="battery"),
    Signal("stored_kwh", "batteries", "kWh", _stored, "unmeasured", floor=0.0),
)
COMMANDS = (
    Signal("p_kw", "inverters", "kW"),
    Signal("q_kvar", "inverters", "kvar"),
    Signal("generator_kva", "generators", "kVA", stem="generator"),
    Signal("positions", "controls", "", _position, "unmeasured"),
)


def vector_elements(signals: Iterable[Signal]) -> dict[str, Elements]:
    """Each vector's name, with the elements that it runs over."""
    return {key: signal.elements for signal in signals for key in signal.vectors}


def to_vectors(signals: Iterable[Signal], values: Measurement | Setpoints) -> dict[str, Floats]:
    vectors: dict[str, Floats] = {}
    for signal in signals:
        value = getattr(values, signal.name)
        if signal.stem:
            kw, kvar = signal.vectors
            vectors[kw], vectors[kvar] = value.real, value.imag
        else:
            vectors[signal.name] = value
    return vectors


def from_vectors(signals: Iterable[Signal], vectors: Mapping[str, Floats]) -> dict[str, Any]:
    """The fields of a `Measurement` or of `Setpoints`."""
    fields: dict[str, Any] = {}
    for signal in signals:
        if signal.stem:
            kw, kvar = signal.vectors
            fields[signal.name] = kva = vectors[kw].astype(complex)
            kva.imag = vectors[kvar]  # a product with 1j would spread NaN to the real part
        else:
            fields[signal.name] = vectors[signal.name]
    return fields
