"""Where a device sits in the model: which probes its voltages are, and which phases its powers."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...solver.arrays import Complexes
from ...solver.network import GROUND, Branches, Network
from .device import Role
from .models import LINE_VOLTS, PHASE_VARS, PHASE_VOLTS, PHASE_WATTS
from .points import Block
from .settings import Device

FITS = 0.15  # a voltage further than this share from a base belongs to another level


class Channel(NamedTuple):
    """A voltage that a device may report."""

    probe: int
    points: tuple[str, ...]  # the first that has a value
    base_v: float  # the model's
    needs: str = ""  # another point, without which the device is not wired as we take it to be

    def volts(self, block: Block) -> float:
        if self.needs and not block[self.needs] > 0:
            return math.nan
        return next((volts for name in self.points if (volts := block[name]) > 0), math.nan)


@dataclass(frozen=True, eq=False)
class Wiring:
    name: str  # the element's, as the model spells it
    role: Role
    index: int  # among the model's inverters, or its batteries
    settings: Device
    terminals: tuple[int, ...]  # the nodes on its L1, L2 and L3
    channels: tuple[Channel, ...]

    def base_v(self, channel: Channel, volts: float, nameplate_v: float) -> float:
        """What the device reads at 1 pu; NaN if no base fits its reading.

        A model often leaves the service transformer out. The device's nominal voltage then stands
        in, which may be stated across phases or to neutral.
        """
        stated = self.settings.nominal_v
        if stated is None and abs(volts / channel.base_v - 1) <= FITS:
            return channel.base_v
        factors = (1, math.sqrt(3), 1 / math.sqrt(3)) if len(self.terminals) == 3 else (1, 0.5)
        bases = ((stated or nameplate_v) * factor for factor in factors)
        return next((base for base in bases if abs(volts / base - 1) <= FITS), math.nan)

    def source_kva(self, network: Network, block: Block, total_kva: complex) -> Complexes:
        """A head meter's reading, as `Measurement.source_kva` has it."""
        settings, nodes = self.settings, network.source.nodes.tolist()
        kva = np.full(len(nodes) + 1, complex(math.nan, math.nan))
        if settings.by_phase:
            for node, watts, vars_ in zip(self.terminals, PHASE_WATTS, PHASE_VARS, strict=False):
                power = complex(block[watts], settings.q_reading_sign * block[vars_])
                kva[nodes.index(node)] = settings.sign * power / 1000
        kva[-1] = total_kva if np.isfinite(total_kva) else kva[:-1].sum()
        return kva


def wire(network: Network, name: str, role: Role, index: int, settings: Device) -> Wiring:
    if role == "meter":
        nodes = network.source.nodes.tolist()
    elif role == "inverter":
        nodes = _nodes(network.inverters.branches, index)
    else:
        nodes = _nodes(network.loads.branches, network.batteries.load[index])
    phase = network.nodes.phase
    nodes = [node for node in nodes if not phase[node].startswith("n")]
    if len(nodes) == 3:
        order = settings.phases or "abc"
        nodes.sort(key=lambda node: order.find(phase[node]))
    return Wiring(name, role, index, settings, tuple(nodes), _channels(network, nodes[:3]))


def _nodes(branches: Branches, device: int) -> list[int]:
    own = branches.device == device
    ends = np.column_stack([branches.start[own], branches.end[own]]).ravel().tolist()
    return [node for node in dict.fromkeys(ends) if node != GROUND]


def _channels(network: Network, terminals: list[int]) -> tuple[Channel, ...]:
    probes, nodes, channels = network.probes, network.nodes, []
    phases = [nodes.phase[node] for node in terminals]
    points: dict[str, tuple[str, ...]] = {}  # by the probe's phase
    for k, phase in enumerate(phases):
        following = phases[(k + 1) % len(phases)]
        points[phase] = (PHASE_VOLTS[k],)
        points[phase + following] = points[following + phase] = (LINE_VOLTS[k],)
    # A device with one voltage may report it in any of several places.
    if len(phases) == 1:
        points[phases[0]] = (*PHASE_VOLTS, "LNV")
    elif len(phases) == 2:
        points["".join(phases)] = points["".join(phases[::-1])] = ("VL1L2", "LLV", "VL1", "LNV")
    rows = probes.rows.tocsr()
    for probe, bus in enumerate(probes.bus):
        if terminals and bus == nodes.bus[terminals[0]] and probes.phase[probe] in points:
            first = rows.indptr[probe]
            base_v = float(nodes.base_v[rows.indices[first]] / abs(rows.data[first]))
            # Between two phases, a lone voltage is the one across them.
            needs = "VL2" if len(phases) == 2 and probes.phase[probe] in phases else ""
            channels.append(Channel(probe, points[probes.phase[probe]], base_v, needs))
    return tuple(channels)
