"""The parts of a feeder that a topic can speak of, with the names that a peer may use."""

import math
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from ....solver.network import GROUND, Branches, Network
from ...feeder import FeederModel
from ...signals import element_names
from .units import Quantity


@dataclass(frozen=True)
class Element:
    """A load, inverter, voltage or control, or one phase of a device."""

    index: int  # in the model's order
    name: str
    bus: str = ""
    phase: str = ""
    kind: str = ""  # of a control: "tap", "capacitor" or "switch"
    share: float = 1.0  # of its device's power
    base: complex = 1.0  # what 1 pu stands for: kVA, kW, W/m2 or volts

    @property
    def label(self) -> str:
        return ".".join(part for part in (self.kind, self.name, self.phase) if part)


def elements(
    quantity: Quantity, model: FeederModel, per_phase: bool, generators: tuple[str, ...] = ()
) -> list[Element]:
    """Setpoints go to the inverters and then to the dispatchable generators."""
    network = model.network
    if quantity == "voltage":
        return _voltages(network)
    if quantity == "source":
        *phases, _ = element_names(model)["source"]
        each = [Element(i, "source", phase=phase) for i, phase in enumerate(phases)]
        return each if per_phase else [Element(len(phases), "source")]
    if quantity in ("position", "command", "remote"):
        return [Element(i, one.device, kind=one.kind) for i, one in enumerate(model.controls)]
    if quantity == "stored":
        sizes = zip(network.batteries.names, network.batteries.capacity_kwh.tolist(), strict=True)
        return [Element(i, name, base=kwh) for i, (name, kwh) in enumerate(sizes)]
    loads, inverters = network.loads, network.inverters
    if quantity == "load":
        bases = model.state.demand_kva.tolist()
        return _devices(network, loads.names, loads.branches, bases, per_phase)
    bases = [1000.0] * len(inverters.names) if quantity == "irradiance" else list(inverters.pmpp_kw)
    found = _devices(network, inverters.names, inverters.branches, bases, per_phase)
    if quantity == "setpoint" and generators:
        place = {name.casefold(): len(inverters.names) + i for i, name in enumerate(generators)}
        dispatched = (
            replace(load, index=place[load.name.casefold()], base=math.nan)
            for load in elements("load", model, per_phase)
            if load.name.casefold() in place
        )
        found += sorted(dispatched, key=lambda element: element.index)
    return found


def _devices(
    network: Network,
    names: tuple[str, ...],
    branches: Branches,
    bases: list[complex],
    per_phase: bool,
) -> list[Element]:
    nodes = network.nodes
    shares: list[dict[str, float]] = [defaultdict(float) for _ in names]
    buses = [""] * len(names)
    for start, end, device, share in zip(
        branches.start, branches.end, branches.device, branches.share, strict=True
    ):
        ends = [node for node in (start, end) if node != GROUND]
        phase = "".join(nodes.phase[node] for node in ends if nodes.phase[node] in ("a", "b", "c"))
        shares[device][{"ba": "ab", "cb": "bc", "ac": "ca"}.get(phase, phase)] += float(share)
        buses[device] = nodes.bus[ends[0]] if ends else ""
    return [
        Element(i, name, buses[i], phase, share=share, base=bases[i])
        for i, name in enumerate(names)
        for phase, share in (sorted(shares[i].items()) if per_phase else [("", 1.0)])
    ]


def _voltages(network: Network) -> list[Element]:
    probes = network.probes
    rows = probes.rows.tocsr()
    first = rows.indptr[:-1]
    volts = network.nodes.base_v[rows.indices[first]] / np.abs(rows.data[first])
    return [
        Element(i, bus, bus, phase, base=float(volts[i]))
        for i, (bus, phase) in enumerate(zip(probes.bus, probes.phase, strict=True))
    ]
