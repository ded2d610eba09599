"""A model running in GridLAB-D, seen as a network and its measurements."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...solver.arrays import Complexes, Floats
from ...solver.flow import branch_power
from ...solver.network import BASE_KVA, Branches, Network
from ..feeder import Balance, FeederSource
from ..probes import build_probes
from . import inverters, pv, storage
from .buses import Buses
from .circuit import Circuit, Devices
from .controls import Switch, find_controls
from .elements import fixed_stamps
from .glm import Document
from .loads import Demands, find_parts
from .simulator import Change, Simulator, Start
from .staging import Edits

# A solution outside this range is GridLAB-D's solver gone astray, though it reports success.
PLAUSIBLE_PU = (0.3, 2.0)


@dataclass(frozen=True, eq=False)
class Layout:
    """The lists that fix the order of every array."""

    buses: Buses
    demands: Demands
    systems: list[pv.System]
    devices: Devices
    units: list[storage.Unit]  # the batteries, which are the last of the network's loads


@dataclass(frozen=True, eq=False)
class Solved:
    network: Network
    v: Complexes  # per node, in per unit
    positions: Floats
    demand_kva: Complexes
    mismatch_kva: Complexes  # per node: the power that no load or inverter accounts for
    inverter_kva: Complexes  # per PV system: the output of the model's inverter object, or NaN
    irradiance_w_m2: Floats  # on the model's own panels, or what would give its output, or NaN
    stored_kwh: Floats

    @property
    def voltage_pu(self) -> Floats:
        """Per probe; NaN where no source reaches."""
        rows = self.network.probes.rows
        return np.where(self.network.live_rows(rows), abs(rows @ self.v), np.nan)

    @property
    def battery_kva(self) -> Complexes:
        return 0 - self.demand_kva[self.network.batteries.load]

    def balance(self, pv_kva: Complexes) -> Balance:
        """At GridLAB-D's voltages. The swing bus is ideal, so its power is that of the rest."""
        network, v, loads = self.network, self.v, self.network.loads.branches
        passive = network.admittance - network.source.admittance
        losses_kw = BASE_KVA * float(np.vdot(passive @ v, v).real)
        drawn = branch_power(loads, loads.incidence(network.size) @ v, self.demand_kva)
        load_kw = BASE_KVA * float(drawn.real[network.live_branches(loads)].sum())
        return Balance(load_kw + losses_kw - float(self.connected(pv_kva).real.sum()), losses_kw)

    def connected(self, pv_kva: Complexes) -> Complexes:
        """The part of each PV system's power that has a live bus to go to."""
        branches = self.network.inverters.branches
        live = branches.share * self.network.live_branches(branches)
        return pv_kva * np.bincount(branches.device, live, len(pv_kva)).round(12)


