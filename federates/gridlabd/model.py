"""A GLM model as the agent sees it. GridLAB-D solves it once, and is then stopped."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...solver.arrays import Complexes, Floats
from ...solver.errors import InputError
from ...solver.network import Network
from ...solver.positions.stamps import Stamp
from ..controls import Controls
from ..feeder import FeederSource, Geometry
from ..signals import Measurement
from ..text import listing
from . import inverters, pv, staging
from .bands import central_control
from .classes import refuse_unsupported
from .controls import Switch
from .glm import Document
from .mending import mend
from .session import Session, Solved
from .staging import Edits

# Power at a node that our network cannot account for, as a share of all loads and PV.
MISMATCH_NOTICED, MISMATCH_REFUSED = 1e-4, 1e-2
_SMALLEST_TOTAL_KVA = 100.0


class GridlabdModel:
    """`layout` and `moving` lead from each load, inverter and control to its GLM property."""

    def __init__(self, source: FeederSource) -> None:
        self.document = Document(source.path)
        refuse_unsupported(self.document)
        mended = mend(self.document)
        session = _start(self.document, source)
        try:
            self.clock = session.simulator.clock
            self.layout, self.moving = session.layout, session.controls
            self._solved, self.state = _as_it_stands(session)
            # What a profile multiplies: each load's property at the model's start.
            knobs = {(part.item.name, part.knob) for part in self.layout.demands.given}
            session.simulator.texts(list(knobs))
            self.knobs = {knob: session.simulator.numbers(*knob)[0] for knob in knobs}
        except InputError:
            if source.added_pv:
                _blame_added_pv(self.document, source)
            raise
        finally:
            session.simulator.close()
        self._circuit = session.circuit
        self.network = self._solved.network
        self.controls = Controls(actuator.control for actuator in self.moving)
        self.notices = (
            *staging.notices(self.document),
            *mended,
            *inverters.notices(self.document),
            *self.layout.buses.notices,
            *self._left_out(),
            *self._unexplained(),
        )

    def network_at(self, positions: Floats) -> Network:
        known = np.where(np.isnan(positions), self.state.positions, positions)
        return self._circuit.network_at(known)

    def stamps(self, controls: Sequence[int]) -> tuple[Stamp, ...]:
        return tuple(map(self._circuit.stamp, controls))

    def available_kw(self, irradiance_w_m2: Floats) -> Floats:
        return pv.available_kw(self.network.inverters, irradiance_w_m2)

    def nominal_loads(self) -> list[tuple[str, float]]:
        """GLM rates no load: this is the demand at rated voltage when the model starts."""
        names = (part.item.name for part in self.layout.demands.parts)
        loads = list(zip(names, self.state.demand_kva.real.tolist(), strict=False))
        return loads + [(unit.name, 0.0) for unit in self.layout.units]

    def node_voltages(self) -> Complexes:
        return self._solved.v

    def geometry(self) -> Geometry:
        opened = {
            control.link
            for control, position in zip(self.moving, self.state.positions, strict=True)
            if isinstance(control, Switch) and not position
        }
        buses = self.layout.buses
        return buses.geometry([link for link in buses.links if link not in opened])

    def close(self) -> None:
        """Nothing is left open."""

    def _left_out(self) -> list[str]:
        nodes, told = self.network.nodes, []
        dead = list(dict.fromkeys(np.array(nodes.bus)[~nodes.energised]))
        if dead:
            told.append(f"no source reaches the buses {listing(dead, 5)}")
        metered = {part.item for part in self.layout.demands.parts if not part.key}
        if kinds := ", ".join(sorted({item.kind for item in metered})):
            told.append(
                f"the power of {kinds} objects is metered at {len(metered)} buses: "
                "load profiles and setpoints do not act on them"
            )
        devices = self.document.of_kind("regulator", "capacitor")
        if central := [item.name for item in devices if central_control(self.document, item)]:
            told.append(f"volt_var_control moves {listing(central)}, whatever their own control")
        return told

    def _unexplained(self) -> list[str]:
        """Hold our network against GridLAB-D's solution, so that nothing is dropped unseen."""
        mismatch = abs(self._solved.mismatch_kva)
        total = abs(self.state.demand_kva).sum() + self.state.pv_kw.sum()
        worst = int(np.argmax(mismatch))
        share = mismatch[worst] / max(total, _SMALLEST_TOTAL_KVA)
        if share <= MISMATCH_NOTICED:
            return []
        nodes, buses = self.network.nodes, self.layout.buses
        bus = nodes.bus[worst]
        there = [item for item in self.document.objects if buses.name_of(item) == bus]
        there += [link.item for link in buses.links if bus in (link.start, link.end)]
        problem = (
            f"in GridLAB-D, {mismatch[worst]:.3g} kVA on phase {nodes.phase[worst]} of bus {bus} "
            f"follows no form that can be modelled; the bus has {', '.join(map(str, there[:8]))}"
        )
        if share > MISMATCH_REFUSED:
            raise there[0].origin.error(problem, "Simplify or remove the object that causes it.")
        return [problem]


