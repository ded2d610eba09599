"""A multi-phase network in the one form that every simulator is read into.

Voltages are per unit of each node's line-to-ground base and powers per unit of `BASE_KVA`, so an
admittance in siemens becomes ``y * base_v[i] * base_v[j] / (1000 * BASE_KVA)``. The network obeys
``admittance @ v = source.current + currents injected by the devices``.
"""

from dataclasses import dataclass, field, fields, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from .arrays import Bools, Complexes, Floats, Ints, Sparse
from .batteries import Batteries
from .law import voltage_law

BASE_KVA = 1000.0
GROUND = -1


@dataclass(frozen=True, eq=False)
class Nodes:
    """Every conductor of every bus. Opening a switch changes `energised`, never the order."""

    bus: tuple[str, ...]
    phase: tuple[str, ...]
    base_v: Floats
    energised: Bools


@dataclass(frozen=True, eq=False)
class Branches:
    """Two-terminal pieces of devices, each across two nodes of one bus or a node and `GROUND`."""

    start: Ints
    end: Ints
    device: Ints  # index of the load or inverter that the branch belongs to
    share: Floats  # its part of that device's power
    rated_pu: Floats  # the voltage across it at which its law gives nominal power
    law: Floats  # one `voltage_law` row per branch

    def incidence(self, nodes: int) -> Sparse:
        """The matrix C for which ``C @ v`` is the voltage across each branch."""
        return difference_rows(self.start, self.end, np.ones(len(self.start)), nodes)

    def take(self, chosen: Ints | Bools) -> "Branches":
        return Branches(*(getattr(self, part.name)[chosen] for part in fields(self)))

    def at_constant_power(self) -> "Branches":
        return self._constant_power

    @cached_property  # the same object each time, so that `Network.wired_like` knows it
    def _constant_power(self) -> "Branches":
        return replace(self, law=np.tile(voltage_law(), (len(self.start), 1)))


@dataclass(frozen=True, eq=False)
class Loads:
    """Given demands. Generators and storage count as loads, negative when they produce."""

    names: tuple[str, ...]
    branches: Branches


@dataclass(frozen=True, eq=False)
class Inverters:
    """PV inverters and their ratings."""

    names: tuple[str, ...]
    bus: tuple[str, ...]
    branches: Branches
    kva: Floats
    pmpp_kw: Floats
    inject_kvar: Floats  # the most reactive power it may inject
    absorb_kvar: Floats  # the most it may absorb, as a positive number
    vars_from_kw: Floats  # it gives no reactive power while less than this is available


@dataclass(frozen=True, eq=False)
class Probes:
    """The voltages that can be measured and limited: ``rows @ v``, in per unit of the bus's base.

    There is one for each phase of each bus: to ground, to the neutral where one is modelled, or
    phase to phase where the section has no ground.
    """

    bus: tuple[str, ...]
    phase: tuple[str, ...]  # "a", "b", "c", or "ab", "bc", "ca"
    rows: Sparse
    base_kv: Floats  # the bus's line-to-line base
    served: Bools  # the bus has a load or an inverter

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{bus}.{phase}" for bus, phase in zip(self.bus, self.phase, strict=True))


@dataclass(frozen=True, eq=False)
class Lines:
    """Line conductors with a rating: ``abs(rows @ v)`` is the current over the rating."""

    names: tuple[str, ...]
    phase: tuple[str, ...]
    rows: Sparse
    rating_a: Floats


@dataclass(frozen=True, eq=False)
class Regulators:
    """Tap changers that are free to move: one rests while ``abs(rows @ v)`` is in its band.

    A row gives the voltage that the control senses, line-drop compensation included, over its
    set value.
    """

    names: tuple[str, ...]
    rows: Sparse
    half_band: Floats  # as a share of the set value
    taps: tuple[str, ...]  # the control that each one moves
    stops: Floats  # (regulators, 2): that tap's least and greatest ratio
    # If any turns round under reverse power: the current into the side that it senses, and the band
    # in which it then holds its other side, over the set value. NaN for those that do not.
    currents: Sparse | None = None
    reverse_band: Floats | None = None


@dataclass(frozen=True, eq=False)
class Source:
    """The Norton equivalent of the grid supply. `admittance` is part of the network's own."""

    nodes: Ints  # the phase nodes that it feeds
    admittance: Sparse  # over all nodes
    current: Complexes  # over all nodes


@dataclass(frozen=True, eq=False)
class Network:
    """A feeder at one position of its taps, capacitors and switches.

    `admittance` sums the passive elements and the source, and no load or inverter. Rows of nodes
    that are not energised may hold anything; devices and limits there are left out.
    """

    nodes: Nodes
    admittance: Sparse
    source: Source
    loads: Loads
    inverters: Inverters
    probes: Probes
    lines: Lines
    regulators: Regulators
    # Nodes that only the loads tie to the rest, such as a floating star point, or every node of
    # an ungrounded section that has a load to ground. Their loads steady the power flow's matrix.
    floating: Ints = field(default_factory=lambda: np.zeros(0, np.int64))
    batteries: Batteries = field(default_factory=Batteries.of)  # each is also one of the loads

    @property
    def size(self) -> int:
        return len(self.nodes.bus)

    def wired_like(self, other: "Network") -> bool:
        """Whether only the admittance, the source and the regulators differ, as by a tap move."""
        return (
            self.loads.branches is other.loads.branches
            and self.inverters.branches is other.inverters.branches
            and self.probes is other.probes
            and self.lines is other.lines
            and (
                self.nodes is other.nodes
                or np.array_equal(self.nodes.energised, other.nodes.energised)
            )
        )

    def live_branches(self, branches: Branches) -> Bools:
        """Which branches have both ends energised."""
        energised = np.append(self.nodes.energised, True)  # GROUND indexes the last entry
        return np.asarray(energised[branches.start] & energised[branches.end])

    def live_devices(self, devices: Loads | Inverters) -> Bools:
        """Which loads, or which inverters, have an energised branch."""
        live = devices.branches.device[self.live_branches(devices.branches)]
        return np.isin(np.arange(len(devices.names)), live)

    def live_rows(self, rows: Sparse) -> Bools:
        """Which rows, of probes, lines or regulators, touch only energised nodes."""
        return np.asarray(abs(rows) @ (~self.nodes.energised).astype(float) == 0)

    def with_constant_power_loads(self) -> "Network":
        """The network for demands that were metered at the present voltage, not the rated one."""
        branches = self.loads.branches.at_constant_power()
        return replace(self, loads=replace(self.loads, branches=branches))

    def with_constant_power_inverters(self) -> "Network":
        branches = self.inverters.branches.at_constant_power()
        return replace(self, inverters=replace(self.inverters, branches=branches))


def difference_rows(start: Ints, end: Ints, scale: Floats, nodes: int) -> Sparse:
    """The matrix whose row k gives ``scale[k] * (v[start[k]] - v[end[k]])``."""
    row = np.tile(np.arange(len(start)), 2)
    column = np.concatenate([start, end])
    value = np.concatenate([scale, -scale]).astype(complex)
    kept = column != GROUND
    return sp.csr_array((value[kept], (row[kept], column[kept])), shape=(len(start), nodes))