class Session:
    """`layout` is that of an earlier session of the same model, whose order is then kept."""

    def __init__(
        self,
        document: Document,
        source: FeederSource,
        edits: Edits = Edits(),  # noqa: B008 - frozen
        start: Start = (None, None),
        layout: Layout | None = None,
    ) -> None:
        own = inverters.own_inverters(document)
        idle = {panel for item in own for panel in inverters.arrays(document, item)[1:]}
        added = [
            *edits.added,
            *pv.ports(document, source),
            *storage.added_objects(document, source),
        ]
        edits = replace(edits, added=added, removed=edits.removed | idle)
        self.simulator = simulator = Simulator(document, edits, start)
        try:
            self.layout = layout = layout or _lay_out(document, source, simulator)
            self.controls = find_controls(document, simulator, layout.buses)
            groups = [
                layout.buses.voltages,
                [part.reading for part in layout.demands.given],
                [control.reading for control in self.controls],
                [(inverter.name, "VA_Out") for inverter in own],
                [(s.panel.name, "Insolation") for s in layout.systems if s.panel],
                [reading for unit in layout.units for reading in unit.readings],
            ]
            simulator.watch([pair for group in groups for pair in group])
        except BaseException:
            simulator.close()
            raise
        self._cuts = np.cumsum([len(group) for group in groups[:-1]])
        self.pv_across = layout.devices.inverters.branches.incidence(len(groups[0]))
        self._battery_branches = pv.branches_of(layout.units, layout.buses)
        self._has_panel = np.array([bool(s.panel) for s in layout.systems], bool)
        # An older inverter's VA_Out is the size of its power, with no angle.
        self._phasors = np.array(
            [
                system.rating.phasor if inverters.injects_current(item) else 1
                for system, item in zip(layout.systems, own, strict=False)
            ],
            complex,
        )
        switches = {k: c for k, c in enumerate(self.controls) if isinstance(c, Switch)}
        self._fuses = {k: c.reading[0] for k, c in switches.items() if c.fuse}
        self._lagging = [k for k, c in switches.items() if c.fuse or not c.paths]
        self._open: set[int] = set()
        self._circuit: Circuit | None = None
        self._last: tuple[Floats, Network] | None = None

    @property
    def circuit(self) -> Circuit:
        assert self._circuit, "the circuit is known after the first solution"
        return self._circuit

    def solve(self, changes: Sequence[Change], seconds: int, injected_kva: Complexes) -> Solved:
        """`injected_kva` is what each PV system's port gives; NaN if its inverter object does."""
        layout = self.layout
        volts, loads, settings, output, insolation, stores = self._values(changes, seconds)
        v = volts * layout.buses.to_pu
        positions = np.array([c.position(x) for c, x in zip(self.controls, settings, strict=True)])
        network = self._network(v, positions)
        v = self._checked(v, network)

        added = np.full(len(layout.systems) - len(output), np.nan)
        inverter_kva = np.concatenate([output * self._phasors / 1000, added])
        pv_kva = np.where(np.isnan(injected_kva), inverter_kva, injected_kva)
        demand_kva = layout.demands.rated_kva(loads, v)
        battery_kva, stored_kwh = (
            stores[::2] / 1000,
            stores[1::2].real * network.batteries.capacity_kwh,
        )
        given = (network.inverters.branches, pv_kva), (self._battery_branches, battery_kva)
        mismatch = unexplained_kva(network, layout.demands, v, demand_kva, given)
        metered = layout.demands.loads.branches.start[len(loads) :]
        demand_kva[len(loads) :], mismatch[metered] = mismatch[metered], 0
        demand_kva = np.concatenate([demand_kva, -battery_kva])
        pmpp_kw = np.maximum(network.inverters.pmpp_kw, 1e-9)
        irradiance = 1000 * np.maximum(inverter_kva.real, 0) / pmpp_kw
        irradiance[self._has_panel] = insolation.real * pv.W_M2_PER_W_FT2
        return Solved(
            network, v, positions, demand_kva, mismatch, inverter_kva, irradiance, stored_kwh
        )

    def _values(self, changes: Sequence[Change], seconds: int) -> list[Complexes]:
        """A fuse, or a line's status, acts on the solution after the one in which it changes.

        GridLAB-D drops what lies beyond a fuse only once its `status` is OPEN too.
        """
        while True:
            values = np.split(self.simulator.solve(changes, seconds), self._cuts)
            before, self._open = self._open, {k for k in self._lagging if values[2][k] == 0}
            if self._open == before:
                return values
            holding = {name for k, name in self._fuses.items() if k not in self._open}
            blown = sorted(set(self._fuses.values()) - holding)
            changes, seconds = [(name, "status", "OPEN") for name in blown], 0

    def _network(self, v: Complexes, positions: Floats) -> Network:
        if self._circuit is None:
            buses = self.layout.buses
            stamps = fixed_stamps(self.simulator, buses)
            self._circuit = Circuit(buses, stamps, self.controls, self.layout.devices, v)
        if self._last is None or not np.array_equal(self._last[0], positions):
            self._last = positions, self._circuit.network_at(positions)
        return self._last[1]

    def _checked(self, v: Complexes, network: Network) -> Complexes:
        nodes, size = network.nodes, abs(v)
        astray = nodes.energised & ~((size > PLAUSIBLE_PU[0]) & (size < PLAUSIBLE_PU[1]))
        if astray.any():
            k = int(np.argmax(astray))
            where = f"{size[k]:.3g} pu at bus {nodes.bus[k]}, phase {nodes.phase[k]}"
            raise self.simulator.failure(f"diverged to {where}")
        return np.where(nodes.energised, v, 0)


def unexplained_kva(
    network: Network,
    demands: Demands,
    v: Complexes,
    demand_kva: Complexes,
    given: Sequence[tuple[Branches, Complexes]],
) -> Complexes:
    """The power at each node that no given load, inverter or battery accounts for."""
    supplied = np.zeros(network.size, complex)
    for branches, kva in given:
        if len(kva):
            across = branches.incidence(network.size)
            volts = np.where(network.live_branches(branches), across @ v, np.inf)
            supplied += across.T @ (kva[branches.device] * branches.share / volts).conj()
    drawn = demands.node_currents(demand_kva, v, network.live_branches(demands.loads.branches))
    spare = v * (supplied - BASE_KVA * (network.admittance @ v) - drawn).conj()
    spare[network.source.nodes] = 0
    return np.asarray(spare)


def _lay_out(document: Document, source: FeederSource, simulator: Simulator) -> Layout:
    buses = Buses(document, simulator)
    known = [*inverters.own_inverters(document), *storage.own_batteries(document, source)]
    demands = Demands(find_parts(document, simulator, buses, known), buses)
    ungrounded = buses.ungrounded((part.bus, part.terminal) for part in demands.given)
    systems = pv.find_systems(document, source, simulator, buses, ungrounded)
    units = storage.find_units(document, source, simulator, buses)
    served = {device.bus for group in (demands.parts, systems, units) for device in group}
    probes = build_probes(buses.nodes, served, ungrounded)
    loads = storage.with_units(demands.loads, units, buses)
    batteries = storage.as_batteries(units, source, simulator, len(demands.parts))
    devices = Devices(loads, pv.as_inverters(systems, buses), probes, batteries)
    return Layout(buses, demands, systems, devices, units)
