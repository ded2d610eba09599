"""OEDISI's OpenDSS feeder federate: JSON strings, with the step's index for a time.

Setpoints go out on `change_commands`, as edits of %Pmpp and kvar, because the feeder's own `pv_set`
gives full output for 0 kW. The feeder solves each step again after them.
"""

import datetime as dt
import json
import logging
import math
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ....solver.arrays import Complexes, Floats
from ....solver.errors import InputError
from ....solver.law import law_factors
from ....solver.network import Branches
from ...link import Reading, Terms, clock_time
from ...profiles.clock import DAY_S
from ...signals import Measurement, Setpoints
from ...text import listing
from ..values import Subscription
from .dialect import Outlet, as_delivered
from .guest import Directory
from .oedisi_commands import PositionEdits
from .settings import Topics
from .sun import SunEstimator
from .taps import TapEstimator
from .text import UNREADABLE

if TYPE_CHECKING:
    from ...opendss.model import OpenDSSModel

DEFAULT_PEER = "feeder"
# The feeder's ports that we read, with their OEDISI types, and the one that we write.
PORTS = {
    "injections": "Injection",
    "available_power": "MeasurementArray",
    "voltages_real": "VoltagesReal",
    "voltages_imag": "VoltagesImaginary",
}
COMMAND_PORT = "change_commands"
_NODE_NUMBERS = {"a": "1", "b": "2", "c": "3", "n": "4"}

log = logging.getLogger(__name__)


@dataclass(eq=False)
class _Message:
    """The last message of a port. It is empty if it could not be read."""

    arrived_s: float = -math.inf
    values: dict[str, complex] = field(default_factory=dict)  # by node or equipment
    by_node: dict[str, complex] = field(default_factory=dict)  # injections without capacitors

    def array(self, names: Iterable[str]) -> Complexes:
        return np.array([self.values.get(name, UNREADABLE) for name in names], complex)


