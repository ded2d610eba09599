"""A native GridLAB-D with a `helics_msg` object: one topic for each property of an object."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ....solver.arrays import Complexes, Floats
from ....solver.errors import InputError
from ....solver.network import Network
from ...gridlabd.controls import Supply, Tap
from ...gridlabd.model import GridlabdModel
from ...gridlabd.pv import System, injecting
from ...gridlabd.session import unexplained_kva
from ...link import Reading, Terms
from ...signals import Measurement, Setpoints
from ...text import listing
from ..values import Kind, Subscription
from .channels import spell_out
from .dialect import Outlet, as_delivered
from .gridlabd_commands import PositionChanges
from .guest import Directory
from .inputs import MappedInputs, read_value
from .mapped import MappedDialect
from .settings import Topics
from .text import UNREADABLE

_KINDS: dict[str, Kind] = {"double": "double", "int64": "double", "string": "string"}


@dataclass(frozen=True)
class Wire:
    """A property of an object, with the HELICS type that `helics_msg` demands for it."""

    object: str
    property: str
    type: str = "complex"

    def key(self, publisher: str) -> str:
        return f"{publisher}/{self.object}/{self.property}"


class GridlabdDialect:
    """GridLAB-D's inverter caps |S| at the DC power, so it has no vars when it gives all the sun.

    It is therefore sent P alone. Q goes in through a load on the same bus, the system's port, and
    so does all the power of PV that the scenario adds.
    """

    lag = MappedDialect.lag
    time_unit_s = 1.0

    def __init__(self, topics: Topics, terms: Terms, model: GridlabdModel, file: Path | str):
        self._terms, self._model, self._file = terms, model, file
        self._period_s = topics.period_s
        self.peer = topics.peer or f"{terms.feeder}/gridlabd"
        self.tables = spell_out(topics.model_copy(update={"peer": self.peer}), terms, model, file)
        layout = model.layout
        self._systems = layout.systems
        self._metered = len(layout.demands.given) < len(layout.demands.parts)
        self._nodes = np.arange(model.network.size)  # a metered load follows from all of them
        if not self._metered:
            probes = model.network.probes
            served = np.array(probes.bus)[probes.served]
            self._nodes = np.flatnonzero(np.isin(model.network.nodes.bus, served))
        self._groups = [
            [Wire(*layout.buses.voltages[node]) for node in self._nodes],
            [Wire(*part.reading) for part in layout.demands.given],
            [Wire(*control.reading, _control_type(control)) for control in model.moving],
        ]
        for system in self._systems:
            own = [system.inverter.name] if system.inverter else []
            self._groups.append(_port(system))
            self._groups.append([Wire(name, "VA_Out") for name in own])
            self._groups.append([Wire(name, "P_In", "double") for name in own])
        self.measured = [wire for group in self._groups for wire in group]
        self._generators = [self._generator(name) for name in terms.generators]
        zeros = np.zeros(len(self._systems))
        self.commanded = [wire for wire, _ in self._commands(zeros, zeros, zeros)]
        self._positions = PositionChanges(model, terms.commanded)
        self.commanded += [*self._generators, *self._moves(model.state.positions)]
        self.outlets = [
            Outlet(wire.key(terms.feeder), _KINDS.get(wire.type, "complex"))
            for wire in self.commanded
        ]
        self._check()
        self._values: Complexes = np.full(len(self.measured), UNREADABLE)
        self._arrived_s = -math.inf
        self._available_kw = zeros
        self._network = model.state.positions, model.network

    def subscribe(
        self, directory: Directory, subscribe: Callable[[str], Subscription]
    ) -> list[str]:
        offers = {key: directory.find(key) for key in (w.key(self.peer) for w in self.measured)}
        if missing := [key for key, offer in offers.items() if offer is None]:
            problem, cure = directory.explain(missing, offers.keys() - missing)
            cure += " `voltpursuit export` writes GridLAB-D's side."
            raise InputError(self._file, "topics.profile", problem, cure)
        found = (offers[wire.key(self.peer)] for wire in self.measured)
        self._topics = [(subscribe(offer.key), offer.type) for offer in found if offer]
        self._sun = MappedInputs(self.tables, self._model, directory, subscribe, self._period_s)
        return []

    def collect(self, time_s: float) -> bool:
        fresh = False
        for place, (topic, kind) in enumerate(self._topics):
            if topic.updated:
                value, _ = read_value(topic, kind)
                self._values[place] = UNREADABLE if isinstance(value, list | dict) else value
                fresh, self._arrived_s = True, time_s
        return self._sun.collect(time_s) or fresh

    def reading(self, time_s: float) -> Reading:
        model, layout = self._model, self._model.layout
        cuts = np.cumsum([len(group) for group in self._groups[:-1]])
        volts, loads, settings, *parts = np.split(self._values, cuts)
        v = np.full(model.network.size, UNREADABLE)
        v[self._nodes] = volts * layout.buses.to_pu[self._nodes]
        moving = zip(model.moving, settings.tolist(), strict=True)
        positions = np.array([control.position(value) for control, value in moving], float)
        ports, outputs, panels = (np.array([x.sum() for x in parts[k::3]]) for k in range(3))
        output = (outputs - ports) / 1000
        with np.errstate(all="ignore"):
            demand = layout.demands.rated_kva(loads, v)
            if self._metered:
                demand[len(loads) :] = self._remainder(v, positions, demand, output)[len(loads) :]

        own_s = self._arrived_s
        if own_s > -math.inf:
            own_s = min(time_s, own_s + (self._period_s or math.inf))
        sun = self._sun.reading(time_s)
        mapped = self._sun.covered("irradiance", "available")
        from_panels = ~np.isin(np.arange(len(self._systems)), list(mapped))
        dc_kw = panels.real * [system.rating.efficiency for system in self._systems] / 1000
        ac_kw = np.minimum(dc_kw, [most_kw(system) for system in self._systems])
        irradiance = sun.measurement.irradiance_w_m2
        available = np.where(from_panels, ac_kw, sun.measurement.available_kw)
        now = np.where(np.isnan(available), model.available_kw(irradiance), available)
        self._available_kw = np.where(np.isfinite(now), now, self._available_kw)
        voltage = np.abs(model.network.probes.rows @ v)
        measured_s: dict[str, float | Floats] = {
            "demand_kva": own_s,
            "irradiance_w_m2": sun.measured_s["irradiance_w_m2"],
            "available_kw": np.where(from_panels, own_s, sun.measured_s["available_kw"]),
            "pv_kw": own_s,
            "pv_kvar": own_s,
            "voltage_pu": np.where(model.network.probes.served | self._metered, own_s, math.nan),
            "positions": own_s,
        }
        return Reading(
            Measurement(
                time_s, demand, irradiance, available, output.real, output.imag, voltage, positions
            ),
            measured_s,
        )

    def messages(self, setpoints: Setpoints) -> Iterable[tuple[str, Any]]:
        given = as_delivered(setpoints, self._model, self._terms, self._available_kw)
        commands = [
            *self._commands(setpoints.p_kw, given.p_kw, given.q_kvar),
            *zip(self._generators, -1000 * setpoints.generator_kva, strict=False),
            *self._moves(setpoints.positions).items(),
        ]
        return [(wire.key(self._terms.feeder), value) for wire, value in commands]

    def _commands(
        self, limit_kw: Floats, p_kw: Floats, q_kvar: Floats
    ) -> Iterator[tuple[Wire, complex]]:
        for system, limit, p, q in zip(self._systems, limit_kw, p_kw, q_kvar, strict=True):
            if system.inverter:
                yield (
                    Wire(system.inverter.name, "P_Out", "double"),
                    1000 * min(limit, most_kw(system)),
                )
                yield Wire(system.inverter.name, "Q_Out", "double"), 0.0
            kva = complex(0 if system.inverter else p, q)
            yield from ((wire, -1000 * kva / len(system.terminals)) for wire in _port(system))

    def _moves(self, positions: Floats) -> dict[Wire, Any]:
        moves: dict[Wire, Any] = {}
        for name, key, text in self._positions.changes(positions):
            if text[0].isalpha():  # a keyword
                moves[Wire(name, key, "string")] = text
            else:
                kind = "int64" if key.startswith("tap_") else "double"
                moves[Wire(name, key, kind)] = float(text.split()[0])
        return moves

    def _remainder(
        self, v: Complexes, positions: Floats, demand_kva: Complexes, pv_kva: Complexes
    ) -> Complexes:
        """For each load, the power at its node that no given load or inverter accounts for."""
        if not np.array_equal(positions, self._network[0], equal_nan=True):
            self._network = positions, self._model.network_at(positions)
        network: Network = self._network[1]
        given = [(network.inverters.branches, pv_kva)]
        spare = unexplained_kva(network, self._model.layout.demands, v, demand_kva, given)
        return np.asarray(spare[network.loads.branches.start])

    def _generator(self, name: str) -> Wire:
        part = next(part for part in self._model.layout.demands.parts if part.name == name)
        if part.kind != "power" or part.knob != part.key:
            problem = f"helics_msg cannot dispatch {name}, which is not a constant power"
            raise InputError(self._file, "generator", problem, "Give it a constant_power property.")
        return Wire(*part.reading)

    def _check(self) -> None:
        document = self._model.document
        for name in dict.fromkeys(wire.object for wire in self.measured):
            if (item := document.find(name)) and "name" not in item.origins:
                problem = f"helics_msg needs a name for this {item.kind}"
                raise item.origin.error(problem, "Give it one.")
        lit = {e.index for table in self.tables for group in table.keys.values() for e in group}
        if dark := [s.name for k, s in enumerate(self._systems) if not s.inverter and k not in lit]:
            raise InputError(
                self._file,
                "topics",
                f"GridLAB-D has no panels to tell the sun on {listing(dark)}",
                "Add a [[topics.irradiance]] table, such as"
                ' key = "{peer}/weather/solar_global" and unit = "W/ft2".',
            )


def most_kw(system: System) -> float:
    """With no panels, an inverter gives no more than its object was set to."""
    return system.rating.pmpp_kw if system.inverter and not system.panel else system.rating.kva


def _port(system: System) -> list[Wire]:
    return [Wire(port, key) for port, key, _ in injecting(system, 0j)]


def _control_type(control: object) -> str:
    return {Tap: "int64", Supply: "complex"}.get(type(control), "string")