def _start(document: Document, source: FeederSource) -> Session:
    older = filter(inverters.injects_current, inverters.own_inverters(document))
    values = {item: inverters.off_the_feeder(document, item) for item in older}
    return Session(document, source, Edits(values))


def _blame_added_pv(document: Document, source: FeederSource) -> None:
    """After a failed solution: raise if the model solves without the scenario's PV."""
    session = _start(document, replace(source, added_pv=()))
    try:
        _as_it_stands(session)
    finally:
        session.simulator.close()
    kw = [min(pv.pmpp_kw, pv.kva) for pv in source.added_pv]
    largest = source.added_pv[int(np.argmax(kw))]
    problem = (
        f"GridLAB-D solves the model, but not with the {sum(kw):,.0f} kW of PV that the scenario "
        f"adds, of which {largest.name!r} has {max(kw):,.0f} kW at bus {largest.bus}"
    )
    cure = "The feeder cannot carry that much: check that `pmpp_kw` is in kW, or lower it."
    raise InputError(source.scenario or source.path, "pv", problem, cure)


def _as_it_stands(session: Session) -> tuple[Solved, Measurement]:
    """The model's own inverters do as their objects say; added ones are in full sun."""
    systems, fleet = session.layout.systems, session.layout.devices.inverters
    added = np.array([s.inverter is None for s in systems], bool)
    older = np.array([bool(s.inverter and inverters.injects_current(s.inverter)) for s in systems])

    def solve(port_kva: Complexes) -> Solved:
        ported = np.flatnonzero(~np.isnan(port_kva))
        changes = [c for k in ported for c in pv.injecting(systems[k], complex(port_kva[k]))]
        return session.solve(changes, 0, port_kva)

    available = pv.available_kw(fleet, np.full(len(systems), 1000.0))
    port_kva = np.where(added, available, np.where(older, 0j, np.nan))
    solved = solve(port_kva)
    if older.any():
        solved = solve(np.where(older, solved.inverter_kva, port_kva))
    output = solved.connected(np.where(added, available, solved.inverter_kva))
    session.simulator.prefetch([s.panel for s in systems if s.panel], "P_Out")
    for k, system in enumerate(systems):
        if system.inverter:
            dc_w = session.simulator.reals(system.panel.name, "P_Out")[0] if system.panel else 0
            sun_kw = min(dc_w * system.rating.efficiency / 1000, system.rating.kva)
            available[k] = max(sun_kw, solved.inverter_kva[k].real, 0)
    return solved, Measurement(
        time_s=0.0,
        demand_kva=solved.demand_kva,
        irradiance_w_m2=np.where(added, 1000.0, solved.irradiance_w_m2),
        available_kw=available,
        pv_kw=output.real,
        pv_kvar=output.imag,
        voltage_pu=solved.voltage_pu,
        positions=solved.positions,
        battery_kva=solved.battery_kva,
        stored_kwh=solved.stored_kwh,
    )