class OedisiDialect:
    lag = 0.02  # its smallest time step is 0.01, so that is when it publishes its first step

    def __init__(
        self, topics: Topics, terms: Terms, model: "OpenDSSModel", file: Path | str
    ) -> None:
        self._terms, self._model, self._file = terms, model, file
        self._peer = topics.peer or DEFAULT_PEER
        self.time_unit_s = topics.time_unit_s or topics.period_s or terms.interval_s
        self.outlets = [Outlet(f"{terms.feeder}/{COMMAND_PORT}", "string")]
        network = model.network
        self._nodes = [
            f"{bus.casefold()}.{_NODE_NUMBERS.get(phase, phase.lstrip('n'))}"
            for bus, phase in zip(network.nodes.bus, network.nodes.phase, strict=True)
        ]
        self._inverters = [f"pvsystem.{name.casefold()}" for name in network.inverters.names]
        self._loads: dict[str, str] | None = None  # the peer's name of each one that it reports
        self._confirmed = False  # that the peer has our inverters
        self._sun = SunEstimator(model)
        self._taps = TapEstimator(model)
        self._positions = PositionEdits(model, terms.commanded)
        self._last = {port: _Message() for port in PORTS}
        self._topics: dict[str, Subscription] = {}
        self._said: set[str] = set()

    def subscribe(
        self, directory: Directory, subscribe: Callable[[str], Subscription]
    ) -> list[str]:
        for port in PORTS:
            key = f"{self._peer}/{port}"
            offer = directory.find(key)
            if offer is None:
                problem, cure = directory.explain([key])
                cure += " Set topics.peer to the name of the feeder's component."
                raise InputError(self._file, "topics.peer", problem, cure)
            self._topics[port] = subscribe(offer.key)
        return []

    def collect(self, time_s: float) -> bool:
        fresh = [port for port, topic in self._topics.items() if topic.updated]
        for port in fresh:
            try:
                data = json.loads(self._topics[port].text())
                if port == "injections":
                    self._last[port] = _Message(time_s, *_injections(data))
                else:
                    pairs = zip(data["ids"], data["values"], strict=True)
                    self._last[port] = _Message(time_s, {i.casefold(): _real(x) for i, x in pairs})
                    self._check_clock(data.get("time"), time_s)
            except (ValueError, TypeError, KeyError, AttributeError, OverflowError, RecursionError):
                self._last[port] = _Message(time_s)
                self._warn(port, f"The topic {self._topics[port].key} holds no {PORTS[port]}.")
        return bool(fresh)

    def reading(self, time_s: float) -> Reading:
        model, network = self._model, self._model.network
        injections, available, real, imaginary = (self._last[port] for port in PORTS)
        powers_s, available_s, real_s, imaginary_s = (
            min(time_s, self._last[port].arrived_s + self.time_unit_s) for port in PORTS
        )
        volts = real.array(self._nodes).real + 1j * imaginary.array(self._nodes).real
        voltages = np.where(network.nodes.energised, volts / network.nodes.base_v, 0)
        voltages_s = min(real_s, imaginary_s)
        demand, demand_s = self._demand(injections, voltages, powers_s, time_s)
        output = _at_rated_voltage(
            network.inverters.branches, injections.array(self._inverters), voltages
        )
        irradiance, available_kw = self._sun.observe(self._shapes(available), output.real)
        positions = np.full(len(model.controls), math.nan)
        if injections.values:
            injected = np.array([injections.by_node.get(node, 0) for node in self._nodes], complex)
            positions[self._taps.controls] = self._taps.ratios(voltages, injected)
        for index, control in enumerate(model.controls):
            name = control.name.casefold()
            if control.kind == "capacitor" and name in injections.values:
                positions[index] = abs(injections.values[name]) > 1e-3
        measurement = Measurement(
            time_s,
            demand,
            irradiance,
            available_kw,
            output.real,
            output.imag,
            np.abs(network.probes.rows @ voltages),
            positions,
        )
        measured_s: dict[str, float | Floats] = {
            "demand_kva": demand_s,
            "irradiance_w_m2": available_s,
            "available_kw": available_s,
            "pv_kw": powers_s,
            "pv_kvar": powers_s,
            "voltage_pu": voltages_s,
            "positions": np.where(np.isnan(positions), math.nan, min(powers_s, voltages_s)),
        }
        return Reading(measurement, measured_s)

    def messages(self, setpoints: Setpoints) -> Iterable[tuple[str, Any]]:
        if not self._confirmed:  # a command for an element that it lacks would crash it
            return []
        inverters = self._model.network.inverters
        q_kvar = as_delivered(setpoints, self._model, self._terms, self._sun.available_kw).q_kvar
        commands = []
        for name, p, q, pmpp in zip(
            inverters.names,
            self._sun.limited_to(setpoints.p_kw),
            q_kvar,
            inverters.pmpp_kw,
            strict=True,
        ):
            # %Pmpp is a share of the nameplate; without WattPriority, kvar would displace P.
            share = float(100 * p / pmpp) if pmpp > 0 else 100.0
            edits = {"WattPriority": "yes", "%Pmpp": share, "kvar": float(q)}
            commands += _commands(f"PVSystem.{name}", edits)
        for name, kva in zip(
            self._terms.generators, setpoints.generator_kva.tolist(), strict=False
        ):
            if element := (self._loads or {}).get(name):
                kva *= -1 if element.startswith("load.") else 1
                commands += _commands(element, {"kW": kva.real, "kvar": kva.imag})
        for element, settings in self._positions.edits(setpoints.positions):
            commands += _commands(element, settings)
        return [(self.outlets[0].key, json.dumps(commands))]

    def _demand(
        self, injections: _Message, voltages: Complexes, measured_s: float, time_s: float
    ) -> tuple[Complexes, float | Floats]:
        names = self._model.network.loads.names
        if self._loads is None and injections.values:
            self._loads = {
                name: element
                for name in names
                for kind in ("", "generator.", "load.")
                if (element := kind + name.casefold()) in injections.values
            }
            if absent := [name for name in names if name not in self._loads]:
                self._warn(
                    "loads", f"{self._peer} does not report {listing(absent)}: they are held."
                )
        demand = -injections.array((self._loads or {}).get(name, "") for name in names)
        demand = _at_rated_voltage(self._model.network.loads.branches, demand, voltages)
        if self._loads is None:
            return demand, measured_s
        held = np.array([name not in self._loads for name in names], bool)
        demand[held] = self._model.state.demand_kva[held]
        return demand, np.where(held, time_s, measured_s)

    def _shapes(self, available: _Message) -> Floats:
        """The value of each PV system's shape: its "available power" is Pmpp times that."""
        absent = [name for name in self._inverters if name not in available.values]
        if absent and available.values and not self._confirmed:
            raise InputError(
                self._file,
                "feeder.model",
                f"{self._peer} has no {listing(absent)}",
                "Give both sides the same model, and add no PV in the scenario.",
            )
        self._confirmed |= bool(available.values)
        pmpp_kw = self._model.network.inverters.pmpp_kw
        return available.array(self._inverters).real / np.where(pmpp_kw > 0, pmpp_kw, 1.0)

    def _check_clock(self, stamp: object, time_s: float) -> None:
        try:
            moment = dt.datetime.fromisoformat(str(stamp))
        except ValueError:
            return
        theirs_s = 3600 * moment.hour + 60 * moment.minute + moment.second
        apart_s = (theirs_s - time_s) % DAY_S
        if min(apart_s, DAY_S - apart_s) > self.time_unit_s:
            self._warn(
                "clock",
                f"At {clock_time(time_s)} the clock of {self._peer} reads {clock_time(theirs_s)}."
                " Set time.start to its start_date and topics.period_s to its run_freq_sec.",
            )

    def _warn(self, subject: str, message: str) -> None:
        if subject not in self._said:
            self._said.add(subject)
            log.warning("%s", message)


def _at_rated_voltage(branches: Branches, metered_kva: Complexes, voltages: Complexes) -> Complexes:
    """Undo each device's voltage law, so that the solve can apply it at the voltages it causes."""
    across = np.abs(branches.incidence(len(voltages)) @ voltages) / branches.rated_pu
    rated = []
    factors = law_factors(branches.law, np.nan_to_num(across, nan=1.0))
    for metered, factor in zip((metered_kva.real, metered_kva.imag), factors, strict=True):
        gain = np.bincount(branches.device, branches.share * factor, len(metered))
        rated.append(metered / np.where(gain > 0.01, gain, 1.0))
    return np.asarray(rated[0] + 1j * rated[1])


def _real(value: Any) -> float:
    return math.nan if value is None else float(value)


def _injections(data: Any) -> tuple[dict[str, complex], dict[str, complex]]:
    """kW + j kvar into the grid, summed by equipment and by node."""
    by_equipment: dict[str, complex] = defaultdict(complex)
    by_node: dict[str, complex] = defaultdict(complex)
    for key, unit in (("power_real", 1), ("power_imaginary", 1j)):
        part = data[key]
        for name, node, value in zip(
            part["equipment_ids"], part["ids"], part["values"], strict=True
        ):
            by_equipment[name.casefold()] += unit * _real(value)
            if not name.casefold().startswith("capacitor."):  # those are part of the admittance
                by_node[node.casefold()] += unit * _real(value)
    return dict(by_equipment), dict(by_node)


def _commands(element: str, edits: dict[str, Any]) -> list[dict[str, str]]:
    return [
        {"obj_name": element, "obj_property": name, "val": str(value)}
        for name, value in edits.items()
    ]
