"""A GLM model as the agent sees it. GridLAB-D solves it once, and is then stopped."""

import numpy as np

from ...solver.arrays import Complexes, Floats
from ...solver.network import Network
from ..controls import Controls
from ..feeder import FeederSource, Geometry
from ..signals import Measurement
from . import pv, staging
from .classes import refuse_unsupported
from .controls import Switch
from .glm import Document
from .session import Session, Solved

# Power at a node that our network cannot account for, as a share of all loads and PV.
MISMATCH_NOTICED, MISMATCH_REFUSED = 1e-4, 1e-2
_SMALLEST_TOTAL_KVA = 100.0


class GridlabdModel:
    """`layout` and `moving` lead from each load, inverter and control to its GLM property."""

    def __init__(self, source: FeederSource) -> None:
        self.document = Document(source.path)
        refuse_unsupported(self.document)
        session = Session(self.document, source)
        try:
            self.layout, self.moving = session.layout, session.controls
            self._solved, self.state = _as_it_stands(session)
            # What a profile multiplies: each load's property at the model's start.
            knobs = {(part.item.name, part.knob) for part in self.layout.demands.given}
            session.simulator.texts(list(knobs))
            self.knobs = {knob: session.simulator.numbers(*knob)[0] for knob in knobs}
        finally:
            session.simulator.close()
        self._circuit = session.circuit
        self.network = self._solved.network
        self.controls = Controls(actuator.control for actuator in self.moving)
        self.notices = (
            *staging.notices(self.document),
            *self.layout.buses.notices,
            *self._left_out(),
            *self._unexplained(),
        )

    def network_at(self, positions: Floats) -> Network:
        known = np.where(np.isnan(positions), self.state.positions, positions)
        return self._circuit.network_at(known)

    def available_kw(self, irradiance_w_m2: Floats) -> Floats:
        return pv.available_kw(self.network.inverters, irradiance_w_m2)

    def nominal_loads(self) -> list[tuple[str, float]]:
        """GLM rates no load: this is the demand at rated voltage when the model starts."""
        names = (part.item.name for part in self.layout.demands.parts)
        return list(zip(names, self.state.demand_kva.real.tolist(), strict=True))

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
            more = f" and {len(dead) - 5} more" if len(dead) > 5 else ""
            told.append(f"no source reaches the buses {', '.join(dead[:5])}{more}")
        metered = {part.item for part in self.layout.demands.parts if not part.key}
        if kinds := ", ".join(sorted({item.kind for item in metered})):
            told.append(
                f"the power of {kinds} objects is metered at {len(metered)} buses: "
                "load profiles and setpoints do not act on them"
            )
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


def _as_it_stands(session: Session) -> tuple[Solved, Measurement]:
    """The model's own inverters do as their objects say; added ones are in full sun."""
    systems, inverters = session.layout.systems, session.layout.devices.inverters
    added = np.array([system.inverter is None for system in systems], bool)
    available = pv.available_kw(inverters, np.full(len(systems), 1000.0))
    changes = [
        change
        for system, kw in zip(systems, available, strict=True)
        if system.inverter is None
        for change in pv.injecting(system, kw)
    ]
    solved = session.solve(changes, 0, np.where(added, available, np.nan).astype(complex))
    session.simulator.prefetch([p for system in systems for p in system.panels], "P_Out")
    output = solved.connected(np.where(added, available, solved.inverter_kva))
    for k, system in enumerate(systems):
        if system.panels:
            dc_w = sum(session.simulator.reals(p.name, "P_Out")[0] for p in system.panels)
            available[k] = max(min(dc_w * system.efficiency / 1000, system.kva), output[k].real, 0)
    return solved, Measurement(
        time_s=0.0,
        demand_kva=solved.demand_kva,
        irradiance_w_m2=np.where(added, 1000.0, solved.irradiance_w_m2),
        available_kw=available,
        pv_kw=output.real,
        pv_kvar=output.imag,
        voltage_pu=solved.voltage_pu,
        positions=solved.positions,
    )
